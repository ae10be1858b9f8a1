"""The expected allocation that steers a path on a small table, in single precision.

The usual pass takes 16 components of one cell at once, and so wastes most of its lanes at a low
rank. This one takes one component of a run of 16 cells, whose last labels are consecutive. It
wastes the lanes of the cells that are not listed.
"""

from typing import Any, NamedTuple

import numpy as np

from bnbcp_ppl.data.cells import Floats, Ints, cell_keys
from bnbcp_ppl.kernels.cells.fibres import fibre_starts
from bnbcp_ppl.kernels.cells.rates import Rows, Singles
from bnbcp_ppl.kernels.support.simd import add_into, aligned_zeros, lane_sum, load, splat, store
from bnbcp_ppl.kernels.support.special import compiled, inlined, reordered

RUN = 16  # cells
_BLOCK = 32  # runs, which go through the likelihood's rule together
_SLIGHT = np.float32(1e-25)  # added to a rate


class Runs(NamedTuple):
    """Cells in runs, and the runs in fibres. In the space each mode starts a run, so
    `columns_of` gives a row's place there."""

    leads: Ints  # (fibres, modes - 1): a fibre's rows
    starts: Ints  # (fibres + 1,): its first run
    columns: Ints  # (runs,): of the first label
    counts: Floats  # (runs * RUN,)
    multipliers: Singles  # (runs, RUN): 0 where no cell is listed


class Space(NamedTuple):
    """Working space, for one rank."""

    factors: Singles  # (rank, columns)
    stats: Singles  # likewise, of the modes along the runs
    leads: Singles  # (fibres of a block, rank), each summing to 1
    sums: Singles  # (runs of a block, RUN): of the products, and then the latent counts over those
    by_cell: Floats  # (3 * runs of a block, RUN): the rates, the latent counts and the excess


def columns_of(shape: tuple[int, ...]) -> Ints:
    starts = np.cumsum([0, *(size + -size % RUN for size in shape)])
    return np.concatenate([x + np.arange(size) for x, size in zip(starts, shape, strict=False)])


def new_space(columns: Ints, rank: int) -> Space:
    width, single = (int(columns[-1]) // RUN + 1) * RUN, np.dtype(np.float32)
    sizes = [(rank, width), (rank, width), (_BLOCK, rank), (_BLOCK, RUN)]
    singles = (aligned_zeros(*size, single) for size in sizes)
    return Space._make([*singles, aligned_zeros(3 * _BLOCK, RUN, np.dtype(np.float64))])


def in_runs(
    rows: Rows, counts: Floats, multipliers: Floats, columns: Ints, most_cells: int
) -> Runs | None:
    """Returns them along the mode that needs the fewest, or None if those hold too many cells.
    A cell that is listed twice gets the sums of its counts and of its multipliers."""
    rows, found = np.sort(rows, axis=1).astype(np.int64), []
    for k in range(rows.shape[1]):
        heads = np.column_stack([np.delete(rows, k, axis=1), columns[rows[:, k]] // RUN])
        keys = cell_keys(heads, (heads.max(axis=0, initial=0) + 1).tolist())
        _, firsts, runs = np.unique(keys, return_index=True, return_inverse=True)
        found.append((heads[firsts], runs * RUN + columns[rows[:, k]] % RUN))
    heads, places = min(found, key=lambda each: len(each[0]))
    if (size := RUN * len(heads)) > most_cells:
        return None
    opens = fibre_starts(heads.astype(np.int32)) | (np.arange(len(heads)) % _BLOCK == 0)
    values, scales = np.zeros(size), aligned_zeros(len(heads), RUN, np.dtype(np.float32))
    np.add.at(values, places, counts)
    np.add.at(scales.ravel(), places, multipliers)
    starts = np.append(np.flatnonzero(opens), len(heads))
    return Runs(heads[starts[:-1], :-1].copy(), starts, RUN * heads[:, -1], values, scales)


@compiled
def add_expected(
    expect: Any,
    theta: tuple[float, float],
    runs: Runs,
    weights: Floats,
    factors: Floats,
    space: Space,
    stats: Floats,
) -> tuple[float, float, float]:
    """Adds to `stats`, but for the mode along the runs to those of the space. Returns the rule's
    derivatives, and the latent counts less the excess. Matrices are (components, rows)."""
    by_cell = space.by_cell.reshape(3, -1)
    rates, latent, excess = by_cell[0], by_cell[1], by_cell[2]
    ratios, multipliers = space.sums.ravel(), runs.multipliers.ravel()
    of_theta, of_kappa, surplus, first = 0.0, 0.0, 0.0, 0
    for start in range(0, len(runs.columns), _BLOCK):
        stop = min(start + _BLOCK, len(runs.columns))
        last, size = first, RUN * (stop - start)
        while runs.starts[last] < stop:
            _fill_rates(runs, last, first, weights, factors, space)
            last += 1
        counts = runs.counts[RUN * start : RUN * stop]
        derivatives = expect(counts, rates[:size], theta[0], theta[1], latent[:size], excess[:size])
        of_theta, of_kappa = of_theta + derivatives[0], of_kappa + derivatives[1]
        surplus += _divide(latent[:size], excess, multipliers[RUN * start :], ratios)
        for fibre in range(first, last):
            _spread(runs, fibre, first, space, stats)
        first = last
    return of_theta, of_kappa, surplus


@inlined
def _fill_rates(
    runs: Runs, fibre: int, first: int, weights: Floats, factors: Floats, space: Space
) -> None:
    """Of one fibre of the block that starts with the fibre `first`."""
    rank, own, scale = np.uint64(len(weights)), np.uint64(fibre - first), 1e-300
    for r in range(rank):
        scale += _lead(runs, fibre, r, weights, factors)
    for r in range(rank):
        space.leads[own, r] = _lead(runs, fibre, r, weights, factors) * (1 / scale)
    for run in range(np.uint64(runs.starts[fibre]), np.uint64(runs.starts[fibre + 1])):
        total, place = splat(_SLIGHT, RUN), np.int64(run) % _BLOCK
        for r in range(rank):
            lead = splat(space.leads[own, r], RUN)
            total = total + lead * load(space.factors, r, runs.columns[run], RUN)
        store(space.sums, place, 0, total)
        rate = total * splat(scale, RUN) * load(runs.multipliers, run, 0, RUN)
        store(space.by_cell, place, 0, rate + splat(_SLIGHT, RUN))


@inlined
def _lead(runs: Runs, fibre: int, r: int, weights: Floats, factors: Floats) -> float:
    product = weights[r]
    for k in range(np.uint64(runs.leads.shape[1])):
        product *= factors[r, np.uint64(runs.leads[np.uint64(fibre), k])]
    return product


@reordered
def _divide(latent: Floats, excess: Floats, multipliers: Singles, sums: Singles) -> float:
    """Turns the sums into the latent counts over them. Returns those counts less the excess."""
    surplus = 0.0
    for i in range(len(latent)):
        surplus += latent[i] - excess[i]
        sums[i] = np.float32(latent[i]) * np.float32(multipliers[i] > 0) / sums[i]
    return surplus


@inlined
def _spread(runs: Runs, fibre: int, first: int, space: Space, stats: Floats) -> None:
    start, stop = np.uint64(runs.starts[fibre]), np.uint64(runs.starts[fibre + 1])
    for r in range(np.uint64(len(stats))):
        lead, tally = splat(space.leads[np.uint64(fibre - first), r], RUN), splat(0.0, RUN)
        for run in range(start, stop):
            column, ratios = runs.columns[run], load(space.sums, np.int64(run) % _BLOCK, 0, RUN)
            shares = lead * ratios * load(space.factors, r, column, RUN)
            add_into(space.stats, r, column, shares)
            tally = tally + shares
        total = lane_sum(tally)
        for k in range(np.uint64(runs.leads.shape[1])):
            stats[r, np.uint64(runs.leads[np.uint64(fibre), k])] += total

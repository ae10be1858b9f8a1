"""Draws of a table's margins. They do not depend on how the runs' components are matched.

Where expected counts add up as rates do, a margin is a contraction of the factors, less that of the
unobserved cells. Otherwise the cells are visited, some at a time.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from bnbcp_ppl.allocators.interface import Parameters, first_rows
from bnbcp_ppl.allocators.memory import cell_rates
from bnbcp_ppl.allocators.unobserved import Unobserved, stacked
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.exposure import Exposure
from bnbcp_ppl.data.missing import Block, Side, everything, is_observed
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.posterior.conjugate import ConjugatePosterior
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.support.limits import require_memory

_FEWEST_DRAWS, _MOST_DRAWS = 100, 1000  # of a variational posterior
_LOADINGS_DRAWN = 10**9  # in all those draws; this sets their number between the two
_MOST_CELLS, _CHUNK = 10**8, 2**20
_ROUNDING = 1e-6  # of a rate in single precision


class Margin(NamedTuple):
    """Some modes, and in each the positions of the labels whose totals are wanted."""

    axes: Sequence[int]
    positions: Sequence[Ints]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.positions))

    def summing(self, side: Side, shape: Sequence[int]) -> tuple[csr_array, list[int]]:
        """Returns the matrix that adds a side's weighted entries into the totals of those of these
        modes that it has, and those modes."""
        axes = [k for k in self.axes if k in side.modes]
        keys, size = np.zeros(len(side.indices), np.int64), 1
        for k, column in zip(axes, side.along(axes).T, strict=True):
            own, places = self.positions[self.axes.index(k)], np.full(shape[k], -1)
            places[own] = np.arange(len(own))
            keys = np.where((keys < 0) | (places[column] < 0), -1, keys * len(own) + places[column])
            size *= len(own)
        at = np.flatnonzero(keys >= 0)
        weights = np.ones(len(at)) if side.weights is None else side.weights[at]
        return csr_array((weights, (keys[at], at)), (size, len(keys))), axes

    def summing_cells(self, cells: Ints, shape: Sequence[int], weights: Any = None) -> csr_array:
        return self.summing(Side(tuple(range(len(shape))), cells, weights), shape)[0]


def observed_totals(tensor: CountTensor, margin: Margin) -> Floats:
    """Returns the data's own."""
    return (margin.summing_cells(tensor.indices, tensor.shape) @ tensor.counts).reshape(
        margin.shape
    )


def adds_up(fit: Decomposition, replicates: bool = False) -> bool:
    """Returns whether a total is distributed as a single cell with the summed rate would be."""
    own = fit.likelihood
    return own.is_sparse and own.largest_count > 1 and (own.has_latent_counts or not replicates)


def total_draws(
    fit: Decomposition,
    margins: Sequence[Margin],
    exposure: Exposure | None = None,
    replicates: bool = False,
) -> list[Floats]:
    """Returns (chain, draw, labels...) for each margin: of the observed cells or, given an
    exposure, of all."""
    sizes, draws = _draws(fit)
    count, rng = math.prod(sizes), np.random.default_rng([fit.settings["seed"], 3])
    lengths = [math.prod(margin.shape) for margin in margins]
    request = f"{count:,} draws of {sum(lengths):,} totals"
    require_memory(16 * count * sum(lengths), request, "Total by fewer modes.")
    totals = np.zeros((count, sum(lengths)))
    parts = _contracted if adds_up(fit, replicates) else _visited
    for part in parts(fit, margins, exposure, rng if replicates else None):
        for row, draw in zip(totals, draws(), strict=True):
            row += part(draw)
    pieces = np.split(totals, np.cumsum(lengths)[:-1], axis=1)
    return [x.reshape(*sizes, *m.shape) for x, m in zip(pieces, margins, strict=True)]


class _Draw(NamedTuple):
    """Its rates are those of `own`; under VB's restarts, times those of `run` over `best`."""

    own: Parameters
    run: Parameters | None = None
    best: Parameters | None = None

    def of(self, rates: Callable[[Parameters], Floats]) -> Floats:
        if self.run is None or self.best is None:
            return rates(self.own)
        return rates(self.own) * rates(self.run) / np.maximum(rates(self.best), 1e-300)


def _draws(fit: Decomposition) -> tuple[tuple[int, ...], Callable[[], Iterator[_Draw]]]:
    """Returns the numbers of chains and draws, and a function that goes through the same draws at
    each call. VB's are made as they are needed, so that their memory does not limit them."""
    posterior, seed = fit.posterior, fit.settings["seed"]
    if not isinstance(posterior, ConjugatePosterior):
        stored = posterior.draws(0, np.random.default_rng(seed))
        return stored.shape, lambda: map(_Draw, stored.parameters())
    affordable = _LOADINGS_DRAWN // posterior.mean.factors.size
    count = int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))
    best, *others = posterior.predictors()

    def draws() -> Iterator[_Draw]:
        rng, runs, done = np.random.default_rng(seed), [None, *others], 0
        while done < count:
            for own in posterior.draws(count - done, rng).parameters():
                run = runs[done % len(runs)]
                yield _Draw(own._replace(theta=run.theta) if run else own, run, best)
                done += 1

    return (1, count), draws


Part = Callable[[_Draw], Floats]  # what some cells add to all margins' totals, end to end


def _contracted(
    fit: Decomposition, margins: Sequence[Margin], exposure: Exposure | None, rng: Generator | None
) -> Iterator[Part]:
    shape, whole = fit.tensor.shape, everything(fit.tensor.shape)
    if exposure is not None:
        side, *others = exposure.times(whole)
        weights = exposure.known[tuple(side.along(exposure.modes).T)] / fit.unit
        whole = (side._replace(weights=weights), *others)
    of_all = _of_block(stacked([whole], shape)[0], margins, shape)
    unobserved = Unobserved.of(fit.tensor) if exposure is None else None
    groups = (unobserved.hidden, unobserved.missing, unobserved.bounded) if unobserved else ()
    lost = [_of_block(block, margins, shape) for group in groups for block in group.blocks]
    lost += [_of_listed(x.listed.cells, margins, shape) for x in groups if x.listed]

    def rates(at: Parameters) -> Floats:
        left = (total := of_all(at)) - sum(each(at) for each in lost)
        return np.where(left > _ROUNDING * total, left, 0) if lost else total

    def part(draw: _Draw) -> Floats:
        own, summed = fit.likelihood.at(np.zeros((0, len(shape)), np.int64)), draw.of(rates)
        if rng is None:
            return own.mean(summed, draw.own.theta)
        return own.sample(np.maximum(summed, 1e-100), draw.own.theta, rng).astype(float)

    yield part


def _of_block(
    block: Block, margins: Sequence[Margin], shape: Sequence[int]
) -> Callable[[Parameters], Floats]:
    """Its sides have rows of the stacked factors."""
    plain = [x._replace(indices=x.indices - first_rows(shape)[list(x.modes)]) for x in block]
    plans = [[margin.summing(side, shape) for side in plain] for margin in margins]

    def rates(at: Parameters) -> Floats:
        products = [np.exp(sum(at.log_factors[rows] for rows in x.indices.T)) for x in block]
        found, weights = [], np.exp(at.log_weights)
        for margin, plan in zip(margins, plans, strict=True):
            sums = [matrix @ x for (matrix, _), x in zip(plan, products, strict=True)]
            *others, last = sums
            leading = weights[None]
            for each in others:
                leading = (leading[:, None] * each).reshape(-1, len(weights))
            order = [margin.axes.index(k) for _, axes in plan for k in axes]
            table = (leading @ last.T).reshape([margin.shape[n] for n in order])
            found.append(table.transpose(np.argsort(order)).ravel())
        return np.concatenate(found)

    return rates


def _of_listed(
    fibres: Any, margins: Sequence[Margin], shape: Sequence[int]
) -> Callable[[Parameters], Floats]:
    cells = np.sort(fibres.rows, axis=1) - first_rows(shape)
    weights = fibres.multipliers if len(fibres.multipliers) else None
    matrices = [margin.summing_cells(cells, shape, weights) for margin in margins]

    def rates(at: Parameters) -> Floats:
        by_cell = cell_rates(at, fibres.rows, np.dtype(np.float64))
        return np.concatenate([matrix @ by_cell for matrix in matrices])

    return rates


def _visited(
    fit: Decomposition, margins: Sequence[Margin], exposure: Exposure | None, rng: Generator | None
) -> Iterator[Part]:
    shape = fit.tensor.shape
    if (size := math.prod(shape)) > _MOST_CELLS:
        remedy = (
            "Leave out replicates." if adds_up(fit) else "Use predict on the cells that you need."
        )
        raise ValueError(
            f"Under likelihood={fit.likelihood.name!r} these totals visit every cell. The table "
            f"has {size:,}, where {_MOST_CELLS:,} is the limit. {remedy}"
        )
    for start in range(0, size, _CHUNK):
        cells = np.column_stack(
            np.unravel_index(np.arange(start, min(start + _CHUNK, size)), shape)
        )
        if exposure is None:
            cells = cells[is_observed(in_memory(fit.tensor), cells)]
        exposures = fit.observed_exposures(cells) if exposure is None else exposure.of(cells)
        if (is_exposed := exposures > 0).any():
            yield _of_cells(fit, margins, cells[is_exposed], exposures[is_exposed], rng)


def _of_cells(
    fit: Decomposition,
    margins: Sequence[Margin],
    cells: Ints,
    exposures: Floats,
    rng: Generator | None,
) -> Part:
    own = fit.likelihood.at(cells)
    matrices = [margin.summing_cells(cells, fit.tensor.shape) for margin in margins]

    def part(draw: _Draw) -> Floats:
        rates, theta = draw.of(lambda at: fit.rates_at(at, cells, exposures)), draw.own.theta
        values = own.mean(rates, theta) if rng is None else own.sample(rates, theta, rng)
        return np.concatenate([matrix @ values for matrix in matrices])

    return part

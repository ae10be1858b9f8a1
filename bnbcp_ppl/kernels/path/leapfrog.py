"""A whole leapfrog path, for a table that is small enough for Python to slow it.

`inference/hamiltonian/density.py` has the density whose gradient this follows.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.path import blocks, dispersion, roots, runs, walks
from bnbcp_ppl.kernels.support.simd import FLUSH_DENORMALS, swap_float_mode
from bnbcp_ppl.kernels.support.special import compiled, exp, reordered

LOG_MOST_WEIGHT = 80.0


class Frame(NamedTuple):
    """What turns a position into parameters. A position holds the roots' coordinates, then the
    likelihood's, and then those of the paths in time or of the stepped sites."""

    layout: roots.Layout
    priors: roots.Priors
    offsets: Floats  # of the log weights, at a clump of 1
    clump_power: float  # 1 if the weights make up for the size of a clump, and otherwise 0
    units: Floats  # of the likelihood's coordinates
    moves: Floats  # by coordinate: 1, or 0 if it is held
    owners: Ints  # by row, the first that has its loadings; empty if no modes share a factor


class Cells(NamedTuple):
    observed: runs.Runs
    unobserved: runs.Runs
    pseudo_counts: runs.Runs
    blocks: blocks.Blocks  # of more unobserved ones
    columns: Ints  # by row, its place among the runs' labels


@reordered
def integrate(
    position: Floats,
    momentum: Floats,
    kicks: Floats,
    drifts: Floats,
    most_kinetic: float,
    frame: Frame,
    time: walks.Walks,
    space: runs.Space,
    cells: Cells,
    rule: Any,
    of_unobserved: Any,
    of_pseudo_counts: Any,
) -> bool:
    """Moves the position and the momentum in place, and returns False if the path diverges.
    The last three arguments are the rules of the listed cells."""
    force = np.empty_like(position)
    for step in range(len(kicks)):
        if not _gradient(
            position, frame, time, cells, rule, of_unobserved, of_pseudo_counts, space, force
        ):
            return False
        kick, drift, kinetic = kicks[step], drifts[step], 0.0
        for i in range(len(position)):
            momentum[i] += kick * force[i]
            position[i] += drift * momentum[i]
            kinetic += momentum[i] * momentum[i] / 2
        if not kinetic < most_kinetic:
            return False
    return True


@compiled
def _gradient(
    position: Floats,
    frame: Frame,
    time: walks.Walks,
    cells: Cells,
    rule: Any,
    of_unobserved: Any,
    of_pseudo_counts: Any,
    space: runs.Space,
    out: Floats,
) -> bool:
    """Fills `out`, or returns False where the density is zero."""
    layout, priors, rank = frame.layout, frame.priors, len(frame.offsets)
    first = priors.a.size + rank
    last = first + len(frame.units)
    logit_pi, log_k = dispersion.logs_at(position[first:last], frame.units)
    if not (abs(logit_pi) < dispersion.MOST_LOGIT and log_k > dispersion.LEAST_LOG_K):
        return False
    clump = math.exp(logit_pi) / math.log1p(math.exp(logit_pi)) if last > first else 1.0
    offsets, coordinates = frame.offsets.copy(), position[:first]
    for r in range(rank):
        offsets[r] -= frame.clump_power * math.log(clump)
    if len(time.has_data):
        levels = walks.levels_at(position[last:], time)
        roots.set_concentrations(priors, time.first_row, levels.log_a)
    found = roots.parameters_at(coordinates, priors.shifts, offsets, layout)
    for log_weight in found.log_weights:
        if not log_weight < LOG_MOST_WEIGHT:
            return False

    theta = (logit_pi, math.exp(-log_k))
    stats, of_logs, of_clump = _allocate(
        found[0], found[1], theta, clump, cells, rule, of_unobserved, of_pseudo_counts, space
    )
    for of_weight in roots.pulled_back(coordinates, found, stats, priors.a, layout, out[:first])[1]:
        of_clump -= frame.clump_power * of_weight
    of_theta = dispersion.pulled_back(position[first:last], frame.units, of_logs, of_clump)[1]
    for i in range(last - first):
        out[first + i] = of_theta[i]
    if len(time.has_data):
        roots.pull_concentrations(priors, time.first_row, found, layout, stats)
        walks.pulled_back(levels, priors.a, stats, time, out[last:])
    project(out, frame.moves, frame.owners, rank)
    return True


@compiled
def _allocate(
    log_weights: Floats,
    log_factors: Floats,
    theta: tuple[float, float],
    clump: float,
    cells: Cells,
    rule: Any,
    of_unobserved: Any,
    of_pseudo_counts: Any,
    space: runs.Space,
) -> tuple[Floats, tuple[float, float], float]:
    """Returns the expected statistics, and the gradients in `theta` and in the clump's log."""
    weights, factors = np.empty_like(log_weights), np.empty_like(log_factors)
    stats, mode = np.zeros_like(log_factors), swap_float_mode(FLUSH_DENORMALS)
    _exps(log_weights, weights)
    _exps(log_factors.ravel(), factors.ravel())
    for r in range(len(weights)):
        for j in range(np.uint64(len(cells.columns))):
            space.factors[r, np.uint64(cells.columns[j])] = factors[r, j]
    space.stats.fill(0)
    blocks.add_expected(cells.blocks, weights, factors, stats)
    of_logs = runs.add_expected(rule, theta, cells.observed, weights, factors, space, stats)[:2]
    runs.add_expected(of_unobserved, theta, cells.unobserved, weights, factors, space, stats)
    for r in range(len(weights)):  # pseudo-counts are of events, of which a latent one has a clump
        weights[r] *= clump
    of_clump = runs.add_expected(
        of_pseudo_counts, (1 / clump, 0.0), cells.pseudo_counts, weights, factors, space, stats
    )[2]
    for r in range(len(weights)):
        for j in range(np.uint64(len(cells.columns))):
            stats[r, j] += space.stats[r, np.uint64(cells.columns[j])]
    swap_float_mode(mode)
    return stats, of_logs, of_clump


@compiled
def _exps(logs: Floats, out: Floats) -> None:
    for i in range(len(logs)):
        out[i] = exp(logs[i])


@compiled
def project(vector: Floats, moves: Floats, owners: Ints, rank: int) -> None:
    """In place: nothing along what is held, and alike in the rows that share their loadings."""
    sums, uses = np.empty(len(owners)), np.zeros(len(owners))
    for owner in owners:
        uses[owner] += 1
    for first in range(rank, rank * (1 + len(owners)), max(len(owners), 1)):
        sums[:] = 0
        for j in range(len(owners)):
            sums[owners[j]] += vector[first + j]
        for j in range(len(owners)):
            vector[first + j] = sums[owners[j]] / uses[owners[j]]
    for i in range(len(vector)):
        vector[i] *= moves[i]

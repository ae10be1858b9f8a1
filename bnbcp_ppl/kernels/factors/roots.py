"""Weights and loadings as functions of coordinates in which a unit step is about a standard error.

Each has a size `g`, about its prior's and its own events together. A Poisson mean's root has
constant information, so the coordinate is `t = 2 sqrt(g)` from `g = 1` on. Below that, `log g` is
the parabola that meets it smoothly, which keeps empty loadings within reach.

    loading[j] is in proportion to g[j] exp(shift[j]) / scale[j]
    weight     = g[0] exp(offset) * product over modes of 1 / sum(loadings * scales)

So a weight's coordinate is of the part that the cells see. The sum of a mode's sizes is free, and
is given the law Gamma(1 + mass + g[0]).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.support.special import compiled, digamma_gammaln, exp, inlined, log


class Layout(NamedTuple):
    """What stays the same along a path. Components run along the last axis."""

    starts: Ints  # (modes + 1,): where each mode's rows start
    log_scales: Floats  # (rows, rank)
    inverse_scales: Floats
    masses: Floats  # (modes, rank)
    has_prior: Floats  # likewise: 0 for given loadings, and a share of 1 where modes share a factor
    is_moving: NDArray[np.bool_]  # of each weight
    g: float  # the weights are Gamma(g, scale)
    log_weight_scales: Floats


def coordinates_of(log_sizes: Floats) -> Floats:
    below = 4 - 2 * np.sqrt(1 - np.minimum(log_sizes, 0))
    return np.where(log_sizes < 0, below, 2 * np.exp(log_sizes / 2))


@inlined
def _sizes(coordinates: Floats, log_sizes: Floats, sizes: Floats, log_jacobians: Floats) -> None:
    for i in range(len(coordinates)):
        reach = 1 + abs(coordinates[i] / 2 - 1)
        log_reach, is_root = log(reach), coordinates[i] >= 2
        log_sizes[i] = 2 * log_reach if is_root else 1 - reach * reach
        log_jacobians[i], sizes[i] = -log_reach if is_root else log_reach, exp(log_sizes[i])


@compiled
def parameters_at(
    coordinates: Floats, shifts: Floats, offsets: Floats, layout: Layout
) -> tuple[Floats, Floats, Floats, Floats]:
    """Log weights and log factors, and two arrays for `pulled_back`. The first row of
    `coordinates` is the weights'."""
    work, rank = np.empty((4, *coordinates.shape)), coordinates.shape[1]
    _sizes(coordinates.ravel(), work[0].ravel(), work[1].ravel(), work[2].ravel())
    log_factors, shifted = work[0, 1:] + shifts, work[3, 1:]
    logs, out = log_factors.ravel(), shifted.ravel()
    for i in range(len(logs)):
        out[i] = exp(min(logs[i], 600.0))
    log_weights, sums = work[0, 0] + offsets, np.full((len(layout.masses), 3, rank), 1e-300)
    for k in range(len(sums)):
        for j in range(layout.starts[k], layout.starts[k + 1]):
            for r in range(rank):
                sums[k, 0, r] += work[1, 1 + j, r]
                sums[k, 1, r] += shifted[j, r]
                sums[k, 2, r] += shifted[j, r] * layout.inverse_scales[j, r]
        log_sums = np.log(sums[k, 2])
        log_weights += log_sums - np.log(sums[k, 1])
        for j in range(layout.starts[k], layout.starts[k + 1]):
            for r in range(rank):
                log_factors[j, r] -= layout.log_scales[j, r] + log_sums[r]
    return log_weights, log_factors, work, sums


@inlined
def _derivative(coordinate: float, of_log_size: float, has_prior: float) -> float:
    """In the coordinate, with that of the log Jacobian."""
    reach = 1 + abs(coordinate / 2 - 1)
    inverse = 1 / reach
    return of_log_size * (inverse if coordinate >= 2 else reach) - has_prior * inverse / 2


@compiled
def pulled_back(
    coordinates: Floats,
    found: tuple[Floats, Floats, Floats, Floats],
    stats: Floats,
    a: Floats,
    layout: Layout,
    gradient: Floats,
) -> tuple[float, Floats]:
    """Given the expected allocation, fill `gradient` with the log-density's gradient, and overwrite
    `stats` with that in the shifts. Returns all of the log-density but the cells' excess and the
    Dirichlets' constants, and the gradient in the offsets."""
    (log_weights, log_factors, work, sums), rank = found, coordinates.shape[1]
    events, standard = work[1, 0], np.exp(log_weights - layout.log_weight_scales)
    of_weights = layout.g - standard - np.exp(log_weights)
    values = layout.g * log_weights - standard - np.exp(log_weights)
    for j in range(layout.starts[1]):
        for r in range(rank):
            of_weights[r] += stats[j, r]
    # A weight joins the move with the chance `g / (1 + g)`, so that is part of its density.
    values += layout.is_moving * (work[0, 0] - np.log1p(events) + work[2, 0])
    of_events = of_weights + 1 / (1 + events)
    for k in range(len(sums)):
        has_prior, of_sums, totals = layout.has_prior[k], np.empty(rank), np.zeros(rank)
        for j in range(layout.starts[k], layout.starts[k + 1]):
            for r in range(rank):
                stats[j, r] += has_prior[r] * a[j, r]
                totals[r] += stats[j, r]
                values[r] += has_prior[r] * (a[j, r] * log_factors[j, r] + work[2, 1 + j, r])
        for r in range(rank):
            shape, size = 1 + layout.masses[k, r] + events[r], sums[k, 0, r]
            digamma, gammaln = digamma_gammaln(shape)
            values[r] += has_prior[r] * (shape * log(size) - size - gammaln)
            of_events[r] += has_prior[r] * events[r] * (log(size) - digamma)
            of_sums[r] = has_prior[r] * (shape / size - 1)
        of_loadings, of_observed = (of_weights - totals) / sums[k, 2], of_weights / sums[k, 1]
        for j in range(layout.starts[k], layout.starts[k + 1]):
            for r in range(rank):
                pull = of_loadings[r] * layout.inverse_scales[j, r] - of_observed[r]
                stats[j, r] += pull * work[3, 1 + j, r]
                of_log_size = stats[j, r] + of_sums[r] * work[1, 1 + j, r]
                gradient[1 + j, r] = _derivative(coordinates[1 + j, r], of_log_size, has_prior[r])
    for r in range(rank):
        gradient[0, r] = _derivative(coordinates[0, r], of_events[r], 1.0)
    return values.sum(), of_weights

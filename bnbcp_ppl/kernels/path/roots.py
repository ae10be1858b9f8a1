"""Weights and loadings as functions of coordinates in which a unit step is about a standard error.

Each has a size `g`, about its prior's and its own events together. A Poisson mean's root has
constant information, so the coordinate is `t = 2 sqrt(g)` from `g = 1` on. Below that, `log g` is
the parabola that meets it smoothly, which keeps empty loadings within reach.

    loading[j] is in proportion to g[j] exp(shift[j]) / scale[j]
    weight     = g[0] exp(offset) * product over modes of 1 / sum(loadings * scales)

So a weight's coordinate is of the part that the cells see. The sum of a mode's sizes is free, and
is given the law Gamma(1 + mass + g[0]).

The coordinates are the weights', and then each component's loadings'. Matrices here are
(components, rows), so that the loops are long however low the rank is.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.support.special import (
    compiled,
    digamma_gammaln,
    exp,
    inlined,
    log,
    reordered,
    uncounted,
)


class Layout(NamedTuple):
    """What stays the same along a path."""

    starts: NDArray[np.uint64]  # (modes + 1,): where each mode's rows start
    log_scales: Floats
    inverse_scales: Floats
    masses: Floats  # (components, modes)
    has_prior: Floats  # likewise: 0 for given loadings, and a share of 1 where modes share a factor
    is_moving: NDArray[np.bool_]  # of each weight
    g: float  # the weights are Gamma(g, scale)
    log_weight_scales: Floats


class Priors(NamedTuple):
    """The first two follow any paths in time or stepped sites."""

    a: Floats  # the concentrations
    shifts: Floats
    powers: Floats  # of its concentration, by which a loading is multiplied; from 0 to 1
    log_a: Floats  # the concentrations at which that leaves it as it is


class Mapped(NamedTuple):
    """The parameters at some coordinates, and what the gradient needs of the way there."""

    log_weights: Floats
    log_factors: Floats
    by_coordinate: Floats  # rows of the logs of the sizes, the sizes, and the logs of the Jacobians
    shifted: Floats  # the loadings' sizes, times the exponentials of their shifts
    sums: (
        Floats  # (components, modes, 3): of the sizes, the shifted ones, and those over the scales
    )


def coordinates_of(log_sizes: Floats) -> Floats:
    below = 4 - 2 * np.sqrt(1 - np.minimum(log_sizes, 0))
    return np.where(log_sizes < 0, below, 2 * np.exp(log_sizes / 2))


@uncounted
def _sizes(coordinates: Floats, log_sizes: Floats, sizes: Floats, log_jacobians: Floats) -> None:
    for i in range(len(coordinates)):
        reach = 1 + abs(coordinates[i] / 2 - 1)
        log_reach, is_root = log(reach), coordinates[i] >= 2
        log_sizes[i] = 2 * log_reach if is_root else 1 - reach * reach
        log_jacobians[i] = -log_reach if is_root else log_reach
    for i in range(len(coordinates)):
        sizes[i] = exp(log_sizes[i])


@reordered
def parameters_at(coordinates: Floats, shifts: Floats, offsets: Floats, layout: Layout) -> Mapped:
    work, rank = np.empty((3, len(coordinates))), len(offsets)
    _sizes(coordinates, work[0], work[1], work[2])
    log_weights, log_factors, shifted = np.empty(rank), np.empty_like(shifts), np.empty_like(shifts)
    _shift(work[0][rank:], shifts.ravel(), log_factors.ravel(), shifted.ravel())
    sizes, sums = work[1][rank:].reshape(shifts.shape), np.empty((*layout.masses.shape, 3))
    for r in range(rank):
        log_weights[r] = work[0, r] + offsets[r]
        for k in range(sums.shape[1]):
            size = observed = whole = 1e-300
            for j in range(layout.starts[k], layout.starts[k + 1]):
                size, observed = size + sizes[r, j], observed + shifted[r, j]
                whole += shifted[r, j] * layout.inverse_scales[r, j]
            sums[r, k, 0], sums[r, k, 1], sums[r, k, 2] = size, observed, whole
            log_whole = math.log(whole)
            log_weights[r] += log_whole - math.log(observed)
            for j in range(layout.starts[k], layout.starts[k + 1]):
                log_factors[r, j] -= layout.log_scales[r, j] + log_whole
    return Mapped(log_weights, log_factors, work, shifted, sums)


@uncounted
def _shift(log_sizes: Floats, shifts: Floats, logs: Floats, shifted: Floats) -> None:
    for i in range(len(logs)):
        logs[i] = log_sizes[i] + shifts[i]
    for i in range(len(logs)):
        shifted[i] = exp(min(logs[i], 600.0))


@inlined
def _derivative(coordinate: float, of_log_size: float, has_prior: float) -> float:
    """In the coordinate, with that of the log Jacobian."""
    reach = 1 + abs(coordinate / 2 - 1)
    inverse = 1 / reach
    return of_log_size * (inverse if coordinate >= 2 else reach) - has_prior * inverse / 2


@reordered
def pulled_back(
    coordinates: Floats, at: Mapped, stats: Floats, a: Floats, layout: Layout, gradient: Floats
) -> tuple[float, Floats]:
    """Given the expected allocation, fill `gradient` with the log-density's gradient, and overwrite
    `stats` with that in the shifts. Returns all of the log-density but the cells' excess and the
    Dirichlets' constants, and the gradient in the offsets."""
    rank, work, value, of_weights = len(a), at.by_coordinate, 0.0, np.empty(len(a))
    sizes, log_jacobians = work[1][rank:].reshape(a.shape), work[2][rank:].reshape(a.shape)
    roots, of_roots = coordinates[rank:].reshape(a.shape), gradient[rank:].reshape(a.shape)
    for r in range(rank):
        log_weight, events = at.log_weights[r], work[1, r]
        paid = math.exp(log_weight - layout.log_weight_scales[r]) + math.exp(log_weight)
        value, of_weight = value + layout.g * log_weight - paid, layout.g - paid
        for j in range(layout.starts[1]):
            of_weight += stats[r, j]
        # A weight joins the move with the chance `g / (1 + g)`, so that is part of its density.
        value += layout.is_moving[r] * (work[0, r] - math.log1p(events) + work[2, r])
        of_weights[r], of_events = of_weight, of_weight + 1 / (1 + events)
        for k in range(layout.masses.shape[1]):
            has_prior, total, log_prior = layout.has_prior[r, k], 0.0, 0.0
            for j in range(layout.starts[k], layout.starts[k + 1]):
                total += stats[r, j] + has_prior * a[r, j]
                log_prior += a[r, j] * at.log_factors[r, j] + log_jacobians[r, j]
            shape, size = 1 + layout.masses[r, k] + events, at.sums[r, k, 0]
            digamma, gammaln = digamma_gammaln(shape)
            value += has_prior * (log_prior + shape * math.log(size) - size - gammaln)
            of_events += has_prior * events * (math.log(size) - digamma)
            of_sum, of_observed = has_prior * (shape / size - 1), of_weight / at.sums[r, k, 1]
            of_whole = (of_weight - total) / at.sums[r, k, 2]
            for j in range(layout.starts[k], layout.starts[k + 1]):
                pull = (of_whole * layout.inverse_scales[r, j] - of_observed) * at.shifted[r, j]
                stats[r, j] += has_prior * a[r, j] + pull
            for j in range(layout.starts[k], layout.starts[k + 1]):
                of_log_size = stats[r, j] + of_sum * sizes[r, j]
                of_roots[r, j] = _derivative(roots[r, j], of_log_size, has_prior)
        gradient[r] = _derivative(coordinates[r], of_events, 1.0)
    return value, of_weights


@compiled
def set_concentrations(priors: Priors, start: int, logs: Floats) -> None:
    """Of the rows from `start` on. The logs are (rows, components)."""
    a = np.empty(logs.shape)
    _shift(logs.ravel(), np.zeros(logs.size), np.empty(logs.size), a.ravel())
    for r in range(logs.shape[1]):
        for t in range(len(logs)):
            j = np.uint64(start + t)
            priors.a[r, j] = a[t, r]
            priors.shifts[r, j] = priors.powers[r, j] * (logs[t, r] - priors.log_a[r, j])


@compiled
def pull_concentrations(
    priors: Priors, start: int, at: Mapped, layout: Layout, stats: Floats
) -> None:
    """For the mode whose rows start there, turns the gradient in the shifts into that in the logs
    of the concentrations."""
    k = 0
    while layout.starts[k] < start:
        k += 1
    for r in range(len(stats)):
        mass, has_prior = 0.0, layout.has_prior[r, k]
        for j in range(layout.starts[k], layout.starts[k + 1]):
            mass += priors.a[r, j]
        of_mass = digamma_gammaln(mass)[0]
        for j in range(layout.starts[k], layout.starts[k + 1]):
            a = priors.a[r, j]
            of_prior = a * (at.log_factors[r, j] - digamma_gammaln(a)[0] + of_mass)
            stats[r, j] = priors.powers[r, j] * stats[r, j] + has_prior * of_prior

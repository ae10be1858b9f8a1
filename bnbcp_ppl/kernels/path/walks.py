"""A dynamic mode's concentrations as a function of standard coordinates.

Those are changes of its walks, and then of its seasons' coefficients. `updates/dynamic.py` has the
model. Periods or waves run down each matrix, and components across.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.factors.tridiagonal import substitute_backward, substitute_forward
from bnbcp_ppl.kernels.support.special import compiled, exp, log

_LOG_LEAST = -207.0  # of a concentration: about 1e-90


class Walks(NamedTuple):
    """What stays the same along a path."""

    first_row: int  # of the mode, in the stacked factors
    has_data: NDArray[np.bool_]
    nearest: Ints  # each period itself, unless it lies beyond the observed ones
    log_masses: Floats  # (components,): of the concentrations of the observed periods
    start: Floats  # the walks, above the coefficients
    scales: Floats  # likewise: about their standard errors, each walk's given the next period's
    multipliers: Floats  # the share of the next period's change that a walk follows
    diagonal: Floats  # of the prior's precision: the walks', above the coefficients'
    links: Floats  # minus the entries beside that diagonal
    mean_weights: Floats  # which give a walk's mean
    waves: Floats  # (periods, waves)
    kept: Floats  # the share of its departure at `nearest` that a walk keeps
    variances: Floats  # of a walk, given its value at `nearest`

    @classmethod
    def none(cls) -> "Walks":
        matrices = [np.zeros((0, 0))] * 9
        return cls(0, np.zeros(0, bool), np.zeros(0, np.int64), np.zeros(0), *matrices)


class Levels(NamedTuple):
    values: Floats  # the walks, above the coefficients
    of_prior: Floats  # the gradient of their log prior
    log_prior: float
    log_a: Floats  # the logs of the concentrations


@compiled
def levels_at(position: Floats, own: Walks) -> Levels:
    size, rank = len(own.has_data), len(own.log_masses)
    values, of_prior = np.empty_like(own.start), np.empty_like(own.start)
    flat, scales, start = values.ravel(), own.scales.ravel(), own.start.ravel()
    for i in range(len(flat)):
        flat[i] = position[i] * scales[i]
    substitute_backward(values[:size], own.multipliers)
    for i in range(len(flat)):
        flat[i] += start[i]
    paths = np.dot(own.waves, values[size:]) if own.waves.size else np.zeros((size, rank))
    departures, log_prior = values.copy(), 0.0
    for r in range(rank):
        mean = 0.0
        for t in range(size):
            mean += own.mean_weights[t, r] * values[t, r]
        for t in range(size):
            departures[t, r] -= mean
            paths[t, r] += values[t, r]
        for t in range(len(values)):
            of_prior[t, r] = -own.diagonal[t, r] * departures[t, r]
        for t in range(size - 1):
            of_prior[t, r] += own.links[t, r] * departures[t + 1, r]
            of_prior[t + 1, r] += own.links[t, r] * departures[t, r]
        for t in range(len(values)):
            log_prior += departures[t, r] * of_prior[t, r] / 2
    _to_log_concentrations(paths, departures, own)
    return Levels(values, of_prior, log_prior, paths)


@compiled
def _to_log_concentrations(paths: Floats, departures: Floats, own: Walks) -> None:
    """Beyond the observed periods, a level's mean goes from the nearest one to the average one."""
    size, has_beyond = len(paths), own.nearest[0] != 0 or own.nearest[-1] != len(paths) - 1
    column = np.empty(size)
    for r in range(paths.shape[1]):
        for t in range(size):
            column[t] = paths[t, r]
        total = average = _log_sum(column, own.has_data)
        if has_beyond:
            for t in range(size):
                column[t] -= departures[t, r]
            average -= _log_sum(column, own.has_data)
        for t in range(size):
            level = paths[t, r] - total
            if own.nearest[t] != t:
                kept, edge = own.kept[t, r], departures[own.nearest[t], r]
                level += log(kept * exp(edge) + (1 - kept) * exp(average) + 1e-300) - kept * edge
                level -= own.variances[t, r] / 2
            paths[t, r] = max(own.log_masses[r] + min(max(level, -200.0), 30.0), _LOG_LEAST)


@compiled
def _log_sum(logs: Floats, is_counted: NDArray[np.bool_]) -> float:
    largest, total, terms = -1e300, 0.0, np.empty(len(logs))
    for t in range(len(logs)):
        largest = max(largest, logs[t]) if is_counted[t] else largest
    for t in range(len(logs)):
        terms[t] = exp(min(logs[t] - largest, 0.0)) * is_counted[t]
    for t in range(len(logs)):
        total += terms[t]
    return largest + log(total)


@compiled
def pulled_back(levels: Levels, a: Floats, of_log_a: Floats, own: Walks, out: Floats) -> None:
    """Fills `out` with the gradient in the coordinates, given that in the concentrations' logs.
    That and `a` are (components, rows of all modes).
    Beyond the observed periods it leaves out the reversion, which only costs acceptances."""
    size, first, gradient = len(own.has_data), own.first_row, levels.of_prior.copy()
    of_paths = np.empty_like(levels.log_a)
    for r in range(len(a)):
        total = mass = 0.0
        for t in range(size):
            total, mass = total + of_log_a[r, first + t], mass + a[r, first + t] * own.has_data[t]
        for t in range(size):
            share = a[r, first + t] * own.has_data[t] * (total / mass)
            of_paths[t, r] = of_log_a[r, first + t] - share
            gradient[t, r] += of_paths[t, r]
    if own.waves.size:
        of_season, of_coefficients = np.dot(own.waves.T, of_paths).ravel(), gradient[size:].ravel()
        for i in range(len(of_season)):
            of_coefficients[i] += of_season[i]
    substitute_forward(gradient[:size], own.multipliers)
    flat, scales = gradient.ravel(), own.scales.ravel()
    for i in range(len(flat)):
        out[i] = flat[i] * scales[i]

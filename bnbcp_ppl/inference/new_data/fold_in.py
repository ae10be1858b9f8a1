"""Loadings for new labels of one mode, with the weights and all other factors held fixed."""

import numpy as np
from scipy.special import digamma

from bnbcp_ppl.allocators.interface import mode_slices
from bnbcp_ppl.allocators.unseen import Unseen
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.labels import mode_position
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.sources.batches import deal
from bnbcp_ppl.posterior.alignment import Components, as_parameters
from bnbcp_ppl.posterior.decomposition import Decomposition

_SMOOTH_STEPS = 30  # at plain means first, since VB's never revive a component that fell behind
_MAX_STEPS = 2000
_TOLERANCE = 1e-4  # the share of a label's events that may still change component in a step


def new_loadings(fit: Decomposition, tensor: CountTensor, mode: str) -> tuple[Floats, int]:
    """Labels x all components, and how many of the labels had not settled.

    `tensor` has the fit's order of modes and, except in `mode`, its labels.
    """
    axis = mode_position(fit.modes, mode)
    weights, stacked = fit.posterior.mean
    factors = [stacked[part] for part in mode_slices(fit.tensor.shape)]
    known = fit.concentrations
    concentration = (
        known[axis] if known and known[axis] > 0 else _concentration_like(factors[axis], weights)
    )
    totals = concentration * len(factors[axis]) + weights
    factors[axis] = np.ones((tensor.shape[axis], len(weights)))
    totals = totals * factors[axis]
    if unseen := Unseen.of(tensor):  # which leave the exposure
        missing = unseen.masses(np.log(np.maximum(np.concatenate(factors), 1e-300)))
        totals -= weights * np.minimum(missing[mode_slices(tensor.shape)[axis]], 1)
    if not tensor.nnz:
        return concentration / totals, 0
    stats, moving = _settle(fit, tensor, axis, np.concatenate(factors), concentration, totals)
    return (concentration + stats) / totals, moving


def _settle(
    fit: Decomposition,
    tensor: CountTensor,
    axis: int,
    stacked: Floats,
    concentration: float,
    totals: Floats,
) -> tuple[Floats, int]:
    """The new labels' expected latent counts by component: VB on their rows alone."""
    fit.likelihood.check(tensor.counts)
    (batch,) = deal(tensor, fit.likelihood, "numba", tensor.nnz, np.random.default_rng(0))
    rows = np.asarray(batch.rows)
    part = mode_slices(tensor.shape)[axis]
    free = slice(*np.searchsorted(rows, [part.start, part.stop]))
    parameters = as_parameters(
        Components(fit.posterior.mean.weights, stacked[rows]), fit.posterior.theta
    )
    log_factors = parameters.log_factors

    log_factors[free] = -np.log(fit.tensor.shape[axis])
    stats = np.zeros_like(log_factors[free])
    is_moving = np.ones(len(stats), bool)
    for step in range(_MAX_STEPS):
        # Each label stops by itself, so that its result does not depend on the others.
        latest = np.where(is_moving[:, None], batch.allocate(parameters).stats[free], stats)
        moved = np.abs(latest - stats).sum(axis=1) / (1 + latest.sum(axis=1))
        stats, is_moving = latest, (moved >= _TOLERANCE) | (step <= _SMOOTH_STEPS)
        if not is_moving.any():
            break
        log_of = np.log if step < _SMOOTH_STEPS else digamma
        log_factors[free] = log_of(concentration + stats) - np.log(totals[rows[free] - part.start])
    of_all = np.zeros_like(totals)
    of_all[rows[free] - part.start] = stats
    return of_all, int(is_moving.sum())


def _concentration_like(factor: Floats, weights: Floats) -> float:
    """For a model without a Dirichlet prior: the one whose draws are this uneven, up to 1."""
    squares = np.average((factor**2).sum(axis=0), weights=weights)
    return float(np.clip((1 - squares) / max(len(factor) * squares - 1, 1e-12), 1e-3, 1))

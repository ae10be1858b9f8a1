"""Loadings for new labels of one mode, with the weights and all other factors held fixed."""

from collections.abc import Callable

import numpy as np
from scipy.special import digamma

from bnbcp_ppl.allocators.interface import Parameters, mode_slices
from bnbcp_ppl.allocators.unseen import Unseen
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.labels import mode_position
from bnbcp_ppl.data.scanned import label_totals
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.sources.batches import deal, of_data_alone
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
    mass, part = concentration * len(factors[axis]), mode_slices(tensor.shape)[axis]
    if tensor.exposure and fit.tensor.exposure:  # rates are at the new data's largest exposure
        weights = weights * tensor.exposure.unit / fit.tensor.exposure.unit
    factors[axis] = np.full((tensor.shape[axis], len(weights)), 1 / len(factors[axis]))
    parameters = as_parameters(Components(weights, np.concatenate(factors)), fit.posterior.theta)
    unseen = Unseen.of(tensor)
    if fit.likelihood.has_k and tensor.nnz:
        sizes = (label_totals(tensor)[axis] + 1) / (
            weights.sum() * fit.likelihood.clump(parameters.theta)
        )
        parameters.log_factors[part] = np.log(sizes)[:, None]
        unseen = of_data_alone(tensor, fit.likelihood, parameters).unseen

    def exposed() -> Floats:
        """What divides a loading's count: the prior's mass, and the weight that the data see."""
        lost = unseen.allocate(parameters).stats[part] if unseen else 0.0
        return mass + np.maximum(weights - lost / np.exp(parameters.log_factors[part]), 0)

    if not tensor.nnz:
        return concentration / exposed(), 0
    stats, totals, moving = _settle(fit, tensor, part, parameters, concentration, exposed)
    return (concentration + stats) / totals, moving


def _settle(
    fit: Decomposition,
    tensor: CountTensor,
    part: slice,
    whole: Parameters,
    concentration: float,
    exposed: Callable[[], Floats],
) -> tuple[Floats, Floats, int]:
    """The new labels' expected latent counts by component: VB on their rows alone."""
    fit.likelihood.check(tensor.counts)
    (batch,) = deal(tensor, fit.likelihood, "numba", tensor.nnz, np.random.default_rng(0))
    rows, totals = np.asarray(batch.rows), exposed()
    free = slice(*np.searchsorted(rows, [part.start, part.stop]))
    parameters, labels = (
        whole._replace(log_factors=whole.log_factors[rows]),
        rows[free] - part.start,
    )
    stats, is_moving = np.zeros_like(totals), np.ones(len(labels), bool)
    for step in range(_MAX_STEPS):
        # Each label stops by itself, so that its result does not depend on the others.
        latest = np.where(is_moving[:, None], batch.allocate(parameters).stats[free], stats[labels])
        moved = np.abs(latest - stats[labels]).sum(axis=1) / (1 + latest.sum(axis=1))
        if fit.likelihood.has_k:  # a cell's weight depends on its rate
            before, totals = totals, exposed()
            moved += np.abs(np.log(totals / before)[labels] * latest).sum(axis=1) / (
                1 + latest.sum(axis=1)
            )
            whole.log_factors[part] = np.log(concentration / totals)
            whole.log_factors[rows[free]] = np.log((concentration + latest) / totals[labels])
        stats[labels], is_moving = latest, (moved >= _TOLERANCE) | (step <= _SMOOTH_STEPS)
        if not is_moving.any():
            break
        log_of = np.log if step < _SMOOTH_STEPS else digamma
        parameters.log_factors[free] = log_of(concentration + latest) - np.log(totals[labels])
    return stats, totals, int(is_moving.sum())


def _concentration_like(factor: Floats, weights: Floats) -> float:
    """For a model without a Dirichlet prior: the one whose draws are this uneven, up to 1."""
    squares = np.average((factor**2).sum(axis=0), weights=weights)
    return float(np.clip((1 - squares) / max(len(factor) * squares - 1, 1e-12), 1e-3, 1))

"""Loadings for new labels of one mode, with the weights and all other factors held fixed.

It is VB's step on those labels' rows alone: a loading is `(a + s) / (A + rate)`, as in
`steps/observed.py`. Where the fit learned each label's base, a new label's is learned in the same
way.
"""

from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import digamma

from bnbcp_ppl.allocators.interface import mode_slices
from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.merging.numbered import is_numbered
from bnbcp_ppl.data.partial import observed_exposure
from bnbcp_ppl.data.scanned import label_totals
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.sources.batches import whole
from bnbcp_ppl.kernels.cells.fibres import compact
from bnbcp_ppl.model.likelihoods import find_likelihood
from bnbcp_ppl.posterior.alignment import Components, as_parameters, nearest
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.dirichlet import Dirichlet, best_base
from bnbcp_ppl.updates.dynamic import Dynamic

_SMOOTH_STEPS = 30  # at plain means first, since VB's never revive a component that fell behind
_MAX_STEPS = 2000
_TOLERANCE = 1e-4  # the share of a label's events that may still change in a step


class _Prior(NamedTuple):
    a: Floats  # (labels, components), at a base of 1
    mass: Floats  # likewise: that of the fit's own labels
    learns_base: bool


def new_loadings(
    fit: Decomposition, fitted: Conditional | None, tensor: CountTensor, axis: int
) -> tuple[Floats, int]:
    """Labels x all components, and how many of the labels had not settled.

    `tensor` has the fit's order of modes and, except along `axis`, its labels.
    """
    (weights, stacked), theta = fit.posterior.mean, fit.theta
    a, mass, learns_base = _prior(fit, fitted, axis, tensor.labels[fit.modes[axis]])
    exposure = observed_exposure(tensor)  # rates are at the new data's largest
    weights = weights * (exposure.unit if exposure else 1) / fit.unit
    factors = [stacked[part] for part in mode_slices(fit.tensor.shape)]
    sizes = (label_totals(tensor)[axis] + 1) / (weights.sum() * fit.likelihood.clump(theta))
    factors[axis] = loadings = np.outer(sizes, np.ones(len(weights)))
    means = as_parameters(Components(weights, np.concatenate(factors)), theta)
    source = whole(tensor, find_likelihood(fit.likelihood.argument, tensor)).without_missing_prior
    noise = None if fit.likelihood.has_latent_counts else source.noise_at(means)
    data, part = source.under(noise, lambda: means), mode_slices(tensor.shape)[axis]

    # A pass takes only the rows that have events.
    assert isinstance(data.allocator, ThreadedAllocator)
    rows, cells = compact(data.allocator.cells.rows.astype(np.int64))
    free = slice(*np.searchsorted(rows, [part.start, part.stop]))
    at, labels = means._replace(log_factors=means.log_factors[rows]), rows[free] - part.start

    stats, bases, is_moving = np.zeros(a.shape), np.ones((len(a), 1)), np.ones((len(a), 1), bool)
    of_mass = digamma(mass + weights) - digamma(mass) - np.log(mass + weights)
    for step in range(_MAX_STEPS):
        if not step or noise:  # then what is observed of a cell depends on its rate
            means.log_factors[part] = np.log(loadings)
            data = source.under(noise, lambda: means)
            counted = cast(ThreadedAllocator, data.allocator)
            allocator = counted._replace(cells=counted.cells._replace(rows=cells))
            lost = (
                data.unobserved.allocate(means).stats[part] / loadings if data.unobserved else 0.0
            )
            rates = mass + np.maximum(weights - lost, 0)
            tables_at_one = (a * np.maximum(of_mass + np.log(rates), 0)).sum(axis=1, keepdims=True)
        if tensor.nnz:
            stats[labels] = np.where(
                is_moving[labels], allocator.allocate(at).stats[free], stats[labels]
            )
        if learns_base:
            tables = (own := a * bases) * (digamma(own + stats) - digamma(own))
            bases = best_base(tables.sum(axis=1, keepdims=True), tables_at_one)
        # Each label stops by itself, so that its result does not depend on the others.
        before, loadings = loadings, np.where(is_moving, (a * bases + stats) / rates, loadings)
        moved = np.abs(loadings - before) @ weights / (1 + loadings @ weights)
        is_moving &= (moved[:, None] >= _TOLERANCE) | (step <= _SMOOTH_STEPS)
        if not is_moving.any():
            break
        log_of = np.log if step < _SMOOTH_STEPS else digamma
        at.log_factors[free] = (log_of(a * bases + stats) - np.log(rates))[labels]
    if (
        learns_base
    ):  # whose prior pulls by about half an event, though the observed events are known
        events, observed = stats.sum(axis=1), ((rates - mass) * loadings).sum(axis=1)
        size = np.maximum(loadings @ weights, observed)
        loadings = loadings * (1 + (events > 0) * (events - observed) / size)[:, None]
    return loadings, int(is_moving.sum())


def _prior(fit: Decomposition, fitted: Conditional | None, axis: int, labels: pd.Index) -> _Prior:
    """The fit's own, where it says what to expect of a label. Otherwise it is the Dirichlet whose
    draws are as uneven as the fitted loadings, with a concentration of at most 1."""
    (weights, stacked), mode = fit.posterior.mean, fit.modes[axis]
    factor, ones = stacked[fit.rows_of(mode)], np.ones((len(labels), len(weights)))
    squares = np.average((factor**2).sum(axis=0), weights=weights)
    a = ones * np.clip((1 - squares) / max(len(factor) * squares - 1, 1e-12), 1e-3, 1)
    plain = _Prior(a, a * len(factor), True)
    if fitted is None or fitted.model.log_constants is not None:
        return plain
    update = fitted.model.modes[axis]
    if isinstance(update, Dirichlet) and (update.is_base_learned or update.base is None):
        return _Prior(ones * update.concentration, ones * update.mass, update.is_base_learned)
    if not isinstance(update, Dirichlet | Dynamic) or is_numbered(labels):
        return plain
    # The prior is about a path or a given base, and so it is only of the labels that were fitted.
    columns = nearest(stacked, fitted.stats, fit.tensor.shape)
    own = np.broadcast_to(update.prior(len(fitted.totals)), (update.size, len(fitted.totals)))
    own, rows = np.maximum(own[:, columns], 1e-90), fit.labels[mode].get_indexer(labels)
    is_fitted = rows[:, None] >= 0
    return _Prior(
        np.where(is_fitted, own[rows], plain.a), np.where(is_fitted, own.sum(0), plain.mass), True
    )

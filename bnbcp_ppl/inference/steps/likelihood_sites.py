"""VB's estimates of the parameters of a likelihood that has no latent counts.

They are fitted to what each cell's mean would be had its count been left out. The residuals
themselves are too small, most of all where a component serves a few large cells. But noise that
is learned early swallows components. So a search begins without `k`, or with provisional sites of a
function, which are fitted to the residuals themselves.
"""

from dataclasses import replace

import numpy as np

from bnbcp_ppl.allocators.unobserved import times_constants
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps import function_sites, overdispersion
from bnbcp_ppl.inference.steps.observed import measure, reweighted
from bnbcp_ppl.inference.steps.state import State

_MOST_LEVERAGE = 0.7


def is_due(state: State) -> bool:
    if state.noise is not None:
        return state.noise.is_provisional
    return not state.model.likelihood.has_latent_counts


def started(state: State, data: Batch, is_provisional: bool = False) -> State:
    """Returns the state under the likelihood itself, with first estimates."""
    if state.noise is not None:
        return _fitted(replace(state, noise=replace(state.noise, is_provisional=False)), data, None)
    state = measure(state, data)[0]
    noise = data.noise_at(times_constants(state.conditional().mean(), data.log_constants))
    return _fitted(replace(state, noise=replace(noise, is_provisional=is_provisional)), data, None)


def learned(state: State, data: Batch, negligible: float) -> State:
    """Returns the same state if its estimates are near enough, or would gain no more than this."""
    if state.noise is None or not state.model.likelihood.sites:
        return state
    return _fitted(state, data, negligible)


def _fitted(state: State, data: Batch, negligible: float | None) -> State:
    fit = function_sites.fitted if data.function else overdispersion.fitted
    if (found := fit(state, data, _left_out, negligible)) is None:
        return state
    new, log_scale = found
    return reweighted(new, np.full(len(state.totals), log_scale))


def _left_out(rates: Floats, geometric: Floats, information: Floats, residuals: Floats) -> Floats:
    """Returns the rates, each without the pull of its own cell's residual."""
    # VB's geometric mean falls short of the mean by half the variance of the log.
    leverages = np.clip(2 * np.log(rates / geometric) * information, 0, _MOST_LEVERAGE)
    return np.maximum(rates - residuals * leverages / (1 - leverages), rates / 4)

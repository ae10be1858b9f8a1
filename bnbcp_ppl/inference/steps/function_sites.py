"""VB's estimates of the sites of a likelihood function."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.model.likelihoods.function_estimates import Estimate, estimate


def fitted(
    state: State, data: Batch, left_out: Callable[..., Floats], negligible: float | None
) -> tuple[State, float] | None:
    """Returns the state with new estimates, and the log of what its weights must be multiplied by.
    It returns None if they gain next to nothing, unless they are the first."""
    assert state.noise is not None
    q, dense, last = state.conditional(), data.dense, None
    rates = dense.rates(q.mean())
    if state.noise.sds is not None:
        last = Estimate(state.theta, state.noise.sds)
    if last and not state.noise.is_provisional:
        _, counts, information = dense.cells.weights(rates, state.theta)
        residuals = rates * (counts - information) / np.maximum(information, 1e-100)
        rates = left_out(rates, dense.rates(q.geometric_mean()[0]), information, residuals)
    found = estimate(state.model.likelihood, dense.cells, rates, last)
    if negligible is not None and found.gain <= negligible:
        return None
    noise = replace(state.noise, sds=found.sds)
    return replace(state, theta=found.theta, noise=noise), found.log_factor

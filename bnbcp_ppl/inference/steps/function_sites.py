"""VB's estimates of the sites of a likelihood function."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.response import Profile
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.model.likelihoods.function_estimates import Estimate, estimate

_DIRECTIONS = 4  # of conjugate gradients
_LONGEST = 20.0  # a step, in standard deviations


def fitted(
    state: State, data: Batch, left_out: Callable[..., Floats], negligible: float | None
) -> tuple[State, float] | None:
    """Returns the state with new estimates, and the log of what its weights must be multiplied by.
    It returns None if they gain next to nothing, unless they are the first."""
    assert state.noise is not None
    q, dense, last = state.conditional(), data.dense, None
    rates = plain = dense.rates(q.mean())
    if state.noise.sds is not None:
        last = Estimate(state.theta, state.noise.sds)
    if last and not state.noise.is_provisional:
        _, counts, information = dense.cells.weights(rates, state.theta)
        residuals = rates * (counts - information) / np.maximum(information, 1e-100)
        rates = left_out(rates, dense.rates(q.geometric_mean()[0]), information, residuals)
    found = estimate(state.model.likelihood, dense.cells, rates, last)
    if last and found.gain > 0:
        found = _extrapolated(found, state, data, plain)
    if negligible is not None and found.gain <= negligible:
        return None
    noise = replace(state.noise, sds=found.sds)
    return replace(state, theta=found.theta, noise=noise), found.log_factor


@np.errstate(all="ignore")
def _extrapolated(found: Estimate, state: State, data: Batch, rates: Floats) -> Estimate:
    """Returns it after Newton's step for the way in which the components will follow it. Where they
    can nearly stand in for an effect, taking turns with them would creep."""
    from scipy.sparse.linalg import LinearOperator, cg  # slow to import

    likelihood, cells = state.model.likelihood, data.dense.cells
    profile = Profile(state, data, rates * np.exp(found.log_factor), found.theta, found.sds)
    before = np.subtract(*cells.weights(rates, state.theta)[1:])
    gradient = profile.gradient_after(profile.of_cells - before)
    precision = LinearOperator((len(gradient),) * 2, profile.precision_times, dtype=float)
    step = cg(precision, gradient, rtol=0.1, atol=0.01, maxiter=_DIRECTIONS)[0]
    if not step @ gradient > 0:
        return found
    step /= max(np.abs(step).max() / _LONGEST, 1)
    theta = likelihood.completed(likelihood.theta_at(profile.centre + step, found.sds))
    return found._replace(theta=theta, gain=found.gain + float(step @ gradient) / 2)

"""Batch variational Bayes.

A cell's count is shared among the components in proportion to
`zeta_r = exp(E[log lambda_r] + sum_k E[log u_r^(k)[i_k]])`. The shares, summed by label, are the
statistics `s` of the next posterior: `u ~ Dirichlet(a + s)`, and likewise the weights.
"""

from dataclasses import replace

from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps import nonconjugate
from bnbcp_ppl.inference.steps.observed import measure, with_rates
from bnbcp_ppl.inference.steps.state import State, blend, update_theta

_SLIGHT = 0.01  # a concentration


def step(state: State, data: Batch) -> tuple[State, float]:
    """The next state, and the ELBO of the given one."""
    state = nonconjugate.followed(state, data)
    state, observed = measure(state, data := state.weighted(data))
    zeta, terms_without_cells = state.conditional().geometric_mean()
    shares = data.allocate(zeta)
    new = with_rates(blend(state, shares, data), observed)
    elbo = shares.excess + terms_without_cells + (observed.excess if observed else 0.0)
    return update_theta(new), elbo


def em_step(state: State, batch: Batch, rate: float = 1.0) -> State:
    """A step at plain means and with hardly a prior, for components that are new or newly split.
    VB would smooth them back together, or starve them, before they differ."""
    model = state.model
    slight = model.stand_in([_SLIGHT] * len(model.shape)).capped(_SLIGHT, False)
    state = replace(state, model=slight)
    state, observed = measure(state, batch := state.weighted(batch))
    shares = batch.allocate(state.conditional(batch.rows).mean())
    new = with_rates(blend(state, shares, batch, rate), observed)
    return update_theta(replace(new, model=model))

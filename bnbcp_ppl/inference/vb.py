"""Batch variational Bayes.

A cell's count is shared among the components in proportion to
`zeta_r = exp(E[log lambda_r] + sum_k E[log u_r^(k)[i_k]])`. The shares, summed by label, are the
statistics `s` of the next posterior: `u ~ Dirichlet(a + s)`, and likewise the weights.
"""

from dataclasses import replace

import numpy as np

from bnbcp_ppl.inference import exposure
from bnbcp_ppl.inference.batches import Batch
from bnbcp_ppl.inference.step import State, blend, update_theta


def step(state: State, data: Batch) -> tuple[State, float]:
    """The next state, and the ELBO of the given one."""
    state, exposures = exposure.measure(state, data)
    zeta, terms_without_cells = state.conditional().geometric_mean()
    shares = data.allocate(zeta)
    new = exposure.retilt(blend(state, shares, data), state, exposures)
    return update_theta(new), shares.excess + terms_without_cells


def em_step(state: State, batch: Batch, rate: float = 1.0) -> State:
    """A step at plain means and with hardly a prior, for components that are new or newly split.
    VB would smooth them back together, or starve them, before they differ."""
    state, exposures = exposure.measure(state, batch)
    slight = state.model.with_concentrations(np.minimum(state.model.concentrations, 0.01))
    shares = batch.allocate(replace(state.conditional(batch.rows), model=slight).mean())
    return update_theta(exposure.retilt(blend(state, shares, batch, rate), state, exposures))

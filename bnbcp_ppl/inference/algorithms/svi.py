"""Stochastic variational inference.

A minibatch is allocated as in VB, and its statistics are scaled up to the whole tensor's. Blending
them in at the rate `gamma_t = (t0 + t) ** -kappa` is a step along the ELBO's natural gradient.
"""

from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.state import State, blend, update_theta


def step(state: State, batch: Batch, gamma: float) -> State:
    zeta, _ = state.conditional(batch.rows).geometric_mean()
    return update_theta(blend(state, batch.allocate(zeta), batch, gamma))

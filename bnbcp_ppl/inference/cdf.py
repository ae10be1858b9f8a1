"""Conditional density filtering: Gibbs's allocation, on minibatches.

A minibatch's counts are drawn from multinomials at the posterior means. The conditional sufficient
statistics that result are scaled up to the whole tensor's, and blended in at SVI's rate.
"""

import functools

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.inference.batches import Batch
from bnbcp_ppl.inference.step import State, blend, update_theta
from bnbcp_ppl.kernels.allocation import Parameters
from bnbcp_ppl.model.conditional import Conditional


def step(state: State, batch: Batch, gamma: float, rng: Generator, num_draws: int | None) -> State:
    """The means are analytic, or those of `num_draws` draws."""
    posterior = state.conditional(batch.rows)
    means = posterior.mean() if num_draws is None else _mean_of_draws(posterior, num_draws, rng)
    return update_theta(blend(state, batch.allocate(means, rng), batch, gamma))


def _mean_of_draws(posterior: Conditional, num_draws: int, rng: Generator) -> Parameters:
    weights = (posterior.draw_weights(rng).logs for _ in range(num_draws))
    factors = (posterior.draw_factors(rng) for _ in range(num_draws))
    logs = [functools.reduce(np.logaddexp, each) - np.log(num_draws) for each in (weights, factors)]
    return Parameters(logs[0], logs[1], posterior.theta)

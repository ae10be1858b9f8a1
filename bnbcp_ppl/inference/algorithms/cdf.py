"""Conditional density filtering: Gibbs's allocation, on minibatches.

A minibatch's counts are drawn from multinomials at the posterior means. The conditional sufficient
statistics that result are scaled up to the whole tensor's, and blended in at SVI's rate.
"""

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.state import State, blend, update_theta
from bnbcp_ppl.updates.conditional import Conditional


def step(state: State, batch: Batch, gamma: float, rng: Generator, num_draws: int | None) -> State:
    """The means are analytic, or those of `num_draws` draws."""
    posterior = state.conditional(batch.rows)
    means = posterior.mean() if num_draws is None else _mean_of_draws(posterior, num_draws, rng)
    return update_theta(blend(state, batch.allocate(means, rng), batch, gamma))


def _mean_of_draws(posterior: Conditional, num_draws: int, rng: Generator) -> Parameters:
    weights, factors, theta = posterior.draw(rng)[0]
    for _ in range(num_draws - 1):
        draw, _ = posterior.draw(rng)
        weights = np.logaddexp(weights, draw.log_weights)
        factors = np.logaddexp(factors, draw.log_factors)
    return Parameters(weights - np.log(num_draws), factors - np.log(num_draws), theta)

"""Batch Gibbs sampling.

A sweep draws `p`, `lambda` and the factors given the latent counts, then each cell's latent counts
from a multinomial in proportion to `lambda_r prod_k u_r^(k)[i_k]`.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.batches import Batch
from bnbcp_ppl.inference.step import State, blend, update_theta
from bnbcp_ppl.kernels.allocation import Parameters


class Sample(NamedTuple):
    parameters: Parameters
    sites: dict[str, Floats]  # the others
    stats: dict[str, float]  # the model's log-density there, and the data's part of it


def sweep(state: State, data: Batch, rng: Generator) -> tuple[State, Sample]:
    posterior = state.conditional()
    log_weights, sites = posterior.draw_weights(rng)
    draw = Parameters(log_weights, posterior.draw_factors(rng), state.theta)
    return allocate_at(draw, sites, state, data, rng)


def allocate_at(
    draw: Parameters, sites: dict[str, Floats], state: State, data: Batch, rng: Generator
) -> tuple[State, Sample]:
    latent = data.allocate(draw, rng)
    of_data = latent.excess - np.exp(draw.log_weights).sum()
    stats = {"lp": state.model.log_prior(draw, sites) + of_data, "data_log_prob": of_data}
    return update_theta(blend(state, latent, data), rng), Sample(draw, sites, stats)

"""Batch Gibbs sampling.

A sweep draws `p`, `lambda` and the factors given the latent counts, then each cell's latent counts
from a multinomial in proportion to `lambda_r prod_k u_r^(k)[i_k]`.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference import exposure
from bnbcp_ppl.inference.batches import Batch
from bnbcp_ppl.inference.step import State, blend, update_theta
from bnbcp_ppl.kernels.allocation import Parameters
from bnbcp_ppl.model.conditional import Updates


class Sample(NamedTuple):
    parameters: Parameters
    sites: dict[str, Floats]  # the others
    stats: dict[str, float]  # the model's log-density there, and the data's part of it


def sweep(state: State, data: Batch, rng: Generator) -> tuple[State, Sample]:
    return allocate_at(*state.conditional().draw(rng), state, data, rng)


def allocate_at(
    draw: Parameters, sites: dict[str, Floats], state: State, data: Batch, rng: Generator
) -> tuple[State, Sample]:
    latent = data.allocate(draw, rng)
    of_data = latent.excess - np.exp(draw.log_weights).sum()
    if data.unseen is not None:
        fresh, rate = exposure.redraw(
            draw, sites["logit_p"], latent.stats, state.model, data.unseen, rng
        )
        latent.stats[:] += data.unseen.allocate(fresh, rng).stats
        of_data += rate
    return update_theta(blend(state, latent, data), rng), scored(draw, sites, state.model, of_data)


def scored(draw: Parameters, sites: dict[str, Floats], model: Updates, of_data: float) -> Sample:
    return Sample(
        draw, sites, {"lp": model.log_prior(draw, sites) + of_data, "data_log_prob": of_data}
    )

"""Batch Gibbs sampling.

A sweep draws `p`, `lambda` and the factors given the latent counts, then each cell's latent counts
from a multinomial in proportion to `lambda_r prod_k u_r^(k)[i_k]`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference import carried, exposure
from bnbcp_ppl.inference.batches import Batch
from bnbcp_ppl.inference.step import State, blend, update_theta
from bnbcp_ppl.kernels.allocation import Parameters
from bnbcp_ppl.model.conditional import resampled
from bnbcp_ppl.model.updates.listing import Updates


class Sample(NamedTuple):
    parameters: Parameters
    sites: dict[str, Floats]  # the others
    stats: dict[str, float]  # the model's log-density there, and the data's part of it


def sweep(state: State, data: Batch, rng: Generator, adapts: bool = False) -> tuple[State, Sample]:
    return allocate_at(*state.conditional().draw(rng), state, data, rng, adapts)


def allocate_at(
    draw: Parameters,
    sites: dict[str, Floats],
    state: State,
    data: Batch,
    rng: Generator,
    adapts: bool = False,
) -> tuple[State, Sample]:
    """The sweep's second half. Missing cells and a variant's further sites follow the counts."""
    model, latent, fresh = state.model, data.allocate(draw, rng), draw
    of_data = latent.excess - np.exp(draw.log_weights).sum()
    scales = sites.get(model.weights.scale_site or "")
    if data.unseen is not None:
        fresh, rate = exposure.redraw(draw, scales, latent.stats, model, data.unseen, rng)
        of_data += rate
    if model.is_carried:
        walked, fresh = carried.walked(blend(state, latent, data), fresh, scales, data, rng, adapts)
        state = replace(state, model=walked)
    if data.unseen is not None:
        latent.stats[:] += data.unseen.allocate(fresh, rng).stats
    state = update_theta(blend(state, latent, data), rng)
    if model.hyperparameters:
        state = replace(state, model=resampled(state.conditional(), rng))
    return state, scored(draw, sites, model, of_data)


def scored(draw: Parameters, sites: dict[str, Floats], model: Updates, of_data: float) -> Sample:
    return Sample(
        draw, sites, {"lp": model.log_prior(draw, sites) + of_data, "data_log_prob": of_data}
    )

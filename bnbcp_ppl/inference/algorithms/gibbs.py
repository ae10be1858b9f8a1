"""Batch Gibbs sampling.

A sweep draws `p`, `lambda` and the factors given the latent counts, then each cell's latent counts
from a multinomial in proportion to `lambda_r prod_k u_r^(k)[i_k]`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps import nonconjugate, observed
from bnbcp_ppl.inference.steps.state import State, blend, update_theta
from bnbcp_ppl.updates.conditional import resampled
from bnbcp_ppl.updates.listing import Updates


class Sample(NamedTuple):
    parameters: Parameters
    sites: dict[str, Floats]  # the others
    stats: dict[str, float]  # the model's log-density there, and the data's part of it


def sweep(state: State, data: Batch, rng: Generator) -> tuple[State, Sample]:
    return allocate_at(*state.conditional().draw(rng), state, data, rng)


def allocate_at(
    draw: Parameters, sites: dict[str, Floats], state: State, data: Batch, rng: Generator
) -> tuple[State, Sample]:
    """The sweep's second half. Missing cells and paths in time follow the counts."""
    state, latent = replace(state, theta=draw.theta), data.allocate(draw, rng)
    after, fresh, rate = before_imputing(draw, sites, blend(state, latent, data), data, rng)
    if data.unobserved is not None:
        after = after.with_stats(after.stats + data.unobserved.allocate(fresh, rng).stats)
    after = update_theta(after, rng)
    if state.model.hyperparameters:
        q = after.conditional()
        by_mode = [stats for _, stats, _ in q.modes()]
        model = resampled(
            after.model,
            lambda weights: weights.evidence(q.of_all_weights).sum(),
            lambda k, mode: mode.evidence(by_mode[k]).sum(),
            rng,
        )
        after = replace(after, model=model)
    of_data = latent.excess - np.exp(draw.log_weights).sum() + rate
    return after, scored(draw, sites, state.model, of_data)


def before_imputing(
    draw: Parameters, sites: dict[str, Floats], state: State, data: Batch, rng: Generator
) -> tuple[State, Parameters, float]:
    """The steps that take the observed cells' counts alone. Also returns the parameters to impute
    the missing cells from, and those cells' rate at `draw`."""
    scales, rate = sites.get(state.model.weights.scale_site or ""), 0.0
    if data.unobserved is not None:
        draw, rate = observed.redraw(draw, scales, state.stats, state.model, data.unobserved, rng)
    if state.model.is_nonconjugate:
        model, draw = nonconjugate.walked(state, draw, scales, data, rng)
        state = replace(state, model=model)
    return state, draw, rate


def scored(draw: Parameters, sites: dict[str, Floats], model: Updates, of_data: float) -> Sample:
    return Sample(
        draw, sites, {"lp": model.log_prior(draw, sites) + of_data, "data_log_prob": of_data}
    )

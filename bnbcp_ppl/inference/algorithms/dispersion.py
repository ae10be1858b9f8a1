"""A Metropolis step for the negative binomial's dispersion, with the latent counts summed out.

Given the latent counts, the dispersion can hardly move: fewer clumps and larger ones go together.
So the weights are scaled with it, and every cell's mean stays.
"""

import math

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.model.updates.interface import Draw
from bnbcp_ppl.model.updates.listing import Updates

_PROPOSALS = 2
_STEPS = np.log([2.0, 20.0])  # their range, times the root of a bound on the nonzeros


def shifted(
    draw: Parameters, sites: dict[str, Floats], model: Updates, data: Batch, rng: Generator
) -> Parameters:
    likelihood = model.likelihood
    if not likelihood.theta_site or model.weights.is_nonconjugate:
        return draw

    def log_density(at: Parameters) -> float:
        of_weights = model.weights.log_prior(Draw(at.log_weights, sites)).sum()
        return data.log_prob(at) + of_weights + likelihood.theta_log_prior(at.theta)

    current = log_density(draw)
    for _ in range(_PROPOSALS):
        size = min(
            np.exp(rng.uniform(*_STEPS)) / math.sqrt(min(data.total + 1, math.prod(model.shape))), 1
        )
        theta = draw.theta + size * rng.standard_normal()
        shift = np.log(likelihood.mean(np.ones(1), draw.theta) / likelihood.mean(np.ones(1), theta))
        proposal = Parameters(draw.log_weights + shift, draw.log_factors, theta)
        if current - (proposed := log_density(proposal)) < rng.standard_exponential():
            draw, current = proposal, proposed
    return draw

"""Updates of the likelihood's own parameter, given the observed and the latent total."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.model.likelihoods import Likelihood

THETA_RANGE = (-12.0, 25.0)


def _log_density(likelihood: Likelihood, total: float, latent: float) -> Callable:
    return lambda theta: (
        likelihood.theta_log_prior(theta) + likelihood.theta_log_likelihood(theta, total, latent)
    )


def best_theta(likelihood: Likelihood, total: float, latent: float) -> float:
    log_density, (low, high) = _log_density(likelihood, total, latent), THETA_RANGE
    for _ in range(6):  # each round narrows the grid sixteenfold
        grid = np.linspace(low, high, 33)
        best = int(np.argmax(log_density(grid)))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, 32)]
    return float(grid[best])


def draw_theta(
    likelihood: Likelihood, total: float, latent: float, theta: float, rng: Generator
) -> float:
    """A step of Neal's slice sampler, shrinking a wide interval that is placed at random."""
    log_density, width = _log_density(likelihood, total, latent), 10.0
    level = log_density(theta) - rng.standard_exponential()
    low = theta - width * rng.random()
    high = low + width
    while True:
        candidate = rng.uniform(low, high)
        if log_density(candidate) >= level:
            return candidate
        low, high = (candidate, high) if candidate < theta else (low, candidate)

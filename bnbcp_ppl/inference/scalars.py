"""Updates of the few numbers that are not conjugate: the concentrations and theta."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.special import digamma

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.dirichlet import column_sums
from bnbcp_ppl.model.conjugate import Conditional
from bnbcp_ppl.model.likelihoods import Likelihood

CONCENTRATION_RANGE = (1e-6, 1e3)
THETA_RANGE = (-12.0, 25.0)


def better_concentrations(*conditionals: Conditional) -> Floats:
    """One step of Minka's fixed point, which never lowers the evidence of the statistics."""
    hyper, concentrations = conditionals[0].hyper, conditionals[0].concentrations.copy()
    for mode, parts in enumerate(zip(*(each.modes() for each in conditionals), strict=True)):
        size, gained, spent = hyper.shape[mode], 0.0, 0.0
        if not hyper.learned[mode] or size == 1:
            continue
        for conditional, (part, a, total) in zip(conditionals, parts, strict=True):
            gained += column_sums(conditional.stats[part], a).digamma.sum()
            spent += size * (digamma(total) - digamma(a * size)).sum()
        if spent > 0:
            concentrations[mode] = np.clip(
                concentrations[mode] * gained / spent, *CONCENTRATION_RANGE
            )
    return concentrations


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

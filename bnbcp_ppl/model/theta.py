"""Updates of the likelihood's own parameter, given the observed and the latent total."""

from collections.abc import Callable

from numpy.random import Generator

from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.model.scalars import mode_of, slice_step

THETA_RANGE = (-12.0, 25.0)


def _log_density(likelihood: Likelihood, total: float, latent: float) -> Callable:
    return lambda theta: (
        likelihood.theta_log_prior(theta) + likelihood.theta_log_likelihood(theta, total, latent)
    )


def best_theta(likelihood: Likelihood, total: float, latent: float) -> float:
    return mode_of(_log_density(likelihood, total, latent), *THETA_RANGE)


def draw_theta(
    likelihood: Likelihood, total: float, latent: float, theta: float, rng: Generator
) -> float:
    return slice_step(_log_density(likelihood, total, latent), theta, rng)

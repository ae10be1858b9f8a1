"""Updates of the likelihood's own parameter, given the observed and the latent total."""

import math

from numpy.random import Generator

from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.model.scalars import slice_step

_LEAST, _MOST = -12.0, 25.0


def best_theta(likelihood: Likelihood, total: float, latent: float, theta: float) -> float:
    """The root of the log posterior's slope, by Newton's steps from `theta`. The prior is uniform
    on the logistic scale."""

    def slope(at: float) -> float:
        return likelihood.theta_slope(at, total, latent) - math.tanh(at / 2)

    for _ in range(100):
        here = slope(theta)
        bend = max((here - slope(theta + 1e-5)) / 1e-5, abs(here), 1e-300)  # steps are at most 1
        theta, before = min(max(theta + here / bend, _LEAST), _MOST), theta
        if abs(theta - before) < 1e-9:
            break
    return theta


def draw_theta(
    likelihood: Likelihood, total: float, latent: float, theta: float, rng: Generator
) -> float:
    def log_density(at: float) -> float:
        return likelihood.theta_log_prior(at) + likelihood.theta_log_likelihood(at, total, latent)

    return slice_step(log_density, theta, rng)

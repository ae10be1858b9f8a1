"""Updates of the negative binomial's dispersion, given the observed and the latent total."""

import math

from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Theta
from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.updates.scalars import slice_step

_LEAST, _MOST = -12.0, 25.0


def best_theta(likelihood: Likelihood, total: float, latent: float, start: Theta) -> Theta:
    """The root of the log posterior's slope, by Newton's steps from `start`. The prior is uniform
    on the logistic scale."""

    def slope(at: float) -> float:
        return likelihood.theta_slope(Theta(at), total, latent) - math.tanh(at / 2)

    theta = start.logit_pi
    for _ in range(100):
        here = slope(theta)
        bend = max((here - slope(theta + 1e-5)) / 1e-5, abs(here), 1e-300)  # steps are at most 1
        theta, before = min(max(theta + here / bend, _LEAST), _MOST), theta
        if abs(theta - before) < 1e-9:
            break
    return start._replace(logit_pi=theta)


def draw_theta(
    likelihood: Likelihood, total: float, latent: float, theta: Theta, rng: Generator
) -> Theta:
    def log_density(logit_pi: float) -> float:
        at = Theta(logit_pi)
        return likelihood.theta_log_prior(at) + likelihood.theta_log_likelihood(at, total, latent)

    return theta._replace(logit_pi=slice_step(log_density, theta.logit_pi, rng))

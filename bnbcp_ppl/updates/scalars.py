"""Parameters that are one number, such as a hyperparameter or the dispersion: modes and draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.kernels.support.special import DIVERGED
from bnbcp_ppl.model.likelihoods import SparseLikelihood

LOGS = np.linspace(-20, 12, 6401)
IMPOSSIBLE = -1e100
_LEAST, _MOST = -12.0, 25.0


def mode_of(log_density: Callable, low: float, high: float) -> float:
    """`log_density` takes an array."""
    for _ in range(6):  # each round narrows the grid sixteenfold
        grid = np.linspace(low, high, 33)
        best = int(np.argmax(log_density(grid)))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, 32)]
    return float(grid[best])


def slice_step(log_density: Callable, value: float, rng: Generator, width: float = 10.0) -> float:
    """A step of Neal's slice sampler, shrinking a wide interval that is placed at random."""
    level = log_density(value) - rng.standard_exponential()
    if not np.isfinite(level):
        raise FloatingPointError(DIVERGED)
    low = value - width * rng.random()
    high = low + width
    while True:
        candidate = rng.uniform(low, high)
        if log_density(candidate) >= level:
            return candidate
        low, high = (candidate, high) if candidate < value else (low, candidate)


@dataclass(frozen=True)
class Hyperprior:
    site: str
    table: Floats  # the log-density of the hyperparameter's log, at `LOGS`
    unit: float = 1.0  # the hyperparameter, over the site's value

    def log_density(self, logs: Floats | float) -> Floats:
        return np.asarray(np.interp(logs, LOGS, self.table, IMPOSSIBLE, IMPOSSIBLE))

    def best(self, log_likelihood: Callable) -> float:
        """`log_likelihood` takes an array of values."""
        low, high = LOGS[self.table > IMPOSSIBLE][[0, -1]]
        return float(np.exp(mode_of(self._log_posterior(log_likelihood), low, high)))

    def draw(self, log_likelihood: Callable, value: float, rng: Generator) -> float:
        return float(np.exp(slice_step(self._log_posterior(log_likelihood), np.log(value), rng, 2)))

    def _log_posterior(self, log_likelihood: Callable) -> Callable:
        return lambda logs: self.log_density(logs) + log_likelihood(np.exp(logs))


def best_theta(likelihood: SparseLikelihood, total: float, latent: float, start: Sites) -> Sites:
    """The root of the log posterior's derivative, by Newton's steps from `start`. The prior is
    uniform on the logistic scale."""

    def derivative(at: float) -> float:
        return likelihood.theta_gradient({"logit_pi": at}, total, latent) - math.tanh(at / 2)

    theta = likelihood.start(start)["logit_pi"]
    for _ in range(100):
        here = derivative(theta)
        bend = max(
            (here - derivative(theta + 1e-5)) / 1e-5, abs(here), 1e-300
        )  # steps are at most 1
        theta, before = min(max(theta + here / bend, _LEAST), _MOST), theta
        if abs(theta - before) < 1e-9:
            break
    return start | {"logit_pi": theta}


def draw_theta(
    likelihood: SparseLikelihood, total: float, latent: float, theta: Sites, rng: Generator
) -> Sites:
    def log_density(logit_pi: float) -> float:
        at = {"logit_pi": logit_pi}
        return likelihood.theta_log_prior(at) + likelihood.theta_log_likelihood(at, total, latent)

    return theta | {"logit_pi": slice_step(log_density, likelihood.start(theta)["logit_pi"], rng)}

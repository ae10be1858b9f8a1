"""BNBCP's weights. With `S` a component's latent count:

p           ~ Beta(c eps + S, c (1 - eps) + g)       (lambda integrated out)
lambda | p  ~ Gamma(g + S, scale p)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.special import betaln, digamma, gammaln, log_expit

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.dirichlet import draw_log_gamma
from bnbcp_ppl.model.updates.interface import Draw, Statistics


@dataclass(frozen=True)
class BetaGamma:
    p_a: float  # c * eps
    p_b: float  # c * (1 - eps)
    g: float

    def posterior(self, totals: Floats) -> tuple[Floats, float, Floats]:
        """The two parameters of the Beta, and the shape of the Gamma."""
        return self.p_a + totals, self.p_b + self.g, self.g + totals

    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        a, b, shape = self.posterior(stats.totals)
        out[:] = digamma(shape) + digamma(a) - digamma(a + b)
        return self.evidence(stats) - stats.totals * out

    def log_means(self, stats: Statistics, out: Floats) -> None:
        out[:] = np.log(self.moments(stats)[0])

    def moments(self, stats: Statistics) -> tuple[Floats, Floats]:
        a, b, shape = self.posterior(stats.totals)
        means = shape * a / (a + b)
        return means, means * (a + 1 + shape * b / (a + b)) / (a + b + 1)

    def draw(self, stats: Statistics, rng: Generator) -> Draw:
        shapes = np.stack(np.broadcast_arrays(*self.posterior(stats.totals)))
        log_a, log_b, log_gamma = draw_log_gamma(shapes, rng)
        return Draw(log_gamma + log_expit(log_a - log_b), {"logit_p": log_a - log_b})

    def log_prior(self, draw: Draw) -> Floats:
        logit_p = draw.sites["logit_p"]
        beta = self.p_a * log_expit(logit_p) + self.p_b * log_expit(-logit_p)
        gamma = self.g * (draw.logs - logit_p) - np.exp(draw.logs - logit_p)
        return beta - betaln(self.p_a, self.p_b) + gamma - gammaln(self.g)

    def evidence(self, stats: Statistics) -> Floats:
        """The beta-negative binomial log-probability of each total, times its factorial."""
        a, b, shape = self.posterior(stats.totals)
        return gammaln(shape) - gammaln(self.g) + betaln(a, b) - betaln(self.p_a, self.p_b)

    def learn(self, runs: Sequence[Statistics]) -> Self:
        return self

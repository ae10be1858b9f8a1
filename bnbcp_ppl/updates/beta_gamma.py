"""BNBCP's weights. With `S` a component's latent count:

p           ~ Beta(c eps + S, c (1 - eps) + g)       (lambda integrated out)
lambda | p  ~ Gamma(g + S, scale p)
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from scipy.special import betaln, digamma, gammaln, log_expit

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_gamma
from bnbcp_ppl.updates.interface import Draw, Statistics, Weights
from bnbcp_ppl.updates.scalars import Hyperprior, mode_of

_LOG_G_RANGE = (-9.0, 7.0)


@dataclass(frozen=True)
class BetaGamma(Weights):
    p_a: float  # c * eps
    p_b: float  # c * (1 - eps)
    g: float
    is_learned: bool = False  # whether g is
    g_prior: Hyperprior | None = None
    scale_site = "logit_p"

    def posterior(self, totals: Floats) -> tuple[Floats, float, Floats]:
        """The two parameters of the Beta, and the shape of the Gamma."""
        return self.p_a + totals, self.p_b + self.g, self.g + totals

    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        a, b, shape = self.posterior(stats.totals)
        out[:] = digamma(shape) + digamma(a) - digamma(a + b)
        return self.evidence(stats) - stats.totals * out

    def observed_means(self, stats: Statistics) -> Floats:
        """The prior is so vague that these are the counts, which keeps the rates simple."""
        return stats.totals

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

    @property
    def hyperprior(self) -> float:
        return float(self.g_prior.log_density(np.log(self.g))) if self.g_prior else 0.0

    @property
    def hyperparameters(self) -> dict[str, Floats]:
        return {self.g_prior.site: np.array(self.g / self.g_prior.unit)} if self.g_prior else {}

    def learn(self, runs: Sequence[Statistics]) -> Self:
        if not self.is_learned:
            return self

        def evidence(g: Floats) -> Floats:
            return np.mean([self._evidence_of(g, run.totals) for run in runs], axis=0)

        if self.g_prior:
            return replace(self, g=self.g_prior.best(evidence))
        return replace(self, g=float(np.exp(mode_of(lambda x: evidence(np.exp(x)), *_LOG_G_RANGE))))

    def resample(self, log_likelihood: Callable[[Any], float], rng: Generator) -> Self:
        if not self.g_prior:
            return self
        g = self.g_prior.draw(lambda g: log_likelihood(replace(self, g=g)), self.g, rng)
        return replace(self, g=g)

    def _evidence_of(self, g: Floats, totals: Floats) -> Floats:
        each = replace(self, g=np.asarray(g)[..., None])  # type: ignore[arg-type]
        return each.evidence(Statistics(totals, totals)).sum(axis=-1)

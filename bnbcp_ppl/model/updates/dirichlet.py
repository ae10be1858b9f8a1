"""A factor with a Dirichlet prior: each column is Dirichlet(concentration + counts)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.special import digamma, gammaln

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels import dirichlet
from bnbcp_ppl.model.updates.interface import Draw, Statistics

CONCENTRATION_RANGE = (1e-6, 1e3)


@dataclass(frozen=True)
class Dirichlet:
    size: int
    concentration: float
    is_learned: bool = False

    @property
    def mass(self) -> float:
        return self.size * self.concentration

    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        shift = digamma(self.mass + stats.totals)
        sums = dirichlet.digammas(stats.counts, self.concentration, shift, out)
        return sums.gammaln - self._normaliser(stats) - sums.weighted_digamma + stats.totals * shift

    def log_means(self, stats: Statistics, out: Floats) -> None:
        dirichlet.log_means(stats.counts, self.concentration, self.mass + stats.totals, out)

    def moments(self, stats: Statistics) -> tuple[Floats, Floats]:
        means = (stats.counts + self.concentration) / (self.mass + stats.totals)
        return means, np.maximum(means * (1 - means), 0) / (self.mass + stats.totals + 1)

    def draw(self, stats: Statistics, rng: Generator) -> Draw:
        shapes = stats.counts + self.concentration
        if absent := self.size - len(shapes):
            # The labels that a minibatch lacks act as one, with the sum of their parameters.
            rest = self.mass + stats.totals - shapes.sum(axis=0)
            shapes = np.vstack([shapes, np.maximum(rest, absent * self.concentration)])
        return Draw(dirichlet.draw_log_dirichlet(shapes, rng)[: len(stats.counts)], {})

    def log_prior(self, draw: Draw) -> Floats:
        a = self.concentration
        return (a - 1) * draw.logs.sum(axis=0) + gammaln(self.mass) - self.size * gammaln(a)

    def evidence(self, stats: Statistics) -> Floats:
        sums = dirichlet.column_sums(stats.counts, self.concentration)
        return sums.gammaln - self._normaliser(stats)

    def learn(self, runs: Sequence[Statistics]) -> Self:
        """One step of Minka's fixed point, which never lowers the evidence."""
        if not self.is_learned or self.size == 1:
            return self
        a = self.concentration
        gained = sum(dirichlet.column_sums(run.counts, a).digamma.sum() for run in runs)
        spent = sum((digamma(self.mass + run.totals) - digamma(self.mass)).sum() for run in runs)
        if spent > 0:
            a = float(np.clip(a * gained / (self.size * spent), *CONCENTRATION_RANGE))
        return replace(self, concentration=a)

    def _normaliser(self, stats: Statistics) -> Floats:
        return gammaln(self.mass + stats.totals) - gammaln(self.mass)

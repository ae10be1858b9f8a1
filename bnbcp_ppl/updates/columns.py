"""A factor whose columns are Dirichlet(a + counts), for any `a` by label and component."""

import numpy as np
from numpy.random import Generator
from scipy.special import digamma, gammaln

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.factors import dirichlet
from bnbcp_ppl.updates.interface import Draw, Factor, Statistics

_SLIGHT = 1e-100  # the kernels add a concentration by label, and need it positive


class DirichletColumns(Factor):
    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        a, mass = self._prior_of(stats)
        shift, slight = digamma(mass + stats.totals), np.full(len(a), _SLIGHT)
        sums = dirichlet.digammas(a + stats.counts, slight, shift, out).gammaln
        evidence = sums - dirichlet.column_sums(a, slight).gammaln - normaliser(mass, stats.totals)
        return evidence - np.einsum("jr,jr->r", stats.counts, out)

    def moments(self, stats: Statistics) -> tuple[Floats, Floats]:
        a, mass = self._prior_of(stats)
        means = (stats.counts + a) / (mass + stats.totals)
        return means, np.maximum(means * (1 - means), 0) / (mass + stats.totals + 1)

    def draw(self, stats: Statistics, rng: Generator) -> Draw:
        a, mass = self._prior_of(stats)
        shapes = stats.counts + a
        if len(shapes) < self.size:
            # The labels that a minibatch lacks act as one, with the sum of their parameters.
            rest = mass + stats.totals - shapes.sum(axis=0)
            shapes = np.vstack([shapes, np.maximum(rest, a.min())])
        return Draw(dirichlet.draw_log_dirichlet(shapes, rng)[: len(stats.counts)], {})

    def log_prior(self, draw: Draw) -> Floats:
        a = self.prior(draw.logs.shape[1])
        return ((a - 1) * draw.logs).sum(axis=0) + gammaln(a.sum(axis=0)) - gammaln(a).sum(axis=0)

    def evidence(self, stats: Statistics) -> Floats:
        return dirichlet_multinomial(self.prior(len(stats.totals)), stats.dense().counts)

    def _prior_of(self, stats: Statistics) -> tuple[Floats, Floats]:
        a = self.prior(len(stats.totals))
        return a[stats.labels], a.sum(axis=0)


def dirichlet_multinomial(a: Floats, counts: Floats) -> Floats:
    """The log-probability of each column's events, in the order in which they came."""
    slight = np.full(len(a), _SLIGHT)
    after, before = (dirichlet.column_sums(x, slight).gammaln for x in (a + counts, a))
    return after - before - normaliser(a.sum(axis=0), counts.sum(axis=0))


def normaliser(mass: Floats | float, totals: Floats) -> Floats:
    return gammaln(mass + totals) - gammaln(mass)

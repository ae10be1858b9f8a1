"""A factor with a Dirichlet prior: each column is Dirichlet(a + counts).

A label's `a` is the mode's concentration times the label's base, whose mean is 1. Where the base is
learned, a component falls back on each label's popularity.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array
from scipy.special import digamma, gammaln

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels import dirichlet
from bnbcp_ppl.model.updates.interface import Draw, Statistics

CONCENTRATION_RANGE = (1e-6, 1e3)
BASE_PRIOR = 0.5  # a learned base has the log prior `BASE_PRIOR * sum(log(base))`


@dataclass(frozen=True)
class Dirichlet:
    size: int
    concentration: float
    is_learned: bool = False
    is_base_learned: bool = False
    base: Floats | None = None  # None: uniform
    unseen: tuple[int, ...] = ()  # labels with no observed cell, of which nothing can be learned

    @property
    def mass(self) -> float:
        return self.size * self.concentration

    @cached_property
    def a(self) -> Floats:
        return self.concentration * (np.ones(self.size) if self.base is None else self.base)

    @cached_property
    def hyperprior(self) -> float:
        return 0.0 if self.base is None else BASE_PRIOR * float(np.log(self.base).sum())

    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        shift = digamma(self.mass + stats.totals)
        sums = dirichlet.digammas(stats.counts, self.a[stats.labels], shift, out)
        return sums.gammaln - self._normaliser(stats) - sums.weighted_digamma + stats.totals * shift

    def log_means(self, stats: Statistics, out: Floats) -> None:
        dirichlet.log_means(stats.counts, self.a[stats.labels], self.mass + stats.totals, out)

    def moments(self, stats: Statistics) -> tuple[Floats, Floats]:
        means = (stats.counts + self.a[stats.labels, None]) / (self.mass + stats.totals)
        return means, np.maximum(means * (1 - means), 0) / (self.mass + stats.totals + 1)

    def draw(self, stats: Statistics, rng: Generator) -> Draw:
        shapes = stats.counts + self.a[stats.labels, None]
        if len(shapes) < self.size:
            # The labels that a minibatch lacks act as one, with the sum of their parameters.
            rest = self.mass + stats.totals - shapes.sum(axis=0)
            shapes = np.vstack([shapes, np.maximum(rest, self.a.min())])
        return Draw(dirichlet.draw_log_dirichlet(shapes, rng)[: len(stats.counts)], {})

    def log_prior(self, draw: Draw) -> Floats:
        return (self.a - 1) @ draw.logs + self._log_constant

    def evidence(self, stats: Statistics) -> Floats:
        if not isinstance(counts := stats.counts, csr_array):
            return dirichlet.column_sums(counts, self.a).gammaln - self._normaliser(stats)
        a = np.repeat(self.a, np.diff(counts.indptr))
        terms = gammaln(a + counts.data) - np.repeat(gammaln(self.a), np.diff(counts.indptr))
        return np.bincount(counts.indices, terms, len(stats.totals)) - self._normaliser(stats)

    def learn(self, runs: Sequence[Statistics]) -> Self:
        """One step of Minka's fixed point, which never lowers the evidence. Labels that were not
        seen keep a base of 1."""
        unseen, is_seen = list(self.unseen), np.ones(self.size, bool)
        is_seen[unseen] = False
        if not (self.is_learned or self.is_base_learned) or is_seen.sum() < 2:
            return self
        tables = np.mean([dirichlet.expected_tables(run.counts, self.a) for run in runs], axis=0)
        mass = self.a[is_seen].sum()
        totals = np.array([x for run in runs for x in run.totals - run.counts[unseen].sum(axis=0)])
        spent = (digamma(mass + np.maximum(totals, 0)) - digamma(mass)).sum() / len(runs)
        spent = np.maximum(spent - np.mean([_unexposed(run) for run in runs], axis=0), spent / 10)
        concentration, base = self.concentration, self.a / self.concentration
        if self.is_learned and spent.min() > 0:
            best = tables[is_seen].sum() / (base * spent)[is_seen].sum()
            concentration = float(np.clip(best, *CONCENTRATION_RANGE))
        if not self.is_base_learned:
            return replace(self, concentration=concentration)
        base = (tables + BASE_PRIOR) / (concentration * spent + BASE_PRIOR)
        base = np.where(is_seen, base / base[is_seen].mean(), 1)
        return replace(self, concentration=concentration, base=base)

    @cached_property
    def _log_constant(self) -> float:
        return gammaln(self.mass) - gammaln(self.a).sum()

    def _normaliser(self, stats: Statistics) -> Floats:
        return gammaln(self.mass + stats.totals) - gammaln(self.mass)


def _unexposed(stats: Statistics) -> Floats:
    """By label, the part of the components' evidence against it that missing cells take back."""
    if stats.log_tilts is None:
        return np.zeros(stats.counts.shape[0])
    usual = (stats.counts * stats.log_tilts).sum(axis=0) / np.maximum(stats.totals, 1e-300)
    return stats.log_tilts.sum(axis=1) - usual.sum()

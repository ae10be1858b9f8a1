"""A factor with a Dirichlet prior: each column is Dirichlet(a + counts).

A label's `a` is the mode's concentration times the label's base, whose mean is 1. Where the base is
learned, a component falls back on each label's popularity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array
from scipy.special import digamma, gammaln

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.factors import dirichlet
from bnbcp_ppl.model.prior import BASE_PRIOR
from bnbcp_ppl.updates.interface import TINY, Draw, Factor, Statistics
from bnbcp_ppl.updates.scalars import Hyperprior

_SLIGHT = 1e-100  # the kernels add a concentration by label, and need it positive
_CONCENTRATION_RANGE = (1e-6, 1e3)
_LEAP = 0.3  # in the log of a concentration
_UNIFORM_STEPS = 12
_UNEVEN = 1.5  # the variance of the tables over their mean, from which labels really differ


class DirichletColumns(Factor):
    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        a, mass = self._prior_of(stats)
        shift, slight = digamma(mass + stats.totals), np.full(len(a), _SLIGHT)
        sums = dirichlet.digammas(a + stats.counts, slight, shift, out).gammaln
        evidence = sums - dirichlet.column_sums(a, slight).gammaln - _normaliser(mass, stats.totals)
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
    return after - before - _normaliser(a.sum(axis=0), counts.sum(axis=0))


def _normaliser(mass: Floats | float, totals: Floats) -> Floats:
    return gammaln(mass + totals) - gammaln(mass)


@dataclass(frozen=True)
class Dirichlet(DirichletColumns):
    size: int
    concentration: float
    is_learned: bool = False
    is_base_learned: bool = False
    base: Floats | None = None  # None: uniform
    unobserved: tuple[
        int, ...
    ] = ()  # labels with no observed cell, of which nothing can be learned
    concentration_prior: Hyperprior | None = None

    @property
    def mass(self) -> float:
        return self.size * self.concentration

    @cached_property
    def a(self) -> Floats:
        return self.concentration * (np.ones(self.size) if self.base is None else self.base)

    @cached_property
    def hyperprior(self) -> float:
        is_free, prior = self.is_base_learned and self.base is not None, self.concentration_prior
        of_base = BASE_PRIOR * np.log(self.a / self.concentration).sum() if is_free else 0
        return float(of_base + (prior.log_density(np.log(self.concentration)) if prior else 0))

    @property
    def hyperparameters(self) -> dict[str, Floats]:
        prior = self.concentration_prior
        return {prior.site: np.array(self.concentration / prior.unit)} if prior else {}

    def prior(self, width: int) -> Floats:
        return self.a[:, None]

    def capped(self, ceiling: float, only_learned: bool) -> Self:
        if self.concentration <= ceiling or (only_learned and not self.is_learned):
            return self
        return replace(self, concentration=ceiling)

    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        shift = digamma(self.mass + stats.totals)
        sums = dirichlet.digammas(stats.counts, self.a[stats.labels], shift, out)
        evidence = sums.gammaln - _normaliser(self.mass, stats.totals)
        return evidence - sums.weighted_digamma + stats.totals * shift

    def log_means(self, stats: Statistics, out: Floats) -> None:
        dirichlet.log_means(stats.counts, self.a[stats.labels], self.mass + stats.totals, out)

    def log_prior(self, draw: Draw) -> Floats:
        return (self.a - 1) @ draw.logs + self._log_constant

    def evidence(self, stats: Statistics) -> Floats:
        if not isinstance(counts := stats.counts, csr_array):
            return dirichlet.column_sums(counts, self.a).gammaln - _normaliser(
                self.mass, stats.totals
            )
        a = np.repeat(self.a, np.diff(counts.indptr))
        terms = gammaln(a + counts.data) - np.repeat(gammaln(self.a), np.diff(counts.indptr))
        return np.bincount(counts.indices, terms, len(stats.totals)) - _normaliser(
            self.mass, stats.totals
        )

    def learn(self, runs: Sequence[Statistics]) -> Self:
        """Two steps of Minka's fixed point. It crawls where the concentration is high, so that is
        carried on to where such steps would end (Aitken), but by no more than `_LEAP`."""
        once = self.minka_step(runs)
        if abs(first := np.log(once.concentration / self.concentration)) < 1e-9:
            return once
        twice = once.minka_step(runs)
        second = np.log(twice.concentration / once.concentration)
        ratio = np.clip(second / first, 0, 0.999)
        leap = np.clip(second * ratio / (1 - ratio), -_LEAP, _LEAP)
        concentration = np.clip(twice.concentration * np.exp(leap), *_CONCENTRATION_RANGE)
        return replace(twice, concentration=float(concentration))

    def minka_step(self, runs: Sequence[Statistics]) -> Self:
        """A step that never lowers the evidence. Labels that were not observed keep a base of 1."""
        unobserved, has_data = list(self.unobserved), np.ones(self.size, bool)
        has_data[unobserved] = False
        if not (self.is_learned or self.is_base_learned) or has_data.sum() < 2:
            return self
        tables = np.mean([dirichlet.expected_tables(run.counts, self.a) for run in runs], axis=0)
        mass = self.a[has_data].sum()
        totals = np.array(
            [x for run in runs for x in run.totals - run.counts[unobserved].sum(axis=0)]
        )
        spent = (digamma(mass + np.maximum(totals, 0)) - digamma(mass)).sum() / len(runs)
        for run in (run for run in runs if run.rates is not None):
            spent = spent - run.offsets_among(self.a[:, None], has_data).sum(axis=1) / len(runs)
        spent = np.maximum(spent, np.zeros(self.size))
        concentration, base = self.concentration, self.a / self.concentration
        gained, cost = tables[has_data].sum(), (base * spent)[has_data].sum()
        if self.is_learned and cost > 0:
            if prior := self.concentration_prior:
                concentration = prior.best(lambda a: gained * np.log(a) - cost * a)
            else:
                concentration = float(np.clip(gained / cost, *_CONCENTRATION_RANGE))
        if not self.is_base_learned:
            return replace(self, concentration=concentration)
        base = best_base(tables, concentration * spent)
        base = np.where(has_data, base / base[has_data].mean(), 1)
        return replace(self, concentration=concentration, base=base)

    def evened(self, runs: Sequence[Statistics]) -> Self:
        """With a uniform base, unless the labels differ by more than chance would have them.

        Under a uniform base, the variance of the labels' tables is at most about their mean.
        """
        if self.base is None or not self.is_base_learned:
            return self
        even = replace(self, base=None)
        tables = np.mean([dirichlet.expected_tables(run.counts, even.a) for run in runs], axis=0)
        tables = np.delete(tables, self.unobserved)
        return self if tables.var() > _UNEVEN * tables.mean() else even

    def discounted(self, runs: Sequence[Statistics]) -> Self:
        """With a prior that does not count a component's own events a second time.

        A learned base is a copy of the loadings if one component holds most events, and the
        concentration then grows without bound. So the prior is mixed with the one that has a
        uniform base, until the learned part gives no label more than half of the events that it
        would have outside the heaviest component.
        """
        if self.base is None or not self.is_base_learned:
            return self
        events = np.mean([np.asarray(run.counts.sum(axis=1)) for run in runs], axis=0)
        others = np.mean([1 - run.totals.max() / (run.totals.sum() + TINY) for run in runs])
        kept = others / 2 * np.delete((events + 1) / self.a, self.unobserved).min()
        if kept >= 1:
            return self
        uniform = replace(self, base=None, is_base_learned=False).capped(1.0, True)
        for _ in range(_UNIFORM_STEPS):
            uniform = uniform.learn(runs)
        a = kept * self.a + (1 - kept) * uniform.a
        return replace(self, concentration=float(a.mean()), base=a / a.mean())

    def resample(self, log_likelihood: Callable[[Any], float], rng: Generator) -> Self:
        if not (prior := self.concentration_prior):
            return self
        at = self.concentration
        drawn = prior.draw(lambda a: log_likelihood(replace(self, concentration=a)), at, rng)
        return replace(self, concentration=drawn)

    @cached_property
    def _log_constant(self) -> float:
        return gammaln(self.mass) - gammaln(self.a).sum()


def best_base(tables: Floats, expected: Floats) -> Floats:
    """By label, from its tables and those that it would be expected to have at a base of 1."""
    return (tables + BASE_PRIOR) / (expected + BASE_PRIOR)

"""A Dirichlet factor in which some components have a prior of their own, or are fixed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.updates.dirichlet import Dirichlet, DirichletColumns
from bnbcp_ppl.updates.interface import TINY, Draw, Statistics


@dataclass(frozen=True)
class Anchored(DirichletColumns):
    common: Dirichlet  # of the other components
    informed: Ints  # components
    concentrations: Floats  # (size, informed)
    fixed: Ints
    profiles: Floats  # (size, fixed)

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.common.size

    @property
    def concentration(self) -> float:  # type: ignore[override]
        return self.common.concentration

    @property
    def hyperprior(self) -> float:
        return self.common.hyperprior

    @property
    def hyperparameters(self) -> dict[str, Floats]:
        return self.common.hyperparameters

    def prior(self, width: int) -> Floats:
        a = np.repeat(self.common.prior(width), width, axis=1)
        a[:, self.informed] = self.concentrations
        return a

    def is_free(self, width: int) -> NDArray[np.bool_]:
        return ~np.isin(np.arange(width), self.fixed)

    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        terms = super().expected_logs(stats, out)
        out[:, self.fixed], terms[self.fixed] = self._logs(stats), 0
        return terms

    def moments(self, stats: Statistics) -> tuple[Floats, Floats]:
        means, variances = super().moments(stats)
        means[:, self.fixed], variances[:, self.fixed] = np.exp(self._logs(stats)), 0
        return means, variances

    def draw(self, stats: Statistics, rng: Generator) -> Draw:
        draw = super().draw(stats, rng)
        draw.logs[:, self.fixed] = self._logs(stats)
        return draw

    def log_prior(self, draw: Draw) -> Floats:
        return np.where(self.is_free(draw.logs.shape[1]), super().log_prior(draw), 0)

    def evidence(self, stats: Statistics) -> Floats:
        evidence = super().evidence(stats)
        evidence[self.fixed] = (stats.counts[:, self.fixed] * self._logs(stats)).sum(axis=0)
        return evidence

    def learn(self, runs: Sequence[Statistics]) -> Self:
        return replace(self, common=self.common.learn([self._others(run) for run in runs]))

    def resample(self, log_likelihood: Callable[[Any], float], rng: Generator) -> Self:
        common = self.common.resample(lambda x: log_likelihood(replace(self, common=x)), rng)
        return replace(self, common=common)

    def capped(self, ceiling: float, only_learned: bool) -> Self:
        return replace(self, common=self.common.capped(ceiling, only_learned))

    def _logs(self, stats: Statistics) -> Floats:
        return np.log(np.maximum(self.profiles[stats.labels], TINY))

    def _others(self, stats: Statistics) -> Statistics:
        others = np.setdiff1d(np.arange(len(stats.totals)), np.r_[self.informed, self.fixed])
        rates = None if stats.rates is None else stats.rates[:, others]
        return Statistics(stats.counts.take(others, axis=1), stats.totals[others], rates=rates)

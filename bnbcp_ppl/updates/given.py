"""The sites that have no exact update, and the entries whose values they decide."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.updates.dirichlet import DirichletColumns
from bnbcp_ppl.updates.interface import Draw, Factor, Statistics, Update, Weights


@dataclass(frozen=True)
class OtherSites:
    centres: Floats  # for a sampler, the last draw
    log_sds: Floats  # of VB's independent normals
    is_random: NDArray[np.bool_]  # the others are NumPyro's parameters
    entries: Ints  # (max_rank, n): each component's own part of the vector
    site_axes: dict[str, int]  # that run over components
    sites: dict[str, Floats] = field(default_factory=dict)  # draws first
    objective: float = 0.0  # their part of the ELBO or, for a sampler, of the log-density

    def sites_at(self, pick: int, width: int) -> dict[str, Floats]:
        values = {name: draws[pick % len(draws)] for name, draws in self.sites.items()}
        return {
            name: x.take(np.arange(width), self.site_axes[name]) if name in self.site_axes else x
            for name, x in values.items()
        }

    def reorder(self, order: Ints) -> Self:
        sources = np.arange(len(self.centres))
        sources[self.entries] = self.entries[order]
        return replace(self, centres=self.centres[sources], log_sds=self.log_sds[sources])

    def adopt(self, other: Self) -> Self:
        return replace(self, centres=np.where(self.is_random, self.centres, other.centres))


@dataclass(frozen=True)
class _Given(Update):
    logs: Floats  # draws first and `max_rank` last; for a sampler, one draw
    is_nonconjugate = True

    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        out[:] = self._of(stats, self.logs.mean(axis=0))
        return np.zeros_like(stats.totals)

    def moments(self, stats: Statistics) -> tuple[Floats, Floats]:
        means, variances = self._moments
        return self._of(stats, means), self._of(stats, variances)

    def draw(self, stats: Statistics, rng: Generator) -> Draw:
        return Draw(self._of(stats, self.logs[stats.pick % len(self.logs)]), {})

    def log_prior(self, draw: Draw) -> Floats:
        return np.zeros(draw.logs.shape[-1])

    def evidence(self, stats: Statistics) -> Floats:
        return np.zeros_like(stats.totals)

    def reorder(self, order: Ints) -> Self:
        return replace(self, logs=self.logs.take(order, axis=-1))

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        values = np.exp(self.logs)
        return values.mean(axis=0), values.var(axis=0)

    def _of(self, stats: Statistics, values: Floats) -> Floats:
        return values[stats.labels][..., : len(stats.totals)].copy()


class GivenWeights(_Given, Weights):
    pass


@dataclass(frozen=True)
class GivenFactor(_Given, Factor):
    size: int
    fixed: Ints = field(default_factory=lambda: np.zeros(0, int))  # whose loadings no site moves
    concentration = np.nan

    def prior(self, width: int) -> Floats:
        return np.ones((self.size, 1))

    def is_free(self, width: int) -> NDArray[np.bool_]:
        return np.zeros(width, bool)


@dataclass(frozen=True)
class GivenConcentrations(DirichletColumns):
    a: Floats  # (size, max_rank)
    size: int
    concentration = np.nan
    is_nonconjugate = True

    def prior(self, width: int) -> Floats:
        return np.ascontiguousarray(self.a[:, :width])

    def reorder(self, order: Ints) -> Self:
        return replace(self, a=self.a.take(order, axis=1))

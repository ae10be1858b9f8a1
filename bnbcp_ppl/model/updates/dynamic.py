"""A factor over time. Each component has a level that wanders, and loadings that scatter about it:

    x[t] ~ Normal(x[t - 1], drift)      a[t] is in proportion to exp(x[t])      u ~ Dirichlet(a)

The mean of `a` over the seen periods is the concentration. Beyond them the level's mean stays put.
Given `a` the update is the Dirichlet's. `x` is fitted to the counts with `u` integrated out: in VB
as a Gaussian, by Newton's steps, and in Gibbs by Hamiltonian steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import digamma

from bnbcp_ppl.allocators.interface import log_column_sums
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_gamma
from bnbcp_ppl.model.updates import random_walk
from bnbcp_ppl.model.updates.columns import DirichletColumns, dirichlet_multinomial
from bnbcp_ppl.model.updates.interface import Draw, Statistics
from bnbcp_ppl.model.updates.random_walk import Precision

PATH_UPDATE = "random walk, by Newton or Hamiltonian steps"
_LEAST_MASS, _MOST_CONCENTRATION, _MOST_DRIFT = 0.25, 1e5, 3.0
_UNTOLD_RANGE = 4.0  # how far a path wanders over all periods, where the counts cannot tell
_STRIDE = 0.3  # between the logs of the hyperparameters that are compared
_LEAST_CURVATURE = 1e-3  # in all; it holds the level of a component without events
_WIDEST = 2.5  # a variance of `x`; beyond it, that of `exp(x)` tells of nothing but a far tail
_LEAPS = 6


def periods_beyond(is_seen: NDArray[np.bool_]) -> Ints:
    """How far each period lies before the first seen one, or after the last."""
    periods, seen = np.arange(len(is_seen)), np.flatnonzero(is_seen)
    return np.abs(periods - np.clip(periods, seen[0], seen[-1]))


@dataclass(frozen=True)
class Dynamic(DirichletColumns):
    concentration: float
    drift: float
    learned: list[str]  # which of those two are
    is_seen: NDArray[np.bool_]
    paths: Floats  # (size, max_rank): a draw of `x`; for VB, the log of the mean of `exp(x)`
    curvature: Floats | None = None  # for VB: what the counts add to the precision of `x`
    is_nonconjugate = True

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.is_seen)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Components that each fill one period say nothing of the drift, yet the bound would choose
        none, and untie the periods. So it has a floor, which falls as the concentration rises."""
        size = int(self.is_seen.sum())
        least = _UNTOLD_RANGE / np.sqrt(size) / (1 + (self.concentration * size) ** 2)
        return {
            "concentration": (_LEAST_MASS / size, _MOST_CONCENTRATION),
            "drift": (max(least, 1e-3), _MOST_DRIFT),
        }

    def outlook(self, events: Floats) -> Floats:
        """What a forecast starts from, given each component's rate in the seen periods: its level
        in the last period, the scale of the scatter about that, and the drift."""
        a = self.prior(len(events))
        scales = events / a[self.is_seen].sum(axis=0)
        return np.array([scales * a[-1], scales, np.full(len(events), self.drift)])

    @property
    def last_variances(self) -> Floats:
        """Of VB's paths."""
        return np.minimum(self._variances[-1], _WIDEST)

    def prior(self, width: int) -> Floats:
        return self._concentrations(self.paths[:, :width])

    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        return super().expected_logs(stats, out) + self._cost_of_paths(len(stats.totals))

    def moments(self, stats: Statistics) -> tuple[Floats, Floats]:
        (means, variances), width = super().moments(stats), len(stats.totals)
        if self.curvature is not None:
            a, spread = self.prior(width), np.expm1(np.minimum(self._variances[:, :width], _WIDEST))
            variances += ((a / (a.sum(axis=0) + stats.totals)) ** 2 * spread)[stats.labels]
        return means, variances

    def draw(self, stats: Statistics, rng: Generator) -> Draw:
        if self.curvature is None or len(stats.counts) < self.size:
            return super().draw(stats, rng)
        width = len(stats.totals)
        noise = (self._precision.noise(rng) - self._variances / 2)[:, :width]
        logs = draw_log_gamma(
            self._concentrations(self.paths[:, :width] + noise) + stats.counts, rng
        )
        # The offsets were made for the mean, so the seen periods keep their share of that.
        share = super().moments(stats)[0][self.is_seen].sum(axis=0)
        return Draw(logs + np.log(share) - log_column_sums(logs[self.is_seen]), {})

    def log_prior(self, draw: Draw) -> Floats:
        paths = self.paths[:, : draw.logs.shape[1]]
        return super().log_prior(draw) + random_walk.log_density(paths, self.drift)

    def adopt(self, other: Self) -> Self:
        return replace(self, concentration=other.concentration, drift=other.drift)

    def reorder(self, order: Ints) -> Self:
        curvature = None if self.curvature is None else self.curvature.take(order, axis=1)
        return replace(self, paths=self.paths.take(order, axis=1), curvature=curvature)

    def follow(self, stats: Statistics, num_steps: int = 2) -> Self:
        """Newton's steps towards the best Gaussian."""
        width, paths = len(stats.totals), self.paths.copy()
        live = paths[:, :width]
        for _ in range(num_steps):
            slopes, curvature = self._slopes(live, stats)
            precision = Precision(curvature, self.drift)
            slopes += random_walk.gradient(live - precision.variances / 2, self.drift)
            change = precision.solve(slopes)
            live += change / np.maximum(np.abs(change[self.is_seen]).max(axis=0) / 2, 1)
        whole = np.ones_like(paths)
        whole[:, :width] = curvature
        return replace(self, paths=paths, curvature=whole)

    def learn(self, runs: Sequence[Statistics]) -> Self:
        """Each hyperparameter moves to the peak of a parabola through three values of the bound."""
        num_steps = 8 if self.curvature is None else 3
        best = self.follow(stats := runs[0].dense(), num_steps)
        for name in self.learned:

            def moved(by: float, start: Self = best, name: str = name) -> Self:
                value = float(np.clip(getattr(start, name) * np.exp(by), *start.ranges[name]))
                return replace(start, **{name: value}).follow(stats, 3)  # type: ignore[arg-type]

            low, here, high = np.array([moved(by).bound(stats) for by in (-_STRIDE, 0, _STRIDE)])
            bend = max(2 * here - low - high, 1e-9)
            best = moved(_STRIDE * np.clip((high - low) / (2 * bend), -2, 2))
        return best

    def bound(self, stats: Statistics) -> float:
        """On the log-probability of the seen periods' counts."""
        width = len(stats.totals)
        a = self.prior(width)[self.is_seen]
        terms = dirichlet_multinomial(a, stats.counts[self.is_seen]) + self._cost_of_paths(width)
        if stats.offsets is not None:
            offsets = stats.offsets[self.is_seen]
            terms += (a * (offsets - np.median(offsets, axis=0))).sum(axis=0)
        return float(terms.sum())

    def leap(self, stats: Statistics, rng: Generator) -> Self:
        """A Hamiltonian step for each component. Its metric depends on the counts alone."""
        width, counts = len(stats.totals), stats.counts[self.is_seen]
        typical = np.log(stats.counts + 0.1 * stats.totals / self.size + 0.01)
        metric = Precision(self._slopes(typical, stats)[1], self.drift)

        def energy(paths: Floats, momenta: Floats) -> Floats:
            fit = dirichlet_multinomial(self._concentrations(paths)[self.is_seen], counts)
            kinetic = (momenta * metric.solve(momenta)).sum(axis=0) / 2
            return kinetic - fit - random_walk.log_density(paths, self.drift)

        def force(paths: Floats) -> Floats:
            return self._slopes(paths, stats)[0] + random_walk.gradient(paths, self.drift)

        paths, momenta = self.paths[:, :width], metric.times(metric.noise(rng))
        before, step = energy(paths, momenta), rng.uniform(0.1, 1, width) * self.size**-0.25
        momenta = momenta + step / 2 * force(paths)
        for leap in range(1, _LEAPS + 1):
            paths = paths + step * metric.solve(momenta)
            momenta = momenta + (step / 2 if leap == _LEAPS else step) * force(paths)
        is_taken = energy(paths, momenta) - before < rng.standard_exponential(width)
        return self.with_paths(paths - paths.mean(axis=0), is_taken)

    def with_paths(self, paths: Floats, is_taken: NDArray[np.bool_]) -> Self:
        new, width = self.paths.copy(), len(is_taken)
        new[:, :width] = np.where(is_taken, paths[:, :width], new[:, :width])
        return replace(self, paths=new, curvature=None)

    def _concentrations(self, paths: Floats) -> Floats:
        logs = paths - log_column_sums(paths[self.is_seen])
        logs -= self.drift**2 / 2 * periods_beyond(self.is_seen)[:, None]
        return self.concentration * self.is_seen.sum() * np.exp(np.clip(logs, -200, 30))

    def _slopes(self, paths: Floats, stats: Statistics) -> tuple[Floats, Floats]:
        """The gradient of the seen counts' log-probability in `x`, and nearly its curvature."""
        a, counts = self._concentrations(paths) * self.is_seen[:, None], stats.counts
        safe = np.maximum(a, 1e-90)
        gains = digamma(safe + counts) - digamma(safe)
        if stats.offsets is not None:
            gains += stats.offsets
        slopes = a * (gains - (a * gains).sum(axis=0) / a.sum(axis=0))
        trigammas = 1 / safe**2 - 1 / (safe + counts) ** 2 + 1 / (safe + 0.5)
        trigammas -= 1 / (safe + counts + 0.5)
        return slopes, a**2 * trigammas + np.maximum(-slopes, 0) + _LEAST_CURVATURE / self.size

    def _cost_of_paths(self, width: int) -> Floats | float:
        """What the Gaussian adds to the ELBO. Nothing pins a path's level, so that is left out."""
        if self.curvature is None:
            return 0.0
        of_mean = random_walk.log_density(self.paths - self._variances / 2, self.drift)
        logs = self._precision.log_determinants - np.log(self.curvature.sum(axis=0))
        return (of_mean + (self.size - 1) * np.log(2 * np.pi) / 2 - logs / 2)[:width]

    @cached_property
    def _precision(self) -> Precision:
        assert self.curvature is not None
        return Precision(self.curvature, self.drift)

    @cached_property
    def _variances(self) -> Floats:
        """About each path's level."""
        assert self.curvature is not None
        return np.maximum(self._precision.variances - 1 / self.curvature.sum(axis=0), 0)

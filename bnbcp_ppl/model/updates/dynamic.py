"""A factor over time. Each component has a level that wanders, and loadings that scatter about it:

    z[t] ~ Normal(z[t - 1], drift)     x = z + season     a = c exp(x)     u ~ Dirichlet(a)

The mean of `a` over the seen periods is the concentration. Beyond them the walk's mean stays put.
Given `a` the update is the Dirichlet's. `x` is fitted to the counts with `u` integrated out: in VB
as a Gaussian, by Newton's steps, and in Gibbs by Hamiltonian steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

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
from bnbcp_ppl.model.updates.season import Season

PATH_UPDATE = "random walk, by Newton or Hamiltonian steps"
_LEAST_MASS, _MOST_CONCENTRATION, _DRIFTS = 0.25, 1e5, (1e-3, 3.0)
_USUAL_RANGE = 2.0  # how far a level is expected to wander over all periods, in logs
_LEAST_CURVATURE = 1e-3  # in all; it holds the level of a component without events
_WIDEST = 2.5  # a variance of `x`; beyond it, that of `exp(x)` tells of nothing but a far tail
_LEAPS = 6


def periods_beyond(is_seen: NDArray[np.bool_]) -> Ints:
    """How far each period lies before the first seen one, or after the last."""
    periods, seen = np.arange(len(is_seen)), np.flatnonzero(is_seen)
    return np.abs(periods - np.clip(periods, seen[0], seen[-1]))


def usual_drift(is_seen: NDArray[np.bool_]) -> float:
    """The median of a drift's log-normal prior. It decides where the counts cannot tell."""
    return float(_USUAL_RANGE / np.sqrt(is_seen.sum()))


@dataclass(frozen=True)
class Dynamic(DirichletColumns):
    concentrations: Any  # (max_rank,); one number stands for all
    drifts: Any  # likewise
    learned: list[str]  # which of "concentration" and "drift" are
    is_seen: NDArray[np.bool_]
    paths: Floats  # (size, max_rank): a draw of `x`; for VB, the log of the mean of `exp(x)`
    curvature: Floats | None = None  # for VB: what the counts add to the precision of `x`
    is_pooled: bool = True  # whether all components share one of each, and the drift has no prior
    season: Season | None = None
    is_nonconjugate = True

    def __post_init__(self) -> None:
        for name in ("concentrations", "drifts"):
            object.__setattr__(self, name, getattr(self, name) * np.ones(self.paths.shape[1]))

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.is_seen)

    @property
    def concentration(self) -> float:  # type: ignore[override]
        return float(np.exp(np.log(self.concentrations).mean()))

    def outlook(self, events: Floats) -> Floats:
        """What a forecast starts from, given each component's rate in the seen periods: its level
        in the last period, the scale of the scatter about that, the drift, and the season."""
        a, width = self.prior(len(events)), len(events)
        scales = events / a[self.is_seen].sum(axis=0)
        season = self.season.coefficients[:, :width] if self.season else np.zeros((0, width))
        return np.vstack([scales * a[-1], scales, self.drifts[:width], season])

    def outlooks(self, events: Floats, totals: Floats, size: int, rng: Generator) -> Floats:
        """Draws of that under VB, whose latent counts are `totals`."""
        assert self.curvature is not None
        width, outlooks = len(events), np.repeat(self.outlook(events)[None], size, axis=0)
        variances = np.minimum(self._walk_variances[-1, :width], _WIDEST) + 1 / (1 + totals)
        logs = rng.normal(0, np.sqrt(variances), (size, width))
        if self.season:
            errors, last = self.season.doubts(self.curvature[:, :width], self.drifts, size, rng)
            outlooks[:, 3:] += errors
            logs += last
        outlooks[:, 0] *= np.exp(logs) / np.exp(logs).mean(axis=0)
        return outlooks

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
        noise = self._precision.noise(rng) - self._variances / 2
        if self.season:
            noise += rng.normal(0, np.sqrt(self.season.variances))
        noise = noise[:, :width]
        logs = draw_log_gamma(
            self._concentrations(self.paths[:, :width] + noise) + stats.counts, rng
        )
        # The offsets were made for the mean, so the seen periods keep their share of that.
        share = super().moments(stats)[0][self.is_seen].sum(axis=0)
        return Draw(logs + np.log(share) - log_column_sums(logs[self.is_seen]), {})

    def log_prior(self, draw: Draw) -> Floats:
        width = draw.logs.shape[1]
        of_season = self.season.log_density(width) if self.season else 0
        return super().log_prior(draw) + self._log_density(self.paths[:, :width]) + of_season

    def adopt(self, other: Self) -> Self:
        if not self.is_pooled:  # they belong to the other chain's components
            return self
        return replace(self, concentrations=other.concentrations, drifts=other.drifts)

    def reorder(self, order: Ints) -> Self:
        names = ["concentrations", "drifts", "paths"] + ["curvature"] * (self.curvature is not None)
        arrays = {name: getattr(self, name).take(order, axis=-1) for name in names}
        return replace(self, season=self.season and self.season.reorder(order), **arrays)

    def follow(self, stats: Statistics, num_steps: int = 1, with_season: bool = False) -> Self:
        """Newton's steps towards the best Gaussian. The season's are dear, and seldom needed."""
        width, paths, new = len(stats.totals), self.paths.copy(), self
        live, drifts, whole = paths[:, :width], self.drifts[:width], np.ones_like(paths)
        for step in range(num_steps):
            slopes, whole[:, :width] = self._slopes(live, stats)
            precision = Precision(curvature := whole[:, :width], drifts)
            shift = np.maximum(precision.variances - 1 / curvature.sum(axis=0), 0) / 2
            shift = shift + (new.season.variances[:, :width] / 2 if new.season else 0)
            if with_season and new.season and not step:
                pull = curvature * (live - shift) + slopes
                new = replace(new, season=new.season.fitted(curvature, pull, drifts))
            change = precision.solve(slopes + new.gradient(live - shift))
            live += change / np.maximum(np.abs(change[self.is_seen]).max(axis=0) / 2, 1)
        return replace(new, paths=paths, curvature=whole)

    def learn(self, runs: Sequence[Statistics]) -> Self:
        """A step for each hyperparameter up the Laplace approximation of the evidence."""
        stats, num_steps = runs[0].dense(), 8 if self.curvature is None else 1
        return self.follow(stats, num_steps, with_season=True).tuned(stats).follow(stats)

    def tuned(self, stats: Statistics) -> Self:
        assert self.curvature is not None
        width = len(stats.totals)
        curvature, variances = self.curvature[:, :width], self._variances[:, :width]
        total: Any = np.sum if self.is_pooled else np.asarray
        values = {"concentrations": self.concentrations[:width], "drifts": self.drifts[:width]}
        if "concentration" in self.learned:
            slopes, information = map(
                total, self._concentration_slopes(stats, curvature * variances)
            )
            moved = values["concentrations"] * np.exp(np.clip(slopes / (information + 1), -1, 1))
            values["concentrations"] = moved.clip(
                _LEAST_MASS / self.is_seen.sum(), _MOST_CONCENTRATION
            )
        if "drift" in self.learned:  # MacKay's fixed point
            drifts, walks = values["drifts"], self._walks(self.paths[:, :width] - variances / 2)
            squares = total((np.diff(walks, axis=0) ** 2).sum(axis=0)) / drifts**2
            told = total((curvature * self._walk_variances[:, :width]).sum(axis=0))
            pull = (not self.is_pooled) * np.log(usual_drift(self.is_seen) / drifts)
            ratios = (squares + np.maximum(pull, 0) + 1) / (told + np.maximum(-pull, 0) + 1)
            values["drifts"] = np.clip(drifts * np.sqrt(ratios.clip(0.25, 4)), *_DRIFTS)
        spare = len(self.drifts) - width
        values = {n: np.r_[x, np.full(spare, np.exp(np.log(x).mean()))] for n, x in values.items()}
        return replace(self, **values)

    def leap(self, stats: Statistics, rng: Generator) -> Self:
        """A Hamiltonian step for each component. Its metric depends on the counts alone."""
        width, counts = len(stats.totals), stats.counts[self.is_seen]
        typical = np.log(stats.counts + 0.1 * stats.totals / self.size + 0.01)
        metric = Precision(self._slopes(typical, stats)[1], self.drifts[:width])

        def energy(paths: Floats, momenta: Floats) -> Floats:
            fit = dirichlet_multinomial(self._concentrations(paths)[self.is_seen], counts)
            kinetic = (momenta * metric.solve(momenta)).sum(axis=0) / 2
            return kinetic - fit - self._log_density(paths)

        def force(paths: Floats) -> Floats:
            return self._slopes(paths, stats)[0] + self.gradient(paths)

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

    def with_drawn_season(self, width: int, rng: Generator) -> Self:
        if self.season is None:
            return self
        return replace(self, season=self.season.drawn(self.paths, self.drifts[:width], rng))

    def _walks(self, paths: Floats) -> Floats:
        return paths - self.season.shapes[:, : paths.shape[1]] if self.season else paths

    def _log_density(self, paths: Floats) -> Floats:
        return random_walk.log_density(self._walks(paths), self.drifts[: paths.shape[1]])

    def gradient(self, paths: Floats) -> Floats:
        return random_walk.gradient(self._walks(paths), self.drifts[: paths.shape[1]])

    def _concentration_slopes(self, stats: Statistics, leverages: Floats) -> tuple[Floats, Floats]:
        """By component, the slope in the log of the concentration, and about its information."""
        a = np.maximum(self.prior(len(stats.totals))[self.is_seen], 1e-90)
        counts, mass = stats.counts[self.is_seen], a.sum(axis=0)
        shapes = mass + counts.sum(axis=0)
        gains = digamma(a + counts) - digamma(a) - digamma(shapes) + digamma(mass)
        if stats.offsets is not None:
            offsets = stats.offsets[self.is_seen]
            gains += offsets - log_column_sums(np.log((a + counts) / shapes) + offsets)
        told = counts / (a + counts + 1e-90)
        slopes = a * gains - told * leverages[self.is_seen] / 2
        return slopes.sum(axis=0), (np.minimum(counts, 1) * told**2).sum(axis=0) * 0.7

    def _concentrations(self, paths: Floats) -> Floats:
        logs = paths - log_column_sums(paths[self.is_seen])
        logs -= self.drifts[: paths.shape[1]] ** 2 / 2 * periods_beyond(self.is_seen)[:, None]
        return (
            self.concentrations[: paths.shape[1]]
            * self.is_seen.sum()
            * np.exp(np.clip(logs, -200, 30))
        )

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
        of_mean = self._log_density(self.paths - self._variances / 2)
        of_mean += self.season.costs if self.season else 0
        of_mean -= (not self.is_pooled) * np.log(self.drifts / usual_drift(self.is_seen)) ** 2 / 2
        logs = self._precision.log_determinants - np.log(self.curvature.sum(axis=0))
        return (of_mean + (self.size - 1) * np.log(2 * np.pi) / 2 - logs / 2)[:width]

    @cached_property
    def _precision(self) -> Precision:
        assert self.curvature is not None
        return Precision(self.curvature, self.drifts)

    @cached_property
    def _variances(self) -> Floats:
        return self._walk_variances + (self.season.variances if self.season else 0)

    @cached_property
    def _walk_variances(self) -> Floats:
        """About each path's level."""
        assert self.curvature is not None
        return np.maximum(self._precision.variances - 1 / self.curvature.sum(axis=0), 0)

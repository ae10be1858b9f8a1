"""A factor over time. Each component has a level that wanders, and loadings that scatter about it:

    z ~ Walk(drift, reversion, jumps)     x = z + season     a = c exp(x)     u ~ Dirichlet(a)

The mean of `a` over the observed periods is the concentration. Beyond them, the level's mean goes
from the last one to the average one as the walk forgets.

Given `a` the update is the Dirichlet's. `x` is fitted to the counts with `u` integrated out: in VB
as a Gaussian, by Newton's steps, and in Gibbs by Hamiltonian steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import digamma, expit, logit

from bnbcp_ppl.allocators.interface import log_column_sums
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_gamma, polygamma_rises
from bnbcp_ppl.model.time import (
    JUMP_DEGREES,
    REVERSION_SD,
    USUAL_REVERSION,
    nearest_observed,
    periods_beyond,
    usual_drift,
    variance_after,
)
from bnbcp_ppl.support.hamiltonian import leapfrog, transition
from bnbcp_ppl.updates.dirichlet import DirichletColumns, dirichlet_multinomial
from bnbcp_ppl.updates.interface import Draw, Statistics
from bnbcp_ppl.updates.random_walk import Precision, Walk
from bnbcp_ppl.updates.season import Season

PATH_UPDATE = "random walk, by Newton or Hamiltonian steps"
_HYPERPARAMETERS = ("concentrations", "drifts", "reversions")
_LEAST_MASS, _MOST_CONCENTRATION, _DRIFTS = 0.25, 1e5, (1e-3, 3.0)
_LEAST_CURVATURE = 1e-3  # in all; it holds the level of a component without events
_WIDEST = 2.5  # a variance of `x`; beyond it, that of `exp(x)` tells of nothing but a far tail
_LEAPFROG_STEPS = 6
_LOGITS = (-12.0, 2.0)  # of a reversion


class Outlook(NamedTuple):
    """What a forecast starts from, by component. It is kept as one array, with these as rows."""

    level: Floats  # the last
    scale: Floats  # of the scatter about the level
    drift: Floats  # with the usual jumps
    reversion: Floats
    departure: Floats  # the log of the last level over the average one
    season: Floats  # a row for each wave's coefficient

    @classmethod
    def of(cls, draws: Floats) -> Self:
        """Views of (draws, rows, components)."""
        single = len(cls._fields) - 1
        return cls._make([*draws[:, :single].swapaxes(0, 1), draws[:, single:]])


@dataclass(frozen=True)
class Dynamic(DirichletColumns):
    concentrations: Any  # (max_rank,); one number stands for all
    drifts: Any  # likewise
    learned: list[str]  # which of "concentration", "drift", "reversion" and "jumps" are
    has_data: NDArray[np.bool_]
    paths: Floats  # (size, max_rank): a draw of `x`; for VB, the log of the mean of `exp(x)`
    curvature: Floats | None = None  # for VB: what the counts add to the precision of `x`
    is_pooled: bool = True  # whether all components share one of each, and the drift has no prior
    season: Season | None = None
    reversions: Any = 0.0  # (max_rank,)
    jumps: Any = 1.0  # (size, 1): what all components' drifts are multiplied by, in each period
    spans: Any = 1.0  # (size, 1): the periods since the label before
    is_nonconjugate = True

    def __post_init__(self) -> None:
        for name in _HYPERPARAMETERS:
            object.__setattr__(self, name, getattr(self, name) * np.ones(self.paths.shape[1]))
        object.__setattr__(self, "jumps", self.jumps * np.ones((self.size, 1)))

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.has_data)

    @property
    def concentration(self) -> float:  # type: ignore[override]
        return float(np.exp(np.log(self.concentrations).mean()))

    def walk(self, width: int | None = None) -> Walk:
        return Walk(self.drifts[:width], self.reversions[:width], self.jumps * self.spans**0.5)

    def outlook(self, events: Floats) -> Floats:
        """The rows of an `Outlook`, given each component's rate in the observed periods."""
        a, width = self.prior(len(events)), len(events)
        scales, (drifts, reversions, _) = events / a[self.has_data].sum(axis=0), self.walk(width)
        departures, average = self._departures(self.paths[:, :width])
        drifts, departure = drifts * np.sqrt(np.mean(self.jumps**2)), departures[-1] - average
        season = self.season.coefficients[:, :width] if self.season else np.zeros((0, width))
        return np.vstack(Outlook(scales * a[-1], scales, drifts, reversions, departure, season))

    def outlooks(self, events: Floats, totals: Floats, size: int, rng: Generator) -> Floats:
        """Draws of that under VB, whose latent counts are `totals`."""
        assert self.curvature is not None
        width, outlooks = len(events), np.repeat(self.outlook(events)[None], size, axis=0)
        rows = Outlook.of(outlooks)
        variances = np.minimum(self._walk_variances[-1, :width], _WIDEST)
        logs = departures = rng.normal(0, np.sqrt(variances), (size, width))
        logs = logs + rng.normal(0, (1 + totals) ** -0.5, (size, width))
        if self.season:
            doubts = self.season.doubts(self.curvature[:, :width], self.walk(width), size, rng)
            rows.season[:] += doubts[0]
            logs, departures = logs + doubts[1], departures + doubts[2]
        rows.level[:] *= np.exp(logs) / np.exp(logs).mean(axis=0)
        rows.departure[:] += departures - variances / 2
        return outlooks

    def prior(self, width: int) -> Floats:
        return self._prior[:, :width].copy()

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
            self.concentrations_at(self.paths[:, :width] + noise) + stats.counts, rng
        )
        # The rates were measured at the mean, so the observed periods keep their share of that.
        share = super().moments(stats)[0][self.has_data].sum(axis=0)
        return Draw(logs + np.log(share) - log_column_sums(logs[self.has_data]), {})

    def log_prior(self, draw: Draw) -> Floats:
        width = draw.logs.shape[1]
        of_season = self.season.log_density(width) if self.season else 0
        return super().log_prior(draw) + self._log_density(self.paths[:, :width]) + of_season

    def adopt(self, other: Self) -> Self:
        if not self.is_pooled:  # they belong to the other chain's components
            return self
        return replace(self, **{name: getattr(other, name) for name in _HYPERPARAMETERS})

    def reorder(self, order: Ints) -> Self:
        names = [*_HYPERPARAMETERS, "paths"] + ["curvature"] * (self.curvature is not None)
        arrays = {name: getattr(self, name).take(order, axis=-1) for name in names}
        return replace(self, season=self.season and self.season.reorder(order), **arrays)

    def follow(self, stats: Statistics, num_steps: int = 1, with_season: bool = False) -> Self:
        """Newton's steps towards the best Gaussian. The season's are dear, and seldom needed."""
        width, paths, new = len(stats.totals), self.paths.copy(), self
        live, walk, whole = paths[:, :width], self.walk(width), np.ones_like(paths)
        offsets = (
            0.0 if stats.rates is None else stats.offsets_among(self.prior(width), self.has_data)
        )
        for step in range(num_steps):
            gradient, whole[:, :width] = self._derivatives(live, stats.counts, offsets)
            precision = Precision(curvature := whole[:, :width], walk)
            shift = np.maximum(precision.variances - 1 / curvature.sum(axis=0), 0) / 2
            shift = shift + (new.season.variances[:, :width] / 2 if new.season else 0)
            if with_season and new.season and not step:
                pull = curvature * (live - shift) + gradient
                new = replace(new, season=new.season.fitted(curvature, pull, walk))
            change = precision.solve(gradient + new.gradient(live - shift))
            live += change / np.maximum(np.abs(change[self.has_data]).max(axis=0) / 2, 1)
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
        values = {name: getattr(self, name)[:width] for name in _HYPERPARAMETERS}
        walk, walks = self.walk(width), self._walks(self.paths[:, :width] - variances / 2)
        if "concentration" in self.learned:
            gradient, information = map(
                total, self._concentration_derivatives(stats, curvature * variances)
            )
            moved = values["concentrations"] * np.exp(np.clip(gradient / (information + 1), -1, 1))
            values["concentrations"] = moved.clip(
                _LEAST_MASS / self.has_data.sum(), _MOST_CONCENTRATION
            )
        if "drift" in self.learned:  # MacKay's fixed point
            drifts, squares = walk.drift, total(walk.squares(walks))
            told = total((curvature * self._walk_variances[:, :width]).sum(axis=0))
            pull = (not self.is_pooled) * np.log(usual_drift(self.has_data) / drifts)
            ratios = (squares + np.maximum(pull, 0) + 1) / (told + np.maximum(-pull, 0) + 1)
            values["drifts"] = np.clip(drifts * np.sqrt(ratios.clip(0.25, 4)), *_DRIFTS)
        if "reversion" in self.learned:
            pull = curvature * walks - walk.gradient(walks)
            values["reversions"] = _reverted(walk._replace(drift=values["drifts"]), curvature, pull)
        spare = len(self.drifts) - width
        values = {n: np.r_[x, np.full(spare, np.median(x))] for n, x in values.items()}
        if "jumps" in self.learned:
            shocks = walk.shocks(walks)[1:] ** 2 + self._precision.shock_variances[:, :width]
            shocks /= (self.spans * np.ones((self.size, 1)))[1:]
            ratios = (JUMP_DEGREES + shocks.sum(axis=1)) / (JUMP_DEGREES + width)
            values["jumps"] = np.sqrt(np.r_[1, ratios])[:, None]
        return replace(self, **values)

    def hamiltonian_step(self, stats: Statistics, rng: Generator) -> Self:
        """Returns it with each component's path moved. The metric depends on the counts alone."""
        width, counts = len(stats.totals), stats.counts[self.has_data]
        typical = np.log(stats.counts + 0.1 * stats.totals / self.size + 0.01)
        metric = Precision(self._derivatives(typical, stats.counts)[1], self.walk(width))

        def log_density(paths: Floats) -> Floats:
            fit = dirichlet_multinomial(self._while_observed(paths)[self.has_data], counts)
            return fit + self._log_density(paths)

        def gradient(paths: Floats) -> Floats:
            return self._derivatives(paths, stats.counts)[0] + self.gradient(paths)

        start, momentum = self.paths[:, :width], metric.times(metric.noise(rng))
        sizes = rng.uniform(0.1, 1, width) * self.size**-0.25
        paths, info = transition(
            log_density,
            leapfrog(gradient, metric.solve),
            start,
            momentum,
            sizes,
            _LEAPFROG_STEPS,
            rng,
            metric.solve,
        )
        return self.with_paths(paths - paths.mean(axis=0), info.is_accepted)

    def with_paths(self, paths: Floats, is_taken: NDArray[np.bool_]) -> Self:
        new, width = self.paths.copy(), len(is_taken)
        new[:, :width] = np.where(is_taken, paths[:, :width], new[:, :width])
        return replace(self, paths=new, curvature=None)

    def with_drawn_season(self, width: int, rng: Generator) -> Self:
        if self.season is None:
            return self
        return replace(self, season=self.season.drawn(self.paths, self.walk(width), rng))

    def _walks(self, paths: Floats) -> Floats:
        return paths - self.season.shapes[:, : paths.shape[1]] if self.season else paths

    def _departures(self, paths: Floats) -> tuple[Floats, Floats]:
        """The logs of the levels without their season, and of their average, less `m`."""
        departures = self.walk(paths.shape[1]).departures(self._walks(paths))
        whole, steady = (log_column_sums(x[self.has_data]) for x in (paths, paths - departures))
        return departures, whole - steady

    def _log_density(self, paths: Floats) -> Floats:
        return self.walk(paths.shape[1]).log_density(self._walks(paths))

    def gradient(self, paths: Floats) -> Floats:
        return self.walk(paths.shape[1]).gradient(self._walks(paths))

    def _concentration_derivatives(
        self, stats: Statistics, leverages: Floats
    ) -> tuple[Floats, Floats]:
        """By component, the derivative in the log concentration, and about its information."""
        whole = np.maximum(self.prior(len(stats.totals)), 1e-90)
        a, offsets = whole[self.has_data], stats.offsets_among(whole, self.has_data)[self.has_data]
        counts, mass = stats.counts[self.has_data], a.sum(axis=0)
        shapes = mass + counts.sum(axis=0)
        gains = polygamma_rises(a, counts)[0] - digamma(shapes) + digamma(mass) + offsets
        told = counts / (a + counts + 1e-90)
        gradient = a * gains - told * leverages[self.has_data] / 2
        return gradient.sum(axis=0), (np.minimum(counts, 1) * told**2).sum(axis=0) * 0.7

    def concentrations_at(self, paths: Floats) -> Floats:
        if not (beyond := periods_beyond(self.has_data)[:, None]).any():
            return self._while_observed(paths)
        drifts, reversions, _ = self.walk(paths.shape[1])
        (departures, average), kept = self._departures(paths), (1 - reversions) ** beyond
        edge = departures[nearest_observed(self.has_data)]
        returns = np.log(kept * np.exp(edge) + (1 - kept) * np.exp(average)) - kept * edge
        return self._while_observed(
            paths + returns - variance_after(beyond, drifts, reversions) / 2
        )

    def _while_observed(self, paths: Floats) -> Floats:
        """The concentrations from the first observed period to the last."""
        levels = np.exp(np.clip(paths - log_column_sums(paths[self.has_data]), -200, 30))
        return self.concentrations[: paths.shape[1]] * self.has_data.sum() * levels

    def _derivatives(
        self, paths: Floats, counts: Floats, offsets: Any = 0.0
    ) -> tuple[Floats, Floats]:
        """The gradient of the observed counts' log-probability in `x`, and nearly its curvature."""
        a = self._while_observed(paths) * self.has_data[:, None]
        gains, trigammas = polygamma_rises(np.maximum(a, 1e-90), np.array(counts, float, order="C"))
        gains += offsets
        gradient = a * (gains - (a * gains).sum(axis=0) / a.sum(axis=0))
        return gradient, a**2 * trigammas + np.maximum(-gradient, 0) + _LEAST_CURVATURE / self.size

    def _cost_of_paths(self, width: int) -> Floats | float:
        """What the Gaussian adds to the ELBO. Nothing pins a path's level, so that is left out."""
        if self.curvature is None:
            return 0.0
        of_mean = self._log_density(self.paths - self._variances / 2)
        of_mean += self.season.costs if self.season else 0
        of_mean -= (not self.is_pooled) * np.log(self.drifts / usual_drift(self.has_data)) ** 2 / 2
        if "reversion" in self.learned:
            of_mean += _reversion_prior(logit(self.reversions))
        of_mean -= JUMP_DEGREES * (self.jumps**-2 / 2 - 0.5 + np.log(self.jumps)).sum() / width
        if not self.is_pooled:  # Akaike's price for the values that each component learns
            of_mean -= len(_HYPERPARAMETERS) + (len(self.season.sds) if self.season else 0)
        logs = self._precision.log_determinants - np.log(self.curvature.sum(axis=0))
        return (of_mean + (self.size - 1) * np.log(2 * np.pi) / 2 - logs / 2)[:width]

    @cached_property
    def _prior(self) -> Floats:
        return self.concentrations_at(self.paths)

    @cached_property
    def _precision(self) -> Precision:
        assert self.curvature is not None
        return Precision(self.curvature, self.walk())

    @cached_property
    def _variances(self) -> Floats:
        return self._walk_variances + (self.season.variances if self.season else 0)

    @cached_property
    def _walk_variances(self) -> Floats:
        """About each path's level."""
        assert self.curvature is not None
        return np.maximum(self._precision.variances - 1 / self.curvature.sum(axis=0), 0)


def _reverted(walk: Walk, curvature: Floats, pull: Floats) -> Floats:
    """The reversions after Newton's step on their logits, by finite differences."""
    logits, step = logit(walk.reversion), 0.1
    below, here, above = (
        walk._replace(reversion=expit(x)).evidence(curvature, pull) + _reversion_prior(x)
        for x in (logits - step, logits, logits + step)
    )
    information = np.maximum((2 * here - below - above) / step**2, REVERSION_SD**-2)
    change = np.clip((above - below) / (2 * step) / information, -1, 1)
    return expit(np.clip(logits + change, *_LOGITS))


def _reversion_prior(logits: Floats) -> Floats:
    return -(((logits - logit(USUAL_REVERSION)) / REVERSION_SD) ** 2) / 2

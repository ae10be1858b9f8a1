"""Each component's seasonal shape: a sum of harmonics that is added to its random walk.

The coefficients are normal. Each octave of a season's harmonics has its own learned standard
deviation in each component, which goes to nothing where there is no such season.

VB takes the coefficients to be independent, and the walks to follow them exactly. Waves of
different lengths are nearly orthogonal, and so no matrix of waves x waves is formed.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_factor, cho_solve

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.model.time import FIRST_SD, SD_SCALE, harmonics, waves
from bnbcp_ppl.updates.random_walk import Precision, Walk, column_dots

_LEAST_SD, _MOST_SD = 1e-3, 3.0
_MOST_STEPS, _CLOSE = 5, 0.01  # of conjugate gradients; a sum of squared standard errors


@dataclass(frozen=True)
class Season:
    lengths: list[float]  # in periods
    sds: Floats  # (octaves, max_rank)
    coefficients: Floats  # (waves, max_rank)
    variances: Floats  # (periods, max_rank): what VB's doubt of the shape adds to that of the path
    costs: Floats  # (max_rank,): the shapes' part of the ELBO
    periods: Ints | None = None  # None: consecutive

    @classmethod
    def flat(cls, lengths: Sequence[float], periods: Ints, rank: int) -> Self:
        octaves = harmonics(tuple(lengths))[2]
        sds, none = np.full((octaves.max() + 1, rank), FIRST_SD), np.zeros((len(octaves), rank))
        return cls(
            list(lengths), sds, none, np.zeros((len(periods), rank)), np.zeros(rank), periods
        )

    @functools.cached_property
    def shapes(self) -> Floats:
        return self.waves @ self.coefficients

    def reorder(self, order: Ints) -> Self:
        names = ("sds", "coefficients", "variances", "costs")
        return replace(self, **{name: getattr(self, name).take(order, axis=-1) for name in names})

    def fitted(self, curvature: Floats, pull: Floats, walk: Walk) -> Self:
        """With the walks integrated out, given Gaussian evidence on each path: its precision, and
        that times its mean. The standard deviations take a step of MacKay's fixed point."""
        precision, prior = Precision(curvature, walk), self.prior_variances[:, : len(walk.drift)]
        sds, (of_waves, variances) = (
            self.sds[:, : prior.shape[1]],
            precision.of_shapes(self.waves, prior),
        )
        means, ratios = self._solved(precision, pull, of_waves), (sds / SD_SCALE) ** 2
        costs = -(means**2 / prior + np.log(prior / of_waves)).sum(axis=0) / 2
        by_octave = np.eye(len(sds))[:, self._octaves]
        told = by_octave @ (1 - of_waves / prior) + 2 * ratios / (1 + ratios)
        sds = np.sqrt(by_octave @ means**2 / np.maximum(told, 1e-12))

        def with_spare(live: Floats, old: Floats) -> Floats:
            return np.concatenate([live, old[..., live.shape[-1] :]], axis=-1)

        return replace(
            self,
            sds=with_spare(np.clip(sds, _LEAST_SD, _MOST_SD), self.sds),
            coefficients=with_spare(means, self.coefficients),
            variances=with_spare(variances, self.variances),
            costs=with_spare(costs - np.log1p(ratios).sum(axis=0), self.costs),
        )

    def _solved(self, precision: Precision, pull: Floats, variances: Floats) -> Floats:
        """Returns the coefficients' means, by conjugate gradients from the last ones."""
        width, curvature = pull.shape[1], precision.curvature

        def left(evidence: Floats) -> Floats:
            """Returns what the walks leave of it, by wave."""
            return self.waves.T @ (evidence - curvature * precision.solve(evidence))

        def times(x: Floats) -> Floats:
            return left(curvature * (self.waves @ x)) + x / self.prior_variances[:, :width]

        means = self.coefficients[:, :width].copy()
        residual = left(pull) - times(means)
        direction = variances * residual
        size = column_dots(residual, direction)
        for _ in range(_MOST_STEPS):
            if size.max() < _CLOSE:
                break
            change = times(direction)
            length = size / (column_dots(direction, change) + 1e-300)
            means, residual = means + length * direction, residual - length * change
            size, before = column_dots(residual, variances * residual), size
            direction = variances * residual + size / (before + 1e-300) * direction
        return means

    def doubts(
        self, curvature: Floats, walk: Walk, size: int, rng: Generator
    ) -> tuple[Floats, Floats, Floats]:
        """Draws of the errors, with their correlations: in the coefficients, and in what they add
        to the last period's level and to its walk's departure."""
        errors, last, departures = [], [], []
        for r, (left, root) in enumerate(self._posteriors(curvature, walk)):
            normals = rng.standard_normal((left.shape[1], size))
            errors.append(cho_solve(root, np.triu(root[0]).T @ normals))
            last.append(left[-1] @ errors[-1])
            moved = walk.columns([r]).departures(left - self.waves)
            departures.append(moved[-1] @ errors[-1])
        return np.transpose(errors), np.transpose(last), np.transpose(departures)

    def drawn(self, paths: Floats, walk: Walk, rng: Generator) -> Self:
        """Gibbs's step, given the paths."""
        coefficients = self.coefficients.copy()
        for r in range(len(walk.drift)):
            pulls = -walk.columns([r]).gradient(self.waves).T
            root = cho_factor(pulls @ self.waves + np.diag(1 / self.prior_variances[:, r]))
            noise = np.triu(root[0]).T @ rng.standard_normal(len(pulls))
            coefficients[:, r] = cho_solve(root, pulls @ paths[:, r] + noise)
        return replace(self, coefficients=coefficients)

    def log_density(self, width: int) -> Floats:
        means, variances = self.coefficients[:, :width], self.prior_variances[:, :width]
        return -(means**2 / variances + np.log(2 * np.pi * variances)).sum(axis=0) / 2

    def _posteriors(self, curvature: Floats, walk: Walk) -> Iterator[tuple[Floats, tuple]]:
        """By component: what the walk leaves of each wave, and the root of the precision."""
        for r in range(curvature.shape[1]):
            own = curvature[:, [r]]
            weighted, copies = own * self.waves, np.full(self.waves.shape[1], r)
            left = self.waves - Precision(curvature[:, copies], walk.columns(copies)).solve(
                weighted
            )
            precision = weighted.T @ left + np.diag(1 / self.prior_variances[:, r])
            yield left, cho_factor((precision + precision.T) / 2, check_finite=False)

    @functools.cached_property
    def waves(self) -> Floats:
        periods = np.arange(len(self.variances)) if self.periods is None else self.periods
        return waves(self.lengths, periods)

    @property
    def _octaves(self) -> Ints:
        return harmonics(tuple(self.lengths))[2]

    @functools.cached_property
    def prior_variances(self) -> Floats:
        return self.sds[self._octaves] ** 2

"""Each component's seasonal shape: a sum of harmonics that is added to its random walk.

The coefficients are normal. Each octave of a season's harmonics has its own learned standard
deviation in each component, which goes to nothing where there is no such season.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_factor, cho_solve

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.model.time import FIRST_SD, SD_SCALE, harmonics, waves
from bnbcp_ppl.updates.random_walk import Precision, Walk

_LEAST_SD, _MOST_SD = 1e-3, 3.0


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
        sds, coefficients, variances, costs = (
            x.copy() for x in (self.sds, self.coefficients, self.variances, self.costs)
        )
        for r, (left, root) in enumerate(self._posteriors(curvature, walk)):
            prior, covariance = self.prior_variances[:, r], cho_solve(root, np.eye(left.shape[1]))
            coefficients[:, r] = mean = covariance @ (left.T @ pull[:, r])
            variances[:, r] = np.einsum("tj,tj->t", left @ covariance, left)
            costs[r] = -(mean**2 / prior + np.log(prior)).sum() / 2 - np.log(np.diag(root[0])).sum()
            told: Any = np.bincount(self._octaves, 1 - np.diag(covariance) / prior)
            ratios = (sds[:, r] / SD_SCALE) ** 2
            costs[r] -= np.log1p(ratios).sum()
            told = told + 2 * ratios / (1 + ratios)
            sds[:, r] = np.sqrt(np.bincount(self._octaves, mean**2) / np.maximum(told, 1e-12))
        sds = np.clip(sds, _LEAST_SD, _MOST_SD)
        return replace(self, sds=sds, coefficients=coefficients, variances=variances, costs=costs)

    def doubts(
        self, curvature: Floats, walk: Walk, size: int, rng: Generator
    ) -> tuple[Floats, Floats, Floats]:
        """Draws of VB's errors: in the coefficients, and in what they add to the last period's
        level and to its walk's departure."""
        errors, last, departures = [], [], []
        for r, (left, root) in enumerate(self._posteriors(curvature, walk)):
            normals = rng.standard_normal((left.shape[1], size))
            errors.append(cho_solve(root, np.triu(root[0]).T @ normals))
            last.append(left[-1] @ errors[-1])
            moved = walk.column(r).departures(left - self.waves)
            departures.append(moved[-1] @ errors[-1])
        return np.transpose(errors), np.transpose(last), np.transpose(departures)

    def drawn(self, paths: Floats, walk: Walk, rng: Generator) -> Self:
        """Gibbs's step, given the paths."""
        coefficients = self.coefficients.copy()
        for r in range(len(walk.drift)):
            pulls = -walk.column(r).gradient(self.waves).T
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
            weighted = own * self.waves
            left = self.waves - Precision(own, walk.column(r)).solve_one(weighted)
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

"""Gaussian walks down the columns of a matrix, with evidence on each entry.

    z[t] - m ~ Normal((1 - reversion) (z[t - 1] - m), drift * jumps[t])

A walk is stationary about `m`, which has a flat prior and is integrated out. With a reversion of
zero it is a plain random walk.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg.lapack import dpttrf, dpttrs

from bnbcp_ppl.data.cells import Floats


class Walk(NamedTuple):
    drift: Floats  # (columns,)
    reversion: Floats  # (columns,)
    jumps: Floats  # (size, 1); 1 in the first row

    def column(self, r: int) -> "Walk":
        return Walk(self.drift[[r]], self.reversion[[r]], self.jumps)

    def mean_weights(self) -> Floats:
        """How much each entry tells of `m`."""
        weights = np.ones_like(self.reversion) / self.jumps**2
        weights[0] = 2 - self.reversion
        weights[:-1] -= (1 - self.reversion) * weights[1:]
        return weights

    def departures(self, paths: Floats) -> Floats:
        """From the estimate of `m`."""
        weights = self.mean_weights()
        return paths - (weights * paths).sum(axis=0) / weights.sum(axis=0)

    def shocks(self, paths: Floats) -> Floats:
        """In drifts. The first is the start's, scaled to the others' spread."""
        z, kept = self.departures(paths), 1 - self.reversion
        return np.vstack([np.sqrt(1 - kept**2) * z[:1], z[1:] - kept * z[:-1]]) / self.drift

    def squares(self, paths: Floats) -> Floats:
        return ((self.shocks(paths) / self.jumps) ** 2).sum(axis=0)

    def log_density(self, paths: Floats) -> Floats:
        return self._log_constant() - self.squares(paths) / 2

    def gradient(self, paths: Floats) -> Floats:
        pulls, kept = self.shocks(paths) / self.jumps**2 / self.drift, 1 - self.reversion
        pulls[0] *= np.sqrt(1 - kept**2)
        pulls[:-1] -= kept * pulls[1:]
        return -pulls

    def evidence(self, curvature: Floats, pull: Floats) -> Floats:
        """Up to a constant, given Gaussian evidence: its precision, and that times its mean."""
        precision = Precision(curvature, self)
        fit = (pull * precision.solve(pull)).sum(axis=0) - precision.log_determinants
        return fit / 2 + self._log_constant()

    def _log_constant(self) -> Floats:
        of_mean = np.log(self.mean_weights().sum(axis=0) / (2 - self.reversion)) / 2
        of_steps = (len(self.jumps) - 1) * np.log(self.drift * np.sqrt(2 * np.pi))
        return -of_mean - of_steps - np.log(self.jumps).sum()


class Precision:
    """The walks' own, plus `curvature` on the diagonal.

    All columns form one tridiagonal matrix. Integrating `m` out adds a term of rank one to each
    column's covariance.
    """

    def __init__(self, curvature: Floats, walk: Walk) -> None:
        self._curvature, self._walk = curvature, walk
        kept, own = 1 - walk.reversion, (walk.drift * walk.jumps) ** -2
        self._links, self._diagonal = kept * own[1:], curvature + own
        self._diagonal[0] -= kept**2 * own[0]
        self._diagonal[:-1] += kept * self._links
        self._factors = _factorised(self._diagonal, self._links)
        self._filtered = self._folded(self._factors[0])
        weights = walk.mean_weights()
        solved, total = self._given_mean(weights), weights.sum(axis=0)
        self._told = (solved * curvature).sum(axis=0) / total  # of what the paths would tell of `m`
        self._outer = solved * np.sqrt(walk.reversion * own[0] / (total * self._told))

    def solve(self, values: Floats) -> Floats:
        return self._given_mean(values) + self._outer * (self._outer * values).sum(axis=0)

    def solve_one(self, values: Floats) -> Floats:
        """Of a single walk, for each column of `values`."""
        return dpttrs(*self._factors, values)[0] + self._outer * (self._outer.T @ values)

    def noise(self, rng: Generator) -> Floats:
        """A draw with this precision."""
        given_mean = self.root(rng.standard_normal(self._filtered.shape))
        return given_mean + self._outer * rng.standard_normal(given_mean.shape[1])

    def root(self, standard: Floats) -> Floats:
        """A square root of the covariance given `m`, times these values."""
        values = standard * np.sqrt(self._filtered)
        values[1:] -= self._links * (values / self._filtered)[:-1]
        return self._given_mean(values)

    def root_transposed(self, gradient: Floats) -> Floats:
        values = self._given_mean(gradient)
        values[:-1] -= self._links * values[1:] / self._filtered[:-1]
        return values * np.sqrt(self._filtered)

    def times(self, values: Floats) -> Floats:
        return self._curvature * values - self._walk.gradient(values)

    @property
    def log_determinants(self) -> Floats:
        return np.log(self._filtered).sum(axis=0) + np.log(self._told)

    @property
    def variances(self) -> Floats:
        return self._variances_given_mean + self._outer**2

    @property
    def shock_variances(self) -> Floats:
        """In squared drifts, given `m`, from the second row on."""
        kept, before = 1 - self._walk.reversion, self._filtered[:-1]
        through = (1 - kept * self._links / before) ** 2 * self._variances_given_mean[1:]
        return (kept**2 / before + through) / self._walk.drift**2

    @cached_property
    def _variances_given_mean(self) -> Floats:
        """From what a forward and a backward filter know of each entry."""
        backward = self._folded(_factorised(self._diagonal[::-1], self._links[::-1])[0])[::-1]
        return 1 / (self._filtered + backward - self._diagonal)

    def _given_mean(self, values: Floats) -> Floats:
        return self._folded(dpttrs(*self._factors, values.T.ravel())[0])

    def _folded(self, flat: Floats) -> Floats:
        return np.ascontiguousarray(flat.reshape(self._diagonal.shape[::-1]).T)


def _factorised(diagonal: Floats, links: Floats) -> tuple[Floats, Floats]:
    beside = np.vstack([-links, np.zeros_like(links[:1])]).T.ravel()[:-1]
    pivots, multipliers, failed = dpttrf(diagonal.T.ravel(), beside)
    if failed:
        raise np.linalg.LinAlgError("The precision of a path in time is not positive definite.")
    return pivots, multipliers

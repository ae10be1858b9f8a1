"""Gaussian walks down the columns of a matrix, with evidence on each entry.

    z[t] - m ~ Normal((1 - reversion) (z[t - 1] - m), drift * jumps[t])

A walk is stationary about `m`, which has a flat prior and is integrated out. With a reversion of
zero it is a plain random walk.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.factors import tridiagonal
from bnbcp_ppl.kernels.support.simd import padded_width


class Walk(NamedTuple):
    drift: Floats  # (columns,)
    reversion: Floats  # (columns,)
    jumps: Floats  # (size, 1); 1 in the first row

    def columns(self, chosen: Ints | list[int]) -> "Walk":
        return Walk(self.drift[chosen], self.reversion[chosen], self.jumps)

    def mean_weights(self) -> Floats:
        """How much each entry tells of `m`."""
        weights = np.repeat(self.jumps**-2.0, len(self.reversion), axis=1)
        weights[0] = 2 - self.reversion
        weights[:-1] -= (1 - self.reversion) * weights[1:]
        return weights

    def bands(self) -> tuple[Floats, Floats]:
        """Returns the diagonal of the precision given `m`, and minus the entries beside it."""
        kept, diagonal = 1 - self.reversion, self.drift**-2 * self.jumps**-2
        links = kept * diagonal[1:]
        diagonal[0] *= 1 - kept**2
        diagonal[:-1] += kept * links
        return diagonal, links

    def departures(self, paths: Floats) -> Floats:
        """From the estimate of `m`."""
        weights = self.mean_weights()
        return paths - column_dots(weights, paths) / weights.sum(axis=0)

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
        fit = column_dots(pull, precision.solve(pull)) - precision.log_determinants
        return fit / 2 + self._log_constant()

    def _log_constant(self) -> Floats:
        of_mean = np.log(self.mean_weights().sum(axis=0) / (2 - self.reversion)) / 2
        of_steps = (len(self.jumps) - 1) * np.log(self.drift * np.sqrt(2 * np.pi))
        return -of_mean - of_steps - np.log(self.jumps).sum()


class Precision:
    """The walks' own, plus `curvature` on the diagonal.

    Given `m`, each column's is tridiagonal. Integrating `m` out adds a term of rank one to its
    covariance.
    """

    def __init__(self, curvature: Floats, walk: Walk) -> None:
        self.curvature, self._walk, (own, self._links) = (
            np.ascontiguousarray(curvature),
            walk,
            walk.bands(),
        )
        self._diagonal = own + self.curvature
        self.pivots = tridiagonal.pivots(self._diagonal, self._links)
        if not self.pivots.min(initial=1) > 0:
            raise np.linalg.LinAlgError("The precision of a path in time is not positive definite.")
        self.multipliers, weights = self._links / self.pivots[:-1], walk.mean_weights()
        solved, total = self._given_mean(weights), weights.sum(axis=0)
        self._told = column_dots(solved, curvature) / total  # of what the paths would tell of `m`
        self._outer = solved * np.sqrt(walk.reversion / walk.drift**2 / (total * self._told))

    def solve(self, values: Floats) -> Floats:
        return self._given_mean(values) + self._outer * column_dots(self._outer, values)

    def of_shapes(self, shapes: Floats, prior: Floats) -> tuple[Floats, Floats]:
        """Each column's path also holds these shapes, times independent coefficients with these
        prior variances. Returns the coefficients' variances, and what they add to the path's."""
        factors = (self.pivots, self.multipliers, self._outer)
        padded = np.zeros((len(shapes), padded_width(len(prior))))
        padded[:, : len(prior)] = shapes
        return tridiagonal.shape_variances(padded, prior.copy(), self.curvature, *factors)

    def noise(self, rng: Generator) -> Floats:
        """A draw with this precision."""
        given_mean = rng.standard_normal(self.pivots.shape) / np.sqrt(self.pivots)
        tridiagonal.substitute_backward(given_mean, self.multipliers)
        return given_mean + self._outer * rng.standard_normal(given_mean.shape[1])

    def times(self, values: Floats) -> Floats:
        return self.curvature * values - self._walk.gradient(values)

    @property
    def log_determinants(self) -> Floats:
        return np.log(self.pivots).sum(axis=0) + np.log(self._told)

    @property
    def variances(self) -> Floats:
        return self._variances_given_mean + self._outer**2

    @property
    def shock_variances(self) -> Floats:
        """In squared drifts, given `m`, from the second row on."""
        kept, before = 1 - self._walk.reversion, self.pivots[:-1]
        through = (1 - kept * self._links / before) ** 2 * self._variances_given_mean[1:]
        return (kept**2 / before + through) / self._walk.drift**2

    @cached_property
    def _variances_given_mean(self) -> Floats:
        """From what a forward and a backward filter know of each entry."""
        backward = tridiagonal.pivots(self._diagonal[::-1].copy(), self._links[::-1].copy())[::-1]
        return 1 / (self.pivots + backward - self._diagonal)

    def _given_mean(self, values: Floats) -> Floats:
        solved = np.array(values, order="C")
        tridiagonal.substitute_forward(solved, self.multipliers)
        solved /= self.pivots
        tridiagonal.substitute_backward(solved, self.multipliers)
        return solved


def column_dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("tr,tr->r", first, second)

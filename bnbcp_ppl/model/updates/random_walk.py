"""Gaussian random walks down the columns of a matrix, with evidence on each entry."""

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded

from bnbcp_ppl.data.cells import Floats


def log_density(paths: Floats, drift: Floats) -> Floats:
    """By column, with a flat prior on the level."""
    squares = (np.diff(paths, axis=0) ** 2).sum(axis=0)
    return -squares / (2 * drift**2) - (len(paths) - 1) * np.log(drift * np.sqrt(2 * np.pi))


def gradient(paths: Floats, drift: Floats) -> Floats:
    return np.diff(paths, 2, axis=0, prepend=paths[:1], append=paths[-1:]) / drift**2


class Precision:
    """The walks' own, plus `curvature` on the diagonal. All columns form one banded matrix."""

    def __init__(self, curvature: Floats, drift: Floats) -> None:
        self._shape, links = curvature.shape, np.full(curvature.shape, drift**-2.0)
        links[0] = 0
        self._diagonal, self._links = curvature + links + links[::-1], links
        self._root = self._factorised(self._diagonal)

    def solve(self, values: Floats) -> Floats:
        flat = cho_solve_banded((self._root, False), values.T.ravel(), check_finite=False)
        return self._folded(flat)

    def solve_one(self, values: Floats) -> Floats:
        """Of a single walk, for each column of `values`."""
        return cho_solve_banded((self._root, False), values, check_finite=False)

    def noise(self, rng: Generator) -> Floats:
        """A draw with this precision."""
        normals = rng.standard_normal(self._root.shape[1])
        return self._folded(solve_banded((0, 1), self._root, normals, check_finite=False))

    def times(self, values: Floats) -> Floats:
        before, after = np.roll(values, 1, axis=0), np.roll(values, -1, axis=0)
        return self._diagonal * values - self._links * before - self._links[::-1] * after

    @property
    def log_determinants(self) -> Floats:
        return 2 * np.log(self._folded(self._root[1])).sum(axis=0)

    @property
    def variances(self) -> Floats:
        """From what a forward and a backward filter know of each entry."""
        backward = self._folded(self._factorised(self._diagonal[::-1])[1])[::-1]
        return 1 / (self._folded(self._root[1]) ** 2 + backward**2 - self._diagonal)

    def _factorised(self, diagonal: Floats) -> Floats:
        return cholesky_banded([-self._links.T.ravel(), diagonal.T.ravel()], check_finite=False)

    def _folded(self, flat: Floats) -> Floats:
        return np.ascontiguousarray(flat.reshape(self._shape[::-1]).T)

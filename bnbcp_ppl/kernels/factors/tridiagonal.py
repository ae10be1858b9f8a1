"""Symmetric tridiagonal matrices as `L D L'`, one down each column of the arrays.

`links` are minus the entries beside a matrix's diagonal, and `multipliers` minus those of `L`.
"""

import numpy as np

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.support.simd import add_into, lane_sum, load, splat_like, store
from bnbcp_ppl.kernels.support.special import compiled


@compiled
def pivots(diagonal: Floats, links: Floats) -> Floats:
    """Returns the diagonal of `D`."""
    found = diagonal.copy()
    for t in range(len(links)):
        for r in range(links.shape[1]):
            found[t + 1, r] -= links[t, r] * links[t, r] / found[t, r]
    return found


@compiled
def substitute_forward(values: Floats, multipliers: Floats) -> None:
    """In place, solves with `L`."""
    for t in range(len(multipliers)):
        for r in range(values.shape[1]):
            values[t + 1, r] += multipliers[t, r] * values[t, r]


@compiled
def substitute_backward(values: Floats, multipliers: Floats) -> None:
    """In place, solves with `L'`."""
    for t in range(len(multipliers) - 1, -1, -1):
        for r in range(values.shape[1]):
            values[t, r] += multipliers[t, r] * values[t + 1, r]


@compiled
def shape_variances(
    shapes: Floats,
    prior: Floats,
    curvature: Floats,
    pivots: Floats,
    multipliers: Floats,
    outer: Floats,
) -> tuple[Floats, Floats]:
    """`Precision.of_shapes`, from a covariance of `inverse(L D L') + outer outer'` for each column.
    The shapes are padded to a multiple of 16, and are taken 16 at a time."""
    size, of_shapes, of_paths = len(shapes), np.empty_like(prior), np.empty_like(curvature)
    left, sums, variances = np.empty((size, 16)), np.empty((size, 16)), np.empty((1, 16))
    for r in range(curvature.shape[1]):
        own, inverses = curvature[:, r].copy(), 1 / pivots[:, r]
        weights, shares = outer[:, r].copy(), np.zeros(size + 1)
        for t in range(size - 1):
            shares[t + 1] = multipliers[t, r]
        sums.fill(0)
        for first in range(0, len(prior), 16):
            running = along = told = splat_like(left, 0.0, 16)
            for t in range(size):
                weighted = splat_like(left, own[t], 16) * load(shapes, t, first, 16)
                running = weighted + splat_like(left, shares[t], 16) * running
                along = along + splat_like(left, weights[t], 16) * weighted
                store(left, t, 0, splat_like(left, inverses[t], 16) * running)
            for t in range(size - 1, -1, -1):  # what the walk leaves of each shape
                shape = load(shapes, t, first, 16)
                running = load(left, t, 0, 16) + splat_like(left, shares[t + 1], 16) * running
                rest = shape - running - splat_like(left, weights[t], 16) * along
                told = told + splat_like(left, own[t], 16) * shape * rest
                store(left, t, 0, rest * rest)
            store(variances, 0, 0, told)
            for j in range(min(16, len(prior) - first)):
                variances[0, j] = 1 / (max(variances[0, j], 0.0) + 1 / prior[first + j, r])
                of_shapes[first + j, r] = variances[0, j]
            for t in range(size):
                add_into(sums, t, 0, load(left, t, 0, 16) * load(variances, 0, 0, 16))
        for t in range(size):
            of_paths[t, r] = lane_sum(load(sums, t, 0, 16))
    return of_shapes, of_paths

"""Newton's step for each label's loadings, with a Hessian that takes no pass over the cells.

In the logs of one label's loadings the Hessian is `sum_i y_i p_i p_i'`, over the label's cells with
their shares `p_i`. Its rows sum to the label's statistics `s`. A VB step takes it for `diag(s)`,
which is far too large where components share cells. Here it is `x x' * K`: `K` says how much the
components overlap in the other modes, and `x` makes the rows sum to `s` (Sinkhorn's scaling).
"""

from typing import Any

import numpy as np

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells.rates import Singles
from bnbcp_ppl.kernels.support.simd import add_into, load, splat, store
from bnbcp_ppl.kernels.support.special import compiled, inlined

_FEW = 0.1  # events; an entry with fewer is left as it is, and costs nothing
_SCALINGS, _SWEEPS = 3, 4
_RIDGE, _DAMPING = 1.0, 1e-3  # added to the diagonal: in events, and as a share of them
_LEAST, _MOST = -0.8, 4.0  # a loading's relative change


@compiled
def gram(stats: Floats) -> Floats:
    """`sum_j s_j s_j' / sum(s_j)` over some labels, with its columns padded to eights."""
    rank = stats.shape[1]
    sums, shares = np.zeros((rank, rank + -rank % 8)), np.zeros((1, rank + -rank % 8), np.float32)
    for row in range(len(stats)):
        total = 1e-300
        for r in range(rank):
            total += stats[row, r]
        for r in range(rank):
            share = stats[row, r] * (1 / total)
            shares[0, r] = share if share > 1e-15 else 0.0  # denormals are slow
        for r in range(rank):
            if stats[row, r] > _FEW:
                _add_multiple(sums, r, stats[row, r], shares, 0)
    return sums


@compiled
def overlaps_elsewhere(grams: Floats) -> Singles:
    """Each mode's `K`: the product of the other modes' Gram matrices, with a diagonal of ones."""
    num_modes, rank = grams.shape[:2]
    found, cosines = np.zeros(grams.shape, np.float32), np.empty(num_modes)
    for r in range(rank):
        for q in range(rank):
            for k in range(num_modes):
                scale = np.sqrt(grams[k, r, r] * grams[k, q, q]) + 1e-300
                cosines[k] = min(max(grams[k, r, q], grams[k, q, r]) / scale, 1.0)
            for k in range(num_modes):
                product = 1.0
                for other in range(num_modes):
                    product *= 1.0 if other == k else cosines[other]
                found[k, r, q] = 1.0 if r == q else product * (product > 1e-12)
    return found


@compiled
def newton_rows(
    stats: Floats, before: Floats, overlap: Singles, strength: float, out: Floats
) -> Floats:
    """A VB step went from `before` to `stats`. Put in `out` the point that lies `strength` of the
    way from there to the end of Newton's step, and return its column sums."""
    rank = stats.shape[1]
    active, sums = np.empty(rank, np.uint64), np.zeros((1, overlap.shape[1]), np.float32)
    x, plain, step, totals = np.empty(rank), np.empty(rank), np.empty(rank), np.zeros(rank)
    slope, ridge, reach = np.empty(rank), np.empty(rank), np.empty(rank)
    for row in range(len(stats)):
        size = 0
        for r in range(rank):
            out[row, r], active[size] = stats[row, r], r
            size += stats[row, r] > _FEW
        size *= size > 1
        for i in range(size):
            x[i] = stats[row, active[i]]
        for _ in range(_SCALINGS if size else 0):
            _set_product(sums, overlap, active, x, size)
            for i in range(size):
                x[i] = np.sqrt(x[i] * stats[row, active[i]] / sums[0, active[i]])
        for i in range(size):
            events = stats[row, active[i]]
            slope[i], ridge[i] = events - before[row, active[i]], _RIDGE + _DAMPING * events
            plain[i] = step[i] = min(max(slope[i] / (events + ridge[i]), _LEAST), _MOST)
            reach[i] = x[i] * step[i]
        _set_product(sums, overlap, active, reach, size)
        for i in range(size):
            reach[i] = 1 / (x[i] * x[i] + ridge[i])
        for _ in range(_SWEEPS):  # of coordinate descent on the quadratic
            for i in range(size):
                left = slope[i] - x[i] * sums[0, active[i]] - ridge[i] * step[i]
                new = min(max(step[i] + left * reach[i], _LEAST), _MOST)
                _add_multiple(sums, 0, x[i] * (new - step[i]), overlap, active[i])
                step[i] = new
        for i in range(size):
            out[row, active[i]] *= 1 + strength * ((1 + step[i]) / (1 + plain[i]) - 1)
        for r in range(rank):
            totals[r] += out[row, r]
    return totals


@inlined
def _set_product(out: Singles, matrix: Singles, rows: Any, vector: Floats, size: int) -> None:
    for r in range(0, matrix.shape[1], 8):
        total = splat(0.0, 8)
        for i in range(size):
            total = total + splat(vector[i], 8) * load(matrix, rows[i], r, 8)
        store(out, 0, r, total)


@inlined
def _add_multiple(sums: Any, to: int, multiple: float, matrix: Singles, row: int) -> None:
    for r in range(0, matrix.shape[1], 8):
        add_into(sums, to, r, splat(multiple, 8) * load(matrix, row, r, 8))

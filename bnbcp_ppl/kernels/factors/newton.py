"""Newton's step for each label's loadings, with a Hessian that takes no pass over the cells.

In the logs of one label's loadings the Hessian is `sum_i y_i p_i p_i'`, over the label's cells with
their shares `p_i`. Its rows sum to the label's statistics `s`. A VB step takes it for `diag(s)`,
which is far too large where components share cells. Here it is `x x' * K`: `K` says how much the
components overlap in the other modes, and `x` makes the rows sum to `s` (Sinkhorn's scaling).

Labels are taken in groups. Each loop runs over a group's entries, by component and then by label,
so that one label's step does not wait for its last.
"""

import functools
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells.rates import Singles
from bnbcp_ppl.kernels.support.simd import (
    add_into,
    aligned_zeros,
    cover,
    load,
    padded_width,
    splat,
    store,
    tiled,
)
from bnbcp_ppl.kernels.support.special import compiled, inlined, reordered

Entries = NDArray[np.uint32]  # a row of labels, and a row of components

_FEW = 0.1  # events; an entry with fewer is left as it is, and costs nothing
_GROUP = 32  # labels
_SINGLE = np.dtype(np.float32)
_SCALINGS, _SWEEPS = 3, 4
_RIDGE, _DAMPING = 1.0, 1e-3  # added to the diagonal: in events, and as a share of them
_LEAST, _MOST = -0.8, 4.0  # a loading's relative change
_TILE_ARGUMENTS = (
    *[types.float32[:, ::1]] * 2,
    types.uint32[:, ::1],
    types.float64[::1],
    types.uint64,
)


@inlined
def _list_entries(group: Floats, entries: Entries) -> np.uint64:
    """Those with enough events. Returns their number."""
    size = np.uint64(0)
    for r in range(np.uint64(group.shape[1])):
        for label in range(np.uint64(len(group))):
            entries[0, size], entries[1, size] = label, r
            size += np.uint64(group[label, r] > _FEW)
    return size


@reordered
def gram(stats: Floats) -> Floats:
    """`sum_j s_j s_j' / sum(s_j)` over some labels, with padded columns."""
    rank, width = np.uint64(stats.shape[1]), padded_width(stats.shape[1])
    sums = aligned_zeros(stats.shape[1], width, _SINGLE)
    shares = aligned_zeros(_GROUP, width, _SINGLE)
    entries = np.empty((2, _GROUP * width), np.uint32)
    for first in range(0, len(stats), _GROUP):
        group = stats[first : first + _GROUP]
        for label in range(np.uint64(len(group))):
            total = 1e-300
            for r in range(rank):
                total += group[label, r]
            for r in range(rank):
                share = group[label, r] * (1 / total)
                shares[label, r] = share if share > 1e-15 else 0.0  # denormals are slow
        for i in range(_list_entries(group, entries)):
            label, r = entries[0, i], entries[1, i]
            _add_multiple(sums, r, group[label, r], shares, label)
    return sums.astype(np.float64)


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


def newton_rows(
    stats: Floats, before: Floats, overlap: Singles, strength: float, out: Floats
) -> Floats:
    """A VB step went from `before` to `stats`. Put in `out` the point that lies `strength` of the
    way from there to the end of Newton's step, and return its column sums."""
    return _newton_rows(stats, before, overlap, strength, out, _tiles(overlap.shape[1]))


@functools.cache
def _tiles(width: int) -> NDArray[np.intp]:
    return _set_products(width, *_TILE_ARGUMENTS)


@compiled
def _newton_rows(
    stats: Floats, before: Floats, overlap: Singles, strength: float, out: Floats, tiles: Any
) -> Floats:
    rank, width = np.uint64(stats.shape[1]), overlap.shape[1]
    entries, sums = np.empty((2, _GROUP * width), np.uint32), aligned_zeros(_GROUP, width, _SINGLE)
    events, derivative, ridge, x, plain, step, reach = np.empty((7, _GROUP * width))
    labels, components, totals = entries[0], entries[1], np.zeros(stats.shape[1])
    for first in range(0, len(stats), _GROUP):
        group, ends = stats[first : first + _GROUP], out[first : first + _GROUP]
        for label in range(np.uint64(len(group))):
            for r in range(rank):
                ends[label, r] = group[label, r]
        size = _list_entries(group, entries)
        for i in range(size):
            x[i] = events[i] = group[labels[i], components[i]]
            derivative[i] = events[i] - before[np.uint64(first + labels[i]), components[i]]
        for _ in range(_SCALINGS):
            cover(tiles, (sums, overlap, entries, x, size))
            for i in range(size):
                reach[i] = sums[labels[i], components[i]]
            for i in range(size):
                x[i] = np.sqrt(x[i] * events[i] / reach[i])
        for i in range(size):
            ridge[i] = _RIDGE + _DAMPING * events[i]
            plain[i] = step[i] = min(max(derivative[i] / (events[i] + ridge[i]), _LEAST), _MOST)
            reach[i] = x[i] * step[i]
        cover(tiles, (sums, overlap, entries, reach, size))
        for i in range(size):
            reach[i] = 1 / (x[i] * x[i] + ridge[i])
        for _ in range(_SWEEPS):  # of coordinate descent on the quadratic
            for i in range(size):
                left = derivative[i] - x[i] * sums[labels[i], components[i]] - ridge[i] * step[i]
                new = min(max(step[i] + left * reach[i], _LEAST), _MOST)
                _add_multiple(sums, labels[i], x[i] * (new - step[i]), overlap, components[i])
                step[i] = new
        for i in range(size):
            ends[labels[i], components[i]] *= 1 + strength * ((1 + step[i]) / (1 + plain[i]) - 1)
        for label in range(np.uint64(len(group))):
            for r in range(rank):
                totals[r] += ends[label, r]
    return totals


@tiled
def _set_products(lanes: int) -> Any:
    def tile(
        r: int, sums: Singles, matrix: Singles, entries: Entries, values: Floats, size: np.uint64
    ) -> None:
        """Each label's values, times the matrix."""
        for label in range(_GROUP):
            store(sums, label, r, splat(0.0, lanes))
        for i in range(size):
            term = splat(values[i], lanes) * load(matrix, entries[1, i], r, lanes)
            add_into(sums, entries[0, i], r, term)

    return tile


@inlined
def _add_multiple(sums: Singles, to: int, multiple: float, matrix: Singles, row: int) -> None:
    r = 0
    while r < sums.shape[1]:
        add_into(sums, to, r, splat(multiple, 16) * load(matrix, row, r, 16))
        r += 16

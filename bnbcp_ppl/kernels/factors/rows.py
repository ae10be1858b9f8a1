"""Arithmetic on the rows of a large matrix, without NumPy's temporaries."""

import numpy as np

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.kernels.support.special import compiled


def take_scaled(matrix: Floats, rows: Ints, scale: float) -> Floats:
    """`scale * matrix[rows]`."""
    taken = np.empty((len(rows), matrix.shape[1]))
    threads.over_rows(
        lambda part: _take(matrix, rows[part], scale, taken[part]), len(rows), taken.size
    )
    return taken


def add_scaled(matrix: Floats, rows: Ints, scale: float, values: Floats) -> None:
    """`matrix[rows] += scale * values`, for rows without repeats."""
    threads.over_rows(
        lambda part: _add(matrix, rows[part], scale, values[part]), len(rows), values.size
    )


@compiled
def _take(matrix: Floats, rows: Ints, scale: float, out: Floats) -> None:
    for i, row in enumerate(rows):
        for r in range(matrix.shape[1]):
            out[i, r] = scale * matrix[row, r]


@compiled
def _add(matrix: Floats, rows: Ints, scale: float, values: Floats) -> None:
    for i, row in enumerate(rows):
        for r in range(matrix.shape[1]):
            matrix[row, r] += scale * values[i, r]


@compiled
def extrapolate(new: Floats, old: Floats, reach: float, out: Floats) -> Floats:
    """Nearly `out = new * clip(new / old, 1/2, 2) ** reach`, without the cost of a power. Returns
    its column sums."""
    sums = np.zeros(new.shape[1])
    for row in range(len(new)):
        for r in range(new.shape[1]):
            now, before = new[row, r], old[row, r]
            change = min(abs(now - before) / (min(now, before) + 1e-300), 1.0)
            factor = 1 + reach * change
            out[row, r] = now * factor if now > before else now / factor
            sums[r] += out[row, r]
    return sums


@compiled
def halve(stats: Floats, parents: Ints, shares: Floats) -> None:
    """In place, shares each label's events between a parent and one of the last columns, which
    start as copies. Each half is then scaled to half of the parent's total."""
    first, sums = np.uint64(stats.shape[1] - len(parents)), np.full((2, len(parents)), 1e-300)
    for row in range(len(stats)):
        for n in range(np.uint64(len(parents))):
            sums[0, n] += stats[row, first + n]
            sums[1, n] += stats[row, first + n] * shares[row, n]
    scales, others = sums[0] / 2 / sums[1], sums[0] / 2 / np.maximum(sums[0] - sums[1], 1e-300)
    for row in range(len(stats)):
        for n in range(np.uint64(len(parents))):
            whole = stats[row, first + n]
            stats[row, np.uint64(parents[n])] = whole * shares[row, n] * scales[n]
            stats[row, first + n] = whole * (1 - shares[row, n]) * others[n]


@compiled
def quantile_rows(stats: Floats, totals: Floats, size: int) -> Ints:
    """Returns (size, columns): the rows at which each column's running sum passes evenly spaced
    shares of its total. So they are a stratified sample of its events."""
    rank = stats.shape[1]
    found, taken = np.full((size, rank), len(stats) - 1), np.zeros(rank, np.int64)
    gaps = totals / (2 * size)  # to the next level
    for row in range(len(stats)):
        num_passed = 0
        for r in range(rank):
            gaps[r] -= stats[row, r]
            num_passed += gaps[r] < 0
        for r in range(rank if num_passed else 0):
            while gaps[r] < 0:
                found[taken[r], r] = row
                taken[r] += 1
                gaps[r] = gaps[r] + totals[r] / size if taken[r] < size else np.inf
    return found

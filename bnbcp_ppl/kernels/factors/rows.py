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

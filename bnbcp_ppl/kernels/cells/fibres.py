"""Cells sorted into fibres: runs that differ in their last row only."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from bnbcp_ppl.data.cells import Floats, Ints, cell_keys, sorted_sums
from bnbcp_ppl.kernels.cells.rates import Rows
from bnbcp_ppl.kernels.support.special import compiled

_TABULATED = 1024  # counts below it share one evaluation of their factorial
_BAND, _LONG_FIBRE = 1024, 32  # the fewest labels in a band, and mean cells in its part of a fibre


class Fibres(NamedTuple):
    rows: Rows  # (n, K), with the mode that varies within a fibre last
    opens: NDArray[np.bool_]  # whether a cell starts a fibre
    counts: Floats
    log_factorials: float
    mean_count: float
    multipliers: Floats = np.zeros(0)  # what each cell's rate is multiplied by, if anything


def sort_into_fibres(rows: Ints, counts: Ints, modes: list[int] | None = None) -> Fibres:
    """Sort distinct cells by `modes`, which by default are in `fibre_order`.

    Long fibres are cut into bands of the last mode, whose rows then stay in the cache.
    """
    if not len(rows):
        return Fibres(rows.astype(np.int32), np.zeros(0, bool), np.zeros(0), 0.0, 0.0)
    positions, starts, sizes = _from_zero(rows)
    modes = modes or _order(positions, sizes)
    cells, counts = sorted_sums([positions[k] for k in modes], counts, [sizes[k] for k in modes])
    stacked = _shifted(cells, starts[modes])
    opens, mean = fibre_starts(stacked), float(counts.mean())
    num_bands = min(sizes[modes[-1]] // _BAND, len(rows) // (_LONG_FIBRE * (opens.sum() + 1)))
    if num_bands > 1:
        bands = (cells[:, -1] * (min(num_bands, 256) / sizes[modes[-1]])).astype(np.uint8)
        order = np.argsort(bands, kind="stable")
        stacked, counts = stacked[order], counts[order]
        opens = fibre_starts(stacked)
    return Fibres(stacked, opens, counts.astype(float), log_factorials(counts), mean)


def fibre_order(rows: Ints) -> list[int]:
    """The modes, largest first, but last the one along which there are fewest fibres."""
    positions, _, sizes = _from_zero(rows)
    return _order(positions, sizes)


def compact(rows: Ints | Rows) -> tuple[Ints, Rows]:
    """The rows that some cells touch, in ascending order, and the cells numbered among those."""
    if (span := int(rows.max(initial=0)) + 1) > 8 * rows.size:
        touched, local = np.unique(rows, return_inverse=True)
        return touched.astype(np.int64), local.astype(np.int32).reshape(rows.shape)
    is_touched = np.zeros(span, bool)
    is_touched[rows] = True
    return np.flatnonzero(is_touched), (np.cumsum(is_touched, dtype=np.int32) - 1)[rows]


def _from_zero(rows: Ints) -> tuple[Rows, Rows, list[int]]:
    positions = np.array(rows.T, np.int32, order="C")
    starts = positions.min(axis=1)
    positions -= starts[:, None]
    return positions, starts, (positions.max(axis=1) + 1).tolist()


def _order(positions: Rows, sizes: list[int]) -> list[int]:
    by_size = sorted(range(len(sizes)), key=lambda k: -sizes[k])

    def num_fibres(along: int) -> int:
        others = [k for k in by_size if k != along]
        return _count_distinct([positions[k] for k in others], [sizes[k] for k in others])

    along = min(by_size, key=num_fibres)
    return [*(k for k in by_size if k != along), along]


def _count_distinct(columns: list[Rows], sizes: list[int]) -> int:
    span = math.prod(sizes)
    if span > min(16 * len(columns[0]), 2**31):
        in_order = np.sort(cell_keys(np.transpose(columns), sizes))
        return 1 + int(np.count_nonzero(np.diff(in_order)))
    keys, is_taken = columns[0].copy(), np.zeros(span, bool)
    for column, size in zip(columns[1:], sizes[1:], strict=True):
        keys *= size
        keys += column
    is_taken[keys] = True
    return int(np.count_nonzero(is_taken))


@compiled
def _shifted(cells: Ints, starts: Rows) -> Rows:
    rows = np.empty(cells.shape, np.int32)
    for c in range(len(cells)):
        for k in range(len(starts)):
            rows[c, k] = cells[c, k] + starts[k]
    return rows


@compiled
def fibre_starts(rows: Rows) -> NDArray[np.bool_]:
    opens = np.zeros(len(rows), np.bool_)
    for c in range(1, len(rows)):
        for k in range(rows.shape[1] - 1):
            opens[c] |= rows[c, k] != rows[c - 1, k]
    return opens


def log_factorials(counts: Ints) -> float:
    small = np.bincount(np.minimum(counts, _TABULATED))[:_TABULATED]
    large = counts[counts >= _TABULATED]
    return float(small @ gammaln(np.arange(len(small)) + 1.0) + gammaln(large + 1.0).sum())

"""Cells sorted into tiles, and within a tile into fibres.

A tile is a range of labels in every mode, so the rows that its cells need stay in the cache. A
fibre is a run of cells that differ in their last row only. Neighbouring fibres are put in order of
length, so that the processor can predict where each ends.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from bnbcp_ppl.data.cells import Floats, Ints, cell_keys, sorted_sums
from bnbcp_ppl.kernels.cells.rates import Rows
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.kernels.support.special import compiled

_TABULATED = 1024  # counts below it share one evaluation of their factorial
_NEIGHBOURS, _LONG = 2048, 16  # fibres that are ordered by length; cells from which all are alike
_SHORTEST_SIDE = 1024  # of a tile, in labels
_REUSE = 4  # cells for each row of a tile. With fewer, a small tile only cuts the fibres short.


class Fibres(NamedTuple):
    rows: Rows  # (n, K), with the mode that varies within a fibre last
    opens: NDArray[np.bool_]  # whether a cell starts a fibre
    counts: Floats
    log_factorials: float
    mean_count: float
    multipliers: Floats = np.zeros(0)  # what each cell's rate is multiplied by, if anything

    def part(self, number: int, num_parts: int) -> "Fibres":
        """One of so many consecutive parts. The first has the factorials of all."""
        if num_parts == 1:
            return self
        own = slice(*(len(self.rows) * n // num_parts for n in (number, number + 1)))
        sums = (self.log_factorials * (number == 0), self.mean_count)
        return Fibres(
            self.rows[own], self.opens[own], self.counts[own], *sums, self.multipliers[own]
        )


def sort_into_fibres(rows: Ints, counts: Ints, modes: list[int] | None = None) -> Fibres:
    """Sort cells by tile and then by `modes`, which by default are in `fibre_order`."""
    if not len(rows):
        return Fibres(rows.astype(np.int32), np.zeros(0, bool), np.zeros(0), 0.0, 0.0)
    positions, starts, sizes = _from_zero(rows)
    modes = modes or _order(positions, sizes)
    columns, sizes = [positions[k] for k in modes], [sizes[k] for k in modes]
    tiles, num_tiles = _tiles(columns, sizes)
    cells, counts = sorted_sums([tiles, *columns], counts, [num_tiles, *sizes])
    stacked, values = _by_length(cells, counts, starts[modes])
    return Fibres(
        stacked, fibre_starts(stacked), values, log_factorials(counts), float(counts.mean())
    )


def _tiles(columns: list[Rows], sizes: list[int]) -> tuple[Rows, int]:
    """Each cell's tile, and their number. They are the smallest whose rows are met repeatedly."""
    side, tiles = _SHORTEST_SIDE, np.zeros(len(columns[0]), np.int32)
    while True:
        grid = [-(-size // side) for size in sizes]
        num_rows = math.prod(grid) * sum(size / n for size, n in zip(sizes, grid, strict=True))
        if side >= max(sizes) or len(tiles) >= _REUSE * num_rows:
            break
        side *= 2
    for column, size, n in zip(columns, sizes, grid, strict=True):
        if n > 1:
            tiles *= n
            tiles += column // -(-size // n)
    return tiles, math.prod(grid)


def fibre_order(rows: Ints) -> list[int]:
    """The modes, largest first, but last the one along which there are fewest fibres."""
    positions, _, sizes = _from_zero(rows)
    return _order(positions, sizes)


def compact(rows: Ints | Rows) -> tuple[Ints, Rows]:
    """The rows that some cells touch, in ascending order, and the cells numbered among those."""
    if (span := int(rows.max(initial=0)) + 1) > 8 * rows.size:
        touched, local = np.unique(rows, return_inverse=True)
        return touched.astype(np.int64), local.astype(np.int32).reshape(rows.shape)
    return _compact(rows.astype(np.int32, order="C", copy=False), span)


@compiled
def _compact(rows: Rows, span: int) -> tuple[Ints, Rows]:
    numbers, touched = np.zeros(span, np.int32), np.empty(span, np.int64)
    local, flat, size = np.empty(rows.size, np.int32), rows.ravel(), 0
    for i in range(len(flat)):
        numbers[np.uint32(flat[i])] = 1
    for row in range(span):
        is_touched = numbers[row]
        touched[size], numbers[row] = row, size
        size += is_touched
    for i in range(len(flat)):
        local[i] = numbers[np.uint32(flat[i])]
    return touched[:size].copy(), local.reshape(rows.shape)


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

    counts = threads.over_rows(
        lambda x: list(map(num_fibres, by_size[x])), len(sizes), positions.size
    )
    along = by_size[int(np.argmin(np.concatenate(counts)))]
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
def _by_length(cells: Ints, counts: Ints, starts: Rows) -> tuple[Rows, Floats]:
    """From sorted cells that begin with their tile: their rows and counts, by a counting sort."""
    rows, values = np.empty((len(cells), len(starts)), np.int32), np.empty(len(cells))
    firsts, places, c = np.zeros(_NEIGHBOURS + 1, np.int64), np.zeros(_LONG + 1, np.int64), 0
    while c < len(cells):
        size, firsts[0], places[0] = 0, c, c
        for length in range(_LONG):
            places[length + 1] = 0
        while size < _NEIGHBOURS and c < len(cells) and cells[c, 0] == cells[firsts[0], 0]:
            c, is_same = c + 1, c + 1 < len(cells)
            for k in range(len(starts) if is_same else 0):
                is_same &= cells[c, k] == cells[c - 1, k]
            if not is_same:
                places[min(c - firsts[size], _LONG)] += c - firsts[size]
                firsts[size + 1], size = c, size + 1
        for length in range(_LONG):
            places[length + 1] += places[length]
        for fibre in range(size):
            kind = min(firsts[fibre + 1] - firsts[fibre], _LONG) - 1
            for own in range(firsts[fibre], firsts[fibre + 1]):
                for k in range(len(starts)):
                    rows[places[kind], k] = cells[own, k + 1] + starts[k]
                values[places[kind]] = counts[own]
                places[kind] += 1
    return rows, values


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

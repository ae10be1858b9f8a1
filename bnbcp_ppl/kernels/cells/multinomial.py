"""Sampled allocation of a block of cells: a multinomial draw of each latent count.

Binomials peel off the components that expect many events. Each other event is a uniform point,
which falls to the first component whose running sum of products exceeds it. Components are summed
in the order 0, 8, 16, ..., 1, 9, 17, ..., so that eight sums grow side by side.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells.rates import BLOCK, Packed, Rows, Scratch, Singles, shares_from_logs
from bnbcp_ppl.kernels.support.simd import add_into, lane_sum, load, splat, store
from bnbcp_ppl.kernels.support.special import compiled, inlined, uncounted

_EVENTS_PER_BINOMIAL = 30.0  # a binomial variate costs about as much as placing this many events
_FEW = 2  # events, which are quicker to add one by one than as a row of counts
_POINTS = 1024
_GRID = 2**24  # float32 holds every multiple of its inverse below 1
_STARTS, _BOUNDS, _BELOW, _TALLY = range(4)  # rows of the working space


class Urn(NamedTuple):
    """One thread's uniform points, drawn in bulk, and its working space."""

    points: Singles
    used: Ints  # in its one entry, how many of the points are spent
    work: Singles  # rows of eight more columns than the padded rank
    singles: NDArray[np.uint32]  # the cell and component of a block's events placed one by one


@compiled
def new_urn(width: int) -> Urn:
    work = np.zeros((4, width + 8), np.float32)
    # A cell's points may come in two lots.
    singles = np.zeros((2 * _FEW * BLOCK, 2), np.uint32)
    return Urn(np.zeros(_POINTS, np.float32), np.full(1, _POINTS), work, singles)


@inlined
def _take(urn: Urn, wanted: int, rng: Generator) -> tuple[int, int]:
    """The start and end of at least one fresh point, and at most `wanted`."""
    if urn.used[0] == _POINTS:
        urn.used[0] = 0
        for i in range(0, _POINTS, 2):
            bits = np.int64(rng.random() * _GRID**2) | (_GRID + 1)  # two odd multiples, never 0
            urn.points[i], urn.points[i + 1] = (bits >> 24) / _GRID, (bits & (_GRID - 1)) / _GRID
    start = urn.used[0]
    urn.used[0] = min(start + wanted, _POINTS)
    return start, urn.used[0]


@uncounted
def _peel(cells: Rows, c: int, events: int, shares: Singles, stats: Floats, rng: Generator) -> int:
    """Settle by binomials the components that expect many events. Returns the events left."""
    left, num_left = 0.0, 0
    for r in range(shares.shape[1]):
        left += shares[0, r]
        num_left += shares[0, r] > 0
    heavy = _EVENTS_PER_BINOMIAL * left / events
    for r in range(shares.shape[1]):
        product = np.float64(shares[0, r])
        if product > heavy and events > 0:
            num_left -= 1
            is_last = num_left == 0 or product >= left
            taken = events if is_last else rng.binomial(events, product / left)
            for k in range(cells.shape[1]):
                stats[cells[c, k], r] += taken
            events, left, shares[0, r] = events - taken, left - product, 0
    return events


@inlined
def _sum_up(shares: Singles, work: Singles) -> np.float32:
    """Put each component's running sum in `work[_BOUNDS]`, and return the total."""
    width, sums, total = shares.shape[1], splat(0.0, 8), np.float32(0)
    for r in range(0, width, 8):
        sums = sums + load(shares, 0, r, 8)
        store(work, _BOUNDS, r, sums)
    for lane in range(8):
        work[_STARTS, lane] = total
        total += work[_BOUNDS, np.uint64(width - 8 + lane)]
    for r in range(0, width, 8):
        store(work, _BOUNDS, r, load(work, _BOUNDS, r, 8) + load(work, _STARTS, 0, 8))
    return total


@inlined
def _component_at(point: float, work: Singles, width: int) -> int:
    lane = 7 - int(lane_sum(splat(point, 8) < load(work, _STARTS, 0, 8)))
    chosen = lane
    for r in range(lane, width - 8, 8):
        chosen += 8 * (work[_BOUNDS, np.uint64(r)] <= point)
    return chosen


@inlined
def _count_below(points: Singles, total: float, work: Singles, r: int) -> None:
    bounds, below = load(work, _BOUNDS, r, 16), splat(0.0, 16)
    for i in range(np.uint64(len(points))):
        below = below + (splat(points[i] * total, 16) < bounds)
    store(work, _BELOW, r + 8, below)


@inlined
def _add_points(points: Singles, total: float, work: Singles, stats: Floats, row: int) -> None:
    """Count the points of every component, into a row of `stats` and into the fibre's tally."""
    width = stats.shape[1]
    for r in range(0, width, 16):
        _count_below(points, total, work, r)
    for lane in range(1, 8):
        work[_BELOW, lane] = work[_BELOW, np.uint64(width + lane - 1)]
    for r in range(0, width, 8):
        counts = load(work, _BELOW, r + 8, 8) - load(work, _BELOW, r, 8)
        add_into(stats, row, r, counts)
        add_into(work, _TALLY, r, counts)


@inlined
def _add_tally(cells: Rows, c: int, work: Singles, stats: Floats) -> None:
    for r in range(0, stats.shape[1], 8):
        for k in range(cells.shape[1] - 1):
            add_into(stats, cells[c, k], r, load(work, _TALLY, r, 8))
        store(work, _TALLY, r, splat(0.0, 8))


@uncounted
def scatter_block(
    packed: Packed, cells: Rows, scratch: Scratch, urn: Urn, stats: Floats, rng: Generator
) -> None:
    """Add a multinomial draw of each cell's latent count to `stats`."""
    scaled, leads, width, work = packed.scaled, scratch.leads, stats.shape[1], urn.work
    shares, fibre, num_singles, is_tallied = scratch.shares, 0, 0, False
    for c in range(len(cells)):
        fibre += scratch.opens[c] & (c > 0)
        if is_tallied and scratch.opens[c]:
            _add_tally(cells, c - 1, work, stats)
            is_tallied = False
        events, row = int(scratch.latent[c]), cells[c, cells.shape[1] - 1]
        if events <= 0:
            continue
        if scratch.sums[c] > 0:
            for r in range(0, width, 16):
                store(shares, 0, r, load(leads, fibre, r, 16) * load(scaled, 1 + row, r, 16))
        else:
            shares_from_logs(packed, cells, c, shares)
        if events > 4 * _EVENTS_PER_BINOMIAL:
            events = _peel(cells, c, events, shares, stats, rng)
        total = _sum_up(shares, work)
        while events > 0:
            start, stop = _take(urn, events, rng)
            points = urn.points[start:stop]
            events -= len(points)
            if len(points) > _FEW:
                _add_points(points, total, work, stats, row)
                is_tallied = True
                continue
            for point in points:
                urn.singles[num_singles, 0] = c
                urn.singles[num_singles, 1] = _component_at(point * total, work, width)
                num_singles += 1
    if is_tallied:
        _add_tally(cells, len(cells) - 1, work, stats)
    for k in range(cells.shape[1]):  # in a loop this tight, the cache misses overlap
        for i in range(num_singles):
            stats[np.uint32(cells[urn.singles[i, 0], k]), urn.singles[i, 1]] += 1

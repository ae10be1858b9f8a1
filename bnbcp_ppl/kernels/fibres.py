"""Fused Numba loops over cells: rate, latent count and allocation in one visit to each block."""

import functools
import math
from typing import Any

import numpy as np
from numba import njit, types
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.latent import DRAW, EXPECT, GENERATOR, VECTOR
from bnbcp_ppl.kernels.rates import (
    BLOCK,
    SMALLEST_RATE,
    Packed,
    Rows,
    Scratch,
    Singles,
    block_rates,
    shares_from_logs,
)
from bnbcp_ppl.kernels.simd import FLUSH_DENORMALS, add_into, load, splat, store, swap_float_mode
from bnbcp_ppl.kernels.special import compiled, inlined

_BLOCKS_IN_FLOAT32 = 128  # between flushes, so that long sums do not drop their small terms
_EVENTS_PER_BINOMIAL = 12.0  # a binomial variate costs about as much as placing this many events


def _tile_spread(lanes: int) -> Any:
    @inlined
    def spread(
        packed: Packed,
        cells: Rows,
        num_fibres: int,
        r: int,
        scratch: Scratch,
        recent: Singles,
        stats: Floats,
    ) -> None:
        scaled, ends, ratios = packed.scaled, scratch.ends, scratch.excess
        last = np.uint64(cells.shape[1] - 1)
        for fibre in range(np.uint64(num_fibres)):
            first, tally = ends[fibre], splat(0.0, lanes)
            for c in range(first, ends[fibre + np.uint64(1)]):
                row, ratio = cells[c, last], splat(ratios[c], lanes)
                part = (
                    ratio * load(scratch.leads, fibre, r, lanes) * load(scaled, 1 + row, r, lanes)
                )
                add_into(recent, row, r, part)
                tally = tally + part
            for k in range(last):
                add_into(stats, cells[first, k], r, tally)

    return spread


_spread_64, _spread_32, _spread_16 = (_tile_spread(lanes) for lanes in (64, 32, 16))


@compiled
def _spread_block(
    packed: Packed,
    cells: Rows,
    num_fibres: int,
    scratch: Scratch,
    recent: Singles,
    is_recent: Any,
    stats: Floats,
) -> None:
    """Share out each cell's latent count in proportion to its products: to `stats` once a fibre,
    and for the last mode, which is written once a cell, to the quicker `recent`."""
    sums, latent, width, num_lost = scratch.sums, scratch.latent, packed.scaled.shape[1], 0
    for c in range(len(cells)):
        scratch.excess[c] = latent[c] / sums[c] if sums[c] > 0 else 0.0  # done with, so reused
        num_lost += sums[c] == 0
    for c in range(len(cells)):
        is_recent[np.uint32(cells[c, cells.shape[1] - 1])] = True

    for r in range(0, width - 63, 64):
        _spread_64(packed, cells, num_fibres, r, scratch, recent, stats)
    if width & 32:
        _spread_32(packed, cells, num_fibres, width & -64, scratch, recent, stats)
    if width & 16:
        _spread_16(packed, cells, num_fibres, width - 16, scratch, recent, stats)

    for c in range(len(cells) if num_lost else 0):
        if sums[c] == 0:
            shares_from_logs(packed, cells, c, scratch.leads)
            for k in range(cells.shape[1]):
                for r in range(width):
                    stats[cells[c, k], r] += latent[c] * scratch.leads[BLOCK, r]


@compiled
def _flush(recent: Singles, is_recent: Any, stats: Floats) -> None:
    for row in range(len(recent)):
        if is_recent[row]:
            is_recent[row] = False
            for r in range(0, recent.shape[1], 16):
                add_into(stats, row, r, load(recent, row, r, 16))
                store(recent, row, r, splat(0.0, 16))


@inlined
def _peel(cells: Rows, c: int, events: int, leads: Singles, stats: Floats, rng: Generator) -> int:
    """Settle by binomials the components that expect many events. Returns the events left."""
    left, num_left = 0.0, 0
    for r in range(leads.shape[1]):
        left += leads[BLOCK, r]
        num_left += leads[BLOCK, r] > 0
    heavy = _EVENTS_PER_BINOMIAL * left / events
    for r in range(leads.shape[1]):
        product = np.float64(leads[BLOCK, r])
        if product > heavy and events > 0:
            num_left -= 1
            is_last = num_left == 0 or product >= left
            taken = events if is_last else rng.binomial(events, product / left)
            for k in range(cells.shape[1]):
                stats[cells[c, k], r] += taken
            events, left, leads[BLOCK, r] = events - taken, left - product, 0
    return events


@inlined
def _place(
    cells: Rows, c: int, events: int, leads: Singles, ends: Floats, stats: Floats, rng: Generator
) -> None:
    """Place events one by one: first in one of eight lanes, then along that lane's running sum."""
    width, running, sums = leads.shape[1], BLOCK + 1, splat(0.0, 8)
    for r in range(0, width, 8):
        sums = sums + load(leads, BLOCK, r, 8)
        store(leads, running, r, sums)
    for lane in range(8):
        ends[lane + 1] = ends[lane] + leads[running, np.uint64(width - 8 + lane)]
    for _ in range(events):
        point, lane = rng.random() * ends[8], 0
        for other in range(1, 8):
            lane += ends[other] <= point
        chosen, below = lane, ends[np.uint64(lane)]
        for r in range(0, width - 8, 8):
            chosen += 8 * (below + leads[running, np.uint64(r + lane)] <= point)
        for k in range(cells.shape[1]):
            stats[np.uint32(cells[c, k]), np.uint64(chosen)] += 1


@compiled
def _scatter_block(
    packed: Packed,
    cells: Rows,
    num_fibres: int,
    scratch: Scratch,
    lane_ends: Floats,
    stats: Floats,
    rng: Generator,
) -> None:
    """Add a multinomial draw of each cell's latent count to `stats`."""
    scaled, leads, last = packed.scaled, scratch.leads, cells.shape[1] - 1
    for fibre in range(num_fibres):
        for c in range(np.int64(scratch.ends[fibre]), np.int64(scratch.ends[fibre + 1])):
            events = int(scratch.latent[c])
            if events == 0:
                continue
            if scratch.sums[c] > 0:
                row = 1 + cells[c, last]
                for r in range(0, scaled.shape[1], 16):
                    store(leads, BLOCK, r, load(leads, fibre, r, 16) * load(scaled, row, r, 16))
            else:
                shares_from_logs(packed, cells, c, leads)
            if events > 4 * _EVENTS_PER_BINOMIAL:
                events = _peel(cells, c, events, leads, stats, rng)
            _place(cells, c, events, leads, lane_ends, stats, rng)


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _block_totals(
    packed: Packed, cells: Rows, counts: Floats, scratch: Scratch
) -> tuple[float, float]:
    excess, latent, num_floored = 0.0, 0.0, 0
    for c in range(len(cells)):
        excess += scratch.excess[c]
        latent += scratch.latent[c]
        num_floored += scratch.rates[c] == SMALLEST_RATE
    for c in range(len(cells) if num_floored else 0):
        if scratch.rates[c] == SMALLEST_RATE and counts[c] > 0:
            # So near 0, every likelihood is a power of the rate.
            log_rate = shares_from_logs(packed, cells, c, scratch.leads)
            excess += scratch.latent[c] * (log_rate - math.log(SMALLEST_RATE))
    return excess, latent


def _expected(
    expect: Any,
    packed: Packed,
    rows: Rows,
    opens: Any,
    counts: Floats,
    theta: float,
    first: int,
    stride: int,
    scratch: Scratch,
    stats: Floats,
    recent: Singles,
) -> tuple[float, float]:
    mode, excess, latent = swap_float_mode(FLUSH_DENORMALS), 0.0, 0.0
    is_recent = np.zeros(len(recent), np.bool_)
    for number, start in enumerate(range(first * BLOCK, len(rows), stride * BLOCK), 1):
        cells, values = rows[start : start + BLOCK], counts[start : start + BLOCK]
        num_fibres = block_rates(packed, cells, opens[start:], scratch)
        expect(values, scratch.rates, theta, scratch.latent, scratch.excess)
        totals = _block_totals(packed, cells, values, scratch)
        excess, latent = excess + totals[0], latent + totals[1]
        _spread_block(packed, cells, num_fibres, scratch, recent, is_recent, stats)
        if number % _BLOCKS_IN_FLOAT32 == 0:
            _flush(recent, is_recent, stats)
    _flush(recent, is_recent, stats)
    swap_float_mode(mode)
    return excess, latent


def _sampled(
    expect: Any,
    packed: Packed,
    rows: Rows,
    opens: Any,
    counts: Floats,
    theta: float,
    first: int,
    stride: int,
    scratch: Scratch,
    stats: Floats,
    draw: Any,
    rng: Generator,
) -> tuple[float, float]:
    mode, excess, latent = swap_float_mode(FLUSH_DENORMALS), 0.0, 0.0
    lane_ends = np.zeros(9)
    for start in range(first * BLOCK, len(rows), stride * BLOCK):
        cells, values = rows[start : start + BLOCK], counts[start : start + BLOCK]
        num_fibres = block_rates(packed, cells, opens[start:], scratch)
        expect(values, scratch.rates, theta, scratch.latent, scratch.excess)
        draw(values, scratch.rates, theta, scratch.latent, rng)
        totals = _block_totals(packed, cells, values, scratch)
        excess, latent = excess + totals[0], latent + totals[1]
        _scatter_block(packed, cells, num_fibres, scratch, lane_ends, stats, rng)
    swap_float_mode(mode)
    return excess, latent


@functools.cache
def allocation_loop(sampled: bool) -> Any:
    """The loop over one thread's cells. Declaring the rule as a function pointer lets one cached
    compilation serve every likelihood."""
    singles, doubles = types.float32[:, ::1], types.float64[:, ::1]
    arguments = (
        EXPECT,
        types.NamedTuple((singles, VECTOR, VECTOR, doubles), Packed),
        types.int32[:, ::1],
        types.boolean[::1],
        VECTOR,
        types.float64,
        types.int64,
        types.int64,
        types.NamedTuple((singles, types.uint64[::1], *[VECTOR] * 4), Scratch),
        doubles,
    )
    if sampled:
        return njit((*arguments, DRAW, GENERATOR), cache=True, nogil=True)(_sampled)
    return njit((*arguments, singles), cache=True, nogil=True)(_expected)

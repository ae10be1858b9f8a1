"""Fused Numba loops over cells: rate, latent count and allocation in one visit.

Cells come sorted into fibres, runs that differ in their last row only, so the product of the
other rows (the fibre's lead) is formed once. Products are float32 and their sums float64. A cell
whose products all underflow is redone from the logarithms.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit, types
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.latent import DRAW, EXPECT, GENERATOR, VECTOR
from bnbcp_ppl.kernels.simd import (
    FLUSH_DENORMALS,
    LANES,
    add_into,
    lane_sum,
    load,
    splat,
    store,
    swap_float_mode,
)
from bnbcp_ppl.kernels.special import compiled, exp, inlined

Rows = NDArray[np.int32]
Singles = NDArray[np.float32]

BLOCK = 256  # cells whose leads stay in cache between the rates and the allocation
SMALLEST_RATE = 1e-280
_SMALLEST_SUM = 1e-20  # of scaled products; below it, those lost to underflow could matter
_EVENTS_PER_BINOMIAL = 12.0  # a binomial variate costs about as much as placing this many events


class Packed(NamedTuple):
    """The weights, then every mode's factors, each row scaled so that its largest entry is 1."""

    scaled: Singles  # (1 + rows, padded rank)
    scales: Floats  # (1 + rows,)
    log_weights: Floats
    log_factors: Floats


class Scratch(NamedTuple):
    """One thread's working space for a block of cells."""

    leads: Singles  # (BLOCK + 2, padded rank); the last two rows hold one cell's products and sums
    sums: Floats  # of a cell's scaled products; 0 marks an underflow
    rates: Floats
    latent: Floats
    excess: Floats
    ends: Floats  # (LANES + 1,)


@compiled
def pack_rows(logs: Floats, scaled: Singles, scales: Floats) -> None:
    for row in range(len(logs)):
        largest = -1e300
        for r in range(logs.shape[1]):
            largest = max(largest, logs[row, r])
        for r in range(logs.shape[1]):
            scaled[row, r] = exp(logs[row, r] - largest)
        scales[row] = exp(largest)


@inlined
def _log_product(packed: Packed, rows: Rows, i: int, r: int) -> float:
    total = packed.log_weights[r]
    for k in range(rows.shape[1]):
        total += packed.log_factors[rows[i, k], r]
    return total


@compiled
def _shares_from_logs(packed: Packed, rows: Rows, i: int, leads: Singles) -> float:
    """Put cell `i`'s share of each component in `leads[BLOCK]`, and return its log rate."""
    rank, largest, total = len(packed.log_weights), -1e300, 0.0
    for r in range(rank):
        largest = max(largest, _log_product(packed, rows, i, r))
    for r in range(rank):
        total += math.exp(_log_product(packed, rows, i, r) - largest)
    log_rate = largest + math.log(max(total, 1.0))
    for r in range(leads.shape[1]):
        leads[BLOCK, r] = math.exp(_log_product(packed, rows, i, r) - log_rate) if r < rank else 0
    return log_rate


@compiled
def _block_rates(packed: Packed, rows: Rows, opens: Any, start: int, scratch: Scratch) -> int:
    """Fill the scratch with the leads and rates of a block of cells, and return its length."""
    scaled, scales, leads = packed.scaled, packed.scales, scratch.leads
    sums, rates = scratch.sums, scratch.rates
    size, last, width = min(BLOCK, len(rows) - start), rows.shape[1] - 1, scaled.shape[1]
    fibre, lead_scale = -1, 0.0
    for c in range(size):
        i = start + c
        if c == 0 or opens[i]:
            fibre += 1
            row = 1 + rows[i, 0]
            lead_scale = scales[0] * scales[row]
            for r in range(0, width, LANES):
                store(leads, fibre, r, load(scaled, 0, r) * load(scaled, row, r))
            for k in range(1, last):
                row = 1 + rows[i, k]
                lead_scale *= scales[row]
                for r in range(0, width, LANES):
                    store(leads, fibre, r, load(leads, fibre, r) * load(scaled, row, r))
        row, total = 1 + rows[i, last], splat(0.0)
        for r in range(0, width, LANES):
            total = total + load(leads, fibre, r) * load(scaled, row, r)
        sums[c] = lane_sum(total)
        rates[c] = sums[c] * lead_scale * scales[row]
    for c in range(size):
        if sums[c] < _SMALLEST_SUM or rates[c] < SMALLEST_RATE:
            sums[c] = 0.0
            log_rate = _shares_from_logs(packed, rows, start + c, leads)
            rates[c] = max(math.exp(log_rate), SMALLEST_RATE)
    return size


@compiled
def cell_rates(packed: Packed, rows: Rows, opens: Any, scratch: Scratch, out: Floats) -> None:
    mode = swap_float_mode(FLUSH_DENORMALS)
    for start in range(0, len(rows), BLOCK):
        for c in range(_block_rates(packed, rows, opens, start, scratch)):
            out[start + c] = scratch.rates[c]
    swap_float_mode(mode)


@compiled
def _spread_block(
    packed: Packed, rows: Rows, opens: Any, start: int, size: int, scratch: Scratch, stats: Floats
) -> None:
    """Add each cell's latent count to `stats`, in proportion to its products."""
    scaled, leads, sums, latent = packed.scaled, scratch.leads, scratch.sums, scratch.latent
    last, width, fibre, tally = rows.shape[1] - 1, scaled.shape[1], 0, BLOCK + 1
    for c in range(size):
        i = start + c
        if sums[c] > 0:
            row, ratio = rows[i, last], splat(latent[c] / sums[c])
            for r in range(0, width, LANES):
                part = ratio * load(leads, fibre, r) * load(scaled, 1 + row, r)
                add_into(stats, row, r, part)
                store(leads, tally, r, load(leads, tally, r) + part)
        if c + 1 == size or opens[i + 1]:
            fibre += 1
            for k in range(last):
                row = rows[i, k]
                for r in range(0, width, LANES):
                    add_into(stats, row, r, load(leads, tally, r))
            for r in range(0, width, LANES):
                store(leads, tally, r, splat(0.0))
    for c in range(size):
        if sums[c] == 0:
            _shares_from_logs(packed, rows, start + c, leads)
            for k in range(last + 1):
                for r in range(width):
                    stats[rows[start + c, k], r] += latent[c] * leads[BLOCK, r]


@compiled
def _scatter_block(
    packed: Packed,
    rows: Rows,
    opens: Any,
    start: int,
    size: int,
    scratch: Scratch,
    stats: Floats,
    rng: Generator,
) -> None:
    """Add a multinomial draw of each cell's latent count to `stats`.

    Binomials peel off the components that expect many events. The others' events are placed one
    by one: first in a lane, then along that lane's running sum.
    """
    scaled, leads, sums, ends = packed.scaled, scratch.leads, scratch.sums, scratch.ends
    num_modes, width, fibre, running = rows.shape[1], scaled.shape[1], -1, BLOCK + 1
    for c in range(size):
        i, events = start + c, int(scratch.latent[c])
        fibre += c == 0 or opens[i]
        if events == 0:
            continue
        if sums[c] > 0:
            row = 1 + rows[i, num_modes - 1]
            for r in range(0, width, LANES):
                store(leads, BLOCK, r, load(leads, fibre, r) * load(scaled, row, r))
        else:
            _shares_from_logs(packed, rows, i, leads)

        if events > 4 * _EVENTS_PER_BINOMIAL:
            left, num_left = 0.0, 0
            for r in range(width):
                left += leads[BLOCK, r]
                num_left += leads[BLOCK, r] > 0
            heavy = _EVENTS_PER_BINOMIAL * left / events
            for r in range(width):
                product = np.float64(leads[BLOCK, r])
                if product > heavy and events > 0:
                    num_left -= 1
                    is_last = num_left == 0 or product >= left
                    taken = events if is_last else rng.binomial(events, product / left)
                    for k in range(num_modes):
                        stats[rows[i, k], r] += taken
                    events, left, leads[BLOCK, r] = events - taken, left - product, 0

        total = splat(0.0)
        for r in range(0, width, LANES):
            total = total + load(leads, BLOCK, r)
            store(leads, running, r, total)
        for lane in range(LANES):
            ends[lane + 1] = ends[lane] + leads[running, width - LANES + lane]
        for _ in range(events):
            point, lane = rng.random() * ends[LANES], 0
            for other in range(1, LANES):
                lane += ends[other] <= point
            chosen = lane
            for r in range(0, width - LANES, LANES):
                chosen += LANES * (ends[lane] + leads[running, np.uint64(r + lane)] <= point)
            for k in range(num_modes):
                stats[np.uint32(rows[i, k]), np.uint64(chosen)] += 1


@compiled
def _block_totals(
    packed: Packed, rows: Rows, counts: Floats, start: int, size: int, scratch: Scratch
) -> tuple[float, float]:
    excess, latent = 0.0, 0.0
    for c in range(size):
        excess += scratch.excess[c]
        latent += scratch.latent[c]
        if scratch.rates[c] == SMALLEST_RATE and counts[start + c] > 0:
            # So near 0, every likelihood is a power of the rate.
            log_rate = _shares_from_logs(packed, rows, start + c, scratch.leads)
            excess += scratch.latent[c] * (log_rate - math.log(SMALLEST_RATE))
    return excess, latent


def _expected(
    expect: Any,
    packed: Packed,
    rows: Rows,
    opens: Any,
    counts: Floats,
    theta: float,
    thread: int,
    num_threads: int,
    scratch: Scratch,
    stats: Floats,
) -> tuple[float, float]:
    mode, excess, latent = swap_float_mode(FLUSH_DENORMALS), 0.0, 0.0
    for start in range(thread * BLOCK, len(rows), num_threads * BLOCK):
        size = _block_rates(packed, rows, opens, start, scratch)
        expect(counts[start : start + size], scratch.rates, theta, scratch.latent, scratch.excess)
        _spread_block(packed, rows, opens, start, size, scratch, stats)
        totals = _block_totals(packed, rows, counts, start, size, scratch)
        excess, latent = excess + totals[0], latent + totals[1]
    swap_float_mode(mode)
    return excess, latent


def _sampled(
    expect: Any,
    packed: Packed,
    rows: Rows,
    opens: Any,
    counts: Floats,
    theta: float,
    thread: int,
    num_threads: int,
    scratch: Scratch,
    stats: Floats,
    draw: Any,
    rng: Generator,
) -> tuple[float, float]:
    mode, excess, latent = swap_float_mode(FLUSH_DENORMALS), 0.0, 0.0
    for start in range(thread * BLOCK, len(rows), num_threads * BLOCK):
        size = _block_rates(packed, rows, opens, start, scratch)
        expect(counts[start : start + size], scratch.rates, theta, scratch.latent, scratch.excess)
        draw(counts[start : start + size], scratch.rates, theta, scratch.latent, rng)
        _scatter_block(packed, rows, opens, start, size, scratch, stats, rng)
        totals = _block_totals(packed, rows, counts, start, size, scratch)
        excess, latent = excess + totals[0], latent + totals[1]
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
        types.NamedTuple((singles, *[VECTOR] * 5), Scratch),
        doubles,
    )
    if sampled:
        return njit((*arguments, DRAW, GENERATOR), cache=True, nogil=True)(_sampled)
    return njit(arguments, cache=True, nogil=True)(_expected)

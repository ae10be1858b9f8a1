"""Fused Numba loops over cells: rate, latent count and allocation in one visit to each block."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit, types
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells import rates
from bnbcp_ppl.kernels.cells.expected import Sums, flush, share_counts, spread, spread_block
from bnbcp_ppl.kernels.cells.latent import DRAW, EXPECT, GENERATOR, VECTOR
from bnbcp_ppl.kernels.cells.multinomial import new_urn, scatter_block
from bnbcp_ppl.kernels.cells.rates import (
    BLOCK,
    SMALLEST_RATE,
    Flags,
    Packed,
    Rows,
    Scratch,
)
from bnbcp_ppl.kernels.support.cache import cached
from bnbcp_ppl.kernels.support.simd import FLUSH_DENORMALS, cover, prefetch, swap_float_mode
from bnbcp_ppl.kernels.support.special import UNCOUNTED, inlined

# One cell in so many has its rows flushed, so a row sums about as many terms in single precision.
# It is a prime, since the cells of a dense tensor come round in periods.
_FLUSH_EVERY = 1021
_AHEAD = 12  # cells, whose rows are asked for before they are needed
_NARROW = 32  # lanes; so few give the processor too little to do while a cell's division runs


class Visit(NamedTuple):
    """Some cells, and the likelihood's own parameters."""

    rows: Rows
    opens: Flags
    counts: Floats
    multipliers: Floats
    theta: float
    kappa: float
    num_before: int  # cells that this thread has visited


@njit(forceinline=True, fastmath={"reassoc"}, **UNCOUNTED)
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
            log_rate = rates.shares_from_logs(packed, cells, c, scratch.shares)
            excess += scratch.latent[c] * (log_rate - math.log(SMALLEST_RATE))
    return excess, latent


@inlined
def _multiply(rates: Floats, multipliers: Floats) -> None:
    for c in range(len(multipliers)):
        rates[c] *= multipliers[c]


def _expected(
    expect: Any, packed: Packed, visit: Visit, sums: Sums
) -> tuple[float, float, float, float]:
    scratch, mode = rates.new_scratch(packed.scaled), swap_float_mode(FLUSH_DENORMALS)
    totals = _expected_blocks(expect, packed, visit, sums, scratch)
    swap_float_mode(mode)
    return totals


@inlined
def _expected_blocks(
    expect: Any, packed: Packed, visit: Visit, sums: Sums, scratch: Scratch
) -> tuple[float, float, float, float]:
    """Adds to the sums, and returns the excess, the latent count and the rule's two derivatives.
    It makes no array, since counting references would cost a tenth of the time."""
    rows, opens, counts, multipliers, theta, kappa, num_before = visit
    excess, latent, of_theta, of_kappa = 0.0, 0.0, 0.0, 0.0
    for start in range(0, len(rows), BLOCK):
        cells, values = rows[start : start + BLOCK], counts[start : start + BLOCK]
        for c in range(BLOCK, 2 * BLOCK, 8):  # the processor does not read such bursts ahead
            prefetch(values, 0, c, 8)
            prefetch(cells, c, 0, 32)
        rates.sum_products(packed, cells, opens[start:], scratch, sums.recent)
        ahead = rows[min(start + _AHEAD, len(rows) - len(cells)) :]
        cover(packed.tiles[2], (packed, cells, ahead, values, scratch, sums.recent))
        rates.finish_rates(packed, cells, scratch)
        _multiply(scratch.rates, multipliers[start : start + BLOCK])
        gradient = expect(values, scratch.rates, theta, kappa, scratch.latent, scratch.excess)
        of_theta, of_kappa = of_theta + gradient[0], of_kappa + gradient[1]
        totals = _block_totals(packed, cells, values, scratch)
        excess, latent = excess + totals[0], latent + totals[1]
        next_cells = rows[min(start + BLOCK, len(rows) - len(cells)) :]
        spread_block(packed, cells, next_cells, scratch, sums.recent)
        for c in range((-1 - num_before - start) % _FLUSH_EVERY, len(cells), _FLUSH_EVERY):
            flush(sums, cells[c])
    return excess, latent, of_theta, of_kappa


def _sampled(
    expect: Any, packed: Packed, visit: Visit, stats: Floats, draw: Any, rng: Generator
) -> tuple[float, float, float, float]:
    rows, opens, counts, multipliers, theta, kappa, _ = visit
    mode, excess, latent = swap_float_mode(FLUSH_DENORMALS), 0.0, 0.0
    scratch, urn = rates.new_scratch(packed.scaled), new_urn(stats.shape[1])
    for start in range(0, len(rows), BLOCK):
        cells, values = rows[start : start + BLOCK], counts[start : start + BLOCK]
        rates.block_rates(packed, cells, opens[start:], scratch)
        _multiply(scratch.rates, multipliers[start : start + BLOCK])
        expect(values, scratch.rates, theta, kappa, scratch.latent, scratch.excess)
        draw(values, scratch.rates, theta, scratch.latent, rng)
        totals = _block_totals(packed, cells, values, scratch)
        excess, latent = excess + totals[0], latent + totals[1]
        scatter_block(packed, cells, scratch, urn, stats, rng)
    swap_float_mode(mode)
    return excess, latent, 0.0, 0.0


class _Pointer(types.WrapperAddressProtocol):
    """One of a rule's loops as an argument. Numba would look its address up at every call."""

    def __init__(self, function: Any, kind: Any) -> None:
        self._numba_type_ = kind
        self._compiled: Any = types.CompileResultWAP(function.get_compile_result(kind.signature))

    def __wrapper_address__(self) -> int:
        return self._compiled.address

    def signature(self) -> Any:
        return self._numba_type_.signature


@functools.cache
def pointer(function: Any, kind: Any) -> Any:
    try:
        return _Pointer(function, kind)
    except AttributeError:  # a Numba without those private parts takes the function itself
        function.compile(kind.signature)
        return function


@functools.cache
def tiles(width: int, dtype: np.dtype, keeps_counts: bool = False) -> np.ndarray:
    """Returns what `Packed` holds of them. If the counts are shared out as they are, the first tile
    comes last, completes a cell's rate and allocates it in one visit."""
    products, rows, packed, scratch = rates.kinds(dtype)
    num_once = int(keeps_counts and width > _NARROW)
    once, twice = slice(num_once), slice(num_once, None)
    return np.array(
        [
            rates.add_products(width, packed, rows, scratch, products, only=twice),
            spread(width, products, rows, rows, scratch, products, only=twice),
            share_counts(width, packed, rows, rows, VECTOR, scratch, products, only=once),
        ]
    )


@functools.cache
def allocation_loop(sampled: bool, dtype: np.dtype) -> Any:
    """The loop over one thread's cells. Declaring the rule as a function pointer lets one cached
    compilation serve every likelihood."""
    (products, rows, packed, _), doubles = rates.kinds(dtype), types.float64[:, ::1]
    cells = (rows, types.boolean[::1], VECTOR, VECTOR)
    visit = types.NamedTuple((*cells, types.float64, types.float64, types.int64), Visit)
    sums = types.NamedTuple((products, doubles, types.int64[::1]), Sums)
    own = (doubles, DRAW, GENERATOR) if sampled else (sums,)
    loop = cached(nogil=True)(_sampled if sampled else _expected)
    loop.compile((EXPECT, packed, visit, *own))
    loop.disable_compile()
    return loop

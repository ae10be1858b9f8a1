"""Fused Numba loops over cells: rate, latent count and allocation in one visit to each block."""

import functools
import math
from typing import Any

import numpy as np
from numba import from_dtype, njit, types
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells import rates
from bnbcp_ppl.kernels.cells.expected import flush, spread_block
from bnbcp_ppl.kernels.cells.latent import DRAW, EXPECT, GENERATOR, VECTOR
from bnbcp_ppl.kernels.cells.multinomial import new_urn, scatter_block
from bnbcp_ppl.kernels.cells.rates import (
    BLOCK,
    SMALLEST_RATE,
    Flags,
    Packed,
    Products,
    Rows,
    Scratch,
)
from bnbcp_ppl.kernels.support.simd import FLUSH_DENORMALS, swap_float_mode, wait_for_turn
from bnbcp_ppl.kernels.support.special import CACHE, UNCOUNTED, inlined


@njit(cache=CACHE, nogil=True, fastmath={"reassoc"}, **UNCOUNTED)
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
    expect: Any,
    packed: Packed,
    rows: Rows,
    opens: Flags,
    counts: Floats,
    multipliers: Floats,
    theta: float,
    kappa: float,
    first: int,
    stride: int,
    stats: Floats,
    recent: Products,
    turn: Products,
) -> tuple[float, float, float, float]:
    turn[0, 0] = 0
    mode, excess, latent, of_theta, of_kappa = swap_float_mode(FLUSH_DENORMALS), 0.0, 0.0, 0.0, 0.0
    scratch, num_terms = rates.new_scratch(packed.scaled), np.zeros(len(recent), np.uint16)
    for start in range(first * BLOCK, len(rows), stride * BLOCK):
        cells, values = rows[start : start + BLOCK], counts[start : start + BLOCK]
        num_fibres = rates.block_rates(packed, cells, opens[start:], scratch)
        _multiply(scratch.rates, multipliers[start : start + BLOCK])
        slopes = expect(values, scratch.rates, theta, kappa, scratch.latent, scratch.excess)
        of_theta, of_kappa = of_theta + slopes[0], of_kappa + slopes[1]
        totals = _block_totals(packed, cells, values, scratch)
        excess, latent = excess + totals[0], latent + totals[1]
        spread_block(packed, cells, num_fibres, scratch, recent, num_terms, stats)
    flush(packed.scaled, recent, num_terms, stats)
    swap_float_mode(mode)
    wait_for_turn(turn)
    return excess, latent, of_theta, of_kappa


def _sampled(
    expect: Any,
    packed: Packed,
    rows: Rows,
    opens: Flags,
    counts: Floats,
    multipliers: Floats,
    theta: float,
    kappa: float,
    first: int,
    stride: int,
    stats: Floats,
    draw: Any,
    rng: Generator,
) -> tuple[float, float, float, float]:
    mode, excess, latent = swap_float_mode(FLUSH_DENORMALS), 0.0, 0.0
    scratch, urn = rates.new_scratch(packed.scaled), new_urn(stats.shape[1])
    for start in range(first * BLOCK, len(rows), stride * BLOCK):
        cells, values = rows[start : start + BLOCK], counts[start : start + BLOCK]
        num_fibres = rates.block_rates(packed, cells, opens[start:], scratch)
        _multiply(scratch.rates, multipliers[start : start + BLOCK])
        expect(values, scratch.rates, theta, kappa, scratch.latent, scratch.excess)
        draw(values, scratch.rates, theta, scratch.latent, rng)
        totals = _block_totals(packed, cells, values, scratch)
        excess, latent = excess + totals[0], latent + totals[1]
        scatter_block(packed, cells, num_fibres, scratch, urn, stats, rng)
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
def allocation_loop(sampled: bool, dtype: np.dtype) -> Any:
    """The loop over one thread's cells. Declaring the rule as a function pointer lets one cached
    compilation serve every likelihood."""
    products, doubles = from_dtype(dtype)[:, ::1], types.float64[:, ::1]
    arguments = (
        EXPECT,
        types.NamedTuple((products, VECTOR, VECTOR, doubles), Packed),
        types.int32[:, ::1],
        types.boolean[::1],
        VECTOR,
        VECTOR,
        types.float64,
        types.float64,
        types.int64,
        types.int64,
        doubles,
    )
    if sampled:
        return njit((*arguments, DRAW, GENERATOR), cache=CACHE, nogil=True)(_sampled)
    return njit((*arguments, products, types.float32[:, ::1]), cache=CACHE, nogil=True)(_expected)

"""The rates of a block of cells.

Cells come sorted into fibres, runs that differ in their last row only, so the product of the other
rows (the fibre's lead) is formed once. Components are taken a tile at a time, as wide as the
registers allow. Products are float32 unless the counts are large; a cell whose products all
underflow is redone from logs.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.support import simd
from bnbcp_ppl.kernels.support.simd import lane_sum, load, prefetch, store, tiled
from bnbcp_ppl.kernels.support.special import compiled, exp, inlined, rows_at_once, uncounted

Rows = NDArray[np.int32]
Singles = NDArray[np.float32]
Products = NDArray[np.floating]
Flags = NDArray[np.bool_]

BLOCK = 256  # cells whose leads stay in cache between the rates and the allocation
ONE = np.uint64(1)  # an unsigned index is not checked for wrapping round
_CACHED_ENTRIES = 2**19  # a matrix no larger is likely to be in the cache
SMALLEST_RATE = 1e-280
SMALLEST_SUM = 2.0**-66  # of scaled products; below it, those lost to underflow could matter
# Float32 blurs the ELBO by about 3e-8 nats an event, and a fit settles at about 3e-5 a nonzero.
_LARGE_MEAN_COUNT = 200


def precision_for(mean_count: float) -> np.dtype:
    return np.dtype(np.float64 if mean_count > _LARGE_MEAN_COUNT else np.float32)


class Packed(NamedTuple):
    """The weights, then every mode's factors, each row scaled so that its largest entry is 1."""

    scaled: Products  # (1 + rows, padded rank)
    scales: Floats  # (1 + rows,)
    log_weights: Floats
    log_factors: Floats
    tiles: NDArray[np.intp]  # by row, the addresses of `add_products`, `spread` and `share_counts`


class Scratch(NamedTuple):
    """One thread's working space for a block of cells."""

    leads: Products  # one row a fibre
    shares: Singles  # one row: the products of a single cell
    # Whether a cell starts a fibre. LLVM would unroll a counted loop over a fibre's few cells, and
    # add branches that the processor cannot predict; so loops end on this flag.
    opens: Flags
    terms: Products  # one number a cell, for the loop at hand
    sums: Floats  # of a cell's scaled products; 0 marks an underflow
    rates: Floats
    latent: Floats
    excess: Floats


@functools.cache
def kinds(dtype: np.dtype) -> tuple[Any, Any, Any, Any]:
    """Numba's types of `Products`, `Rows`, `Packed` and `Scratch` at a precision."""
    products, vector = from_dtype(dtype)[:, ::1], types.float64[::1]
    packed = (products, vector, vector, types.float64[:, ::1], types.intp[:, ::1])
    scratch = (products, types.float32[:, ::1], types.boolean[::1], from_dtype(dtype)[::1])
    named = types.NamedTuple(packed, Packed), types.NamedTuple((*scratch, *[vector] * 4), Scratch)
    return products, types.int32[:, ::1], *named


@compiled
def new_scratch(scaled: Products) -> Scratch:
    leads = simd.aligned_zeros(BLOCK, scaled.shape[1], scaled.dtype)
    shares = np.zeros((1, scaled.shape[1]), np.float32)
    opens, terms = np.zeros(BLOCK + 1, np.bool_), np.zeros(BLOCK, scaled.dtype)
    by_cell = np.zeros((4, BLOCK))
    return Scratch(leads, shares, opens, terms, by_cell[0], by_cell[1], by_cell[2], by_cell[3])


@compiled
def pack_rows(logs: Floats, scaled: Products, scales: Floats) -> None:
    rank, step = np.uint64(logs.shape[1]), rows_at_once(scaled.shape[1])
    shifted = np.full((step, scaled.shape[1]), -1e300)
    for first in range(0, len(logs), step):
        own, largest = logs[first : first + step], scales[first : first + step]
        for row in range(np.uint64(len(own))):
            top = _largest(own[row])
            for r in range(rank):
                shifted[row, r] = own[row, r] - top
            largest[row] = top
        _exps(shifted.ravel(), scaled[first : first + len(own)].ravel())
    _exps(scales.copy(), scales)


@inlined
def _largest(values: Floats) -> float:
    """By their bits, since LLVM vectorises the maximum of integers, but not of floats."""
    top = _in_order(np.float64(-1e300).view(np.int64))
    for i in range(np.uint64(len(values))):
        top = max(top, _in_order(np.float64(values[i]).view(np.int64)))
    return np.int64(_in_order(top)).view(np.float64)


@inlined
def _in_order(bits: int) -> int:
    return bits ^ ((bits >> 63) & (2**63 - 1))


@inlined
def _exps(values: Floats, out: Products) -> None:
    for i in range(len(out)):
        out[i] = exp(values[i])


@inlined
def _log_product(packed: Packed, rows: Rows, i: int, r: int) -> float:
    total = packed.log_weights[r]
    for k in range(rows.shape[1]):
        total += packed.log_factors[rows[i, k], r]
    return total


@uncounted
def shares_from_logs(packed: Packed, rows: Rows, i: int, shares: Singles) -> float:
    """Put cell `i`'s share of each component in `shares[0]`, and return its log rate."""
    rank, largest, total = len(packed.log_weights), -1e300, 0.0
    for r in range(rank):
        largest = max(largest, _log_product(packed, rows, i, r))
    for r in range(rank):
        total += math.exp(_log_product(packed, rows, i, r) - largest)
    log_rate = largest + math.log(max(total, 1.0))
    for r in range(shares.shape[1]):
        shares[0, r] = math.exp(_log_product(packed, rows, i, r) - log_rate) if r < rank else 0
    return log_rate


@inlined
def is_large(matrix: Products) -> bool:
    return matrix.size > _CACHED_ENTRIES


@tiled
def add_products(lanes: int) -> Any:
    def tile(r: int, packed: Packed, cells: Rows, scratch: Scratch, coming: Products) -> None:
        scaled, scales, looks_ahead = packed.scaled, packed.scales, is_large(coming)
        last, fibre, c = np.uint64(cells.shape[1] - 1), np.uint64(0), np.uint64(0)
        while c < np.uint64(len(cells)):
            lead, scale = load(scaled, 0, r, lanes), scales[0]
            for k in range(last):
                row = np.uint32(1 + cells[c, k])
                lead, scale = lead * load(scaled, row, r, lanes), scale * scales[row]
                if looks_ahead:
                    prefetch(coming, row - 1, r, lanes)
            store(scratch.leads, fibre, r, lead)
            fibre += ONE
            while True:
                row = np.uint32(1 + cells[c, last])
                scratch.terms[c] = lane_sum(lead * load(scaled, row, r, lanes))
                if looks_ahead:
                    prefetch(coming, row - 1, r, lanes)
                scratch.rates[c], c = scale * scales[row], c + ONE
                if scratch.opens[c]:
                    break
        for i in range(np.uint64(len(cells))):
            scratch.sums[i] += scratch.terms[i]

    return tile


@inlined
def block_rates(packed: Packed, cells: Rows, opens: Flags, scratch: Scratch) -> None:
    """Fill the scratch with the leads and rates of a block."""
    sum_products(packed, cells, opens, scratch, packed.scaled[:0])
    finish_rates(packed, cells, scratch)


@inlined
def sum_products(
    packed: Packed, cells: Rows, opens: Flags, scratch: Scratch, coming: Products
) -> None:
    """Meanwhile the block's rows of the matrix `coming` are brought into the cache."""
    for c in range(np.uint64(len(cells))):
        scratch.sums[c], scratch.opens[c] = 0.0, opens[c]
    scratch.opens[len(cells)] = True
    simd.cover(packed.tiles[0], (packed, cells, scratch, coming))


@inlined
def finish_rates(packed: Packed, cells: Rows, scratch: Scratch) -> None:
    """From the sums of the scaled products, and their scales."""
    sums, rates, size, num_lost = scratch.sums, scratch.rates, np.uint64(len(cells)), 0
    for c in range(size):
        total = 0.0 if sums[c] < SMALLEST_SUM else sums[c]
        rate = rates[c] * total
        sums[c], rates[c], num_lost = total, rate, num_lost + (not rate >= SMALLEST_RATE)
    for i in range(len(cells) if num_lost else 0):
        if not rates[i] >= SMALLEST_RATE:
            log_rate = shares_from_logs(packed, cells, i, scratch.shares)
            rates[i] = max(math.exp(log_rate), SMALLEST_RATE)


@compiled
def fill_rates(packed: Packed, rows: Rows, opens: Flags, out: Floats) -> None:
    scratch, mode = new_scratch(packed.scaled), simd.swap_float_mode(simd.FLUSH_DENORMALS)
    for start in range(0, len(rows), BLOCK):
        cells = rows[start : start + BLOCK]
        block_rates(packed, cells, opens[start:], scratch)
        for c in range(len(cells)):
            out[start + c] = scratch.rates[c]
    simd.swap_float_mode(mode)

"""The rates of a block of cells.

Cells come sorted into fibres, runs that differ in their last row only, so the product of the other
rows (the fibre's lead) is formed once. Components are taken a tile at a time, as wide as the
registers allow. Products are float32 unless the counts are large; a cell whose products all
underflow is redone from logs.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.support import simd
from bnbcp_ppl.kernels.support.simd import lane_sum, load, store, tiled
from bnbcp_ppl.kernels.support.special import compiled, exp, inlined, rows_at_once, uncounted

Rows = NDArray[np.int32]
Singles = NDArray[np.float32]
Products = NDArray[np.floating]
Flags = NDArray[np.bool_]

BLOCK = 256  # cells whose leads stay in cache between the rates and the allocation
ONE = np.uint64(1)  # an unsigned index is not checked for wrapping round
SMALLEST_RATE = 1e-280
_SMALLEST_SUM = 1e-20  # of scaled products; below it, those lost to underflow could matter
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


class Scratch(NamedTuple):
    """One thread's working space for a block of cells."""

    leads: Products  # one row a fibre
    shares: Singles  # one row: the products of a single cell
    # Whether a cell starts a fibre. LLVM would unroll a counted loop over a fibre's few cells, and
    # add branches that the processor cannot predict; so loops end on this flag.
    opens: Flags
    firsts: NDArray[np.uint64]  # each fibre's first cell, then the number of cells
    sums: Floats  # of a cell's scaled products; 0 marks an underflow
    rates: Floats
    latent: Floats
    excess: Floats


@compiled
def new_scratch(scaled: Products) -> Scratch:
    opens, firsts = np.zeros(BLOCK + 1, np.bool_), np.zeros(BLOCK + 1, np.uint64)
    leads, by_cell = simd.aligned_zeros(BLOCK, scaled.shape[1], scaled.dtype), np.zeros((4, BLOCK))
    shares = np.zeros((1, scaled.shape[1]), np.float32)
    return Scratch(leads, shares, opens, firsts, by_cell[0], by_cell[1], by_cell[2], by_cell[3])


@compiled
def pack_rows(logs: Floats, scaled: Products, scales: Floats) -> None:
    rank, step = np.uint64(logs.shape[1]), rows_at_once(scaled.shape[1])
    shifted = np.full((step, scaled.shape[1]), -1e300)
    for first in range(0, len(logs), step):
        own, largest = logs[first : first + step], scales[first : first + step]
        for row in range(np.uint64(len(own))):
            top = -1e300
            for r in range(rank):
                top = max(top, own[row, r])
            for r in range(rank):
                shifted[row, r] = own[row, r] - top
            largest[row] = top
        _exps(shifted.ravel(), scaled[first : first + len(own)].ravel())
    _exps(scales.copy(), scales)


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


@tiled
def _add_products(lanes: int) -> Any:
    def tile(r: int, packed: Packed, cells: Rows, scratch: Scratch) -> None:
        scaled, scales, sums = packed.scaled, packed.scales, scratch.sums
        last, fibre, c = np.uint64(cells.shape[1] - 1), np.uint64(0), np.uint64(0)
        while c < len(cells):
            lead, scale = load(scaled, 0, r, lanes), scales[0]
            for k in range(last):
                row = np.uint32(1 + cells[c, k])
                lead, scale = lead * load(scaled, row, r, lanes), scale * scales[row]
            store(scratch.leads, fibre, r, lead)
            scratch.firsts[fibre], fibre = c, fibre + ONE
            while True:
                row = np.uint32(1 + cells[c, last])
                sums[c] += lane_sum(lead * load(scaled, row, r, lanes))
                scratch.rates[c], c = scale * scales[row], c + ONE
                if scratch.opens[c]:
                    break

    return tile


@uncounted
def block_rates(packed: Packed, cells: Rows, opens: Flags, scratch: Scratch) -> int:
    """Fill the scratch with the leads and rates of a block. Returns its number of fibres."""
    sums, rates, size, num_fibres = scratch.sums, scratch.rates, len(cells), 1
    for c in range(size):
        sums[c], scratch.opens[c] = 0.0, opens[c]
        num_fibres += opens[c]
    num_fibres -= opens[0]
    scratch.opens[size], scratch.firsts[num_fibres] = True, size
    simd.prefetch_rows(packed.scaled, cells[:, -1], 1)
    _add_products(packed.scaled.shape[1], packed, cells, scratch)

    num_lost = 0
    for c in range(size):
        rates[c] *= sums[c]
        is_lost = (sums[c] < _SMALLEST_SUM) | (rates[c] < SMALLEST_RATE)
        sums[c], num_lost = 0.0 if is_lost else sums[c], num_lost + is_lost
    for c in range(size if num_lost else 0):
        if sums[c] == 0:
            rates[c] = max(
                math.exp(shares_from_logs(packed, cells, c, scratch.shares)), SMALLEST_RATE
            )
    return num_fibres


@compiled
def fill_rates(packed: Packed, rows: Rows, opens: Flags, out: Floats) -> None:
    scratch, mode = new_scratch(packed.scaled), simd.swap_float_mode(simd.FLUSH_DENORMALS)
    for start in range(0, len(rows), BLOCK):
        cells = rows[start : start + BLOCK]
        block_rates(packed, cells, opens[start:], scratch)
        for c in range(len(cells)):
            out[start + c] = scratch.rates[c]
    simd.swap_float_mode(mode)

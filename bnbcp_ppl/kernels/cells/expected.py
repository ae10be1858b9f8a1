"""Expected allocation of a block of cells: each component gets its share of each latent count."""

import math
from typing import Any, NamedTuple

import numpy as np

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells.rates import (
    ONE,
    SMALLEST_SUM,
    Packed,
    Products,
    Rows,
    Scratch,
    is_large,
    shares_from_logs,
)
from bnbcp_ppl.kernels.support.simd import (
    add_into,
    aligned,
    cover,
    lane_sum,
    load,
    prefetch,
    splat_like,
    store,
    tiled,
)
from bnbcp_ppl.kernels.support.special import compiled, inlined, uncounted


class Sums(NamedTuple):
    """One thread's statistics. With a first axis more, those of all threads."""

    recent: Products  # (rows, padded rank)
    earlier: Floats  # likewise, but filled from the top, so that most is never touched
    places: Ints  # (rows + 1,): each row's place in `earlier`, or -1; then the number in use


@tiled
def spread(lanes: int) -> Any:
    def tile(
        r: int, scaled: Products, cells: Rows, next_cells: Rows, scratch: Scratch, recent: Products
    ) -> None:
        ratios, looks_ahead = scratch.terms, is_large(scaled)
        last, fibre, c = np.uint64(cells.shape[1] - 1), np.uint64(0), np.uint64(0)
        while c < np.uint64(len(cells)):
            first, lead = c, load(scratch.leads, fibre, r, lanes)
            tally, fibre = splat_like(scaled, 0.0, lanes), fibre + ONE
            while True:
                row = np.uint32(cells[c, last])
                own = splat_like(scaled, ratios[c], lanes) * load(scaled, row, r, lanes)
                add_into(recent, row, r, own * lead)
                if looks_ahead:
                    prefetch(scaled, np.uint32(next_cells[c, last]), r, lanes)
                tally, c = tally + own, c + ONE
                if scratch.opens[c]:
                    break
            tally = tally * lead
            for k in range(last):
                add_into(recent, np.uint32(cells[first, k]), r, tally)
                if looks_ahead:
                    prefetch(scaled, np.uint32(next_cells[first, k]), r, lanes)

    return tile


@tiled
def share_counts(lanes: int) -> Any:
    def tile(
        r: int,
        packed: Packed,
        cells: Rows,
        ahead: Rows,
        counts: Floats,
        scratch: Scratch,
        recent: Products,
    ) -> None:
        """`add_products` and `spread` in one visit, after any other tiles have summed their
        products. Meanwhile the rows of the cells `ahead` are brought into the cache."""
        scaled, scales, looks_ahead = packed.scaled[1:], packed.scales[1:], is_large(recent)
        last, c, narrow = np.uint64(cells.shape[1] - 1), np.uint64(0), scaled.dtype.type
        while c < np.uint64(len(cells)):
            first, lead, scale = c, load(packed.scaled, 0, r, lanes), packed.scales[0]
            for k in range(last):
                row = np.uint32(cells[c, k])
                lead, scale = lead * load(scaled, row, r, lanes), scale * scales[row]
                if looks_ahead:
                    prefetch(scaled, np.uint32(ahead[c, k]), r, lanes)
                    prefetch(recent, np.uint32(ahead[c, k]), r, lanes)
            tally = splat_like(scaled, 0.0, lanes)
            while True:
                row = np.uint32(cells[c, last])
                products = lead * load(scaled, row, r, lanes)
                total = narrow(scratch.sums[c]) + lane_sum(products)
                ratio = narrow(counts[c]) / (
                    narrow(math.inf) if total < narrow(SMALLEST_SUM) else total
                )
                shares = splat_like(scaled, ratio, lanes) * products
                add_into(recent, row, r, shares)
                if looks_ahead:
                    prefetch(scaled, np.uint32(ahead[c, last]), r, lanes)
                    prefetch(recent, np.uint32(ahead[c, last]), r, lanes)
                scratch.sums[c], scratch.rates[c] = total, scale * scales[row]
                tally, c = tally + shares, c + ONE
                if scratch.opens[c]:
                    break
            for k in range(last):
                add_into(recent, np.uint32(cells[first, k]), r, tally)

    return tile


@inlined
def spread_block(
    packed: Packed, cells: Rows, next_cells: Rows, scratch: Scratch, recent: Products
) -> None:
    """Share out each cell's latent count in proportion to its products. The last mode's row is
    written once a cell, and the others once a fibre. Meanwhile the next cells' factors are brought
    into the cache."""
    sums, latent, num_lost = scratch.sums, scratch.latent, 0
    for c in range(np.uint64(len(cells))):
        scratch.terms[c] = latent[c] / sums[c] if sums[c] > 0 else 0.0
        num_lost += sums[c] == 0
    cover(packed.tiles[1], (packed.scaled[1:], cells, next_cells, scratch, recent))
    for c in range(len(cells) if num_lost else 0):
        if sums[c] == 0:
            shares_from_logs(packed, cells, c, scratch.shares)
            for row in cells[c]:
                for r in range(recent.shape[1]):
                    recent[row, r] += latent[c] * scratch.shares[0, r]


@uncounted
def flush(sums: Sums, cell: Rows) -> None:
    """Move a cell's rows to double precision, so that long sums do not drop their small terms."""
    for row in cell:
        if sums.places[row] < 0:
            sums.places[row] = sums.places[-1]
            sums.places[-1] += 1
            _clear(sums.earlier, sums.places[row])
        _add_row(sums.earlier, sums.places[row], sums.recent, row)
        _clear(sums.recent, row)


@compiled
def add_up(sums: Sums, first: int, out: Floats) -> None:
    """All threads' statistics of the rows from `first` on."""
    total = aligned(1, sums.recent.shape[2], np.dtype(np.float64))
    for row in range(len(out)):
        _clear(total, 0)
        _add_threads(sums, first + row, total)
        for r in range(np.uint64(out.shape[1])):
            out[row, r] = total[0, r]


@inlined
def _add_threads(sums: Sums, row: int, total: Floats) -> None:
    for thread in range(len(sums.recent)):
        _add_row(total, 0, sums.recent[thread], row)
        if sums.places[thread, row] >= 0:
            _add_row(total, 0, sums.earlier[thread], sums.places[thread, row])


@inlined
def _add_row(sums: Floats, to: int, matrix: Products, row: int) -> None:
    for r in range(0, matrix.shape[1], 16):
        add_into(sums, to, r, load(matrix, row, r, 16))


@inlined
def _clear(matrix: Products, row: int) -> None:
    for r in range(0, matrix.shape[1], 16):
        store(matrix, row, r, splat_like(matrix, 0.0, 16))

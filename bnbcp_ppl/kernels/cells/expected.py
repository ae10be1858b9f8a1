"""Expected allocation of a block of cells: each component gets its share of each latent count."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells.rates import ONE, Packed, Products, Rows, Scratch, shares_from_logs
from bnbcp_ppl.kernels.support.simd import add_into, load, prefetch_rows, splat_like, store, tiled
from bnbcp_ppl.kernels.support.special import inlined, uncounted

_TERMS_IN_FLOAT32 = 1024  # between a row's flushes, so that long sums do not drop their small terms


@tiled
def _spread(lanes: int) -> Any:
    def tile(
        r: int,
        packed: Packed,
        cells: Rows,
        fibres: int,
        scratch: Scratch,
        recent: Products,
        stats: Floats,
    ) -> None:
        scaled, leads, firsts, ratios = packed.scaled, scratch.leads, scratch.firsts, scratch.excess
        last = np.uint64(cells.shape[1] - 1)
        for fibre in range(np.uint64(fibres)):
            c, tally = firsts[fibre], splat_like(scaled, 0.0, lanes)
            while True:
                row, ratio = np.uint32(cells[c, last]), splat_like(scaled, ratios[c], lanes)
                add_into(recent, row, r, ratio * load(leads, fibre, r, lanes))
                tally, c = tally + ratio * load(scaled, 1 + row, r, lanes), c + ONE
                if scratch.opens[c]:
                    break
            store(leads, fibre, r, load(leads, fibre, r, lanes) * tally)
        for k in range(last):
            row, tally = cells[0, k], splat_like(scaled, 0.0, lanes)
            for fibre in range(np.uint64(fibres)):
                if cells[firsts[fibre], k] != row:
                    add_into(stats, row, r, tally)
                    row, tally = cells[firsts[fibre], k], splat_like(scaled, 0.0, lanes)
                tally = tally + load(leads, fibre, r, lanes)
            add_into(stats, row, r, tally)

    return tile


@uncounted
def spread_block(
    packed: Packed,
    cells: Rows,
    num_fibres: int,
    scratch: Scratch,
    recent: Products,
    num_terms: NDArray[np.uint16],
    stats: Floats,
) -> None:
    """Share out each cell's latent count in proportion to its products: to `stats` once a run of
    fibres with the same row. The last mode is written once a cell, so it goes to the quicker
    `recent`, less the factor of its own row, which `flush` supplies."""
    sums, latent, width, num_lost = scratch.sums, scratch.latent, packed.scaled.shape[1], 0
    for c in range(len(cells)):
        scratch.excess[c] = latent[c] / sums[c] if sums[c] > 0 else 0.0  # done with, so reused
        num_lost += sums[c] == 0
    prefetch_rows(recent, cells[:, -1], 0)
    _spread(width, packed, cells, num_fibres, scratch, recent, stats)
    for c in range(len(cells)):
        row = np.uint32(cells[c, cells.shape[1] - 1])
        num_terms[row] += 1
        if num_terms[row] == _TERMS_IN_FLOAT32:
            _flush_row(packed.scaled, recent, row, stats)
            num_terms[row] = 1

    for c in range(len(cells) if num_lost else 0):
        if sums[c] == 0:
            shares_from_logs(packed, cells, c, scratch.shares)
            for k in range(cells.shape[1]):
                for r in range(width):
                    stats[cells[c, k], r] += latent[c] * scratch.shares[0, r]


@inlined
def _flush_row(scaled: Products, recent: Products, row: int, stats: Floats) -> None:
    for r in range(0, recent.shape[1], 8):
        add_into(stats, row, r, load(recent, row, r, 8) * load(scaled, 1 + row, r, 8))
        store(recent, row, r, splat_like(scaled, 0.0, 8))


@uncounted
def flush(scaled: Products, recent: Products, num_terms: NDArray[np.uint16], stats: Floats) -> None:
    for row in range(len(recent)):
        if num_terms[row]:
            _flush_row(scaled, recent, row, stats)

"""Allocation on the CPU: the fused loops, spread over threads."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import gammaln

from bnbcp_ppl.data.cells import Floats, Ints, cell_keys
from bnbcp_ppl.kernels import fibres, threads
from bnbcp_ppl.kernels.allocation import Allocation, CellLikelihood, Parameters
from bnbcp_ppl.kernels.fibres import BLOCK, Packed, Rows, Scratch
from bnbcp_ppl.kernels.latent import MISSING
from bnbcp_ppl.kernels.simd import LANES, aligned_zeros, padded_width
from bnbcp_ppl.kernels.special import compiled

_THREAD_COPIES_BYTES = 2**30  # each further thread sums into its own copy of the statistics


class Fibres(NamedTuple):
    rows: Rows  # (n, K), sorted, the mode that varies within a fibre last
    opens: NDArray[np.bool_]  # whether a cell starts a fibre
    counts: Floats


class ThreadedAllocator:
    """Nonzero and missing cells, given as rows of the stacked factors."""

    def __init__(self, rows: Ints, counts: Ints, missing: Ints, likelihood: CellLikelihood) -> None:
        self._log_factorials = float(gammaln(counts[counts > 1] + 1.0).sum())
        self._rule = likelihood.rule
        self._nonzeros = _sort_into_fibres(rows, counts)
        self._missing = _sort_into_fibres(missing, np.zeros(len(missing), np.int64))

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        packed, loop = _pack(parameters), fibres.allocation_loop(rng is not None)
        (num_rows, rank), width = parameters.log_factors.shape, packed.scaled.shape[1]
        num_cells = len(self._nonzeros.rows) + len(self._missing.rows)
        num_threads = min(
            threads.worth(num_cells * width), 1 + _THREAD_COPIES_BYTES // (8 * num_rows * width)
        )
        streams = [] if rng is None else independent_streams(rng, num_threads)

        def allocate_share(thread: int) -> Allocation:
            stats, scratch = aligned_zeros(num_rows, width, np.float64), _scratch(width)
            share = (parameters.theta, thread, num_threads, scratch, stats)
            nonzeros, missing = (
                loop(
                    rule.expect,
                    packed,
                    *cells,
                    *share,
                    *((rule.draw, streams[thread]) if streams else ()),
                )
                if len(cells.rows)
                else (0.0, 0.0)
                for rule, cells in ((self._rule, self._nonzeros), (MISSING, self._missing))
            )
            return Allocation(stats, nonzeros[0] + missing[0], nonzeros[1])

        shares = threads.run(allocate_share, num_threads)
        stats = np.zeros((num_rows, rank))

        def sum_shares(rows: slice) -> None:
            for share in shares:
                _add_columns(share.stats[rows], stats[rows])

        threads.over_rows(sum_shares, num_rows, stats.size)
        excess = sum(share.excess for share in shares) - self._log_factorials
        return Allocation(stats, excess, sum(share.latent for share in shares))


def independent_streams(rng: Generator, num_streams: int) -> list[Generator]:
    if num_streams == 1:
        return [rng]
    return [np.random.default_rng(seed) for seed in rng.integers(2**63, size=(num_streams, 2))]


def cell_rates(parameters: Parameters, rows: Ints) -> Floats:
    """The rate of each cell, to float32's precision, and at least `SMALLEST_RATE`."""
    packed, cells = _pack(parameters), np.ascontiguousarray(rows, np.int32)
    opens, rates, width = _opens(cells), np.empty(len(cells)), packed.scaled.shape[1]
    threads.over_rows(
        lambda part: fibres.cell_rates(
            packed, cells[part], opens[part], _scratch(width), rates[part]
        ),
        len(cells),
        len(cells) * width,
    )
    return rates


def _pack(parameters: Parameters) -> Packed:
    log_weights, log_factors = (np.require(logs, np.float64, "CW") for logs in parameters[:2])
    num_rows, rank = log_factors.shape
    scaled = aligned_zeros(1 + num_rows, padded_width(rank), np.float32)
    scales = np.empty(1 + num_rows)
    fibres.pack_rows(log_weights[None], scaled, scales)
    threads.over_rows(
        lambda rows: fibres.pack_rows(log_factors[rows], scaled[1:][rows], scales[1:][rows]),
        num_rows,
        log_factors.size,
    )
    return Packed(scaled, scales, log_weights, log_factors)


def _scratch(width: int) -> Scratch:
    leads = aligned_zeros(BLOCK + 2, width, np.float32)
    return Scratch(leads, *np.zeros((4, BLOCK)), np.zeros(LANES + 1))  # type: ignore[call-arg]


@compiled
def _add_columns(padded: Floats, total: Floats) -> None:
    for row in range(len(total)):
        for r in range(total.shape[1]):
            total[row, r] += padded[row, r]


def _sort_into_fibres(rows: Ints, counts: Ints) -> Fibres:
    """Sort along the mode that gives the fewest fibres, the other modes from largest down."""
    if not len(rows):
        return Fibres(rows.astype(np.int32), np.zeros(0, bool), np.zeros(0))
    columns = np.ascontiguousarray(rows.T)
    positions = columns - columns.min(axis=1, keepdims=True)
    sizes = positions.max(axis=1) + 1
    by_size = np.argsort(-sizes, kind="stable").tolist()

    def keys(modes: list[int]) -> Ints:
        return cell_keys(positions[modes].T, sizes[modes].tolist())

    def num_fibres(along: int) -> int:
        return int(np.count_nonzero(np.diff(np.sort(keys([k for k in by_size if k != along])))))

    along = min(by_size, key=num_fibres)
    modes = [*(k for k in by_size if k != along), along]
    order = np.argsort(keys(modes))
    cells = np.ascontiguousarray(columns[modes].T, np.int32).take(order, axis=0)
    return Fibres(cells, _opens(cells), counts[order].astype(np.float64))


def _opens(rows: Rows) -> NDArray[np.bool_]:
    opens = np.zeros(len(rows), bool)
    for column in rows.T[:-1]:
        opens[1:] |= column[1:] != column[:-1]
    return opens

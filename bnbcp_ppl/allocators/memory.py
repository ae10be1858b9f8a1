"""Allocation on the CPU: the fused loops, spread over threads."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Allocation, CellLikelihood, Parameters, first_rows
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.cells import fused
from bnbcp_ppl.kernels.cells.fibres import Fibres, fibre_starts, sort_into_fibres
from bnbcp_ppl.kernels.cells.latent import DRAW, EXPECT, Rule
from bnbcp_ppl.kernels.cells.rates import (
    Packed,
    Rows,
    fill_rates,
    pack_rows,
    precision_for,
)
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.kernels.support.simd import aligned_zeros, padded_width
from bnbcp_ppl.kernels.support.special import DIVERGED

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_THREAD_COPIES_BYTES = 2**30
_LOG_MOST_EVENTS = 43.0  # int64 holds a little more


class Job(NamedTuple):
    """Every `stride`-th block of some cells, from block `first` on."""

    rule: Rule
    cells: Fibres
    first: int = 0
    stride: int = 1


class ThreadedAllocator(NamedTuple):
    """Cells in memory. Every thread takes a share."""

    rule: Rule
    cells: Fibres

    @classmethod
    def of(cls, rows: Ints, counts: Ints, likelihood: CellLikelihood) -> "ThreadedAllocator":
        """From cells given as rows of the stacked factors."""
        return cls(likelihood.rule, sort_into_fibres(rows, counts))

    def within(self, tensor: CountTensor, rows: Ints | None = None) -> "ThreadedAllocator":
        """With this tensor's exposures and precision. `rows` are those that the cells number."""
        cells = self.cells._replace(mean_count=tensor.total / max(tensor.nnz, 1))
        if (exposure := tensor.exposure) is not None:
            stacked: Ints = np.sort(cells.rows if rows is None else rows[cells.rows], axis=1)
            shares = exposure.shares_of(stacked - first_rows(tensor.shape))
            cells = cells._replace(
                multipliers=shares, mean_count=cells.mean_count / exposure.shares.mean()
            )
        return self._replace(cells=cells)

    def rates(self, parameters: Parameters) -> Floats:
        rates = cell_rates(parameters, self.cells.rows)
        return rates * self.cells.multipliers if len(self.cells.multipliers) else rates

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        sizes = (len(self.cells.rows), self.cells.mean_count)
        return allocate_jobs(lambda *share: [Job(*self, *share)], *sizes, parameters, rng)


def allocate_jobs(
    jobs: Callable[[int, int], Iterable[Job]],
    num_cells: int,
    mean_count: float,
    parameters: Parameters,
    rng: Generator | None,
) -> Allocation:
    """`jobs(thread, num_threads)` are one thread's share of the cells."""
    num_rows, rank = parameters.log_factors.shape
    width, dtype = padded_width(rank), precision_for(mean_count)
    packed, loop = _pack(parameters, dtype), fused.allocation_loop(rng is not None, dtype)
    if rng is not None:
        check_drawable(parameters)
    # A further thread sums into its own copy of the statistics, which must be worth adding up.
    affordable = 1 + min(_THREAD_COPIES_BYTES // (8 * num_rows * width), num_cells // num_rows)
    num_threads = min(threads.worth(num_cells * width), affordable)
    streams = [None] * num_threads if rng is None else threads.independent_streams(rng, num_threads)

    def allocate_share(thread: int) -> tuple[Floats, Floats]:
        stats, sums = aligned_zeros(num_rows, width, _DOUBLE), np.zeros(4)
        recent = None if (stream := streams[thread]) else aligned_zeros(num_rows, width, dtype)
        turn = np.zeros((1, 8), np.float32) if (shared := threads.turn.get()) is None else shared
        for rule, cells, first, stride in jobs(thread, num_threads):
            own = (fused.pointer(rule.draw, DRAW), stream) if stream else (recent, turn)
            given = (*cells[:3], cells.multipliers, *parameters.theta.for_kernels, first, stride)
            sums += loop(fused.pointer(rule.expect, EXPECT), packed, *given, stats, *own)
            sums[0] -= cells.log_factorials * (first == 0)
        return stats, sums

    shares, sums = zip(*threads.run(allocate_share, num_threads), strict=True)
    stats, total = np.empty((num_rows, rank)), sum(sums[1:], sums[0])

    def sum_shares(rows: slice) -> None:
        stats[rows] = shares[0][rows, :rank]
        for share in shares[1:]:
            stats[rows] += share[rows, :rank]

    threads.over_rows(sum_shares, num_rows, stats.size)
    return Allocation(stats, float(total[0]), float(total[1]), total[2:])


def check_drawable(parameters: Parameters) -> None:
    """The loops that draw counts need not end on a NaN or a huge rate."""
    log_weights, log_factors, theta = parameters
    is_sound = log_weights.max() < _LOG_MOST_EVENTS and log_factors.max() < np.inf
    if not (is_sound and abs(theta.logit_pi) < 700):
        raise FloatingPointError(DIVERGED)


def cell_rates(parameters: Parameters, rows: Ints | Rows) -> Floats:
    """The rate of each cell, to float32's precision, and at least `SMALLEST_RATE`."""
    packed, cells = _pack(parameters, _SINGLE), np.ascontiguousarray(rows, np.int32)
    opens, rates, width = fibre_starts(cells), np.empty(len(cells)), packed.scaled.shape[1]

    def fill(part: slice) -> None:
        fill_rates(packed, cells[part], opens[part], rates[part])

    threads.over_rows(fill, len(cells), len(cells) * width)
    return rates


def _for_kernels(logs: Floats) -> Floats:
    logs = np.ascontiguousarray(logs, np.float64)
    return logs if logs.flags.writeable else logs.copy()


def _pack(parameters: Parameters, dtype: np.dtype) -> Packed:
    log_weights, log_factors = map(_for_kernels, parameters[:2])
    num_rows, rank = log_factors.shape
    scaled = aligned_zeros(1 + num_rows, padded_width(rank), dtype)
    scales = np.empty(1 + num_rows)
    pack_rows(log_weights[None], scaled, scales[:1])

    def pack(rows: slice) -> None:
        pack_rows(log_factors[rows], scaled[1:][rows], scales[1:][rows])

    threads.over_rows(pack, num_rows, log_factors.size)
    return Packed(scaled, scales, log_weights, log_factors)

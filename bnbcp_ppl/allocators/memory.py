"""Allocation on the CPU: the fused loops, spread over threads."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Allocation, CellLikelihood, Parameters, shares_at
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.partial import observed_exposure
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.cells import fused
from bnbcp_ppl.kernels.cells.expected import Sums, add_up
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
from bnbcp_ppl.kernels.support.simd import aligned, padded_width
from bnbcp_ppl.kernels.support.special import DIVERGED

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_THREAD_COPIES_BYTES = 2**30
_COST_OF_DRAWING = 8  # times that of an expected allocation
_LOG_MOST_EVENTS = 43.0  # int64 holds a little more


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
        if (exposure := observed_exposure(tensor)) is not None:
            shares = shares_at(
                exposure, cells.rows if rows is None else rows[cells.rows], tensor.shape
            )
            cells = cells._replace(
                multipliers=shares, mean_count=cells.mean_count / exposure.shares.mean()
            )
        return self._replace(cells=cells)

    def with_likelihood(self, likelihood: CellLikelihood) -> "ThreadedAllocator":
        return self._replace(rule=likelihood.rule)

    def rates(self, parameters: Parameters) -> Floats:
        rates = cell_rates(parameters, self.cells.rows)
        return rates * self.cells.multipliers if len(self.cells.multipliers) else rates

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        sizes = (len(self.cells.rows), self.cells.mean_count)
        return allocate_shares(self.rule, lambda *n: [self.cells.part(*n)], *sizes, parameters, rng)


def allocate_shares(
    rule: Rule,
    share: Callable[[int, int], Iterable[Fibres]],
    num_cells: int,
    mean_count: float,
    parameters: Parameters,
    rng: Generator | None,
) -> Allocation:
    """`share(thread, num_threads)` is one thread's share of the cells."""
    num_rows, rank = parameters.log_factors.shape
    width, dtype = padded_width(rank), precision_for(mean_count)
    packed = _pack(parameters, dtype, rule.keeps_counts and rng is None)
    loop = fused.allocation_loop(rng is not None, dtype)
    if rng is not None:
        check_drawable(parameters, rule)

    # A further thread sums into its own copy of the statistics, which must be worth adding up.
    copy_bytes = num_rows * width * (dtype.itemsize + 8 * (rng is not None))
    affordable = 1 + min(_THREAD_COPIES_BYTES // copy_bytes, num_cells // num_rows)
    num_threads = min(threads.worth(num_cells * width), affordable)
    streams = [None] * num_threads if rng is None else threads.independent_streams(rng, num_threads)

    recent, earlier = (
        aligned(num_threads * num_rows, width, each).reshape(num_threads, num_rows, width)
        for each in (dtype, _DOUBLE)
    )
    sums = Sums(recent, earlier, np.full((num_threads, num_rows + 1), -1))

    def allocate_share(thread: int) -> Floats:
        own, totals, num_before = Sums._make(each[thread] for each in sums), np.zeros(4), 0
        own.recent[:] = own.places[-1] = 0
        rest: tuple = (own,)
        if stream := streams[thread]:  # draws are counted in double precision
            own.earlier[:], own.places[:] = 0, np.arange(num_rows + 1)
            rest = (own.earlier, fused.pointer(rule.draw, DRAW), stream)
        for cells in share(thread, num_threads):
            theta, kappa = rule.arguments(parameters.theta)
            visit = fused.Visit(*cells[:3], cells.multipliers, theta, kappa, num_before)
            totals += loop(fused.pointer(rule.expect, EXPECT), packed, visit, *rest)
            totals[0] -= cells.log_factorials
            num_before += len(cells.rows)
        return totals

    with threads.long_loop(num_cells * width * (1 if rng is None else _COST_OF_DRAWING)):
        total = sum(threads.run(allocate_share, num_threads), np.zeros(4))
    stats = np.empty((num_rows, rank))
    threads.over_rows(lambda rows: add_up(sums, rows.start, stats[rows]), num_rows, stats.size)
    return Allocation(stats, float(total[0]), float(total[1]), total[2:])


def check_drawable(parameters: Parameters, rule: Rule) -> None:
    """The loops that draw counts need not end on a NaN or a huge rate."""
    log_weights, log_factors, theta = parameters
    is_sound = log_weights.max() < _LOG_MOST_EVENTS and log_factors.max() < np.inf
    if not (is_sound and abs(rule.arguments(theta)[0]) < 700):
        raise FloatingPointError(DIVERGED)


def cell_rates(parameters: Parameters, rows: Ints | Rows, dtype: np.dtype = _SINGLE) -> Floats:
    """The rate of each cell, to the precision of `dtype`, and at least `SMALLEST_RATE`."""
    packed, cells = _pack(parameters, dtype), np.ascontiguousarray(rows, np.int32)
    opens, rates, width = fibre_starts(cells), np.empty(len(cells)), packed.scaled.shape[1]

    def fill(part: slice) -> None:
        fill_rates(packed, cells[part], opens[part], rates[part])

    threads.over_rows(fill, len(cells), len(cells) * width)
    return rates


def _for_kernels(logs: Floats) -> Floats:
    logs = np.ascontiguousarray(logs, np.float64)
    return logs if logs.flags.writeable else logs.copy()


def _pack(parameters: Parameters, dtype: np.dtype, keeps_counts: bool = False) -> Packed:
    log_weights, log_factors = map(_for_kernels, parameters[:2])
    num_rows, rank = log_factors.shape
    scaled = aligned(1 + num_rows, padded_width(rank), dtype)
    scales = np.empty(1 + num_rows)
    pack_rows(log_weights[None], scaled, scales[:1])

    def pack(rows: slice) -> None:
        pack_rows(log_factors[rows], scaled[1:][rows], scales[1:][rows])

    threads.over_rows(pack, num_rows, log_factors.size)
    tiles = fused.tiles(scaled.shape[1], dtype, keeps_counts)
    return Packed(scaled, scales, log_weights, log_factors, tiles)

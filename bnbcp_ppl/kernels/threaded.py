"""Allocation on the CPU: the fused loops, spread over threads."""

import threading
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels import fibres, threads
from bnbcp_ppl.kernels.allocation import Allocation, CellLikelihood, Parameters
from bnbcp_ppl.kernels.doubles import LARGE_MEAN_COUNT, Doubles
from bnbcp_ppl.kernels.latent import DRAW, EXPECT, Rule
from bnbcp_ppl.kernels.layout import Fibres, fibre_starts, sort_into_fibres
from bnbcp_ppl.kernels.rates import Packed, Rows, Scratch, fill_rates, pack_rows
from bnbcp_ppl.kernels.simd import aligned_zeros, padded_width
from bnbcp_ppl.kernels.special import compiled

_THREAD_COPIES_BYTES = 2**30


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
    width, is_large = padded_width(rank), mean_count > LARGE_MEAN_COUNT
    kernel = Doubles(parameters) if is_large else _Singles(parameters)
    # A further thread sums into its own copy of the statistics, which must be worth adding up.
    affordable = 1 + min(_THREAD_COPIES_BYTES // (8 * num_rows * width), num_cells // num_rows)
    num_threads = min(threads.worth(num_cells * width), affordable)
    streams = [None] * num_threads if rng is None else independent_streams(rng, num_threads)

    def allocate_share(thread: int) -> Allocation:
        stats, excess, latent = aligned_zeros(num_rows, width, np.float64), 0.0, 0.0
        for job in jobs(thread, num_threads):
            sums = kernel.allocate(*job, stats, streams[thread])
            excess += sums.excess - job.cells.log_factorials * (job.first == 0)
            latent += sums.latent
        return Allocation(stats, excess, latent)

    shares = threads.run(allocate_share, num_threads)
    stats = np.zeros((num_rows, rank))

    def sum_shares(rows: slice) -> None:
        for share in shares:
            _add_columns(share.stats[rows], stats[rows])

    threads.over_rows(sum_shares, num_rows, stats.size)
    return Allocation(stats, sum(s.excess for s in shares), sum(s.latent for s in shares))


class _Singles:
    """One value of the parameters, packed for the fused loops, which multiply in float32."""

    def __init__(self, parameters: Parameters) -> None:
        self._packed, self._theta = _pack(parameters), parameters.theta
        self._space = threading.local()

    def allocate(
        self,
        rule: Rule,
        cells: Fibres,
        first: int,
        stride: int,
        stats: Floats,
        rng: Generator | None,
    ) -> Allocation:
        space, loop = self._space, fibres.allocation_loop(rng is not None)
        if not hasattr(space, "scratch"):
            space.scratch = Scratch.of(stats.shape[1])
            space.recent = None if rng else aligned_zeros(len(stats), stats.shape[1], np.float32)
        own = (fibres.pointer(rule.draw, DRAW), rng) if rng else (space.recent,)
        arguments = (self._packed, *cells[:3], self._theta, first, stride, space.scratch, stats)
        return Allocation(stats, *loop(fibres.pointer(rule.expect, EXPECT), *arguments, *own))


def independent_streams(rng: Generator, num_streams: int) -> list[Generator]:
    if num_streams == 1:
        return [rng]
    return [np.random.default_rng(seed) for seed in rng.integers(2**63, size=(num_streams, 2))]


def cell_rates(parameters: Parameters, rows: Ints | Rows) -> Floats:
    """The rate of each cell, to float32's precision, and at least `SMALLEST_RATE`."""
    packed, cells = _pack(parameters), np.ascontiguousarray(rows, np.int32)
    opens, rates, width = fibre_starts(cells), np.empty(len(cells)), packed.scaled.shape[1]

    def fill(part: slice) -> None:
        fill_rates(packed, cells[part], opens[part], Scratch.of(width), rates[part])

    threads.over_rows(fill, len(cells), len(cells) * width)
    return rates


def _pack(parameters: Parameters) -> Packed:
    log_weights, log_factors = (np.require(logs, np.float64, ["C", "W"]) for logs in parameters[:2])
    num_rows, rank = log_factors.shape
    scaled = aligned_zeros(1 + num_rows, padded_width(rank), np.float32)
    scales = np.empty(1 + num_rows)
    pack_rows(log_weights[None], scaled, scales)

    def pack(rows: slice) -> None:
        pack_rows(log_factors[rows], scaled[1:][rows], scales[1:][rows])

    threads.over_rows(pack, num_rows, log_factors.size)
    return Packed(scaled, scales, log_weights, log_factors)


@compiled
def _add_columns(padded: Floats, total: Floats) -> None:
    for row in range(len(total)):
        for r in range(total.shape[1]):
            total[row, r] += padded[row, r]

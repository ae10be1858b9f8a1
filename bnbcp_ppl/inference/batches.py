"""A tensor's cells, whole or in minibatches, ready to be allocated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.allocation import Allocation, Allocator, Parameters, first_rows
from bnbcp_ppl.kernels.chunked import ChunkedAllocator
from bnbcp_ppl.kernels.layout import compact
from bnbcp_ppl.kernels.slabs import StackedBlock, allocate_blocks, missing_blocks
from bnbcp_ppl.kernels.threaded import ThreadedAllocator
from bnbcp_ppl.model.likelihoods import Likelihood

BACKENDS: dict[str, Callable] = {"numba": ThreadedAllocator.of, "jax": ChunkedAllocator}


@dataclass(frozen=True)
class Batch:
    """Cells that stand for `scale` times as many, and touch only `rows` (None: any row)."""

    allocator: Allocator
    total: float  # of their counts
    blocks: Sequence[StackedBlock] = ()
    scale: float = 1.0
    rows: Ints | None = None

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        """An unbiased estimate of the whole tensor's allocation."""
        stats, excess, latent = self.allocator.allocate(parameters, rng)
        if self.scale != 1:
            stats *= self.scale
            excess, latent = excess * self.scale, latent * self.scale
        if self.blocks:
            imputed = allocate_blocks(self.blocks, parameters, rng)
            stats += imputed.stats
            excess += imputed.excess
        return Allocation(stats, excess, latent)


def whole(tensor: CountTensor, likelihood: Likelihood, backend: str = "numba") -> Batch:
    likelihood.check(tensor.counts)
    starts = first_rows(tensor.shape)
    cells = (tensor.indices + starts, tensor.counts, tensor.missing + starts)
    return Batch(BACKENDS[backend](*cells, likelihood), tensor.total, missing_blocks(tensor))


def deal(
    tensor: CountTensor, likelihood: Likelihood, backend: str, batch_size: int, rng: Generator
) -> list[Batch]:
    """Minibatches of at most `batch_size` nonzeros that together hold every cell once.

    Cells are dealt out in order of their counts, so each batch gets its share of large ones.
    """
    num_batches, starts = -(-tensor.nnz // batch_size), first_rows(tensor.shape)
    by_count = np.argsort(tensor.counts + rng.random(tensor.nnz))
    shuffled, blocks = rng.permutation(len(tensor.missing)), missing_blocks(tensor)
    batches = []
    for number in range(num_batches):
        chosen = np.sort(by_count[number::num_batches])
        counts = tensor.counts[chosen]
        cells = starts + np.concatenate(
            [tensor.indices.take(chosen, axis=0), tensor.missing[shuffled[number::num_batches]]]
        )
        rows = None
        if not blocks:  # a block of missing cells touches every row
            rows, cells = compact(cells)
        nonzeros, missing = np.split(cells, [len(chosen)])
        allocator = BACKENDS[backend](nonzeros, counts, missing, likelihood)
        batches.append(Batch(allocator, float(counts.sum()), blocks, num_batches, rows))
    return batches

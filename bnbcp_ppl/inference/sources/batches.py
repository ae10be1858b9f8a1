"""A tensor's cells, whole or in minibatches, ready to be allocated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.allocators.interface import Allocation, Allocator, Parameters, first_rows
from bnbcp_ppl.allocators.jax_device import ChunkedAllocator
from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.allocators.missing_blocks import (
    StackedBlock,
    allocate_blocks,
    allocate_unexposed,
    missing_blocks,
)
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.forking import require_jax
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.gradients.stepper import Stepper
from bnbcp_ppl.kernels.cells.fibres import compact, sort_into_fibres
from bnbcp_ppl.kernels.cells.latent import MISSING
from bnbcp_ppl.model.likelihoods import Likelihood

BACKENDS: dict[str, Callable] = {"numba": ThreadedAllocator.of, "jax": ChunkedAllocator}


@dataclass(frozen=True)
class Unseen:
    """A tensor's missing cells. A pass costs as much as the listed ones and the blocks' sides."""

    listed: ThreadedAllocator | None
    blocks: Sequence[StackedBlock]
    is_seen: NDArray[np.bool_]  # by row: whether the label has an observed cell
    shape: tuple[int, ...]
    log_exposures: Floats | None = None  # by row; what a cell lacks of 1 counts as missing

    @classmethod
    def of(cls, tensor: AnyTensor, log_exposures: Floats | None = None) -> "Unseen | None":
        if log_exposures is None and not tensor.num_missing:
            return None
        is_seen = np.concatenate([tensor.observed(mode) for mode in tensor.modes])
        if not isinstance(tensor, CountTensor):
            return cls(None, [], is_seen, tensor.shape, log_exposures)
        rows = tensor.missing + first_rows(tensor.shape)
        cells = sort_into_fibres(rows, np.zeros(len(rows), np.int64))
        cells = cells._replace(mean_count=tensor.total / max(tensor.nnz, 1))  # as precise as those
        listed = ThreadedAllocator(MISSING, cells) if len(rows) else None
        return cls(listed, missing_blocks(tensor), is_seen, tensor.shape, log_exposures)

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        """Their latent counts, and as the excess their total rate."""
        exposed = times_exposures(parameters, self.log_exposures)
        stats, rate, _ = allocate_blocks(self.blocks, exposed, rng)
        if self.log_exposures is not None:
            unexposed = allocate_unexposed(self.log_exposures, self.shape, parameters, rng)
            stats, rate = stats + unexposed.stats, rate + unexposed.excess
        if self.listed is not None:
            listed = self.listed.allocate(exposed, rng)
            stats, rate = stats + listed.stats, rate + listed.excess
        return Allocation(stats, rate, 0.0)

    def is_even(self, part: slice) -> bool:
        """Whether all of a mode's labels lack the same cells."""
        sides = [
            s
            for block in self.blocks
            for s in block
            if ((part.start <= s[0]) & (s[0] < part.stop)).any()
        ]
        is_exposed = self.log_exposures is not None and self.log_exposures[part].any()
        is_whole = all(side.shape == (part.stop - part.start, 1) for side in sides)
        return is_whole and self.listed is None and not is_exposed

    def masses(self, log_factors: Floats) -> Floats:
        """By label and component, the sum over its missing cells of the product of the factors."""
        return self.allocate(Parameters(np.zeros(log_factors.shape[1]), log_factors)).stats


@dataclass(frozen=True)
class Batch:
    """Nonzeros that stand for `scale` times as many, and touch only `rows` (None: any row)."""

    allocator: Allocator
    total: float  # of their counts
    unseen: Unseen | None = None  # a minibatch has none
    scale: float = 1.0
    rows: Ints | None = None
    log_exposures: Floats | None = None  # of those rows
    stepper: Stepper | None = None  # the model's code, for sites that have no exact update

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        """An unbiased estimate of the allocation of all nonzeros."""
        stats, excess, latent = self.allocator.allocate(
            times_exposures(parameters, self.log_exposures), rng
        )
        if self.scale != 1:
            stats *= self.scale
        return Allocation(stats, excess * self.scale, latent * self.scale)

    def log_prob(self, parameters: Parameters) -> float:
        """Of all observed cells."""
        excess = sum(cells.allocate(parameters).excess for cells in (self, self.unseen) if cells)
        return excess - float(np.exp(parameters.log_weights).sum())


def times_exposures(parameters: Parameters, log_exposures: Floats | None) -> Parameters:
    if log_exposures is None:
        return parameters
    return parameters._replace(log_factors=parameters.log_factors + log_exposures[:, None])


def whole(tensor: CountTensor, likelihood: Likelihood, backend: str = "numba") -> Batch:
    likelihood.check(tensor.counts)
    if backend == "jax":
        require_jax()
    rows = tensor.indices + first_rows(tensor.shape)
    return Batch(
        BACKENDS[backend](rows, tensor.counts, likelihood), tensor.total, Unseen.of(tensor)
    )


def deal(
    tensor: CountTensor, likelihood: Likelihood, backend: str, batch_size: int, rng: Generator
) -> list[Batch]:
    """Minibatches of at most `batch_size` nonzeros that together hold each once.

    Cells are dealt out in order of their counts, so each batch gets its share of large ones.
    """
    num_batches, starts = -(-tensor.nnz // batch_size), first_rows(tensor.shape)
    by_count, batches = np.argsort(tensor.counts + rng.random(tensor.nnz)), []
    for number in range(num_batches):
        chosen = np.sort(by_count[number::num_batches])
        rows, cells = compact(starts + tensor.indices.take(chosen, axis=0))
        allocator = BACKENDS[backend](cells, counts := tensor.counts[chosen], likelihood)
        batches.append(Batch(allocator, float(counts.sum()), None, num_batches, rows))
    return batches

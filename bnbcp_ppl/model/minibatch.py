"""Minibatches of a tensor's cells, which a model takes in place of the tensor."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.allocators.interface import first_rows
from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.partial import observed_exposure
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.modes import Labels


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Minibatch:
    """Some of a tensor's listed cells, as rows of the stacked factors. A JAX pytree.

    Its `shape`, `modes`, `labels`, `total` and `observed` are the whole tensor's.
    """

    tensor: CountTensor = field(metadata={"static": True})
    rows: Any  # (n, K)
    counts: Any  # (n,)
    missing: Any  # (m, K)
    exposures: Any  # (n,)
    missing_exposures: Any  # (m,)

    @classmethod
    def of(
        cls, tensor: CountTensor, nonzeros: Any = slice(None), missing: Any = slice(None)
    ) -> "Minibatch":
        starts = first_rows(tensor.shape)
        rows, counts = tensor.indices[nonzeros] + starts, tensor.counts[nonzeros].astype(float)
        cells, exposure = (
            (tensor.indices[nonzeros], tensor.missing[missing]),
            observed_exposure(tensor),
        )
        shares = (np.ones(len(x)) if exposure is None else exposure.shares_of(x) for x in cells)
        return cls(tensor, rows, counts, cells[1] + starts, *shares)

    @property
    def scale(self) -> float:
        """How many nonzeros each of these stands for."""
        return self.tensor.nnz / max(len(self.rows), 1)

    @property
    def missing_scale(self) -> float:
        return len(self.tensor.missing) / max(len(self.missing), 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tensor.shape

    @property
    def modes(self) -> tuple[str, ...]:
        return self.tensor.modes

    @property
    def labels(self) -> Labels:
        return self.tensor.labels

    @property
    def total(self) -> int:
        return self.tensor.total

    def observed(self, mode: str) -> NDArray[np.bool_]:
        return self.tensor.observed(mode)


def minibatches(tensor: CountTensor, batch_size: int, *, seed: int = 0) -> Iterator[Minibatch]:
    """Endless minibatches of `batch_size` nonzeros and as many missing cells, or all there are.

    A model that is handed one scales its likelihood up to the whole tensor. All have the same
    shape, so a jitted update compiles once.
    """
    if batch_size < 1:
        raise ValueError(f"batch_size must be at least 1, not {batch_size!r}.")
    rng = np.random.default_rng(seed)
    nonzeros, missing = (
        _shuffled(n, min(batch_size, n), rng) for n in (tensor.nnz, len(tensor.missing))
    )
    return (Minibatch.of(tensor, *chosen) for chosen in zip(nonzeros, missing, strict=True))


def _shuffled(population: int, size: int, rng: Generator) -> Iterator[Ints]:
    if size == 0:
        yield from itertools.repeat(np.zeros(0, np.int64))
    while True:
        order = rng.permutation(population)
        for start in range(0, population - size + 1, size):
            yield np.sort(order[start : start + size])

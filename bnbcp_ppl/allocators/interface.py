"""What every way of allocating counts takes and gives.

The factors of all modes are stacked in one (rows, rank) matrix, and so are the statistics. A cell
is the K rows that its labels have there.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.exposure import Exposure
from bnbcp_ppl.kernels.cells.latent import Rule, Sites


class Parameters(NamedTuple):
    """One value of the model's parameters, in logs."""

    log_weights: Floats  # (rank,)
    log_factors: Floats  # (rows, rank)
    theta: Sites = {}  # noqa: RUF012  # the likelihood's own, which are never changed in place


class Allocation(NamedTuple):
    stats: Floats  # (rows, rank): latent counts by label and component
    excess: float  # the sum over listed cells of log p(count | rate) + rate
    latent: float  # the sum of latent counts over the nonzeros
    gradient: Any = (
        0.0  # of the excess in the likelihood's parameters, if `latent` does not tell it
    )
    of_clump: float = 0.0  # the gradient of the prior on missing cells in the log of `clump`


class CellLikelihood(Protocol):
    """What the kernels need to know of a likelihood."""

    @property
    def rule(self) -> Rule: ...

    def clump(self, theta: Sites) -> float:
        """The mean count for each latent event."""

    def check(self, counts: Ints) -> None:
        """Refuse counts that it cannot have."""


class Allocator(Protocol):
    """Cells, and the means to allocate their counts: the only thing that touches the data."""

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        """Sampled statistics if given a generator, otherwise expected ones."""

    def with_likelihood(self, likelihood: CellLikelihood) -> "Allocator":
        """The same cells, which are not sorted or moved again."""


def log_column_sums(logs: Floats) -> Floats:
    """SciPy's `logsumexp` down the columns, without its overhead, which small sweeps feel."""
    largest = logs.max(axis=0)
    return largest + np.log(np.exp(logs - largest).sum(axis=0))


def shares_at(exposure: Exposure, rows: NDArray[np.integer], shape: Sequence[int]) -> Floats:
    """Each cell's exposure over the largest. Its rows of the stack may come in any order."""
    return exposure.shares_of(np.sort(rows, axis=1) - first_rows(shape))


def first_rows(shape: Sequence[int]) -> Ints:
    """Where each mode starts in the stack."""
    return np.array([part.start for part in mode_slices(shape)])


def mode_slices(shape: Sequence[int]) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(shape)])))

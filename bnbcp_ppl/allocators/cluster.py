"""Allocation on Dask: workers keep partitions of the cells, and their statistics meet in a tree.

Every partition is the result of a task, so Dask rebuilds those of a worker that dies. Partitions
have their own random streams and a fixed place in the tree, so where they run changes nothing.
"""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.buckets import bucket_fibres, shuffle
from bnbcp_ppl.allocators.interface import Allocation, CellLikelihood, Parameters, shares_at
from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.partial import observed_exposure
from bnbcp_ppl.data.scanned import ScannedTensor
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.cells.fibres import Fibres
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.labels.modes import Labels
from bnbcp_ppl.readers.parquet.row_groups import changed_files, pieces, read_cells

Client = Any  # a dask.distributed.Client; Dask is optional
_FAN_IN = 4


class ClusterAllocator:
    """The cells of a tensor, hashed into partitions on the workers of a Dask client."""

    def __init__(
        self,
        client: Client,
        tensor: CountTensor | ScannedTensor,
        likelihood: CellLikelihood,
        num_partitions: int,
    ) -> None:
        self._client, self.likelihood = client, likelihood
        starts = range(num_partitions)
        if isinstance(tensor, ScannedTensor):
            parts, labels = pieces(tensor.source), self._submit(dict, dict(tensor.labels))
            read = [
                self._submit(_read, _Sealed(parts[i::num_partitions]), labels, num_partitions)
                for i in starts
            ]
            buckets = [[self._submit(list.__getitem__, each, i) for each in read] for i in starts]
        else:
            tables = shuffle(tensor.indices, tensor.counts, num_partitions, 0)
            buckets = [[[table]] for table in tables]
        exposure = _Sealed(observed_exposure(tensor))
        self._partitions = [
            self._submit(_partition, each, tensor.shape, likelihood, exposure) for each in buckets
        ]
        totals = client.gather([self._submit(_total, each) for each in self._partitions])
        if sum(totals) != tensor.total:
            raise changed_files()

    def with_likelihood(self, likelihood: CellLikelihood) -> "ClusterAllocator":
        other = copy.copy(self)
        other.likelihood = likelihood
        return other

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        shared = self._submit(Parameters, *parameters)
        seeds = [None if rng is None else int(rng.integers(2**63)) for _ in self._partitions]
        level = [
            self._submit(_allocate, partition, self.likelihood, shared, seed)
            for partition, seed in zip(self._partitions, seeds, strict=True)
        ]
        while len(level) > 1:
            level = [
                self._submit(_add, *level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)
            ]
        stats, excess, latent, *_ = level[0].result()
        return Allocation(np.require(stats, requirements="W"), excess, latent)

    def _submit(self, function: Callable[..., object], *args: object) -> Any:
        with warnings.catch_warnings():
            # Scattering, which Dask advises instead, would not survive a worker's death.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *args, pure=False)


def cluster_threads(client: Client) -> int:
    if not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if not (num_threads := sum(client.nthreads().values())):
        raise ValueError("The cluster has no worker yet. Call client.wait_for_workers(n) first.")
    return num_threads


class _Sealed:
    """An argument that Dask does not search for futures, and so does not take apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _read(sealed: _Sealed, labels: Labels, num_buckets: int) -> list[list[Ints]]:
    buckets: list[list[Ints]] = [[] for _ in range(num_buckets)]
    for cells, counts in read_cells(sealed.value, labels):
        for bucket, table in zip(buckets, shuffle(cells, counts, num_buckets, 0), strict=True):
            bucket.append(table)
    return buckets


def _partition(
    tables: list[list[Ints]], shape: tuple[int, ...], likelihood: CellLikelihood, exposure: _Sealed
) -> Fibres:
    table = np.concatenate(
        [np.zeros((0, len(shape) + 1), np.int64), *(part for each in tables for part in each)]
    )
    cells = bucket_fibres(table, shape, likelihood)
    if exposure.value is None:
        return cells
    mean_count = cells.mean_count / exposure.value.shares.mean()
    return cells._replace(
        multipliers=shares_at(exposure.value, cells.rows, shape), mean_count=mean_count
    )


def _total(partition: Fibres) -> int:
    return int(partition.counts.sum())


def _allocate(
    partition: Fibres, likelihood: CellLikelihood, parameters: Parameters, seed: int | None
) -> Allocation:
    with threads.limit(1):  # Dask runs a partition on each of its threads
        rng = None if seed is None else np.random.default_rng(seed)
        return ThreadedAllocator(likelihood.rule, _writable(partition)).allocate(parameters, rng)


def _writable(cells: Fibres) -> Fibres:
    """Arrays that came over the network may be read-only, which the compiled loops do not take."""
    return Fibres._make(
        np.require(x, requirements=["C", "W"]) if isinstance(x, np.ndarray) else x for x in cells
    )


def _add(*parts: Allocation) -> Allocation:
    return Allocation._make(sum(values) for values in zip(*parts, strict=True))

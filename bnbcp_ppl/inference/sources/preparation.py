"""Where an engine's cells come from: memory, disk or a cluster."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bnbcp_ppl.allocators.cluster import Client, ClusterAllocator
from bnbcp_ppl.allocators.disk import SpilledCells
from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.allocators.unobserved import Unobserved
from bnbcp_ppl.compiler.surrogate import Surrogate
from bnbcp_ppl.data.scanned import AnyTensor, ScannedTensor
from bnbcp_ppl.inference.gradients.stepper import Stepper
from bnbcp_ppl.inference.settings import Settings, Stream
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.kernels.cells.fibres import compact
from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.updates.listing import Updates

CELLS_A_ROW = 10  # whose allocation takes about as long as a label's loadings do


class Data(NamedTuple):
    tensor: AnyTensor
    whole: Batch
    minibatches: Sequence[Batch] = ()  # for SVI and CDF

    def with_likelihood(self, likelihood: Likelihood) -> "Data":
        minibatches = _Mapped(self.minibatches, lambda batch: batch.with_likelihood(likelihood))
        return Data(self.tensor, self.whole.with_likelihood(likelihood), minibatches)


def prepare(
    tensor: AnyTensor,
    model: Updates,
    settings: Settings,
    client: Client | None = None,
    surrogate: Surrogate | None = None,
) -> Data:
    _, whole, minibatches = _cells(tensor, model.likelihood, settings, client)
    if (logs := model.log_constants) is not None:
        unobserved = whole.unobserved or Unobserved(tensor.shape, np.ones(len(logs), bool))
        whole = replace(
            whole, unobserved=replace(unobserved, log_constants=logs), log_constants=logs
        )
        minibatches = _Mapped(
            minibatches, lambda batch: replace(batch, log_constants=logs[batch.rows])
        )
    return Data(
        tensor, replace(whole, stepper=Stepper(surrogate) if surrogate else None), minibatches
    )


def _cells(
    tensor: AnyTensor, likelihood: Likelihood, settings: Settings, client: Client | None
) -> Data:
    is_online, is_scanned = settings.method in ("svi", "cdf"), isinstance(tensor, ScannedTensor)
    if is_online:
        likelihood.sparse(f"method={settings.method!r}", "Use method='vb' or 'gibbs'.")
    if client is not None or settings.backend != "numba":
        feature = "backend='jax'" if client is None else "A cluster"
        likelihood.sparse(feature, "Leave it out.")
    if settings.backend != "numba" and (is_scanned or client is not None):
        raise ValueError("Scanned files and clusters are allocated by backend='numba' only.")
    if client is not None:
        if is_online:
            raise ValueError(
                "A cluster runs method='vb' or 'gibbs'. SVI and CDF run without a client."
            )
        allocator = ClusterAllocator(client, tensor, likelihood, settings.tuning.num_threads or 1)
        return Data(tensor, batches.around(allocator, tensor, likelihood))

    size, rng = settings.batch_size or default_batch_size(tensor), settings.rng(Stream.DEAL)
    if isinstance(tensor, ScannedTensor):
        cells = SpilledCells(tensor, likelihood, -(-tensor.nnz // size), int(rng.integers(2**62)))
        buckets = _Mapped(range(len(cells) * is_online), functools.partial(_bucket, cells))
        return Data(tensor, batches.around(cells, tensor, likelihood), buckets)
    whole = batches.whole(tensor, likelihood, settings.backend)
    dealt = batches.deal(tensor, likelihood, settings.backend, size, rng) if is_online else ()
    return Data(tensor, whole, dealt)


def default_batch_size(tensor: AnyTensor) -> int:
    """A fiftieth of the nonzeros, from 5,000 to 100,000; or, if that is more, ten a label, so that
    a step's time goes to its cells rather than their rows. At most a tenth, and a million."""
    size = max(min(max(tensor.nnz // 50, 5000), 100_000), CELLS_A_ROW * sum(tensor.shape))
    return min(size, 1_000_000, -(-tensor.nnz // 10))


def _bucket(cells: SpilledCells, number: int) -> Batch:
    fibres = cells.bucket(number)
    rows, local = compact(fibres.rows)
    allocator = ThreadedAllocator(cells.likelihood.rule, fibres._replace(rows=local))
    return Batch(allocator, fibres.counts.sum(), scale=len(cells), rows=rows)


class _Mapped(Sequence[Batch]):
    """Batches that are made when asked for, so that those on disk stay there."""

    def __init__(self, sources: Sequence[Any], make: Callable[[Any], Batch]) -> None:
        self._sources, self._make = sources, make

    def __len__(self) -> int:
        return len(self._sources)

    def __getitem__(self, number: Any) -> Any:
        return self._make(self._sources[number])

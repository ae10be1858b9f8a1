"""Where an engine's cells come from: memory, disk or a cluster."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from bnbcp_ppl.data.scanned import AnyTensor, ScannedTensor
from bnbcp_ppl.inference import batches
from bnbcp_ppl.inference.batches import Batch, Unseen
from bnbcp_ppl.inference.settings import Settings, Stream
from bnbcp_ppl.kernels.cluster import Client, ClusterAllocator
from bnbcp_ppl.kernels.spilled import SpilledCells
from bnbcp_ppl.kernels.threaded import ThreadedAllocator
from bnbcp_ppl.model.likelihoods import Likelihood


class Data(NamedTuple):
    tensor: AnyTensor
    whole: Batch
    minibatches: Sequence[Batch] = ()  # for SVI and CDF


def prepare(
    tensor: AnyTensor, likelihood: Likelihood, settings: Settings, client: Client | None = None
) -> Data:
    is_online, is_scanned = settings.method in ("svi", "cdf"), isinstance(tensor, ScannedTensor)
    if settings.backend != "numba" and (is_scanned or client is not None):
        raise ValueError("Scanned files and clusters are allocated by backend='numba' only.")
    if client is not None:
        if is_online:
            raise ValueError(
                "A cluster runs method='vb' or 'gibbs'. SVI and CDF run without a client."
            )
        allocator = ClusterAllocator(client, tensor, likelihood, settings.tuning.num_threads or 1)
        return Data(tensor, Batch(allocator, tensor.total, Unseen.of(tensor)))

    size, rng = settings.batch_size or default_batch_size(tensor), settings.rng(Stream.DEAL)
    if isinstance(tensor, ScannedTensor):
        cells = SpilledCells(tensor, likelihood, -(-tensor.nnz // size), int(rng.integers(2**62)))
        return Data(tensor, Batch(cells, tensor.total), _SpilledBatches(cells) if is_online else ())
    whole = batches.whole(tensor, likelihood, settings.backend)
    dealt = batches.deal(tensor, likelihood, settings.backend, size, rng) if is_online else ()
    return Data(tensor, whole, dealt)


def default_batch_size(tensor: AnyTensor) -> int:
    """A fiftieth of the nonzeros, from 5,000 to 100,000; or, if that is more, ten a label, so that
    a step's time goes to its cells rather than their rows. At most a tenth, and a million."""
    size = max(min(max(tensor.nnz // 50, 5000), 100_000), 10 * sum(tensor.shape))
    return min(size, 1_000_000, -(-tensor.nnz // 10))


class _SpilledBatches(Sequence[Batch]):
    def __init__(self, cells: SpilledCells) -> None:
        self._cells = cells

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, number: Any) -> Any:
        rows, fibres = self._cells.bucket(number)
        allocator = ThreadedAllocator(self._cells.rule, fibres)
        return Batch(allocator, fibres.counts.sum(), scale=len(self), rows=rows)

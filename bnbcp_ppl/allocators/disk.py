"""Cells shuffled into minibatches on disk, and allocated a minibatch at a time."""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.buckets import bucket_fibres, shuffle
from bnbcp_ppl.allocators.interface import Allocation, CellLikelihood, Parameters
from bnbcp_ppl.allocators.memory import Job, allocate_jobs
from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.scanned import ScannedTensor
from bnbcp_ppl.kernels.cells.fibres import Fibres, compact, fibre_order
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.readers.parquet.row_groups import changed_files, pieces, read_cells

_MOST_READERS = 8  # each holds a million rows


class SpilledCells:
    """Files in a temporary folder, which lasts as long as this object. Each is sorted when it is
    first read, so that a minibatch engine need not wait for them all."""

    def __init__(
        self, tensor: ScannedTensor, likelihood: CellLikelihood, num_buckets: int, salt: int
    ) -> None:
        self.rule, self._likelihood, self._tensor = likelihood.rule, likelihood, tensor
        folder = Path(tempfile.mkdtemp(prefix="bnbcp-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        paths, lock = [folder / str(bucket) for bucket in range(num_buckets)], threading.Lock()
        parts, num_threads = pieces(tensor.source), min(threads.available(), _MOST_READERS)

        def spill(thread: int) -> int:
            total = 0
            for cells, counts in read_cells(parts[thread::num_threads], tensor.labels):
                tables, total = shuffle(cells, counts, num_buckets, salt), total + counts.sum()
                with lock:
                    for path, table in zip(paths, tables, strict=True):
                        with path.open("ab") as file:
                            table.tofile(file)
            return total

        if sum(threads.run(spill, num_threads)) != tensor.total:
            raise changed_files()
        self._paths = [path for path in paths if path.stat().st_size]
        self._unsorted = set(self._paths)
        self._modes = fibre_order(self._table(self._paths[0])[:, :-1])  # the buckets are alike

    def __len__(self) -> int:
        return len(self._paths)

    def bucket(self, number: int) -> tuple[Ints, Fibres]:
        """The rows of the stacked factors that it touches, and its cells among those."""
        path, shape = self._paths[number], self._tensor.shape
        if path in self._unsorted:
            fibres = bucket_fibres(self._table(path), shape, self._likelihood, self._modes)
            with path.open("wb") as file:
                for array in (*compact(fibres.rows), *fibres[1:]):
                    np.save(file, array)
            self._unsorted.remove(path)
        with path.open("rb") as file:
            touched, local, opens, counts, *sums = (np.load(file) for _ in range(6))
        return touched, Fibres(local, opens, counts, float(sums[0]), float(sums[1]))

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        def jobs(thread: int, num_threads: int) -> Iterator[Job]:
            for touched, cells in map(self.bucket, range(thread, len(self), num_threads)):
                yield Job(self.rule, cells._replace(rows=touched.astype(np.int32)[cells.rows]))

        nnz = self._tensor.nnz
        return allocate_jobs(jobs, nnz, self._tensor.total / nnz, parameters, rng)

    def _table(self, path: Path) -> Ints:
        return np.fromfile(path, np.int64).reshape(-1, len(self._tensor.shape) + 1)

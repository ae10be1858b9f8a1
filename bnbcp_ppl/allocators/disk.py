"""Cells shuffled into minibatches on disk, and allocated a minibatch at a time."""

import copy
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
from bnbcp_ppl.allocators.memory import allocate_shares
from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.scanned import ScannedTensor
from bnbcp_ppl.kernels.cells.fibres import Fibres, fibre_order
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.readers.parquet.row_groups import changed_files, pieces, read_cells
from bnbcp_ppl.support.destination import writing

_MOST_READERS = 8  # each holds a million rows
_ELSEWHERE = "start Python with TMPDIR set to another folder"  # it reads that variable once


class SpilledCells:
    """Files in a temporary folder, which lasts as long as this object. Each is sorted when it is
    first read, so that a minibatch engine need not wait for them all."""

    def __init__(
        self, tensor: ScannedTensor, likelihood: CellLikelihood, num_buckets: int, salt: int
    ) -> None:
        self.likelihood, self._tensor = likelihood, tensor
        folder = Path(tempfile.mkdtemp(prefix="bnbcp-"))
        paths, lock = [folder / str(bucket) for bucket in range(num_buckets)], threading.Lock()
        self._lock = lock  # copies share it, so the folder lasts as long as any of them
        weakref.finalize(lock, shutil.rmtree, folder, ignore_errors=True)
        parts, num_threads = pieces(tensor.source), min(threads.available(), _MOST_READERS)

        def spill(thread: int) -> int:
            total = 0
            for cells, counts in read_cells(parts[thread::num_threads], tensor.labels):
                tables, total = shuffle(cells, counts, num_buckets, salt), total + counts.sum()
                with lock:
                    for path, table in zip(paths, tables, strict=True):
                        with writing(path, _ELSEWHERE), path.open("ab") as file:
                            file.write(table.data)
            return total

        if sum(threads.run(spill, num_threads)) != tensor.total:
            raise changed_files()
        self._paths = [path for path in paths if path.stat().st_size]
        self._sorted: dict[Path, tuple[int, float, float]] = {}  # its size, and its two sums
        self._modes = fibre_order(self._table(self._paths[0])[:, :-1])  # the buckets are alike

    def __len__(self) -> int:
        return len(self._paths)

    def bucket(self, number: int) -> Fibres:
        path, shape = self._paths[number], self._tensor.shape
        if path not in self._sorted:
            cells = bucket_fibres(self._table(path), shape, self.likelihood, self._modes)
            with writing(path, _ELSEWHERE), path.open("wb") as file:
                for array in cells[:3]:
                    file.write(array.data)
            self._sorted[path] = (len(cells.counts), cells.log_factorials, cells.mean_count)
            return cells
        size, log_factorials, mean_count = self._sorted[path]
        with path.open("rb") as file:
            rows = np.fromfile(file, np.int32, size * len(shape)).reshape(size, -1)
            opens, counts = np.fromfile(file, bool, size), np.fromfile(file, float, size)
        return Fibres(rows, opens, counts, log_factorials, mean_count)

    def with_likelihood(self, likelihood: CellLikelihood) -> "SpilledCells":
        other = copy.copy(self)
        other.likelihood = likelihood
        return other

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        def share(thread: int, num_threads: int) -> Iterator[Fibres]:
            return map(self.bucket, range(thread, len(self), num_threads))

        nnz, rule = self._tensor.nnz, self.likelihood.rule
        return allocate_shares(rule, share, nnz, self._tensor.total / nnz, parameters, rng)

    def _table(self, path: Path) -> Ints:
        return np.fromfile(path, np.int64).reshape(-1, len(self._tensor.shape) + 1)

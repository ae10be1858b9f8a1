"""Cells shuffled into minibatches on disk, and allocated a minibatch at a time."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Ints, sum_repeats
from bnbcp_ppl.data.scanned import ScannedTensor
from bnbcp_ppl.kernels.allocation import Allocation, CellLikelihood, Parameters, first_rows
from bnbcp_ppl.kernels.layout import Fibres, compact, sort_into_fibres
from bnbcp_ppl.kernels.threaded import Job, allocate_jobs
from bnbcp_ppl.readers.parquet import changed_files, pieces, read_cells, shuffle


def bucket_fibres(table: Ints, shape: tuple[int, ...], likelihood: CellLikelihood) -> Fibres:
    """From the rows of (cell, count) that a shuffle sent to one bucket."""
    cells, counts = sum_repeats(table[:, :-1], table[:, -1], shape)
    likelihood.check(counts)
    return sort_into_fibres(cells + first_rows(shape), counts)


class SpilledCells:
    """Files in a temporary folder, which lasts as long as this object."""

    def __init__(
        self, tensor: ScannedTensor, likelihood: CellLikelihood, num_buckets: int, salt: int
    ) -> None:
        self.rule, self._num_cells = likelihood.rule, tensor.nnz
        self._mean_count = tensor.total / tensor.nnz
        folder = Path(tempfile.mkdtemp(prefix="bnbcp-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        paths = [folder / str(bucket) for bucket in range(num_buckets)]
        for cells, counts in read_cells(pieces(tensor.source), tensor.labels):
            for path, table in zip(paths, shuffle(cells, counts, num_buckets, salt), strict=True):
                with path.open("ab") as file:
                    table.tofile(file)

        self._paths, total = [], 0
        for path in paths:
            table = np.fromfile(path, np.int64).reshape(-1, len(tensor.shape) + 1)
            if len(table):
                fibres = bucket_fibres(table, tensor.shape, likelihood)
                with path.open("wb") as file:
                    for array in (*compact(fibres.rows), *fibres[1:]):
                        np.save(file, array)
                self._paths.append(path)
                total += table[:, -1].sum()
        if total != tensor.total:
            raise changed_files()

    def __len__(self) -> int:
        return len(self._paths)

    def bucket(self, number: int) -> tuple[Ints, Fibres]:
        """The rows of the stacked factors that it touches, and its cells among those."""
        with self._paths[number].open("rb") as file:
            touched, local, opens, counts, *sums = (np.load(file) for _ in range(6))
        return touched, Fibres(local, opens, counts, *map(float, sums))

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        def jobs(thread: int, num_threads: int) -> Iterator[Job]:
            for touched, cells in map(self.bucket, range(thread, len(self), num_threads)):
                yield Job(self.rule, cells._replace(rows=touched.astype(np.int32)[cells.rows]))

        return allocate_jobs(jobs, self._num_cells, self._mean_count, parameters, rng)

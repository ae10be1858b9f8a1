"""Cells dealt into buckets, for minibatches on disk and partitions on a cluster."""

import numpy as np

from bnbcp_ppl.allocators.interface import CellLikelihood, first_rows
from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.kernels.cells.fibres import Fibres, sort_into_fibres
from bnbcp_ppl.kernels.support.special import compiled

_MULTIPLIER, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)  # 2**64 over the golden ratio


def shuffle(cells: Ints, counts: Ints, num_buckets: int, salt: int) -> list[Ints]:
    """Rows of (cell, count) for each bucket. A cell's bucket is as good as random, which undoes any
    order in the files, and the same every time, so that its repeats meet."""
    cells, counts = (np.require(each, np.int64, ["C", "W"]) for each in (cells, counts))
    table, ends = _dealt(cells, counts, num_buckets, salt)
    return np.split(table, ends[:-1])


def bucket_fibres(
    table: Ints, shape: tuple[int, ...], likelihood: CellLikelihood, modes: list[int] | None = None
) -> Fibres:
    """From the rows that `shuffle` sent to one bucket."""
    fibres = sort_into_fibres(table[:, :-1] + first_rows(shape), table[:, -1], modes)
    likelihood.check(fibres.counts.astype(np.int64))
    return fibres


@compiled
def _dealt(cells: Ints, counts: Ints, num_buckets: int, salt: int) -> tuple[Ints, Ints]:
    buckets, places = np.empty(len(cells), np.uint32), np.zeros(num_buckets + 1, np.int64)
    for c in range(len(cells)):
        mixed = np.uint64(salt)
        for k in range(cells.shape[1]):
            mixed = (mixed + np.uint64(cells[c, k])) * _MULTIPLIER
            mixed = (mixed ^ (mixed >> _HALF)) * _MULTIPLIER
        buckets[c] = ((mixed >> _HALF) * np.uint64(num_buckets)) >> _HALF
        places[buckets[c] + 1] += 1
    for bucket in range(num_buckets):
        places[bucket + 1] += places[bucket]
    table = np.empty((len(cells), cells.shape[1] + 1), np.int64)
    for c in range(len(cells)):
        place = places[buckets[c]]
        for k in range(cells.shape[1]):
            table[place, k] = cells[c, k]
        table[place, -1], places[buckets[c]] = counts[c], place + 1
    return table, places[:-1]

"""A table of counts that stays in its Parquet files, because it may not fit in memory."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.labels import Labels
from bnbcp_ppl.data.limits import check_shape
from bnbcp_ppl.data.read_only import ReadOnly
from bnbcp_ppl.data.relabel import places, united
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.data.wording import layout


class Source(NamedTuple):
    paths: list[str]
    modes: list[str]
    count_column: str | None
    decimal: str | None = None
    date_order: str | None = None
    drop_negative: bool = False
    # For each path and column of dates or numbers, the values that settle how it is read.
    samples: list[dict[str, list[str]]] | None = None


class Tally(NamedTuple):
    """All that is kept of some rows: the total of each label."""

    totals: dict[str, pd.Series]
    nnz: int

    @classmethod
    def of(cls, tensor: "CountTensor | ScannedTensor") -> "Tally":
        pairs = zip(tensor.labels.items(), label_totals(tensor), strict=True)
        return cls({mode: pd.Series(totals, index) for (mode, index), totals in pairs}, tensor.nnz)

    def plus(self, other: "Tally") -> "Tally":
        totals = {}
        for mode, ours in self.totals.items():
            index = united(ours.index, other.totals[mode].index)
            sums = np.zeros(len(index))
            for part in (ours, other.totals[mode]):
                sums += np.bincount(places(part.index, index), part.to_numpy(), len(index))
            totals[mode] = pd.Series(sums, index)
        return Tally(totals, self.nnz + other.nnz)


class ScannedTensor:
    """The labels and totals of a tensor, without its cells. `scan_parquet` makes one.

    `nnz` counts a cell again for each piece of the files in which it occurs.
    """

    num_missing = 0
    indices = counts = missing = pattern = property(lambda self: in_memory(self))  # which refuses

    def __init__(self, tally: Tally, source: Source | None) -> None:
        self.tally, self.source = tally, source
        self.modes, self.nnz = tuple(tally.totals), tally.nnz
        self.shape = check_shape([len(totals) for totals in tally.totals.values()])
        self.total = int(tally.totals[self.modes[0]].sum())

    @property
    def labels(self) -> Labels:
        return ReadOnly({mode: totals.index for mode, totals in self.tally.totals.items()})

    def __repr__(self) -> str:
        counts = f"at most {self.nnz:,} nonzeros, total {self.total:,}"
        return f"<ScannedTensor {layout(self.labels)}: {counts}>"


AnyTensor = CountTensor | ScannedTensor


def in_memory(tensor: AnyTensor) -> CountTensor:
    if isinstance(tensor, ScannedTensor):
        raise ValueError(
            "This needs the tensor's cells, and scan_parquet leaves them in their files. "
            "Use read_tensor if they fit in memory."
        )
    return tensor


def label_totals(tensor: AnyTensor) -> list[Floats]:
    if isinstance(tensor, ScannedTensor):
        return [totals.to_numpy() for totals in tensor.tally.totals.values()]
    columns = zip(tensor.indices.T, tensor.shape, strict=True)
    return [np.bincount(column, tensor.counts, size).astype(np.float64) for column, size in columns]


def unseen_labels(tensor: AnyTensor, mode: str) -> tuple[int, ...]:
    """The positions of the labels whose every cell is missing."""
    if isinstance(tensor, ScannedTensor) or not tensor.num_missing:
        return ()
    axis, size = tensor.modes.index(mode), len(tensor.labels[mode])
    missing = np.bincount(tensor.missing[:, axis], minlength=size).astype(object)
    for block in tensor.pattern.blocks(tensor.shape):
        side = next(side for side in block if axis in side.modes)
        others = math.prod(len(other.indices) for other in block if other is not side)
        counts = np.bincount(side.indices[:, side.modes.index(axis)], minlength=size)
        missing += counts.astype(object) * others  # which may exceed int64
    return tuple(np.flatnonzero(missing == math.prod(tensor.shape) // size).tolist())

"""A table of counts that stays in its Parquet files, because it may not fit in memory."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.partial import PartlyObserved
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.matching import find_same, united
from bnbcp_ppl.labels.modes import Labels, mode_position
from bnbcp_ppl.support.limits import check_shape
from bnbcp_ppl.support.read_only import ReadOnly
from bnbcp_ppl.support.wording import layout


class Source(NamedTuple):
    paths: list[str]
    modes: list[str]
    count_column: str | None
    decimal: str | None = None
    date_order: str | None = None
    drop_negative: bool = False
    # For each path and column of dates or numbers, the values that settle how it is read.
    samples: list[dict[str, list[str]]] | None = None


class Margins(NamedTuple):
    """All that is kept of some rows: the total of each label."""

    totals: dict[str, pd.Series]
    nnz: int

    @classmethod
    def of(cls, tensor: "CountTensor | ScannedTensor") -> "Margins":
        pairs = zip(tensor.labels.items(), label_totals(tensor), strict=True)
        return cls({mode: pd.Series(totals, index) for (mode, index), totals in pairs}, tensor.nnz)

    def plus(self, other: "Margins") -> "Margins":
        totals = {}
        for mode, ours in self.totals.items():
            index = united(ours.index, other.totals[mode].index)
            sums = np.zeros(len(index))
            for part in (ours, other.totals[mode]):
                sums += np.bincount(find_same(index, part.index), part.to_numpy(), len(index))
            totals[mode] = pd.Series(sums, index)
        return Margins(totals, self.nnz + other.nnz)


class ScannedTensor:
    """The labels and totals of a tensor, without its cells. `scan_parquet` makes one.

    `nnz` counts a cell again for each piece of the files in which it occurs.
    """

    num_missing, exposure, heldout, partial = 0, None, None, PartlyObserved()
    indices = counts = missing = pattern = property(lambda self: in_memory(self))  # which refuses

    def __init__(self, tally: Margins, source: Source | None) -> None:
        self.tally, self.source = tally, source
        self.modes, self.nnz = tuple(tally.totals), tally.nnz
        self.shape = check_shape([len(totals) for totals in tally.totals.values()])
        self.total = int(tally.totals[self.modes[0]].sum())

    @property
    def labels(self) -> Labels:
        return ReadOnly({mode: totals.index for mode, totals in self.tally.totals.items()})

    def observed(self, mode: str) -> NDArray[np.bool_]:
        return np.ones(self.shape[mode_position(self.modes, mode)], bool)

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


def unobserved_labels(tensor: AnyTensor, mode: str) -> tuple[int, ...]:
    """The positions of the labels whose every cell is missing."""
    return tuple(np.flatnonzero(~tensor.observed(mode)).tolist())

"""Rows and columns of totals in a cross-table, which would count every event again."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import cell_keys
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.common.messages import shown, tell
from bnbcp_ppl.readers.common.rare import keep_labels

_TOTAL = (
    r"((grand|row|col|column|sub)[ _.-]?)?(totals?|sums?)|totale|totaal|summe|gesamt(ergebnis)?"
)
_FEWEST_SUMS = 3  # that must agree before a label of any name is suspected


class _Margin(NamedTuple):
    mode: str
    position: int
    is_named: bool  # like a total
    is_sum: bool  # of the mode's other labels, cell by cell


def is_margin_name(name: object) -> bool:
    return re.fullmatch(rf"{_TOTAL}|\(?all\)?", str(name).strip(), re.I) is not None


def without_margins(tensor: CountTensor, source: str) -> CountTensor:
    """Only a label that is both called a total and is one goes; others are reported."""
    is_kept = {mode: np.ones(len(index), bool) for mode, index in tensor.labels.items()}
    for margin in _find(tensor):
        is_sure = margin.is_named and margin.is_sum
        is_kept[margin.mode][margin.position] = not is_sure
        _report(tensor, margin, source, is_sure)
    return keep_labels(tensor, is_kept)


def report_margins(tensor: CountTensor, source: str) -> None:
    for margin in _find(tensor):
        _report(tensor, margin, source, is_left_out=False)


def _report(tensor: CountTensor, margin: _Margin, source: str, is_left_out: bool) -> None:
    label = f"{shown(tensor.labels[margin.mode][margin.position])} in {shown(margin.mode)}"
    finding = "is a margin: the sum of" if margin.is_sum else "may be a margin, but not the sum of"
    outcome = "It was kept; if it is a total, remove it, or its events count twice."
    if is_left_out:
        outcome = "It was left out, so that no event counts twice."
    tell(f"{source}: {label} {finding} the other labels. {outcome}")


def _find(tensor: CountTensor) -> Iterator[_Margin]:
    for axis, (mode, index) in enumerate(tensor.labels.items()):
        totals = np.bincount(tensor.indices[:, axis], tensor.counts, len(index))
        halves = np.flatnonzero((2 * totals == tensor.total) & (totals > 0)).tolist()
        sums = [position for position in halves if _is_sum(tensor, axis, position)]
        for position in sums:
            is_named = any(
                map(is_margin_name, [label := index[position], *str(label).split()[-1:]])
            )
            num_sums = np.count_nonzero(tensor.indices[:, axis] == position)
            if is_named or (len(sums) == 1 and num_sums >= _FEWEST_SUMS):
                yield _Margin(mode, position, is_named, True)
        # "All" and "sum" are also words, so their name alone says too little.
        for position in np.flatnonzero(totals >= totals.max() / 2).tolist():
            is_total = isinstance(label := index[position], str) and "total" in label.lower()
            if is_total and is_margin_name(label) and position not in sums:
                yield _Margin(mode, position, True, False)


def _is_sum(tensor: CountTensor, axis: int, position: int) -> bool:
    others = np.delete(tensor.indices, axis, axis=1)
    groups, _ = pd.factorize(cell_keys(others, np.delete(tensor.shape, axis).tolist()))
    signs = np.where(tensor.indices[:, axis] == position, -1, 1)
    return not np.bincount(groups, signs * tensor.counts).any()

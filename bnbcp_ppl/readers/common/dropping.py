"""Labels that are left out: the rare, and the totals of a cross-table, which would count twice."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bnbcp_ppl.data.bins import is_binned
from bnbcp_ppl.data.cells import Ints, cell_keys
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.common.messages import counted, option, shown
from bnbcp_ppl.support.wording import tell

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
    return _keep_labels(tensor, is_kept)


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


def drop_rare(tensor: CountTensor, min_count: int) -> CountTensor:
    """Without the labels that have fewer events than `min_count` in `tensor`. Bins all stay."""
    is_kept = {
        mode: is_binned(index) | (np.bincount(column, tensor.counts, len(index)) >= min_count)
        for (mode, index), column in zip(tensor.labels.items(), tensor.indices.T, strict=True)
    }
    if all(mask.all() for mask in is_kept.values()):
        return tensor
    pairs = zip(is_kept.values(), tensor.indices.T, strict=True)
    if not np.logical_and.reduce([mask[column] for mask, column in pairs]).any():
        raise ValueError(f"{option('min_count', min_count)} leaves no events; choose a lower one.")
    rest = _keep_labels(tensor, is_kept)
    dropped = ", ".join(
        f"{(~mask).sum():,} of {len(mask):,} in {shown(mode)}"
        for mode, mask in is_kept.items()
        if not mask.all()
    )
    lost = tensor.total - rest.total
    tell(
        f"Dropped the labels with fewer than {counted(min_count, 'event')} ({dropped}), and with "
        f"them {lost:,} of {counted(tensor.total, 'event')} ({100 * lost / tensor.total:.3g}%)."
    )
    return rest


def _keep_labels(tensor: CountTensor, is_kept: Mapping[str, NDArray[np.bool_]]) -> CountTensor:
    if all(mask.all() for mask in is_kept.values()):
        return tensor
    renumbered = [np.where(mask, np.cumsum(mask) - 1, -1) for mask in is_kept.values()]

    def renumber(cells: Ints) -> Ints:
        return np.column_stack([new[old] for new, old in zip(renumbered, cells.T, strict=True)])

    cells, missing = renumber(tensor.indices), renumber(tensor.missing)
    stays = (cells >= 0).all(axis=1)
    labels = {mode: tensor.labels[mode][mask] for mode, mask in is_kept.items()}
    shape = [len(index) for index in labels.values()]
    missing = missing[(missing >= 0).all(axis=1)]
    rest = CountTensor(cells[stays], tensor.counts[stays], shape, missing, labels=labels)
    rest.origins, rest.partial = tensor.origins, tensor.partial.moved(renumbered, range(len(shape)))
    return rest

"""Names of modes, their labels, and the way from labels to positions."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Ints, as_cells
from bnbcp_ppl.support.wording import printable, suggest

Labels = Mapping[str, pd.Index]


class Origin(NamedTuple):
    """What a reader decided about a mode, which matters if the mode is time."""

    is_sorted: bool  # or else its labels are in the user's order
    rowless: pd.Index  # the periods that it added, as zeros


def make_labels(
    shape: Sequence[int], modes: Sequence[str] | None, labels: Mapping[str, Any] | None
) -> dict[str, pd.Index]:
    """One index of labels a mode, in mode order. Modes without labels count from 0."""
    labels = labels or {}
    if modes is None:
        modes = list(labels) if len(labels) == len(shape) else default_modes(len(shape))
    if isinstance(modes, str) or not all(isinstance(mode, str) for mode in modes):
        raise TypeError(f"modes must be a list of names, such as ['user', 'item'], not {modes!r}.")
    if len(modes) != len(shape) or len(set(modes)) != len(modes):
        raise ValueError(f"modes must be {len(shape)} different names, not {list(modes)}.")
    for mode in labels:
        mode_position(modes, mode)
    indexes = {}
    for mode, size in zip(modes, shape, strict=True):
        given = labels.get(mode, range(size))
        is_index = isinstance(given, pd.Index) and given.nlevels == 1
        index = given.rename(mode) if is_index else pd.Index(given, name=mode, tupleize_cols=False)
        if len(index) != size:
            raise ValueError(f"Mode {mode!r} has size {size} but {len(index)} labels.")
        if not index.is_unique:
            repeated = index[index.duplicated()][0]
            raise ValueError(f"Mode {mode!r} has the label {repeated!r} twice; rename one.")
        indexes[mode] = index
    return indexes


def told_apart(index: pd.Index) -> pd.Index:
    """Labels of which the repeats are numbered.

    >>> list(told_apart(pd.Index(["a", "b", "a"])))
    ['a', 'b', 'a (2)']
    """
    while not index.is_unique:
        codes = pd.Series(pd.factorize(index)[0])
        pairs = zip(index, codes.groupby(codes).cumcount(), strict=True)
        index = pd.Index([f"{x} ({n + 1})" if n else x for x, n in pairs], tupleize_cols=False)
    return index


def default_modes(num_modes: int) -> list[str]:
    return [f"mode_{position}" for position in range(num_modes)]


def mode_position(modes: Iterable[str], mode: str) -> int:
    names = list(modes)
    if mode not in names:
        raise ValueError(f"There is no mode {mode!r}. {suggest(mode, names)}")
    return names.index(mode)


def find_positions(index: pd.Index, values: pd.Index) -> Ints:
    """Where each value stands in a mode, or -1. A date or number finds its period or bin."""
    owners, positions = _matches(index, values)
    if len(owners) > len(values):
        sizes = np.bincount(owners)
        raise ValueError(
            f"{values.tolist()[sizes.argmax()]!r} stands for {sizes.max():,} labels of mode "
            f"{index.name!r}, where one is needed. Name each, as in "
            f"{str(index[positions[owners == sizes.argmax()][0]])!r}."
        )
    return positions


def select(cells: Any, labels: Labels) -> Ints:
    """Cells as an (n, K) index array, from such an array or from a frame or mapping of labels.
    A coarser date stands for every period within it."""
    return _cells(cells, labels, may_spread=True)


def locate(cells: Any, labels: Labels) -> Ints:
    """Likewise, where each row must be one cell."""
    return _cells(cells, labels, may_spread=False)


def matching(columns: Mapping[str, pd.Index], labels: Labels) -> tuple[Ints, Ints]:
    """The cells that rows of labels stand for, with -1 for an unknown label; and each one's row."""
    rows = np.arange(len(next(iter(columns.values()))))
    cells = np.zeros((len(rows), 0), np.int64)
    for mode, values in columns.items():
        owners, positions = _matches(labels[mode], values[rows])
        rows, cells = rows[owners], np.column_stack([cells[owners], positions])
    return cells, rows


def _matches(index: pd.Index, values: pd.Index) -> tuple[Ints, Ints]:
    from bnbcp_ppl.readers.columns.lookup import find_labels

    return find_labels(index, values)


def _cells(cells: Any, labels: Labels, may_spread: bool) -> Ints:
    from bnbcp_ppl.readers.columns.lookup import as_index
    from bnbcp_ppl.readers.memory.frames import is_frame, named_columns

    if is_frame(cells):
        cells = named_columns(cells, list(labels))
    elif not (isinstance(cells, Mapping) or hasattr(cells, "columns")):
        return as_cells(cells, [len(index) for index in labels.values()], "cells")
    if absent := [mode for mode in labels if mode not in getattr(cells, "columns", cells)]:
        raise ValueError(f"cells needs a column of labels for every mode; add {absent}.")
    names = row_names(cells)
    columns = {mode: as_index(in_order_of(names, cells[mode])) for mode in labels}
    if len(sizes := {len(values) for values in columns.values()} - {1}) > 1:
        raise ValueError(
            f"Lists of labels are read side by side, a cell a row, but their lengths are "
            f"{sorted(sizes)}. For every combination, give pd.MultiIndex.from_product(lists, "
            "names=modes).to_frame()."
        )
    size = max(sizes, default=1)
    columns = {m: x if len(x) == size else x.repeat(size) for m, x in columns.items()}
    if may_spread:
        found, rows = matching(columns, labels)
    else:
        found = np.column_stack([find_positions(labels[m], x) for m, x in columns.items()])
        rows = np.arange(size)
    for (mode, index), column in zip(labels.items(), found.T, strict=True):
        if (column < 0).any():
            unknown = columns[mode][[rows[column.argmin()]]].tolist()[0]
            raise ValueError(f"Mode {mode!r} has no label {unknown!r}. {suggest(unknown, index)}")
    return found.astype(np.int64, copy=False)


def row_names(cells: Any) -> pd.Index | None:
    """The index of a pandas frame, or of the first Series in a mapping."""
    parts = cells.values() if isinstance(cells, Mapping) else [cells]
    return next((x.index for x in parts if isinstance(x, pd.Series | pd.DataFrame)), None)


def in_order_of(names: pd.Index | None, values: Any) -> Any:
    """A Series with these rows in another order is put in theirs, as pandas would."""
    if names is None or not isinstance(values, pd.Series) or values.index.equals(names):
        return values
    if len(values) != len(names) or not names.isin(values.index).all():
        return values
    if not (names.is_unique and values.index.is_unique):
        raise ValueError(
            "A Series has the cells' rows in another order, and some row names come twice. Give "
            "both in one order, or name each row once."
        )
    return values.reindex(names)


def label_frame(cells: Ints, labels: Labels) -> pd.DataFrame:
    """The inverse of `locate`: one column of labels a mode."""
    columns = zip(labels.items(), cells.T, strict=True)
    return pd.DataFrame({mode: index[column] for (mode, index), column in columns})


def named(modes: Sequence[int], positions: Any, labels: Labels) -> str:
    """Such as "region='Seoul', year=2020"."""
    items = [list(labels.items())[mode] for mode in modes]
    pairs = zip(items, positions, strict=True)
    return ", ".join(f"{name}={index[[at]].tolist()[0]!r}" for (name, index), at in pairs)


def preview(labels: pd.Index) -> str:
    """The first labels and the last, as printable text.

    >>> preview(pd.RangeIndex(10))
    '0, 1, ..., 9'
    """
    chosen = list(labels) if len(labels) <= 3 else [*labels[:2], "...", labels[-1]]
    texts = [printable(label) for label in chosen]
    return ", ".join(text if len(text) <= 30 else text[:27] + "..." for text in texts)

"""From the labels that a user names to cells, and back."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bnbcp_ppl.data.cells import Ints, as_cells
from bnbcp_ppl.data.frames import as_pandas, is_frame
from bnbcp_ppl.labels.matching import find_labels, find_positions, find_same
from bnbcp_ppl.labels.modes import Labels
from bnbcp_ppl.labels.text import same_names
from bnbcp_ppl.support.wording import suggest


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
        owners, positions = find_labels(labels[mode], values[rows])
        rows, cells = rows[owners], np.column_stack([cells[owners], positions])
    return cells, rows


def _cells(cells: Any, labels: Labels, may_spread: bool) -> Ints:
    if is_frame(cells):
        frame = as_pandas(cells, lambda name: bool(same_names(labels, name)))
        if levels := [name for name in frame.index.names if name is not None and name not in frame]:
            frame = frame.reset_index(levels).set_axis(frame.index)
        found = {mode: same_names(frame.columns, mode) for mode in labels}
        cells = {mode: frame.iloc[:, at[0]] for mode, at in found.items() if len(at) == 1}
    elif not (isinstance(cells, Mapping) or hasattr(cells, "columns")):
        return as_cells(cells, [len(index) for index in labels.values()], "cells")
    if absent := [mode for mode in labels if mode not in getattr(cells, "columns", cells)]:
        raise ValueError(f"cells needs one column of labels for every mode; add {absent}.")
    names = row_names(cells)
    columns = {mode: _as_index(in_order_of(names, cells[mode])) for mode in labels}
    if len(sizes := {len(values) for values in columns.values()} - {1}) > 1:
        raise ValueError(
            f"Lists of labels are read side by side, a cell a row, but their lengths are "
            f"{sorted(sizes)}. For every combination, give pd.MultiIndex.from_product(lists, "
            "names=modes).to_frame()."
        )
    size = max(sizes, default=1)
    columns = {m: x if len(x) == size else x.repeat(size) for m, x in columns.items()}
    if may_spread:
        positions, rows = matching(columns, labels)
    else:
        positions = np.column_stack([find_positions(labels[m], x) for m, x in columns.items()])
        rows = np.arange(size)
    for (mode, index), column in zip(labels.items(), positions.T, strict=True):
        if (column < 0).any():
            unknown = columns[mode][[rows[column.argmin()]]].tolist()[0]
            raise ValueError(f"Mode {mode!r} has no label {unknown!r}. {suggest(unknown, index)}")
    return positions.astype(np.int64, copy=False)


def _as_index(wanted: Any) -> pd.Index:
    """Polars and Arrow would lose their time zones on the way through NumPy."""
    if isinstance(wanted, slice):
        raise TypeError(f"List the labels in place of {wanted}, or name a coarser date, as '2020'.")
    if hasattr(wanted, "to_arrow"):
        wanted = wanted.to_arrow()
    if isinstance(wanted, pa.Array | pa.ChunkedArray):
        wanted = wanted.to_pandas(integer_object_nulls=True)
    is_many = isinstance(wanted, Iterable) and pd.api.types.is_list_like(wanted)
    return pd.Index(wanted if is_many else [wanted], tupleize_cols=False)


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


def relabelled(cells: Ints, theirs: Labels, ours: Labels) -> Ints:
    """Cells in the order of modes and the positions of `ours`, which has all their labels."""
    by_mode = dict(zip(theirs, cells.T, strict=True))
    columns = [find_same(index, theirs[mode])[by_mode[mode]] for mode, index in ours.items()]
    return np.column_stack(columns).astype(np.int64, copy=False)

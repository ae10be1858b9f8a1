"""Names of modes, their labels, and the way from labels to positions."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Ints, as_cells
from bnbcp_ppl.data.wording import printable, suggest

Labels = Mapping[str, pd.Index]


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
    from bnbcp_ppl.readers.columns.lookup import find_labels

    return find_labels(index, values)


def label_positions(index: pd.Index, wanted: Any) -> Ints:
    """Likewise for one label or any kind of list of them, all of which the mode must have."""
    from bnbcp_ppl.readers.columns.lookup import as_index

    positions = find_positions(index, values := as_index(wanted))
    if (positions < 0).any():
        unknown = values[positions < 0].tolist()[0]
        raise ValueError(f"Mode {index.name!r} has no label {unknown!r}. {suggest(unknown, index)}")
    return positions.astype(np.int64)


def locate(cells: Any, labels: Labels) -> Ints:
    """Cells as an (n, K) index array, from such an array or from a frame or mapping of labels."""
    from bnbcp_ppl.readers.memory.frames import is_frame, named_columns

    if is_frame(cells):
        cells = named_columns(cells, list(labels))
    elif not (isinstance(cells, Mapping) or hasattr(cells, "columns")):
        return as_cells(cells, [len(index) for index in labels.values()], "cells")
    if absent := [mode for mode in labels if mode not in getattr(cells, "columns", cells)]:
        raise ValueError(f"cells needs a column of labels for every mode; add {absent}.")
    positions = [label_positions(index, cells[mode]) for mode, index in labels.items()]
    return np.column_stack(np.broadcast_arrays(*positions))


def label_frame(cells: Ints, labels: Labels) -> pd.DataFrame:
    """The inverse of `locate`: one column of labels a mode."""
    columns = zip(labels.items(), cells.T, strict=True)
    return pd.DataFrame({mode: index[column] for (mode, index), column in columns})


def preview(labels: pd.Index) -> str:
    """The first labels and the last, as printable text.

    >>> preview(pd.RangeIndex(10))
    '0, 1, ..., 9'
    """
    chosen = list(labels) if len(labels) <= 3 else [*labels[:2], "...", labels[-1]]
    texts = [printable(label) for label in chosen]
    return ", ".join(text if len(text) <= 30 else text[:27] + "..." for text in texts)

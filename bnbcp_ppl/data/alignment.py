"""Whatever has labels is matched by them, here: Series, frames and xarrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Ints, cell_keys, find_cells
from bnbcp_ppl.data.frames import as_pandas
from bnbcp_ppl.data.selection import in_order_of, matching, row_names
from bnbcp_ppl.labels.modes import Labels, mode_position, named


def as_series(given: Any, labels: Labels, noun: str) -> pd.Series | None:
    """With an index that is named after modes, in their order; or None if it has no labels."""
    if hasattr(given, "dims") and hasattr(given, "to_series"):
        given = _xarray_as_series(given, labels, noun)
    elif hasattr(type(given), "columns"):
        given = _frame_as_series(as_pandas(given), labels, noun)
    if not isinstance(given, pd.Series):
        return None
    if None in (names := given.index.names):
        raise ValueError(
            f"Name the index of the {noun} after one or more of the modes {[*labels]}."
        )
    names = sorted(names, key=lambda name: mode_position(labels, name))
    return given.reorder_levels(names) if len(names) > 1 else given


def aligned(series: pd.Series, labels: Labels) -> tuple[tuple[int, ...], Ints, Ints]:
    """The modes of such a Series, the joint positions along them that it has, and the row of each.
    Labels that the modes lack are passed over."""
    columns = {name: series.index.get_level_values(name) for name in series.index.names}
    cells, rows = matching(columns, labels)
    is_known = cells.min(axis=1) >= 0
    return tuple(mode_position(labels, name) for name in columns), cells[is_known], rows[is_known]


def for_cells(given: Any, asked: Any, cells: Ints, labels: Labels, noun: str) -> Any:
    """A value for each of the `cells`, which the user named as `asked`. What has labels is matched
    to the cells' labels, or else to the names of the rows of `asked`."""
    rows = row_names(asked)
    if isinstance(given, pd.Series) and rows is not None and _are_same(given.index, rows):
        return given
    if isinstance(given, pd.Series) and not {*given.index.names} <= {*labels}:
        ordered = in_order_of(rows, given)
        if ordered is not given or given.index.dtype.kind in "iu":
            return ordered
    if hasattr(given, "dims") and not {*given.dims} & {*labels}:  # one dimension, of cells
        return given
    if (series := as_series(given, labels, noun)) is None:
        return given
    modes, found, at = aligned(series, labels)
    sizes = [len(labels[name]) for name in series.index.names]
    if len(at) > len(np.unique(at)):
        raise ValueError(f"A date of the {noun} spans several periods. Give one for each period.")
    table = pd.DataFrame({"key": cell_keys(found, sizes), "value": series.to_numpy()[at]})
    found, table = found[is_new := ~table.duplicated().to_numpy()], table[is_new]
    if (is_twice := table["key"].duplicated().to_numpy()).any():
        where = named(modes, found[is_twice.argmax()], labels)
        raise ValueError(f"{where} has two values of the {noun}. Give it one.")
    if ((places := find_cells(cells[:, modes], found, sizes)) < 0).any():
        where = named(modes, cells[places.argmin(), modes], labels)
        raise ValueError(f"{where} is not among the labels of the {noun}. Add it.")
    return table["value"].to_numpy()[places]


def _are_same(one: pd.Index, other: pd.Index) -> bool:
    return one.names == other.names and one.equals(other)


def _xarray_as_series(array: Any, labels: Labels, noun: str) -> Any:
    """A dimension without coordinates goes by position, and one of length 1 holds for all."""
    for dim in array.dims:
        mode_position(labels, dim)
        if dim in array.indexes:
            continue
        if array.sizes[dim] == len(labels[dim]):
            array = array.assign_coords({dim: labels[dim]})
        elif array.sizes[dim] == 1:
            array = array.squeeze(dim)
        else:
            raise ValueError(
                f"The {noun} has {array.sizes[dim]:,} values along {dim!r}, which has "
                f"{len(labels[dim]):,} labels. Give that dimension coordinates."
            )
    first = next(iter(labels))
    return (array if array.ndim else array.expand_dims({first: labels[first]})).to_series()


def _frame_as_series(frame: pd.DataFrame, labels: Mapping[str, Any], noun: str) -> pd.Series:
    """A long table with one column of values, or a wide one whose axes are named."""
    if frame.columns.name in labels:
        return frame.stack(future_stack=True)
    keys = [column for column in frame if column in labels]
    if keys:
        frame = frame.set_index(keys, append={*frame.index.names} <= {*labels} - {*keys})
    if frame.shape[1] != 1:
        raise ValueError(
            f"A frame of the {noun} needs a column for each of its modes, and one more."
        )
    return frame.iloc[:, 0]

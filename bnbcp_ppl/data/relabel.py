"""Bringing tensors with different labels onto common ones."""

import numpy as np
import pandas as pd

from bnbcp_ppl.data.bins import bin_width, bins
from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.labels import Labels


def united(first: pd.Index, second: pd.Index) -> pd.Index:
    """The first labels, then the new ones. Periods and bins stay in order, and gain no gaps
    if they had none."""
    if isinstance(first, pd.PeriodIndex) or isinstance(second, pd.PeriodIndex):
        if first.dtype != second.dtype:
            raise ValueError(
                f"Mode {first.name!r} has labels of type {first.dtype} in one part of the data and "
                f"{second.dtype} in another. Bin its dates in the same way in both."
            )
        ends = first.append(second)
        if np.ptp(first.asi8) >= len(first):  # such as business days
            return ends.unique().sort_values().rename(first.name)
        return pd.period_range(ends.min(), ends.max(), name=first.name)
    if width := bin_width(first):
        if bin_width(second) != width:
            raise ValueError(
                f"Mode {first.name!r} has bins of width {width:g} in only one part of the data. "
                "Bin its numbers in the same way in both."
            )
        starts = first.left.append(second.left) / width
        return bins(round(starts.min()), round(starts.max()), width).rename(first.name)
    second = _like(first, second).unique()
    return first.append(second[first.get_indexer(second) < 0]).rename(first.name)


def places(theirs: pd.Index, ours: pd.Index) -> Ints:
    """Where each of their labels stands among ours."""
    return ours.get_indexer(_like(ours, theirs))


def relabelled(cells: Ints, theirs: Labels, ours: Labels) -> Ints:
    """Cells in the order of modes and the positions of `ours`, which has all their labels."""
    by_mode = dict(zip(theirs, cells.T, strict=True))
    columns = [places(theirs[mode], index)[by_mode[mode]] for mode, index in ours.items()]
    return np.column_stack(columns).astype(np.int64, copy=False)


def _like(ours: pd.Index, theirs: pd.Index) -> pd.Index:
    """Numbers are text when they come from a text file, and must not count as new labels."""
    if pd.api.types.is_string_dtype(ours) and pd.api.types.is_integer_dtype(theirs):
        return theirs.astype(str)
    if pd.api.types.is_string_dtype(ours) and pd.api.types.is_float_dtype(theirs):
        return theirs.astype(str).str.removesuffix(".0")
    if pd.api.types.is_integer_dtype(ours) and pd.api.types.is_string_dtype(theirs):
        # A column of whole numbers that has a blank is written with ".0".
        whole = theirs.str.replace(r"\.0+$", "", regex=True)
        if not whole.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
            raise ValueError(
                f"The labels of mode {ours.name!r} are whole numbers in one part of the data and "
                "text in another. Make them text in both."
            )
        return whole.astype(np.int64)
    if pd.api.types.is_float_dtype(ours) and pd.api.types.is_string_dtype(theirs):
        numbers = pd.to_numeric(theirs, errors="coerce")
        return theirs if numbers.hasnans else numbers.astype(np.float64)
    return theirs

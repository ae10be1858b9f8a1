"""From the values in a question to a mode's labels, by the rules that read them as data."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bnbcp_ppl.data.bins import bin_width
from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.readers.columns.dates import FREQUENCIES, NO_PERIOD
from bnbcp_ppl.readers.columns.modes import find_ordinals
from bnbcp_ppl.readers.columns.timeline import dates_of, spelled_periods
from bnbcp_ppl.readers.common.messages import NeedsOption
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.common.table import Column, Table


def unit_of(index: pd.Index) -> str | None:
    """What follows the colon in the mode, such as "date:week", that gives labels like these."""
    if isinstance(index, pd.PeriodIndex):
        units = (unit for unit, freq in FREQUENCIES.items() if index.dtype == pd.PeriodDtype(freq))
        return next(units, None)
    return str(width) if (width := bin_width(index)) else None


def as_index(wanted: Any) -> pd.Index:
    """Polars and Arrow would lose their time zones on the way through NumPy."""
    if isinstance(wanted, slice):
        raise TypeError(f"List the labels in place of {wanted}, or name a coarser date, as '2020'.")
    if hasattr(wanted, "to_arrow"):
        wanted = wanted.to_arrow()
    if isinstance(wanted, pa.Array | pa.ChunkedArray):
        wanted = wanted.to_pandas(integer_object_nulls=True)
    is_many = isinstance(wanted, Iterable) and pd.api.types.is_list_like(wanted)
    return pd.Index(wanted if is_many else [wanted], tupleize_cols=False)


def find_labels(index: pd.Index, values: pd.Index) -> tuple[Ints, Ints]:
    """Pairs of a value's number and its label's position, or -1. A date that names a stretch of
    time, as "2020" does, has a pair for each label that overlaps it."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    dates = dates_of(index) if index.dtype != values.dtype or not values.isin(index).all() else None
    if dates is None:
        return np.arange(len(codes)), _position_of_each(index, distinct.rename(index.name))[codes]

    order = np.argsort(dates.asi8, kind="stable")
    first, stop = np.zeros((2, len(distinct)), np.int64)
    is_left = np.ones(len(distinct), bool)
    for at, periods in _stretches(distinct.rename(index.name)):
        start, end = (periods.asfreq(dates.freq, how).asi8 for how in ("start", "end"))
        first[at] = np.searchsorted(dates.asi8[order], start - dates.freq.n + 1)
        stop[at], is_left[at] = np.searchsorted(dates.asi8[order], end, "right"), False
    if is_left.any():
        found = _position_of_each(index, distinct[is_left].rename(index.name))
        if index.inferred_type in ("string", "date") and dates.is_unique:
            timed = dates_of(distinct[is_left].infer_objects())
            if timed is not None:
                found = np.where(found < 0, dates.get_indexer(timed.asfreq(dates.freq)), found)
        first[is_left] = np.argsort(order)[found]
        stop[is_left] = first[is_left] + (found >= 0)
    sizes = np.maximum(stop - first, 1)[codes]
    owners = np.repeat(np.arange(len(codes)), sizes)
    places = np.arange(len(owners)) - (np.cumsum(sizes) - sizes - first[codes])[owners]
    return owners, np.where((stop > first)[codes][owners], order.take(places, mode="clip"), -1)


def _stretches(values: pd.Index) -> Iterator[tuple[Ints, pd.PeriodIndex]]:
    """The values that name a day or longer, in groups that are spelled alike."""
    if isinstance(values, pd.PeriodIndex):
        yield np.arange(len(values)), values
    elif not isinstance(values, pd.DatetimeIndex):
        texts = values.map(str).str.strip().str.removesuffix(".0")
        forms = texts.str.replace(r"\d\d?", "0", regex=True).str.replace(
            r"[^\W\d]+", "a", regex=True
        )
        for form in forms[~forms.str.contains(":")].unique():
            at = np.flatnonzero(forms == form)
            with _no_guess():
                periods = spelled_periods(texts[at])
            if periods is not None:
                yield at, periods


@contextlib.contextmanager
def _no_guess() -> Iterator[None]:
    try:
        yield
    except NeedsOption as error:
        doubt = str(error).partition(". ")[0]
        raise ValueError(f"{doubt}. Write dates like 2024-03-25, and numbers like 1.5.") from None


def _position_of_each(index: pd.Index, values: pd.Index) -> Ints:
    table = Table("The question", pd.DataFrame({index.name: values}), "row {}".format)
    with _no_guess():
        if (positions := _binned(index, table)) is not None:
            return positions
    if isinstance(index, pd.PeriodIndex):  # such as quarters
        values = values.tz_localize(None) if isinstance(values, pd.DatetimeIndex) else values
        with contextlib.suppress(ValueError, TypeError):
            values = pd.PeriodIndex(values, freq=index.freq)
    positions = index.get_indexer(values)
    if (positions < 0).any():
        # Labels from a text file are text, while a frame of cells may hold them as numbers.
        column, texts = table.column(0), index.astype(str)
        for spelled in (column.values.astype(str), _text(column)) if texts.is_unique else ():
            found = column.by_row(texts.get_indexer(spelled), -1)
            positions = np.where(positions < 0, found, positions)
    return positions


def _text(column: Column) -> pd.Index:
    try:
        return pd.Index(column.text().to_pylist(), object)
    except UnicodeError:  # which no file can have held
        return column.values


def _binned(index: pd.Index, table: Table) -> Ints | None:
    """None unless a reader can put the values into the mode's periods or bins."""
    if (unit := unit_of(index)) is None:
        return None
    try:
        ordinals = find_ordinals(table.column(0), unit, Options())
    except NeedsOption:
        raise
    except ValueError:
        return None
    if isinstance(index, pd.PeriodIndex):
        own = index.asi8
    else:
        own = np.arange(len(index)) + round(index[0].left / float(unit))
    return np.where(ordinals == NO_PERIOD, -1, pd.Index(own).get_indexer(ordinals))

"""From the values in a question to a mode's labels, by the rules that read them as data."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bnbcp_ppl.data.bins import bin_width
from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.readers.columns.dates import FREQUENCIES, NO_PERIOD
from bnbcp_ppl.readers.columns.modes import find_ordinals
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
    if hasattr(wanted, "to_arrow"):
        wanted = wanted.to_arrow()
    if isinstance(wanted, pa.Array | pa.ChunkedArray):
        wanted = wanted.to_pandas(integer_object_nulls=True)
    is_many = isinstance(wanted, Iterable) and pd.api.types.is_list_like(wanted)
    return pd.Index(wanted if is_many else [wanted], tupleize_cols=False)


def find_labels(index: pd.Index, values: pd.Index) -> Ints:
    """Where each value stands among the labels, or -1."""
    table = Table("The question", pd.DataFrame({index.name: values}), "row {}".format)
    if (positions := _binned(index, table)) is not None:
        return positions
    if isinstance(index, pd.PeriodIndex):  # such as quarters, or a month's name for its first day
        values = values.tz_localize(None) if isinstance(values, pd.DatetimeIndex) else values
        return index.get_indexer(pd.PeriodIndex(values, freq=index.freq))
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
    except NeedsOption as error:
        doubt = str(error).partition(". ")[0]
        raise ValueError(f"{doubt}. Write dates like 2024-03-25, and numbers like 1.5.") from None
    except ValueError:
        return None
    if isinstance(index, pd.PeriodIndex):
        own = index.asi8
    else:
        own = np.arange(len(index)) + round(index[0].left / float(unit))
    return np.where(ordinals == NO_PERIOD, -1, pd.Index(own).get_indexer(ordinals))

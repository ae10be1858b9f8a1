"""A table from any source, which can say where each of its values came from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from bnbcp_ppl.labels.text import PADDING, as_text, same_names
from bnbcp_ppl.readers.common.messages import NeedsOption
from bnbcp_ppl.support.wording import shown, suggest

Codes = NDArray[np.integer]

_SAMPLE = 10_000


@dataclass(frozen=True)
class Table:
    source: str
    frame: pd.DataFrame
    place: Callable[[int], str]  # from a row's position to, say, "line 7"
    decimal: str | None = None  # the decimal mark that is usual with the file's separator
    is_sheet: bool = False  # laid out by people, so it may have empty rows and repeated headers
    has_header: bool = True  # or else its names are made up
    is_partial: bool = False  # it has only the first rows
    note: str = ""  # how the file was understood

    @property
    def names(self) -> list[str]:
        return [str(name).strip(PADDING) for name in self.frame.columns]

    def take(self, rows: Codes) -> "Table":
        frame = self.frame.iloc[rows]
        return replace(self, frame=frame, place=lambda at: self.place(int(rows[at])))

    def column(self, position: int, holds_dates: bool = False) -> "Column":
        series, name = self.frame.iloc[:, position], self.names[position]
        if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
            codes, values = series.cat.codes.to_numpy(), series.cat.categories
            return Column(self, name, codes, values, is_ordered=True)
        try:
            if holds_dates and _seldom_repeats(series):
                return Column(self, name, np.arange(len(series), dtype=np.int32), pd.Index(series))
            codes, values = pd.factorize(series)
        except (TypeError, pa.ArrowNotImplementedError):
            raise TypeError(
                f"{self.source}, column {shown(name)} holds lists or the like; "
                "give each of their items a row of its own."
            ) from None
        if isinstance(values, pd.CategoricalIndex):
            values = values.astype(values.categories.dtype)
        return Column(self, name, codes.astype(np.int32), values)


@dataclass(frozen=True)
class Column:
    """A column as its distinct values, so that each is parsed once. The code -1 means no value."""

    table: Table
    name: str
    codes: Codes
    values: pd.Index
    is_ordered: bool = False
    locate: Callable[[int], str] | None = None  # the places of values that are not a table's rows

    def beside(self, samples: Sequence[str]) -> "Column":
        """With more values, which no row has, but which bear on how all are read."""
        if not samples:
            return self
        values = pd.Index([*self.text().to_pylist(), *samples], dtype=object)
        return replace(self, values=values)

    def text(self) -> pa.Array:
        return as_text(self.values)

    def by_row(self, by_value: NDArray, blank: object) -> NDArray:
        return np.append(by_value, np.array(blank, by_value.dtype)).take(self.codes)

    def place(self, row: int) -> str:
        if self.locate:
            return self.locate(row)
        return f"{self.table.source}, {self.table.place(row)}, column {shown(self.name)}"

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))

    def error(self, code: int, complaint: str, *remedies: Mapping[str, object]) -> ValueError:
        """An error about the first row that holds one of the distinct values."""
        message = f"{self.place(self.first_row(code))}: {shown(self.values[code])} {complaint}"
        return NeedsOption(message, remedies) if remedies else ValueError(message)


def column_position(names: Sequence[object], name: str, source: str) -> int:
    if not (found := same_names(names, name)):
        raise ValueError(f"{source} has no column {name!r}. {suggest(name, names)}")
    if len(found) > 1:
        raise ValueError(f"{source} has {len(found)} columns called {name!r}; rename one.")
    return found[0]


def excluded(names: Sequence[object], exclude: Sequence[str] | None, source: str) -> list[int]:
    """Returns the positions of the columns to leave out."""
    if absent := [name for name in exclude or () if not same_names(names, name)]:
        hint = suggest(absent[0], names)
        raise ValueError(f"{source} has no column {absent[0]!r} to exclude. {hint}")
    return [at for name in exclude or () for at in same_names(names, name)]


def _seldom_repeats(series: pd.Series) -> bool:
    """Whether a long column has so many distinct values that finding them would save nothing."""
    sample = series.iloc[:_SAMPLE]
    return len(series) > _SAMPLE and sample.nunique() > _SAMPLE / 2 and not series.hasnans

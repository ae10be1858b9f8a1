"""A table from any source, which can say where each of its values came from."""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bnbcp_ppl.readers.common.messages import NeedsOption, shown
from bnbcp_ppl.support.wording import suggest

_PADDING = " \t\r\n\v\f\u00a0\u2007\u2009\u200b\u202f\u3000\ufeff"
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
        return [str(name).strip(_PADDING) for name in self.frame.columns]

    def position(self, name: str) -> int:
        """Where a column stands. Case and spacing count only if they tell two columns apart."""
        found = [i for i, other in enumerate(self.names) if other == name]
        found = found or [i for i, other in enumerate(self.names) if fold(other) == fold(name)]
        if not found:
            raise ValueError(f"{self.source} has no column {name!r}. {suggest(name, self.names)}")
        if len(found) > 1:
            raise ValueError(f"{self.source} has {len(found)} columns called {name!r}; rename one.")
        return found[0]

    def column(self, position: int, holds_dates: bool = False) -> "Column":
        series = self.frame.iloc[:, position]
        name = self.names[position]
        if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
            codes, values = series.cat.codes.to_numpy(), series.cat.categories
            return Column(self, name, codes, values, is_ordered=True)
        try:
            if holds_dates and _seldom_repeats(series):
                return Column(self, name, np.arange(len(series), dtype=np.int32), pd.Index(series))
            codes, values = encode(series)
        except (TypeError, pa.ArrowNotImplementedError):
            raise TypeError(
                f"{self.source}, column {shown(name)} holds lists or the like; "
                "give each of their items a row of its own."
            ) from None
        return Column(self, name, codes, values)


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
        """The distinct values as text, without stray spaces and with accents composed."""
        values = self.values
        if not len(values) or values.inferred_type != "string":
            values = pd.Index([_as_text(value) for value in values], dtype=object)
        text = pa.array(values.array, pa.large_string())
        if isinstance(text, pa.ChunkedArray):
            text = text.combine_chunks()
        text = pc.utf8_trim(text.cast(pa.large_string()), _PADDING)
        is_accented = pc.invert(pc.string_is_ascii(text))
        composed = [unicodedata.normalize("NFC", s) for s in text.filter(is_accented).to_pylist()]
        if not composed:
            return text
        return pc.replace_with_mask(text, is_accented, pa.array(composed, text.type))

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


def excluded(names: Sequence[object], exclude: Sequence[str] | None, source: str) -> list[int]:
    """The positions of the columns to leave out. Case counts only if it tells columns apart."""
    positions = []
    for name in exclude or ():
        found = [i for i, other in enumerate(names) if str(other) == name]
        found = found or [i for i, other in enumerate(names) if fold(other) == fold(name)]
        if not found:
            raise ValueError(f"{source} has no column {name!r} to exclude. {suggest(name, names)}")
        positions += found
    return positions


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def fold(name: object) -> str:
    """A column's name without a comment's marker, or differences of case, width and spacing."""
    text = unicodedata.normalize("NFKC", str(name).strip(_PADDING)).casefold()
    return " ".join((text.lstrip("#%") or text).replace("_", " ").split())


def encode(series: pd.Series) -> tuple[Codes, pd.Index]:
    if series.dtype == pd.ArrowDtype(pa.string()) and len(series):
        text = pa.chunked_array(pa.array(series.array))
        return _encode_digits(text) or _encode_text(text)
    codes, values = pd.factorize(series)
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    return codes, values


def _seldom_repeats(series: pd.Series) -> bool:
    """Whether a long column has so many distinct values that finding them would save nothing."""
    sample = series.iloc[:_SAMPLE]
    return len(series) > _SAMPLE and sample.nunique() > _SAMPLE / 2 and not series.hasnans


def _encode_text(text: pa.ChunkedArray) -> tuple[Codes, pd.Index]:
    chunks = text.dictionary_encode().chunks
    codes = np.concatenate([chunk.indices.fill_null(-1).to_numpy() for chunk in chunks])
    return codes, pd.Index(pd.arrays.ArrowExtensionArray(chunks[-1].dictionary))


def _encode_digits(text: pa.ChunkedArray) -> tuple[Codes, pd.Index] | None:
    """Small numbers without leading zeros need no hashing: each is its own place in a table."""
    if text.null_count or not all(pc.all(pc.ascii_is_decimal(c)).as_py() for c in text.chunks):
        return None
    try:
        numbers = text.cast(pa.int32()).to_numpy()
    except pa.ArrowInvalid:
        return None
    if numbers.max() > len(numbers):
        return None
    frequency = np.bincount(numbers)
    present = np.flatnonzero(frequency)
    values = pa.array(present).cast(pa.string())
    num_digits = frequency[present] @ pc.binary_length(values).to_numpy()
    if num_digits != pc.sum(pc.binary_length(text)).as_py():
        return None
    codes = np.cumsum(frequency > 0, dtype=np.int32) - 1
    return codes.take(numbers), pd.Index(pd.arrays.ArrowExtensionArray(values))

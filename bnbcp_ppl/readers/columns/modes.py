"""From columns of one or more tables to the labels of a mode and each row's position in it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bnbcp_ppl.data.bins import bins, suspect_gap
from bnbcp_ppl.data.cells import MAX_COUNT, Ints
from bnbcp_ppl.data.lookalikes import describe_lookalikes
from bnbcp_ppl.readers.columns.counts import BLANK_WORDS, parse_numbers
from bnbcp_ppl.readers.columns.dates import (
    FREQUENCIES,
    NO_PERIOD,
    has_serial_dates,
    is_date,
    parse_dates,
    parse_periods,
)
from bnbcp_ppl.readers.columns.timeline import time_order
from bnbcp_ppl.readers.common.messages import Guess, option, shown
from bnbcp_ppl.readers.common.options import SERIAL_DATES, Options
from bnbcp_ppl.readers.common.table import Codes, Column
from bnbcp_ppl.support.limits import fit_bytes, require_memory
from bnbcp_ppl.support.wording import tell


class Mode(NamedTuple):
    labels: pd.Index
    positions: Codes  # one a row; -1 where the label is blank
    is_declared: bool = False  # its labels stay, whichever rows have them
    rowless: Sequence[object] = ()  # periods or bins
    seconds: Ints | None = None  # of each row since 1970, if the labels are periods


def find_mode(columns: Sequence[Column], unit: str | None, options: Options) -> Mode:
    """The mode of a column in several tables: its labels, or with a `unit` its periods or bins."""
    if unit is None:
        mode = label_mode(columns)
        if finding := describe_lookalikes(mode.labels):
            tell(f"Column {shown(columns[0].name)} has {finding}")
        return mode if mode.is_declared else _dates_in_order(mode, options.date_order)
    if unit not in FREQUENCIES:
        ordinals = _join([find_ordinals(column, unit, options) for column in columns])
        return binned_mode(ordinals, columns[0].name, unit)
    by_column = [
        [column.by_row(x, NO_PERIOD) for x in parse_dates(column, unit, options.date_order)]
        for column in columns
    ]
    for column in columns:
        report_serial_dates(column, unit, options)
    ordinals, seconds = (_join(list(parts)) for parts in zip(*by_column, strict=True))
    return binned_mode(ordinals, columns[0].name, unit)._replace(
        seconds=np.asarray(seconds, np.int64)
    )


def find_ordinals(column: Column, unit: str, options: Options) -> Ints:
    if unit in FREQUENCIES:
        return parse_periods(column, unit, options.date_order)
    return _parse_bins(column, float(unit), options.decimal)


def report_serial_dates(column: Column, unit: str, options: Options) -> None:
    if unit in FREQUENCIES and options.date_order != SERIAL_DATES and has_serial_dates(column):
        tell(
            f"{column.table.source}, column {shown(column.name)} was read as Excel serial dates, "
            f"in which 45292 is 2024-01-01. Confirm with {option('date_order', SERIAL_DATES)}, "
            f"or bin numbers by a width, as in {shown(column.name + ':3600')}.",
            Guess,
        )


def label_mode(columns: Sequence[Column]) -> Mode:
    """Labels in an order that does not depend on the order of the rows."""
    first = columns[0].values
    if all(column.is_ordered and column.values.equals(first) for column in columns):
        return Mode(first, _join([column.codes.astype(np.int64) for column in columns]), True)
    filled = [column for column in columns if len(column.values)]
    values = [index for column in filled if (index := _typed(column.values)) is not None]
    if len(values) == len(filled) and len({index.dtype for index in values}) == 1:
        ranks, labels = pd.factorize(values[0].append(values[1:]), sort=True)
    else:
        text = pa.concat_arrays([column.text() for column in columns])
        distinct = pc.if_else(pc.equal(text, ""), None, text).dictionary_encode()
        order = _natural_order(distinct.dictionary)
        ranks = np.full(len(order) + 1, -1)
        ranks[order] = np.arange(len(order))
        ranks = ranks[distinct.indices.fill_null(-1).to_numpy()]
        labels = pd.Index(distinct.dictionary.take(order).to_pandas())
    by_table = np.split(
        ranks.astype(np.int32), np.cumsum([len(column.values) for column in columns])[:-1]
    )
    pairs = zip(columns, by_table, strict=True)
    return Mode(labels, _join([column.by_row(part, -1) for column, part in pairs]))


def binned_mode(ordinals: Codes, name: str, unit: str) -> Mode:
    """Every period or bin from the first to the last, with or without rows."""
    is_dated = ordinals != NO_PERIOD
    if not is_dated.any():
        return Mode(pd.Index([]), np.full(len(ordinals), -1))
    dated = ordinals if is_dated.all() else ordinals[is_dated]
    first, last = int(dated.min()), int(dated.max())
    if unit in FREQUENCIES:
        noun, remedy = unit, "Look for a stray date, or choose longer periods."
        start, end = (pd.Period(ordinal=each, freq=FREQUENCIES[unit]) for each in (first, last))
    else:
        noun, remedy = "bin", "Look for a stray value, or choose wider bins."
        start, end = (f"{each * float(unit):.15g}" for each in (first, last + 1))
    span = f"Column {shown(name)} runs from {start} to {end}"
    require_memory(fit_bytes([last - first + 1], 0, 1), f"{span}, so a fit", remedy)
    positions = ordinals - first
    positions[~is_dated] = -1
    if gap := suspect_gap(positions[is_dated]):
        tell(f"{span}, with {gap:,} empty {noun}s in a row. {remedy}")
    labels = pd.period_range(start, end) if unit in FREQUENCIES else bins(first, last, float(unit))
    return Mode(labels, positions, rowless=labels[np.bincount(positions[is_dated]) == 0])


def _dates_in_order(mode: Mode, date_order: str | None) -> Mode:
    """Those that start with their year are in order already."""
    first = mode.labels[0] if len(mode.labels) else None
    if not isinstance(first, str) or re.match(r"\d{4}-\d|\d+$", first) or not is_date(first):
        return mode
    order = time_order(mode.labels, date_order)
    return Mode(mode.labels[order], np.append(np.argsort(order), -1)[mode.positions])


def _typed(values: pd.Index) -> pd.Index | None:
    """Numbers and times as labels of their own type; None for text and mixtures."""
    if pd.api.types.is_string_dtype(values.dtype):
        values = values.infer_objects() if values.dtype == object else values
        if pd.api.types.is_string_dtype(values.dtype):
            return None
    if values.dtype.kind in "biuf":
        numbers = values.to_numpy()
        # A blank turns a column of integers into floats.
        if (
            numbers.dtype.kind == "f"
            and ((abs(numbers) < 2**53) & (numbers == numbers.round())).all()
        ):
            numbers = numbers.astype(np.int64)
        if numbers.dtype.kind in "iu" and numbers.max() < 2**63:  # files differ in their widths
            numbers = numbers.astype(np.int64)
        return pd.Index(numbers)
    return values


def _natural_order(text: pa.Array) -> Ints:
    """The order in which "item 9" comes before "item 10"."""
    stems = pc.ascii_rtrim(text, "0123456789").unique()
    if len(stems) == 1:  # numbers after one prefix, or after none
        digits = pc.utf8_slice_codeunits(text, len(stems[0].as_py()))
        key = pc.ascii_lpad(digits, 20, "0")
    else:
        key = pc.replace_substring_regex(text, "[0-9]+", "0" * 20 + r"\0")
        key = pc.replace_substring_regex(key, "0*([0-9]{20})", r"\1")
    keys = pa.table({"key": key, "text": text})
    return pc.sort_indices(keys, [("key", "ascending"), ("text", "ascending")]).to_numpy()


def _join(parts: list[Codes]) -> Codes:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _parse_bins(column: Column, width: float, decimal: str | None) -> Ints:
    """The ordinal of each row's bin, or `NO_PERIOD`. Bin 0 starts at 0."""
    if column.values.dtype.kind in "iuf":
        numbers = column.values.to_numpy(np.float64)
    else:
        text = column.text()
        is_blank = pc.is_in(pc.ascii_lower(text), pa.array(BLANK_WORDS, text.type))
        numbers = _from_text(column, pc.if_else(is_blank, None, text), decimal)
    if (is_far := abs(numbers) >= MAX_COUNT * min(width, 1)).any():
        raise column.error(int(is_far.argmax()), "is too large to bin. Use larger units.")
    # 0.3 / 0.1 falls just short of 3.
    ordinals = numbers // width if width.is_integer() else np.floor(np.round(numbers / width, 9))
    is_known = ~np.isnan(numbers)
    whole = np.where(is_known, np.nan_to_num(ordinals).astype(np.int64), NO_PERIOD)
    return column.by_row(whole, NO_PERIOD)


def _from_text(column: Column, text: pa.Array, decimal: str | None) -> np.ndarray:
    if (decimal or column.table.decimal) != ",":
        try:
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    spelled = {code: each.lower() for code, each in enumerate(text.to_pylist()) if each is not None}
    numbers = np.full(len(text), np.nan)
    for code, number in parse_numbers(column, spelled, decimal).items():
        if number is None:
            raise column.error(code, "is not a number, so it has no bin. Dates take :day or :week.")
        numbers[code] = number
    return numbers

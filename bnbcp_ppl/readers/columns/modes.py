"""From columns of one or more tables to the labels of a mode and each row's position in it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.labels.bins import bins, suspect_gap
from bnbcp_ppl.labels.dates import FREQUENCIES, label_readings
from bnbcp_ppl.labels.lookalikes import describe_lookalikes
from bnbcp_ppl.labels.timeline import time_order
from bnbcp_ppl.readers.columns.binning import NO_PERIOD, find_ordinals, refuse_ambiguous
from bnbcp_ppl.readers.common.request import Request
from bnbcp_ppl.readers.common.table import Codes, Column
from bnbcp_ppl.support.limits import fit_bytes, require_memory
from bnbcp_ppl.support.wording import shown, tell


class Mode(NamedTuple):
    labels: pd.Index
    positions: Codes  # one a row; -1 where the label is blank
    is_declared: bool = False  # its labels stay, whichever rows have them
    rowless: Sequence[object] = ()  # periods or bins
    seconds: Ints | None = None  # of each row since 1970, if the labels are periods


def find_mode(columns: Sequence[Column], unit: str | None, request: Request) -> Mode:
    """The mode of a column in several tables: its labels, or with a `unit` its periods or bins."""
    if unit is None:
        mode = label_mode(columns)
        if mode.labels.inferred_type == "string":
            mode = _of_dates(mode, columns[0], request.date_order)
        if finding := describe_lookalikes(mode.labels):
            tell(f"Column {shown(columns[0].name)} has {finding}")
        return mode
    ordinals, seconds = zip(*(find_ordinals(x, unit, request) for x in columns), strict=True)
    mode = binned_mode(_join(ordinals), columns[0].name, unit)
    return mode._replace(seconds=_join(seconds)) if unit in FREQUENCIES else mode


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
    by_table = np.split(ranks.astype(np.int32), np.cumsum([len(x.values) for x in columns])[:-1])
    return Mode(labels, _join([x.by_row(at, -1) for x, at in zip(columns, by_table, strict=True)]))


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


def _of_dates(mode: Mode, column: Column, date_order: str | None) -> Mode:
    """If the labels are dates, the spellings of a day become one; and unless declared, sorted."""
    if not (found := label_readings(mode.labels, date_order)):
        return mode
    places = np.arange(len(mode.labels))
    source = f"{column.table.source}, column {shown(column.name)}"
    for first, last, *_ in found.values():
        days = pd.DataFrame({"first": first, "last": last.astype("M8[D]")})
        if (first == first.astype("M8[D]")).all() and days.duplicated().any():
            refuse_ambiguous(found, mode.labels, lambda _: source)
            places = days.groupby([*days], sort=False).ngroup().to_numpy()
    labels = mode.labels[np.unique(places, return_index=True)[1]]
    order = np.arange(len(labels)) if mode.is_declared else time_order(labels, date_order)
    positions = np.append(np.argsort(order)[places], -1)[mode.positions]
    return Mode(labels[order], positions, mode.is_declared)


def _typed(values: pd.Index) -> pd.Index | None:
    """Numbers and times as labels of their own type; None for text and mixtures."""
    values = values.infer_objects() if values.dtype == object else values
    if pd.api.types.is_string_dtype(values.dtype):
        return None
    if values.dtype.kind not in "biuf":
        return values
    numbers = values.to_numpy()
    # A blank turns a column of integers into floats, and files differ in the widths of integers.
    is_whole = numbers.dtype.kind in "iu" and numbers.max() < 2**63
    is_whole |= numbers.dtype.kind == "f" and ((abs(numbers) < 2**53) & (numbers % 1 == 0)).all()
    return pd.Index(numbers.astype(np.int64) if is_whole else numbers)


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


def _join(parts: Sequence[Any]) -> Any:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)

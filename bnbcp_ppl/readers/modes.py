"""From columns of one or more tables to the labels of a mode and each row's position in it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.limits import fit_bytes, require_memory
from bnbcp_ppl.readers.dates import FREQUENCIES, NO_PERIOD, parse_periods
from bnbcp_ppl.readers.distinct import Codes
from bnbcp_ppl.readers.messages import shown, tell
from bnbcp_ppl.readers.table import Column

_SUSPECT_GAP = 1000  # periods; a gap must also take up most of the mode to be reported


class Mode(NamedTuple):
    labels: pd.Index
    positions: Codes  # one a row; -1 where the label is blank


def label_mode(columns: Sequence[Column]) -> Mode:
    """Labels in an order that does not depend on the order of the rows."""
    first = columns[0].values
    if all(column.is_ordered and column.values.equals(first) for column in columns):
        return Mode(first, _join([column.codes.astype(np.int64) for column in columns]))
    values = [index for column in columns if (index := _typed(column.values)) is not None]
    if len(values) == len(columns) and len({index.dtype for index in values}) == 1:
        ranks, labels = pd.factorize(values[0].append(values[1:]), sort=True)
    else:
        text = pa.concat_arrays([column.text() for column in columns])
        distinct = pc.if_else(pc.equal(text, ""), None, text).dictionary_encode()
        order = _natural_order(distinct.dictionary)
        ranks = np.full(len(order) + 1, -1)
        ranks[order] = np.arange(len(order))
        ranks = ranks[distinct.indices.fill_null(-1).to_numpy()]
        in_order = distinct.dictionary.take(order)
        _report_lookalikes(in_order, columns[0].name)
        labels = pd.Index(in_order.to_pandas())
    by_table = np.split(
        ranks.astype(np.int32), np.cumsum([len(column.values) for column in columns])[:-1]
    )
    pairs = zip(columns, by_table, strict=True)
    return Mode(labels, _join([column.by_row(part, -1) for column, part in pairs]))


def period_mode(columns: Sequence[Column], unit: str, date_order: str | None) -> Mode:
    """Every period from the first to the last, with or without rows."""
    ordinals = _join([parse_periods(column, unit, date_order) for column in columns])
    is_dated = ordinals != NO_PERIOD
    if not is_dated.any():
        return Mode(pd.Index([]), np.full(len(ordinals), -1))
    dated = ordinals if is_dated.all() else ordinals[is_dated]
    first, last = int(dated.min()), int(dated.max())
    start, end = (pd.Period(ordinal=ordinal, freq=FREQUENCIES[unit]) for ordinal in (first, last))
    span = f"Column {shown(columns[0].name)} runs from {start} to {end}"
    remedy = "Look for a stray date, or choose longer periods."
    require_memory(fit_bytes([last - first + 1], 0, 1), f"{span}, so a fit", remedy)
    positions = ordinals - first
    gap = np.diff(np.flatnonzero(np.bincount(positions[is_dated]))).max(initial=1) - 1
    positions[~is_dated] = -1
    if gap > max(_SUSPECT_GAP, 0.9 * (last - first)):
        tell(f"{span}, with {gap:,} empty {unit}s in a row. {remedy}")
    return Mode(pd.period_range(start, end), positions)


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
        return pd.Index(numbers)
    return values


def _report_lookalikes(labels: pa.Array, name: str) -> None:
    """Such labels may be typing slips or may mean different things, so they are not merged."""
    keys = labels
    if not pc.all(pc.string_is_ascii(labels), min_count=0).as_py():
        keys = pc.utf8_normalize(labels, "NFKC")
    keys = pc.replace_substring(pc.ascii_rtrim(pc.utf8_lower(keys), "."), "  ", " ")
    if keys.equals(labels):
        return
    groups = keys.dictionary_encode().indices.to_numpy()
    sizes = np.bincount(groups)
    if sizes.max() > 1:
        one, other = labels.filter(groups == np.argmax(sizes > 1)).to_pylist()[:2]
        tell(
            f"Column {shown(name)} has {sizes[sizes > 1].sum():,} labels that differ from another "
            f"only in case, width, spacing or a final dot, such as {shown(one)} and "
            f"{shown(other)}. They were kept apart; spell them alike to merge them."
        )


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

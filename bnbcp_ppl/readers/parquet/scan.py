"""Scanning Parquet files that may not fit in memory."""

import functools
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bnbcp_ppl.data.cells import cell_keys, check_total
from bnbcp_ppl.data.merging.numbered import with_labels
from bnbcp_ppl.data.scanned import Margins, ScannedTensor, Source
from bnbcp_ppl.labels.dates import FREQUENCIES
from bnbcp_ppl.readers.columns.binning import NO_PERIOD, find_ordinals
from bnbcp_ppl.readers.columns.counts import NEGATIVE, parse_counts
from bnbcp_ppl.readers.columns.modes import binned_mode, find_mode
from bnbcp_ppl.readers.common.margins import without_margins
from bnbcp_ppl.readers.common.request import ModeRequest, Request
from bnbcp_ppl.readers.common.table import Column, Table
from bnbcp_ppl.readers.memory.arrays import array_tensor
from bnbcp_ppl.readers.parquet.row_groups import Batch, Piece, pieces, request_of
from bnbcp_ppl.readers.tabulation.long import restrict, tell_negative, tell_unlabelled

Result = TypeVar("Result")
Examples = dict[str, tuple[str, str]]  # for each form, a value and its place

_NUMBER_FORMS = {r"^[0-9]+$|^[1-9][0-9]{3,}|[1-9]": "1"}
_DATE_FORMS = {  # a clock, a likely serial date, a long number, a possible month, and a day
    r"\d\d?:\d\d[\d:.,]*": ":",
    r"^[2-5]\d{4}([.,]\d+)?$": "#",
    r"\d{3,}(\.\d+$)?": "99",
    r"\b(0?[1-9]|1[0-2])\b": "1",
    r"\b(1[3-9]|2\d|3[01])\b": "13",
}


class _Lost(NamedTuple):
    """Rows that are left out, and the place of the first."""

    rows: int = 0
    events: int = 0
    place: str = ""

    def plus(self, other: "_Lost") -> "_Lost":
        return _Lost(self.rows + other.rows, self.events + other.events, self.place or other.place)


class _Survey(NamedTuple):
    """What is kept of some rows of one path: each mode's totals, by value or by ordinal.

    A value that only rows left out have still bears on the labels' type. Its total is NaN.
    """

    totals: list[pd.Series]
    are_ordered: list[bool]
    num_kept: int
    nnz: int
    unlabelled: _Lost
    negative: _Lost

    def plus(self, other: "_Survey") -> "_Survey":
        return _Survey(
            [_add(*pair) for pair in zip(self.totals, other.totals, strict=True)],
            self.are_ordered,
            self.num_kept + other.num_kept,
            self.nnz + other.nnz,
            self.unlabelled.plus(other.unlabelled),
            self.negative.plus(other.negative),
        )


def scan_parquet(
    paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    modes: Sequence[str],
    count: str | None = None,
    *,
    client: Any = None,
    drop_negative: bool = False,
    decimal: str | None = None,
    date_order: str | None = None,
) -> ScannedTensor:
    """Find the labels and totals of Parquet files or folders, a row group at a time.

    `fit` takes the result in place of a `CountTensor`, and never holds all cells in memory. The
    arguments are `read_tensor`'s, and give the same labels and counts, except that a margin such
    as "Total" is only warned of. With a Dask `client`, its workers do the reading.
    """
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    resolved = [str(Path(path).expanduser().resolve()) for path in listed]
    if len(Request(modes).modes or ()) < 2:
        raise ValueError("Name two or more columns as modes.")
    source = Source(resolved, list(modes), count, decimal, date_order, drop_negative)
    parts = pieces(source)
    source = source._replace(samples=_settle(parts, len(resolved), client))
    parts = [piece._replace(source=source) for piece in parts]

    by_path: dict[int, _Survey] = {}
    for piece, surveys in zip(parts, _each(_survey, parts, client), strict=True):
        for survey in surveys:
            earlier = by_path.get(piece.path)
            by_path[piece.path] = earlier.plus(survey) if earlier else survey
    surveys = list(by_path.values())
    negative = functools.reduce(_Lost.plus, (each.negative for each in surveys), _Lost())
    unlabelled = functools.reduce(_Lost.plus, (each.unlabelled for each in surveys), _Lost())
    if not sum(survey.num_kept for survey in surveys):
        kind = "rows with a label for every mode" if unlabelled.rows else "rows to count"
        raise ValueError(f"There are no {kind} in {', '.join(resolved) or 'an empty list'}.")
    if negative.rows:
        tell_negative(negative.place, negative.rows, "row")
    if unlabelled.rows:
        tell_unlabelled(unlabelled.place, unlabelled.rows, unlabelled.events)
    modes_asked = enumerate(parts[0].requests)
    totals = {x.name: _mode_totals(surveys, axis, x, request_of(source)) for axis, x in modes_asked}
    check_total(next(iter(totals.values())).to_numpy())
    for name, each in totals.items() if count else ():
        alone = array_tensor(each.to_numpy()[:, None], [name, f"{name} total"])
        without_margins(with_labels(alone, {name: each.index}), resolved[0], keep=True)
    return ScannedTensor(Margins(totals, sum(survey.nnz for survey in surveys)), source)


def _each(task: Callable[[Piece], Result], parts: list[Piece], client: Any) -> Iterable[Result]:
    if client is None:
        return map(task, parts)
    return (future.result() for future in client.map(task, parts, pure=False))


def _settle(parts: list[Piece], num_paths: int, client: Any) -> list[dict[str, list[str]]]:
    """Returns, for each path, the values by which its columns of dates and numbers are judged."""
    parts = [piece for piece in parts if _spelled_columns(piece)]
    found: dict[tuple[int, str, str | None], Examples] = {}
    for piece, by_column in zip(parts, _each(_examples, parts, client), strict=True):
        for name, unit, examples in by_column:
            found[piece.path, name, unit] = examples | found.get((piece.path, name, unit), {})
    settled: list[dict[str, list[str]]] = [{} for _ in range(num_paths)]
    for (path, name, unit), examples in found.items():
        values, places = zip(*examples.values(), strict=True)
        request, codes = request_of(parts[0].source), np.arange(len(values))
        table = Table(parts[0].source.paths[path], pd.DataFrame(), str)
        column = Column(table, name, codes, pd.Index(values), locate=places.__getitem__)
        # A fault that only the examples together show is found here, where their places are known.
        if unit:
            find_ordinals(column, unit, request)
        else:
            parse_counts(column, request.decimal, request.drop_negative)
        settled[path][name.strip()] = list(values)
    return settled


def _spelled_columns(piece: Piece) -> dict[str, str | None]:
    """The unit of each column whose values may be read in more than one way; None for counts."""
    found, modes = {}, [asked.unit or "" for asked in piece.requests]
    for field, unit in (x for x in zip(piece.schema, [*modes, None], strict=False) if x[1] != ""):
        kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind)
        if "string" in str(kind) or "binary" in str(kind) or (is_number and unit in FREQUENCIES):
            found[field.name] = unit
    return found


def _examples(piece: Piece) -> list[tuple[str, str | None, Examples]]:
    """Returns one value of each form. The order of day and month, and the decimal mark, are judged
    by a whole column, and a piece that is parsed beside these is judged as the whole would be."""
    units, found = _spelled_columns(piece), []
    for table in piece.tables(pa.schema(map(piece.schema.field, units))):
        for position, (name, unit) in enumerate(units.items()):
            text = forms = (column := table.column(position)).text()
            for pattern, form in (_DATE_FORMS if unit in FREQUENCIES else _NUMBER_FORMS).items():
                forms = pc.replace_substring_regex(forms, pattern, form)
            firsts = forms.to_pandas().drop_duplicates().items()
            examples = {x: (text[n].as_py(), column.place(column.first_row(n))) for n, x in firsts}
            found += [(name, unit, examples)] * bool(examples)
    return found


def _survey(piece: Piece) -> list[_Survey]:
    surveys = [_survey_batch(batch, piece.requests) for batch in piece.batches()]
    return surveys and [functools.reduce(_Survey.plus, surveys)]


def _survey_batch(batch: Batch, requests: Sequence[ModeRequest]) -> _Survey:
    is_kept, is_negative = batch.is_kept, batch.counts == NEGATIVE
    counts, totals, cells = batch.counts[is_kept], [], []
    for column, keys, (_, unit) in zip(batch.columns, batch.keys, requests, strict=True):
        codes, values = pd.factorize(keys) if unit else (column.codes, column.values)
        sums = np.bincount(codes[is_kept], counts, len(values)).astype(np.float64)
        is_lost = np.zeros(len(values), bool)
        is_lost[codes[~is_kept & (codes >= 0)]] = True
        is_lost[codes[is_kept]] = False
        totals.append(pd.Series(np.where(is_lost, np.nan, sums), values))
        cells.append(codes[is_kept][counts > 0])
    nnz = len(pd.unique(cell_keys(np.column_stack(cells), [len(each) + 1 for each in totals])))
    unlabelled = negative = _Lost()
    if (is_lost := ~is_kept & ~is_negative).any():
        row = int(is_lost.argmax())
        blank = batch.columns[[keys[row] for keys in batch.keys].index(NO_PERIOD)]
        events = int(np.maximum(batch.counts[is_lost], 0).sum())
        unlabelled = _Lost(int(is_lost.sum()), events, blank.place(row))
    if batch.counted and is_negative.any():
        negative = _Lost(int(is_negative.sum()), 0, batch.counted.place(int(is_negative.argmax())))
    are_ordered = [column.is_ordered for column in batch.columns]
    return _Survey(totals, are_ordered, len(counts), nnz, unlabelled, negative)


def _add(ours: pd.Series, theirs: pd.Series) -> pd.Series:
    if not (len(ours) and len(theirs)):
        return ours if len(ours) else theirs
    codes, values = pd.factorize(ours.index.append(theirs.index))
    sums = pd.Series(np.concatenate([ours, theirs])).groupby(codes).sum(min_count=1)
    return pd.Series(sums.to_numpy(), values)


def _mode_totals(
    surveys: Sequence[_Survey], axis: int, asked: ModeRequest, request: Request
) -> pd.Series:
    """With the labels that `read_tensor` makes of the same values."""
    parts, table = [survey.totals[axis] for survey in surveys], Table("", pd.DataFrame(), str)
    if asked.unit:
        mode = binned_mode(np.concatenate([part.index for part in parts]), asked.name, asked.unit)
    else:
        columns = [
            Column(table, asked.name, np.arange(len(part)), part.index, survey.are_ordered[axis])
            for part, survey in zip(parts, surveys, strict=True)
        ]
        mode = find_mode(columns, None, request)
    totals = np.concatenate(parts)
    is_kept = ~np.isnan(totals) & (mode.positions >= 0)
    mode = restrict(mode, is_kept)
    sums = np.bincount(mode.positions, totals[is_kept], len(mode.labels))
    return pd.Series(sums, mode.labels.rename(asked.name))

"""A wide table without its zeros, taken a row or a few columns at a time."""

import array
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.labels.dates import FREQUENCIES, is_date
from bnbcp_ppl.labels.text import same_names
from bnbcp_ppl.readers.columns.counts import NUMBER, is_blank_text, parse_counts
from bnbcp_ppl.readers.common.messages import NeedsOption, option
from bnbcp_ppl.readers.common.request import Request, parse_mode
from bnbcp_ppl.readers.common.table import Codes, Column, Table, excluded
from bnbcp_ppl.readers.memory.frames import Columnar
from bnbcp_ppl.readers.text.layout import Layout
from bnbcp_ppl.readers.text.records import Record
from bnbcp_ppl.support.wording import counted, listed, shown, tell

_ZERO = re.compile(r" *0+([.,]0*)?(e[+-]?0+)? *", re.I)
_COLUMNS_AT_ONCE = 100


class Spread(NamedTuple):
    labels: Table  # the leading columns
    names: pd.Index  # of the columns of counts
    rows: Codes  # these three list the cells that are not plain zeros
    columns: Codes
    counts: Ints
    written: Column  # those counts before they were parsed


class _Values(dict[object, int]):
    """A code for each distinct value, so that each is parsed once. All zeros have the code 0."""

    def __init__(self) -> None:
        self.distinct: list[object] = ["0"]

    def __missing__(self, value: object) -> int:
        is_zero = _ZERO.fullmatch(value) if isinstance(value, str) else value == 0
        self[value] = code = 0 if is_zero else len(self.distinct)
        if code:
            self.distinct.append(value)
        return code


def spread_rows(records: Iterable[Record], layout: Layout, source: str, request: Request) -> Spread:
    names = [name.strip() for name in layout.header.names]
    leading, unused = _set_aside(names, request, source)
    values, lines, labels = _Values(), array.array("q"), []
    sizes, columns, codes = array.array("q"), array.array("i"), array.array("i")
    for line, fields in records:
        if not any(fields) or fields == layout.header.names:  # as where files were joined
            continue
        lines.append(line)
        labels.append([fields[position] for position in leading])
        for position in (*leading, *unused):
            fields[position] = "0"
        row = np.fromiter(map(values.__getitem__, fields), np.intc, len(fields))
        filled = np.flatnonzero(row)
        sizes.append(len(filled))
        columns.frombytes(filled.astype(np.intc).tobytes())
        codes.frombytes(row[filled].tobytes())
    frame = pd.DataFrame(labels, columns=[names[position] for position in leading], dtype=object)
    table = Table(
        source, frame, lambda row: f"line {lines[row]}", layout.dialect.decimal, note=layout.note
    )
    rows = np.repeat(np.arange(len(sizes), dtype=np.intc), sizes)
    cells = (rows, np.asarray(columns), np.asarray(codes))
    return _parsed(table, names, leading + unused, cells, values, request)


def spread_columns(table: Columnar, request: Request) -> Spread:
    leading, unused = _set_aside(table.names, request, table.source)
    in_order = sorted(leading)
    labels = Columnar.of(table.table(in_order)).table([in_order.index(at) for at in leading])
    others = sorted(set(range(len(table.names))).difference(leading, unused))
    values, parts = _Values(), []
    for start in range(0, len(others), _COLUMNS_AT_ONCE):
        positions = others[start : start + _COLUMNS_AT_ONCE]
        for position, (_, series) in zip(positions, table.read(positions).items(), strict=True):
            rows, codes = _filled(series, values)
            parts.append((rows, np.full(len(rows), position, np.intc), codes))
    rows, columns, codes = map(np.concatenate, zip(*parts, strict=True))
    return _parsed(labels, table.names, leading + unused, (rows, columns, codes), values, request)


def _filled(series: pd.Series, values: _Values) -> tuple[Codes, Codes]:
    rows = np.arange(len(series), dtype=np.intc)
    if pd.api.types.is_numeric_dtype(series):
        rows = rows[series.to_numpy(np.float64, na_value=np.nan) != 0]
        series = series.iloc[rows]
    try:
        found, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):  # lists, which are no counts
        found, distinct = pd.factorize(series.map(str))
    plain = [int(value) if isinstance(value, bool) else value for value in distinct.tolist()]
    codes = np.array([values[value] for value in [*plain, ""]], np.intc)[found]
    return rows[codes > 0], codes[codes > 0]


def _set_aside(
    names: Sequence[object], request: Request, source: str
) -> tuple[list[int], list[int]]:
    """Returns the column of each mode but the last, which is the one of that name or else the
    first one left; and the columns that are not used."""
    modes, unused = request.modes or [], excluded(names, request.exclude, source)
    if (width := len(names) - len(set(unused))) < len(modes):
        raise ValueError(
            f"{source} has {counted(width, 'column')} to use, which leaves none for counts after "
            f"the labels of {listed(modes[:-1])}."
        )
    found = [same_names(names, parse_mode(mode, names).name)[:1] for mode in modes]
    if request.sample_names is not None:  # the rows may be the samples or the features
        found[0] = found[0] or found[1]
    rest = (at for at in range(len(names)) if [at] not in found[:-1] and at not in unused)
    leading = [at[0] if at else next(rest) for at in found[:-1]]
    if parse_mode(modes[-1]).unit in FREQUENCIES:
        # A name with a year in it may be a date with a slip, which is better refused.
        others = [at for at in rest if not (is_date(x := names[at]) or re.search(r"\d{4}", str(x)))]
        if 0 < len(others) <= width - len(modes):
            unused += others
            tell(
                f"{source}: left out {counted(len(others), 'column')} whose name is not a date: "
                f"{listed([names[at] for at in others])}. To use one for labels, name it in modes."
            )
    return leading, unused


def _parsed(
    labels: Table,
    names: Sequence[object],
    aside: list[int],
    cells: tuple[Codes, Codes, Codes],
    values: _Values,
    request: Request,
) -> Spread:
    rows, columns, codes = cells
    distinct = pd.Index(values.distinct, dtype=object, tupleize_cols=False)
    is_counts = _find_counts(labels, names, aside, columns, Column(labels, "", codes, distinct))
    if not (is_kept := is_counts[columns]).all():
        rows, columns, codes = rows[is_kept], columns[is_kept], codes[is_kept]
    is_used = np.bincount(codes, minlength=len(distinct)) > 0
    is_used[0] = len(codes) < len(labels.frame) * is_counts.sum()

    def place(cell: int) -> str:
        name = shown(names[columns[cell]])
        return f"{labels.source}, {labels.place(int(rows[cell]))}, column {name}"

    codes = (np.cumsum(is_used, dtype=np.intc) - 1)[codes]
    written = Column(labels, "", codes, distinct[is_used], locate=place)
    kept = pd.Index(list(itertools.compress(names, is_counts)), tupleize_cols=False)
    try:
        counts = parse_counts(written, request.decimal, request.drop_negative)
    except NeedsOption:
        raise
    except ValueError as error:
        hint = "If the whole column holds no counts, name it in exclude (--exclude)."
        if undated := among_dates(kept):
            exclude = [*(request.exclude or ()), *undated]
            hint = f"To read only the columns of dates, give {option('exclude', exclude)}."
        raise ValueError(f"{error} {hint}") from None
    positions = np.cumsum(is_counts, dtype=np.intc) - 1
    return Spread(labels, kept, rows, positions[columns], counts, written)


def among_dates(names: Sequence[object]) -> list[str]:
    """The names that are not dates, if most are."""
    if not any(map(is_date, names[:: max(len(names) // 10, 1)])):
        return []
    others = [str(name) for name in names if not is_date(name)]
    return others if 2 * len(others) < len(names) else []


def _find_counts(
    labels: Table, names: Sequence[object], aside: list[int], columns: Codes, cells: Column
) -> np.ndarray:
    """Which columns hold counts. Those of text, such as a taxonomy, and unnamed ones do not."""
    text = cells.text()
    is_blank = is_blank_text(text)
    is_word = ~is_blank & ~np.asarray(pc.match_substring_regex(text, NUMBER))
    blanks, words = (np.bincount(columns, x[cells.codes], len(names)) for x in (is_blank, is_word))
    is_other = (words > 0) & (words + blanks == len(labels.frame))
    is_other |= np.array([not str(name).strip() for name in names])
    is_counts = ~is_other
    is_other[aside] = is_counts[aside] = False
    if not is_counts.any():
        raise ValueError(f"{labels.source} has no named column of counts, so it is not wide.")
    if left_out := list(itertools.compress(names, is_other & (blanks < len(labels.frame)))):
        tell(
            f"{labels.source}: left out {counted(len(left_out), 'column')} without a name or "
            f"without numbers: {listed(left_out)}. To use one for labels, name it in modes."
        )
    return is_counts

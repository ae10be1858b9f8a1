"""CSV and its relatives. Arrow parses regular files, and `records.py` all others."""

import io
import itertools
import re
from collections.abc import Iterator, Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bnbcp_ppl.readers.columns.headers import SEARCH_ROWS, above_footer
from bnbcp_ppl.readers.common.table import Table
from bnbcp_ppl.readers.text.layout import Layout
from bnbcp_ppl.readers.text.records import checked_rows, quoted_delimiter, stray_quote

_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_BATCH_ROWS = 2**16


def lines_of(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8")


def read_delimited(content: bytes, source: str, layout: Layout) -> Table:
    """The table in UTF-8 text."""
    layout.report(source)
    first = layout.num_skipped + 1
    columns = _parse_regular(content, layout)
    lines: Sequence[int]
    if columns is None:
        columns, lines = _parse_irregular(content, layout, source)
    else:
        lines = range(first, first + len(columns))
        top = max(len(columns) - SEARCH_ROWS, 0)
        last = list(zip(*(column.to_pylist() for column in columns[top:].columns), strict=True))
        end = above_footer(last, columns.num_columns, lambda n: f"{source}, line {lines[top + n]}")
        columns = columns[: top + end]
    frame = columns.to_pandas(types_mapper=pd.ArrowDtype).set_axis(layout.header.names, axis=1)
    return Table(
        source,
        frame,
        lambda row: f"line {lines[row]}",
        layout.dialect.decimal,
        is_sheet=True,
        has_header=layout.header.exists,
        note=layout.note,
    )


def _schema(layout: Layout) -> pa.Schema:
    return pa.schema((str(position), pa.string()) for position in range(len(layout.header.names)))


def _parse_regular(content: bytes, layout: Layout) -> pa.Table | None:
    """The rows, if each line is one row of the header's width."""
    dialect = layout.dialect
    for old, new in dialect.replacements:
        content = content.replace(old.encode(), new.encode())
    start = sum(
        len(line[0]) for line in itertools.islice(_LINE.finditer(content), layout.num_skipped)
    )
    if dialect.separator == " " and content.find(b"  ", start) >= 0:
        return None
    if layout.comment and content.find(f"\n{layout.comment} ".encode(), start) >= 0:
        return None
    if not dialect.has_quotes or content.find(b'"', start) < 0:
        return _parse(content, start, layout, has_quotes=False)
    stray, quoted = (
        re.compile(f(dialect.delimiter).encode()) for f in (stray_quote, quoted_delimiter)
    )
    if dialect.may_have_bare_quotes and stray.search(content, start):
        return None if quoted.search(content, start) else _parse(content, start, layout, False)
    if content.count(b'"', start) % 2 or re.search(rb'"(?<=[,;|\t] ")|"(?<=  ")', content):
        return None  # Arrow would miss an open quote, and would not see one after a space
    columns = _parse(content, start, layout, has_quotes=True)
    if columns is None or len(columns) != content.count(b"\n", start, -1) + 1:
        return None
    return columns


def _parse(content: bytes, start: int, layout: Layout, has_quotes: bool) -> pa.Table | None:
    schema = _schema(layout)
    try:
        return pyarrow.csv.read_csv(
            pa.py_buffer(content).slice(start),
            pyarrow.csv.ReadOptions(column_names=schema.names, block_size=2**20),
            pyarrow.csv.ParseOptions(
                delimiter=layout.dialect.delimiter,
                quote_char='"' if has_quotes else False,
                ignore_empty_lines=False,
            ),
            pyarrow.csv.ConvertOptions(column_types=schema, check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None


def _parse_irregular(content: bytes, layout: Layout, source: str) -> tuple[pa.Table, list[int]]:
    schema, batches = _schema(layout), []
    lines: list[int] = []
    body = itertools.islice(lines_of(content), layout.num_skipped, None)
    rows = checked_rows(body, layout, source)
    while batch := list(itertools.islice(rows, _BATCH_ROWS)):
        numbers, fields = zip(*batch, strict=True)
        lines.extend(numbers)
        batches.append(pa.record_batch(list(zip(*fields, strict=True)), schema=schema))
    return pa.Table.from_batches(batches, schema), lines

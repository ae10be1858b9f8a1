"""CSV and its relatives. Arrow parses regular files, and `records.py` all others."""

import io
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bnbcp_ppl.readers.columns.headers import SEARCH_ROWS, above_footer
from bnbcp_ppl.readers.common.table import Table
from bnbcp_ppl.readers.text.layout import Layout, lines_of
from bnbcp_ppl.readers.text.records import checked_rows

_SPACED_QUOTE = rb'"(?<=[,;|\t] ")|"(?<=  ")'
_BATCH_ROWS = 2**16


def read_delimited(content: bytes, source: str, layout: Layout) -> Table:
    """The table in UTF-8 text."""
    layout.report(source)
    first, content = layout.num_skipped + 1, layout.dialect.requoted(content)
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
    table = Table(source, frame, lambda row: f"line {lines[row]}", layout.dialect.decimal)
    return replace(table, is_sheet=True, has_header=layout.header.exists, note=layout.note)


def _schema(layout: Layout) -> pa.Schema:
    return pa.schema((str(position), pa.string()) for position in range(len(layout.header.names)))


def _parse_regular(content: bytes, layout: Layout) -> pa.Table | None:
    """The rows, if each line is one row of the header's width."""
    dialect = layout.dialect
    for old, new in dialect.replacements:
        content = content.replace(old.encode(), new.encode())
    start = sum(map(len, itertools.islice(io.BytesIO(content), layout.num_skipped)))
    if dialect.separator == " " and content.find(b"  ", start) >= 0:
        return None
    if layout.comment and content.find(f"\n{layout.comment} ".encode(), start) >= 0:
        return None
    has_quotes = content.find(b'"', start) >= 0
    if has_quotes and (content.count(b'"', start) % 2 or re.search(_SPACED_QUOTE, content)):
        return None  # Arrow would miss an open quote, and would not see one after a space
    try:
        columns = pyarrow.csv.read_csv(
            pa.py_buffer(content).slice(start),
            pyarrow.csv.ReadOptions(column_names=_schema(layout).names, block_size=2**20),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter, quote_char=has_quotes and '"', ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=_schema(layout), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return None if has_quotes and len(columns) <= content.count(b"\n", start, -1) else columns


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

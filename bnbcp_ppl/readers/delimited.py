"""CSV and its relatives. Arrow parses regular files, and the csv module all others."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bnbcp_ppl.readers.messages import counted, shown, tell
from bnbcp_ppl.readers.table import HEADER_SEARCH_ROWS, Table, find_header, guess_header

_SEPARATORS = "\t;,| "
_USUAL_DECIMAL = {",": ".", ";": ","}
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_BATCH_ROWS = 2**16


class _Header(NamedTuple):
    separator: str
    names: list[str]
    last_line: int
    end: int  # in bytes


def read_delimited(content: bytes, source: str, wanted: Sequence[str]) -> Table:
    """The table in UTF-8 text, below the first row that names the wanted columns."""
    header = _find_layout(content, source, wanted)
    columns = _parse_regular(content, header)
    lines: Sequence[int]
    if columns is None:
        columns, lines = _parse_irregular(content, header, source)
    else:
        lines = range(header.last_line + 1, header.last_line + 1 + len(columns))
    frame = columns.to_pandas(types_mapper=pd.ArrowDtype).set_axis(header.names, axis=1)
    decimal = _USUAL_DECIMAL.get(header.separator)
    return Table(source, frame, lambda row: f"line {lines[row]}", decimal, is_sheet=True)


def _find_layout(content: bytes, source: str, wanted: Sequence[str]) -> _Header:
    head = [line[0] for line in itertools.islice(_LINE.finditer(content), HEADER_SEARCH_ROWS)]
    if not any(line.strip() for line in head):
        raise ValueError(f"{source} is empty.")
    guesses = []
    for separator in _SEPARATORS:
        reader = csv.reader(map(bytes.decode, head), delimiter=separator, skipinitialspace=True)
        try:
            rows, ends = zip(*[(row, reader.line_num) for row in reader], strict=True)
        except csv.Error as error:
            raise ValueError(f"{source}, line {reader.line_num}: {error}.") from None
        found = find_header(rows, wanted)
        row = guess_header(rows) if found is None else found
        names = list(rows[row])
        header = _Header(separator, names, ends[row], sum(map(len, head[: ends[row]])))
        agreeing = Counter(map(len, rows[row:]))[len(names)] if len(names) > 1 else 0
        is_likely = separator != " " and 2 * agreeing >= sum(map(bool, rows[row:]))
        guesses.append(((found is not None, is_likely, agreeing), header))
    return max(guesses, key=lambda guess: guess[0])[1]


def _schema(header: _Header) -> pa.Schema:
    return pa.schema((str(position), pa.string()) for position in range(len(header.names)))


def _parse_regular(content: bytes, header: _Header) -> pa.Table | None:
    """The rows, if each line is one row of the header's width."""
    has_quotes = content.find(b'"', header.end) >= 0
    if has_quotes and (
        content.count(b'"', header.end) % 2 or re.search(rb'"(?<=[,;|\t] ")|"(?<=  ")', content)
    ):
        return None  # Arrow would miss an open quote, and would not see one after a space
    if header.separator == " " and b"  " in content:
        return None
    schema = _schema(header)
    try:
        columns = pyarrow.csv.read_csv(
            pa.py_buffer(content).slice(header.end),
            pyarrow.csv.ReadOptions(column_names=schema.names, block_size=2**20),
            pyarrow.csv.ParseOptions(delimiter=header.separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=schema, check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if has_quotes and len(columns) != content.count(b"\n", header.end, -1) + 1:
        return None
    return columns


def _parse_irregular(content: bytes, header: _Header, source: str) -> tuple[pa.Table, list[int]]:
    schema, batches = _schema(header), []
    lines: list[int] = []
    rows = _checked_rows(content, header, source)
    while batch := list(itertools.islice(rows, _BATCH_ROWS)):
        numbers, fields = zip(*batch, strict=True)
        lines.extend(numbers)
        batches.append(pa.record_batch(list(zip(*fields, strict=True)), schema=schema))
    return pa.Table.from_batches(batches, schema), lines


def _checked_rows(content: bytes, header: _Header, source: str) -> Iterator[tuple[int, list[str]]]:
    width = len(header.names)
    named = max((i + 1 for i, name in enumerate(header.names) if name.strip()), default=width)
    remarks = []
    for line, fields in _records(content, header, source):
        if len(fields) != width:
            if not "".join(fields).strip():
                continue
            if fields[0].startswith("# "):
                if len(fields) > 1 and header.separator != " ":  # it may be a damaged row
                    remarks.append(line)
                continue
            if len(fields) < named or "".join(fields[width:]).strip():
                remedy = "Put quotes around a value that holds the separator."
                raise ValueError(
                    f"{source}, line {line}: {shown(header.separator.join(fields))} has "
                    f"{counted(len(fields), 'field')}, but the header has {named}. "
                    f"{remedy if len(fields) > width else 'Complete or remove the line.'}"
                )
            fields = (fields + [""] * width)[:width]
        yield line, fields
    if remarks:
        tell(
            f"{source}, line {remarks[0]} starts with '# ' and does not fit the header. "
            f"Left out {counted(len(remarks), 'such line')} as remarks."
        )


def _records(content: bytes, header: _Header, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of its first line."""
    stream = io.BytesIO(content)
    stream.seek(header.end)
    taken: list[str] = []

    def remembered_lines() -> Iterator[str]:
        for text in io.TextIOWrapper(stream, "utf-8"):
            taken.append(text)
            yield text
        taken.append("")  # so that a quote left open on the last line is checked as well

    line = header.last_line + 1
    try:
        for fields in csv.reader(
            remembered_lines(), delimiter=header.separator, skipinitialspace=True
        ):
            if len(taken) > 1:  # a stray quote would swallow the rows that follow it
                next(
                    csv.reader(
                        taken, delimiter=header.separator, skipinitialspace=True, strict=True
                    )
                )
            yield line, fields
            line += len(taken)
            taken.clear()
    except csv.Error:
        raise ValueError(
            f"{source}, line {line}: {shown(taken[0].strip())} opens a quote that is not closed. "
            "Close it, or double a quote that belongs to the value."
        ) from None

"""The rows of a text table one by one: the way that takes any file, and says what is wrong."""

import collections
import csv
import itertools
import re
from collections.abc import Iterable, Iterator

from bnbcp_ppl.readers.columns.headers import SEARCH_ROWS, above_footer
from bnbcp_ppl.readers.common.messages import counted, shown
from bnbcp_ppl.readers.text.layout import Dialect, Layout
from bnbcp_ppl.support.wording import tell

Record = tuple[int, list[str]]  # the number of its first line, and its fields


def stray_quote(delimiter: str) -> str:
    """A pattern for a field that starts with a quote, but is not a whole quoted value."""
    end = rf"{re.escape(delimiter)}\r\n"
    return rf'"(?<![^{end}]")(?!(?:[^"{end}]|"")*+" *(?![^{end}]))'


def quoted_delimiter(delimiter: str) -> str:
    """A pattern for a whole quoted value that holds the delimiter."""
    mark = re.escape(delimiter)
    end = rf"{mark}\r\n"
    return rf'"(?<![^{end}]")(?:[^"{end}]|"")*+{mark}(?:[^"\r\n]|"")*+"(?![^{end}])'


def checked_rows(lines: Iterable[str], layout: Layout, source: str) -> Iterator[Record]:
    """The rows in the lines below the header, each of the header's width."""
    names, separator = layout.header.names, layout.dialect.separator
    width = len(names)
    named = max((i + 1 for i, name in enumerate(names) if name.strip()), default=width)
    remarks = []
    for line, fields in _without_footer(_records(lines, layout, source), width, source):
        if len(fields) != width:
            if not "".join(fields).strip():
                continue
            if fields[0].startswith(("# ", "% ")) or (separator, fields[0]) == (" ", "#"):
                if len(fields) > 1:  # it may be a damaged row
                    remarks.append(line)
                continue
            if len(fields) < named or "".join(fields[width:]).strip():
                remedy = "Put quotes around a value that holds the separator."
                raise ValueError(
                    f"{source}, line {line}: {shown(separator.join(fields))} has "
                    f"{counted(len(fields), 'field')}, but the table has {named} columns. "
                    f"{remedy if len(fields) > width else 'Complete or remove the line.'}"
                )
            fields = (fields + [""] * width)[:width]
        yield line, fields
    if remarks:
        tell(
            f"{source}, line {remarks[0]} starts with '# ' or '% ' and does not fit the header. "
            f"Left out {counted(len(remarks), 'such line')} as remarks."
        )


def _without_footer(records: Iterable[Record], width: int, source: str) -> Iterator[Record]:
    last = collections.deque[Record]()
    for record in records:
        last.append(record)
        if len(last) > SEARCH_ROWS:
            yield last.popleft()
    rows = [fields for _, fields in last]
    end = above_footer(rows, width, lambda row: f"{source}, line {last[row][0]}")
    yield from itertools.islice(last, end)


def _split(text: str, dialect: Dialect) -> list[str]:
    fields = text.rstrip("\r\n").split(dialect.delimiter)
    return list(filter(None, fields)) if dialect.separator == " " else fields


def _with_next_filled(lines: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Each line with the next that is not blank, or at the end with an empty one."""
    waiting: list[str] = []
    for text in lines:
        if text.strip():
            yield from zip(waiting, itertools.repeat(text))
            waiting.clear()
        waiting.append(text)
    yield from zip(waiting, itertools.repeat(""))


def _records(lines: Iterable[str], layout: Layout, source: str) -> Iterator[Record]:
    dialect, width = layout.dialect, len(layout.header.names)
    has_stray_quote = re.compile(stray_quote(dialect.delimiter)).search
    has_quoted_delimiter = re.compile(quoted_delimiter(dialect.delimiter)).search
    pairs = _with_next_filled(map(dialect.prepare, lines))
    line, swallowing = layout.num_skipped + 1, []

    def is_row(text: str) -> bool:
        return not text.strip() or len(_split(text, dialect)) == width

    def has_bare_quotes(text: str, following: str) -> bool:
        """Whether the line is a row as it stands, and its quotes quote nothing."""
        if not (dialect.may_have_bare_quotes and has_stray_quote(text) and is_row(text)):
            return False
        if text.count('"') % 2 == 0:
            return True
        # An open quote may also start a value of several lines, whose next line is seldom a row.
        return is_row(following) and not has_quoted_delimiter(text)

    for text, following in pairs:
        taken = [text]
        if layout.comment and text.startswith(f"{layout.comment} "):
            pass
        elif not (dialect.has_quotes and '"' in text) or has_bare_quotes(text, following):
            yield line, _split(text, dialect)
        else:
            fields = _quoted(taken, (more for more, _ in pairs), dialect, f"{source}, line {line}")
            if len(taken) > 1 and all(map(is_row, taken)) and not has_quoted_delimiter(text):
                swallowing.append(line)
            yield line, fields
        line += len(taken)
    if swallowing:
        tell(
            f"{source}, line {swallowing[0]}: a value in quotes runs over several lines, each of "
            'which looks like a row. If the quote is text, write it as """".'
        )


def _quoted(taken: list[str], rest: Iterator[str], dialect: Dialect, place: str) -> list[str]:
    """The record that starts in `taken`, to which its further lines are added."""

    def lines() -> Iterator[str]:
        yield taken[0]
        for text in rest:
            taken.append(text)
            yield text
        taken.append("")  # so that a quote left open on the last line is checked as well

    try:
        fields = next(csv.reader(lines(), delimiter=dialect.delimiter, skipinitialspace=True))
        if len(taken) > 1:  # a stray quote would swallow the rows that follow it
            next(csv.reader(taken, delimiter=dialect.delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise ValueError(
            f"{place}: {shown(taken[0].strip())} opens a quote that is not closed. "
            "Close it, or double a quote that belongs to the value."
        ) from None
    return fields

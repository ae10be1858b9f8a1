"""The rows of a text table one by one: the way that takes any file, and says what is wrong."""

import collections
import csv
import itertools
from collections.abc import Iterable, Iterator

from bnbcp_ppl.readers.columns.headers import SEARCH_ROWS, above_footer
from bnbcp_ppl.readers.text.layout import Layout
from bnbcp_ppl.support.wording import counted, shown, tell

Record = tuple[int, list[str]]  # the number of its first line, and its fields


def checked_rows(lines: Iterable[str], layout: Layout, source: str) -> Iterator[Record]:
    """Yields the rows in the lines below the header, each of the header's width."""
    names, separator = layout.header.names, layout.dialect.separator
    width, remarks = len(names), []
    named = max((i + 1 for i, name in enumerate(names) if name.strip()), default=width)
    for line, fields in _without_footer(_records(lines, layout, source), width, source):
        if len(fields) != width:
            if not "".join(fields).strip():
                continue
            if fields[0].startswith(("# ", "% ")) or (separator, fields[0]) == (" ", "#"):
                remarks += [line] * (len(fields) > 1)  # it may be a damaged row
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


def _records(lines: Iterable[str], layout: Layout, source: str) -> Iterator[Record]:
    dialect, line, taken, swallowing = layout.dialect, layout.num_skipped + 1, [], []

    def noted() -> Iterator[str]:
        for text in itertools.chain(lines, ["\n"]):  # so that a quote left open at the end shows
            taken.append("\n" if layout.comment and text.startswith(f"{layout.comment} ") else text)
            yield taken[-1]

    try:
        for fields in dialect.rows(noted()):
            if len(taken) > 1:  # a stray quote would swallow the rows that follow it
                next(dialect.rows(taken, strict=True))
                swallowing += [line] * (dialect.widths(taken) == {len(layout.header.names)})
            yield line, fields
            line += len(taken)
            taken.clear()
    except csv.Error:
        raise ValueError(
            f"{source}, line {line}: {shown(taken[0].strip())} opens a quote that is not closed. "
            "Close it, or double a quote that belongs to the value."
        ) from None
    if swallowing:
        tell(
            f"{source}, line {swallowing[0]}: a value in quotes runs over several lines, each of "
            'which looks like a row. If the quote is text, write it as """".'
        )

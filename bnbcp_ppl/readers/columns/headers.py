"""Where the data of a text file or a sheet lie: below any header, and above any notes."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bnbcp_ppl.labels.text import BLANK_WORDS, fold
from bnbcp_ppl.readers.common.messages import columns_option, option
from bnbcp_ppl.readers.common.request import Request
from bnbcp_ppl.support.wording import counted, listed, shown, tell

Rows = Sequence[Sequence[str]]

SEARCH_ROWS = 200
_FIGURE = re.compile(r"[+-]?\.?\d[\d.,:/ TZ+-]*(e[+-]?\d+)?", re.I)  # a number, date or time
_YEAR_OR_DATE = re.compile(r"(1[5-9]|2[01])\d\d([-/]\d\d?){0,2}|\d\d?[/.]\d\d?[/.]\d{2,4}")
_HEADING = re.compile(r"\W*(data )?(sources?|(foot)?notes?)\s*(:|$)|[-=_*]{3,}$", re.I)
_SENTENCE = re.compile(r"\S+ \S+ \S+ \S|.*: |[*†‡©(\[]")


class Header(NamedTuple):
    names: list[str]
    start: int  # the first row of data
    note: str  # how the names were found
    doubt: str | None = None  # for a warning, where rows may have been lost or gained
    is_sure: bool = False  # it has the names that the user gave
    exists: bool = True  # or else the names are made up
    has_row_names: bool = False


def choose_header(rows: Rows, request: Request, place: Callable[[int], str]) -> Header:
    wanted = request.wanted
    if request.columns is not None:
        names = list(request.columns)
        if request.wide and len(names) == (len(wanted) or len(names)):  # the leading ones alone
            names += _made_up_names(usual_width(rows))[len(names) :]
        return _given(rows, names, place)
    found = find_header(rows, wanted)
    row = _first_full(rows) if found is None else found
    if found is None and row and _has_row_names(rows, row - 1):
        row -= is_data(rows[row:]) or rows[row][0] == "1"
    has_row_names = _has_row_names(rows, row)
    names = [""] * has_row_names + list(rows[row])
    table, remedy = [names, *rows[row + 1 :]], columns_option(len(names))
    if request.wide:
        remedy = option("columns", list(wanted) or ["label"])
    # Numbers may name the columns of a wide table, but then none comes twice.
    figures = list(filter(is_figure, names[len(wanted) or 1 :]))
    may_be_names = has_row_names or (request.wide and len(set(figures)) == len(figures))
    if found is None and not may_be_names and is_data(table):
        start = next(i for i, other in enumerate(rows) if len(other) == len(names))
        note = f"{place(row)} looks like data, so there seems to be no header"
        guess = f"{note}. Each line was taken to start with its labels; confirm with {remedy}."
        doubt = guess if request.wide else None
        return Header(_made_up_names(len(names)), start, note, doubt, exists=False)

    above = itertools.takewhile(lambda other: _filled(other) >= _filled(names), rows[:row][::-1])
    doubt = None
    if num_above := len(list(above)):
        doubt = (
            f"{place(row)} was taken for the header, and {counted(num_above, 'full row')} above "
            f"it left out. If all are data, name the columns with {remedy}."
        )
    elif not has_row_names and _is_doubtful(table, wanted, found is not None, request.wide):
        doubt = (
            f"{place(row)} was taken for the header, but it looks like data: {listed(names)}. "
            f"If it is, name the columns with {remedy}."
        )
    note = f"{place(row)} was taken for the header"
    note += ", and each row's first value for its name, as R writes them" * has_row_names
    # QIIME puts comments, and a row of types, below the header.
    remarks = (x and x[0].startswith("#q2:" if len(x) > 1 else "#") for x in rows[row + 1 :])
    start = row + 1 + len(list(itertools.takewhile(bool, remarks)))
    return Header(names, start, note, doubt, found is not None, has_row_names=has_row_names)


def find_header(rows: Rows, wanted: Sequence[str]) -> int | None:
    """The first row that names all the wanted columns."""
    names = {fold(name) for name in wanted}
    matches = (i for i, row in enumerate(rows) if names <= set(map(fold, set(row))))
    return next(matches, None) if names else None


def usual_width(rows: Rows) -> int:
    widths = Counter(len(row) for row in rows if _filled(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def is_figure(cell: str) -> bool:
    return _FIGURE.fullmatch(cell.strip()) is not None


def is_data(rows: Rows) -> bool:
    """Whether the first row is like those below it, as a header is not."""
    if names_figures(rows) or _is_series(rows[0]):
        return False
    return any(map(is_figure, rows[0])) or any(_recurs(rows).values())


def names_figures(rows: Rows) -> bool:
    """Whether the first row has a word above a column of numbers or dates."""
    for first, *rest in _by_column(rows):
        values = [cell for cell in rest if cell.strip().lower() not in BLANK_WORDS]
        is_word = first.strip().lower() not in BLANK_WORDS and not is_figure(first)
        if is_word and values and all(is_figure(cell) for cell in values if cell != first):
            return any(map(is_figure, values))
    return False


def _made_up_names(width: int) -> list[str]:
    return [f"column_{number}" for number in range(1, width + 1)]


def _given(rows: Rows, names: list[str], place: Callable[[int], str]) -> Header:
    fitting = (i for i, row in enumerate(rows) if _filled(row) > 1 and _fits(row, len(names)))
    if (start := next(fitting, None)) is None:
        return Header(names, len(rows), "", exists=False)
    if start and len(rows[start - 1]) == len(names):
        start = next(i for i, row in enumerate(rows) if len(row) == len(names))
    first, doubt = rows[start], None
    if skipped := [i for i in range(start) if _filled(rows[i])]:
        doubt = (
            f"{place(skipped[0])} does not have {len(names)} values. Left out "
            f"{counted(len(skipped), 'such row')} at the top; complete any that is data."
        )
    if list(map(fold, first[: len(names)])) == list(map(fold, names)):
        start += 1
    elif sorted(map(fold, first)) == sorted(map(fold, names)) or (
        names_figures(rows[start:]) and not any(map(is_figure, first))
    ):
        doubt = (
            f"{place(start)} looks like a header ({listed(first)}), so it was left out, and the "
            "columns have the names given. If it is data, put a header above it instead."
        )
        start += 1
    return Header(names, start, "the columns have the names given", doubt, is_sure=True)


def _fits(row: Sequence[str], width: int) -> bool:
    return len(row) >= width and not _filled(row[width:])


def _filled(row: Sequence[str]) -> int:
    return len(_texts(row))


def _first_full(rows: Rows) -> int:
    """The first row that is as full as rows usually are, which title rows are not."""
    filled = list(map(_filled, rows))
    usual = Counter(width for width in reversed(filled) if width > 1).most_common(1)
    least = usual[0][0] if usual else 1
    for position, row in enumerate(rows):
        names_the_last = filled[position] > 1 and all(row[-filled[position] :])
        if filled[position] >= least or (len(row) == least and names_the_last):
            return position
    return 0


def _has_row_names(rows: Rows, header: int) -> bool:
    """R names each row, and gives that column no place in the header."""
    below = [row for row in rows[header + 1 :] if _filled(row)]
    return (
        {len(row) for row in below} == {len(rows[header]) + 1}
        and _filled(rows[header]) == len(rows[header])
        and any(row[-1].strip() for row in below)
        and len({row[0] for row in below}) == len(below)
    )


def _by_column(rows: Rows) -> list[tuple[str, ...]]:
    return list(zip(*(row for row in rows if len(row) == len(rows[0])), strict=True))


def _recurs(rows: Rows) -> dict[str, bool]:
    """Whether each cell of the first row comes again in its column. Headers may repeat whole."""
    others = [row for row in rows[1:] if list(map(fold, row[:2])) != list(map(fold, rows[0][:2]))]
    columns = _by_column([rows[0], *others])
    return {fold(first): len(first.strip()) > 1 and first in rest for first, *rest in columns}


def _is_series(row: Sequence[str]) -> bool:
    """Whether words or blanks are followed by years, dates or steps, as atop a wide table."""
    steps = list(itertools.dropwhile(lambda cell: not is_figure(cell), row))
    steps = [cell.strip() for cell in steps if is_figure(cell)]
    if is_figure(row[0]) or len(set(steps)) < max(len(steps), 2):
        return False
    if not row[0].strip():
        return True
    if all(map(str.isdecimal, steps)):
        gaps = {int(b) - int(a) for a, b in itertools.pairwise(steps)}
        if len(steps) > 2 and len(gaps) == 1:
            return True
    has_dates = all(map(_YEAR_OR_DATE.fullmatch, steps))
    return has_dates and (len(steps) > 2 or all(map(str.isdecimal, steps)))


def _is_doubtful(rows: Rows, wanted: Sequence[str], is_found: bool, is_wide: bool) -> bool:
    if is_wide and not is_found:
        return is_data(rows)
    if not is_found or is_wide or names_figures(rows):
        return False
    recurs = _recurs(rows)
    return all(is_figure(name) or recurs.get(fold(name)) for name in wanted)


def footer_start(rows: Rows, width: int) -> int:
    """The first of the last rows that are notes, or the number of rows. Notes start with a heading,
    with a sentence that does not fit the table, or with a lone value below an empty row."""
    start = len(rows)
    for number in reversed(range(1, len(rows))):
        if not (filled := _texts(row := rows[number])) or filled[0].startswith(("# ", "% ")):
            continue
        is_heading = _HEADING.match(filled[0]) and not is_figure(row[-1])
        is_sentence = _SENTENCE.match(filled[0]) and not any(map(is_figure, filled[1:2]))
        is_apart = len(filled) == 1 and not _texts(rows[number - 1]) and not is_figure(filled[0])
        has_figures = any(map(is_figure, filled))
        if is_heading or is_apart or (is_sentence and len(row) != width and not has_figures):
            start = number
        elif len(row) >= width and len(filled) > 1 and (has_figures or not is_sentence):
            break
    return start


def above_footer(rows: Rows, width: int, place: Callable[[int], str]) -> int:
    """The number of rows above the notes, if there are any, which the user is told of."""
    if (start := footer_start(rows, width)) < len(rows):
        notes = [filled for row in rows[start:] if (filled := _texts(row))]
        tell(
            f"{place(start)}: {shown(notes[0][0])} starts a footer of notes. Left out "
            f"{counted(len(notes), 'such line')}; complete any that is data."
        )
    return start


def _texts(row: Sequence[str]) -> list[str]:
    return [text for cell in row if (text := cell.strip())]

"""The notes that agencies put below a table."""

import re
from collections.abc import Callable, Sequence

from bnbcp_ppl.readers.columns.headers import Rows, is_figure
from bnbcp_ppl.readers.common.messages import counted, shown, tell

_HEADING = re.compile(r"\W*(data )?(sources?|(foot)?notes?)\s*(:|$)|[-=_*]{3,}$", re.I)
_SENTENCE = re.compile(r"\S+ \S+ \S+ \S|.*: |[*†‡©(\[]")


def footer_start(rows: Rows, width: int) -> int:
    """The first of the last rows that are notes, or the number of rows. Notes start with a heading,
    with a sentence that does not fit the table, or with a lone value below an empty row."""
    start = len(rows)
    for number in reversed(range(1, len(rows))):
        if not (filled := _filled(row := rows[number])) or filled[0].startswith(("# ", "% ")):
            continue
        is_heading = _HEADING.match(filled[0]) and not is_figure(row[-1])
        is_sentence = _SENTENCE.match(filled[0]) and not any(map(is_figure, filled[1:2]))
        is_apart = len(filled) == 1 and not _filled(rows[number - 1]) and not is_figure(filled[0])
        has_figures = any(map(is_figure, filled))
        if is_heading or is_apart or (is_sentence and len(row) != width and not has_figures):
            start = number
        elif len(row) >= width and len(filled) > 1 and (has_figures or not is_sentence):
            break
    return start


def above_footer(rows: Rows, width: int, place: Callable[[int], str]) -> int:
    """The number of rows above the notes, if there are any, which the user is told of."""
    if (start := footer_start(rows, width)) < len(rows):
        notes = [filled for row in rows[start:] if (filled := _filled(row))]
        tell(
            f"{place(start)}: {shown(notes[0][0])} starts a footer of notes. Left out "
            f"{counted(len(notes), 'such line')}; complete any that is data."
        )
    return start


def _filled(row: Sequence[str]) -> list[str]:
    return [text for cell in row if (text := cell.strip())]

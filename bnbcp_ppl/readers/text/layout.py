"""How a text file is laid out: its separator, quotes, comments and header."""

import csv
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from bnbcp_ppl.readers.columns import headers
from bnbcp_ppl.readers.columns.headers import Header, Rows, footer_start
from bnbcp_ppl.readers.common.messages import Guess, listed
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.support.wording import tell

_SEPARATORS = {
    "\t": "tabs",
    ";": "semicolons",
    ",": "commas",
    "|": "bars",
    "::": "'::'",
    " ": "spaces",
}
_USUAL_DECIMAL = {",": ".", ";": ","}
_MARKERS = ("#", "%")
_REMARK = re.compile(r"[#%]([ #%]|\s*$)")
_HEAD_SIZE, _FEWEST_HEAD_LINES = 2**18, 20


class Dialect(NamedTuple):
    separator: str
    has_quotes: bool = True  # around values, or else a quote is text like any other
    has_escapes: bool = False  # R writes a quote inside a value as \"

    @property
    def delimiter(self) -> str:
        """The one character that parsers take for the separator."""
        return "\x1f" if self.separator == "::" else self.separator

    @property
    def decimal(self) -> str | None:
        return _USUAL_DECIMAL.get(self.separator)

    @property
    def may_have_bare_quotes(self) -> bool:
        """Programs that write CSV quote what needs it, and those that write tabs often do not."""
        return self.separator not in ",;"

    @property
    def replacements(self) -> list[tuple[str, str]]:
        """What turns the text into such as parsers take."""
        pairs = {"::": [("::", self.delimiter)], " ": [("\t", " ")]}.get(self.separator, [])
        return pairs + [('\\"', '""')] * self.has_escapes

    def prepare(self, line: str) -> str:
        for old, new in self.replacements:
            line = line.replace(old, new)
        return line.rstrip(" \r\n") + "\n" if self.separator == " " else line


class Layout(NamedTuple):
    dialect: Dialect
    header: Header
    num_skipped: int  # the lines above the data
    comment: str | None = None  # the marker of the comments that a file without a header row has

    @property
    def note(self) -> str:
        return f"Separated by {_SEPARATORS[self.dialect.separator]}; {self.header.note}."

    def report(self, source: str) -> None:
        if self.header.doubt:
            tell(f"{source}, {self.header.doubt}", Guess)


def take_head(lines: Iterable[str]) -> list[str]:
    """Enough lines to judge by. Those of a wide table are long, so fewer must do."""
    head, size = [], 0
    for line in lines:
        head.append(line)
        size += len(line)
        if len(head) >= (_FEWEST_HEAD_LINES if size > _HEAD_SIZE else headers.SEARCH_ROWS):
            break
    return head


def find_layout(head: list[str], source: str, wanted: Sequence[str], options: Options) -> Layout:
    """The layout that has the wanted columns, and that most lines agree with."""
    text = "".join(head)
    if not text.strip():
        raise ValueError(f"{source} is empty.")
    dialects = [Dialect(separator) for separator in _SEPARATORS if separator in text]
    if '"' in text:
        dialects += [Dialect(d.separator, False) for d in dialects if _quotes_misfit(d, head)]
    if '\\"' in text and text.startswith('"'):
        dialects += [d._replace(has_escapes=True) for d in dialects if d.has_quotes]
    tried, fault = [], None
    for dialect in dialects or [Dialect(",")]:
        try:
            tried.append(_try(dialect, head, wanted, options))
        except csv.Error as error:
            fault = error
    if not tried:
        raise ValueError(f"{source} cannot be read as a table: {fault}.")
    _, layout, width = max(tried, key=lambda each: each[0])
    if options.columns is not None and not layout.header.exists:
        raise headers.miscounted(source, width, options.columns)
    if layout.header.has_row_names and '\\"' in text and layout.dialect.has_quotes:
        return layout._replace(dialect=layout.dialect._replace(has_escapes=True))
    return layout


def _try(
    dialect: Dialect, head: list[str], wanted: Sequence[str], options: Options
) -> tuple[tuple[bool, bool, int], Layout, int]:
    """How well a dialect suits, the layout that it gives, and the usual width of its rows."""
    plain = [line for line in head if not line.startswith(_MARKERS)]
    width = headers.usual_width(_parse(dialect, plain or head)[0])
    top = next((i for i, line in enumerate(head) if not _is_remark(dialect, line, width)), 0)
    rows, ends = _parse(dialect, head[top:])
    starts = [top, *(top + end for end in ends)]
    header = headers.choose_header(rows, wanted, options, lambda row: f"line {starts[row] + 1}")
    if header.has_row_names and not options.wide:
        header = _judge_row_names(header, dialect, rows, head[starts[header.start]])
    if options.columns is None and not header.is_sure:
        header = _commented_header(dialect, head[:top], rows, wanted, options.wide) or header
    markers = [line[0] for line in head[:top] if line.startswith(_MARKERS)]
    comment = markers[-1] if markers and not header.start else None

    size, body = len(header.names), [row for row in rows[max(header.start - 1, 0) :] if row]
    widths = [len(row) for row in body[: footer_start(body, size)]]
    if options.columns is not None and not header.exists:
        size, widths = width, [len(row) for row in rows if row]
    agreeing = widths.count(size) + header.has_row_names if size > 1 else 0
    is_likely = dialect.separator != " " and 2 * agreeing >= max(len(widths), 1)
    score = (header.is_sure, is_likely, 2 * agreeing - len(widths))
    return score, Layout(dialect, header, starts[header.start], comment), width


def _parse(dialect: Dialect, lines: Sequence[str]) -> tuple[list[list[str]], list[int]]:
    """The rows, and the number of lines up to the end of each."""
    reader = csv.reader(
        map(dialect.prepare, lines),
        delimiter=dialect.delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_MINIMAL if dialect.has_quotes else csv.QUOTE_NONE,
    )
    parsed = [(row, reader.line_num) for row in reader]
    return [row for row, _ in parsed], [end for _, end in parsed]


def _quotes_misfit(dialect: Dialect, head: list[str]) -> bool:
    """Whether taking quotes for quoting leaves rows of different widths."""
    try:
        widths = {len(row) for row in _parse(dialect, head)[0] if row}
    except csv.Error:
        widths = set()
    return dialect.may_have_bare_quotes and len(widths) != 1


def _is_remark(dialect: Dialect, line: str, width: int) -> bool:
    """A line such as "#python,3" may be data, or a header whose first name has a marker."""
    if not line.startswith(_MARKERS):
        return not line.strip()
    return bool(_REMARK.match(line)) or len(_parse(dialect, [line])[0][0]) != width


def _judge_row_names(header: Header, dialect: Dialect, rows: Rows, first_line: str) -> Header:
    """A value too many in each row may also be a separator inside a value."""
    names = [row[0] for row in rows[header.start :] if row]
    if first_line.startswith('"') or names == [str(i + 1) for i in range(len(names))]:
        return header
    if dialect.separator in ",;":
        return header._replace(names=header.names[1:], has_row_names=False)
    doubt = f"{header.note}, since it has one name too few. If that is wrong, complete the header."
    return header._replace(doubt=doubt)


def _commented_header(
    dialect: Dialect, remarks: list[str], rows: Rows, wanted: Sequence[str], is_wide: bool
) -> Header | None:
    """The last comment that has a name for each column."""
    width, is_last = headers.usual_width(rows), True
    for number, line in reversed(list(enumerate(remarks, start=1))):
        if not re.search(r"\w", text := line.lstrip("#%").lstrip(" \t")):
            continue
        unlabelled = re.sub(r"(?i)^(fields|columns|format): *", "", text).strip()
        spellings = [_parse(dialect, [each])[0][0] for each in (unlabelled or text, text, line)]
        spellings.append(re.split(r"[\s,;]+", unlabelled))
        note = f"the comment on line {number} was taken for the header"
        spellings = [names for names in spellings if len(names) == width > 1]
        if (found := headers.find_header(spellings, wanted)) is not None:
            return Header(spellings[found], 0, note, is_sure=True)
        for names in spellings:
            has_words = is_wide or not any(map(headers.is_figure, names))
            is_tabbed = "\t" in text and not headers.names_figures(rows)
            is_guess = is_last and names[0] not in _MARKERS and has_words
            if is_guess and (is_tabbed or headers.is_data(rows)):
                doubt = f"{note}: {listed(names)}. If that is wrong, give columns (--columns)."
                return Header(names, 0, note, None if is_tabbed else doubt)
        is_last = False
    return None

"""How a text file is laid out: its separator, quotes, comments and header."""

import csv
import io
import operator
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from bnbcp_ppl.readers.columns import headers
from bnbcp_ppl.readers.columns.headers import Header, Rows, footer_start
from bnbcp_ppl.readers.common.messages import Guess, miscounted
from bnbcp_ppl.readers.common.request import Request
from bnbcp_ppl.support.wording import listed, tell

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
    has_escapes: bool = False  # R writes a quote inside a value as \"

    @property
    def delimiter(self) -> str:
        """The one character that parsers take for the separator."""
        return "\x1f" if self.separator == "::" else self.separator

    @property
    def decimal(self) -> str | None:
        return _USUAL_DECIMAL.get(self.separator)

    @property
    def replacements(self) -> list[tuple[str, str]]:
        """What turns the text into such as parsers take."""
        pairs = {"::": [("::", self.delimiter)], " ": [("\t", " ")]}.get(self.separator, [])
        return pairs + [('\\"', '""')] * self.has_escapes

    def rows(self, lines: Iterable[str], **options: Any) -> Any:
        """Returns a `csv.reader` with these options."""
        for old, new in self.replacements:
            lines = map(operator.methodcaller("replace", old, new), lines)
        return csv.reader(
            (line.rstrip(" \n") + "\n" for line in lines) if self.separator == " " else lines,
            delimiter=self.delimiter,
            skipinitialspace=True,
            **options,
        )

    def widths(self, lines: Iterable[str]) -> set[int]:
        """Returns those that the lines would have if quotes were text."""
        return {len(row) for row in self.rows(lines, quoting=csv.QUOTE_NONE) if row}

    def requoted(self, content: bytes) -> bytes:
        """Programs that write tabs often quote nothing. So quotes are text, and are escaped, if one
        opens a value without closing it, and from just above the first every line is a row."""
        end, first = re.escape(self.separator[0]) + r"\n", content.find(b'"')
        opening = rf'"(?<![^{end}]")'
        stray = rf'{opening}(?!(?:[^"\n]|"")*+" *(?![^{end}]))'
        if self.separator in ",;" or first <= 0 or not re.search(stray.encode(), content):
            return content
        start = content.rfind(b"\n", 0, max(content.rfind(b"\n", 0, first), 0)) + 1
        if len(self.widths(lines_of(content[start:]))) > 1:
            return content
        value = f"{opening}[^{end}]*".encode()
        return re.sub(value, lambda x: b'"%b"' % x[0].replace(b'"', b'""'), content)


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


def lines_of(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8")


def take_head(lines: Iterable[str]) -> list[str]:
    """Enough lines to judge by. Those of a wide table are long, so fewer must do."""
    head, size = [], 0
    for line in lines:
        head.append(line)
        size += len(line)
        if len(head) >= (_FEWEST_HEAD_LINES if size > _HEAD_SIZE else headers.SEARCH_ROWS):
            break
    return head


def find_layout(head: list[str], source: str, request: Request) -> Layout:
    """Returns the layout that has the wanted columns, and that most lines agree with."""
    text = "".join(head)
    if not text.strip():
        raise ValueError(f"{source} is empty.")
    dialects = [Dialect(x) for x in _SEPARATORS if x in text]
    if may_be_escaped := text.startswith('"') and '\\"' in text:
        dialects += [Dialect(x.separator, has_escapes=True) for x in dialects]
    try:
        tried = [_try(dialect, head, request) for dialect in dialects or [Dialect(",")]]
    except csv.Error as error:
        raise ValueError(f"{source} cannot be read as a table: {error}.") from None
    _, layout, width = max(tried, key=lambda each: each[0])
    if request.columns is not None and not layout.header.exists:
        raise miscounted(source, width, request.columns)
    if may_be_escaped and layout.header.has_row_names:  # so R wrote it
        return layout._replace(dialect=layout.dialect._replace(has_escapes=True))
    return layout


def _try(dialect: Dialect, head: list[str], request: Request) -> tuple[Any, Layout, int]:
    """Returns how well a dialect suits, its layout, and the usual width of its rows."""
    head = list(lines_of(dialect.requoted("".join(head).encode())))
    plain = [line for line in head if not line.startswith(_MARKERS)]
    width = headers.usual_width(list(dialect.rows(plain or head)))
    top = next((i for i, line in enumerate(head) if not _is_remark(dialect, line, width)), 0)
    reader, rows, starts = dialect.rows(head[top:]), [], [top]
    for row in reader:
        rows.append(row)
        starts.append(top + reader.line_num)
    header = headers.choose_header(rows, request, lambda row: f"line {starts[row] + 1}")
    if header.has_row_names and not request.wide:
        header = _judge_row_names(header, dialect, rows, head[starts[header.start]])
    if request.columns is None and not header.is_sure:
        header = _commented_header(dialect, head[:top], rows, request) or header
    markers = [line[0] for line in head[:top] if line.startswith(_MARKERS)]
    comment = markers[-1] if markers and not header.start else None

    size, body = len(header.names), [row for row in rows[max(header.start - 1, 0) :] if row]
    widths = [len(row) for row in body[: footer_start(body, size)]]
    if request.columns is not None and not header.exists:
        size, widths = width, [len(row) for row in rows if row]
    agreeing = widths.count(size) + header.has_row_names if size > 1 else 0
    is_likely = dialect.separator != " " and 2 * agreeing >= max(len(widths), 1)
    score = (header.is_sure, is_likely, 2 * agreeing - len(widths))
    return score, Layout(dialect, header, starts[header.start], comment), width


def _is_remark(dialect: Dialect, line: str, width: int) -> bool:
    """A line such as "#python,3" may be data, or a header whose first name has a marker."""
    if not line.startswith(_MARKERS):
        return not line.strip()
    return bool(_REMARK.match(line)) or len(next(dialect.rows([line]))) != width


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
    dialect: Dialect, remarks: list[str], rows: Rows, request: Request
) -> Header | None:
    """The last comment that has a name for each column."""
    width, is_last = headers.usual_width(rows), True
    for number, line in reversed(list(enumerate(remarks, start=1))):
        if not re.search(r"\w", text := line.lstrip("#%").lstrip(" \t")):
            continue
        unlabelled = re.sub(r"(?i)^(fields|columns|format): *", "", text).strip()
        spellings = [next(dialect.rows([each])) for each in (unlabelled or text, text, line)]
        spellings.append(re.split(r"[\s,;]+", unlabelled))
        note = f"the comment on line {number} was taken for the header"
        spellings = [names for names in spellings if len(names) == width > 1]
        if (found := headers.find_header(spellings, request.wanted)) is not None:
            return Header(spellings[found], 0, note, is_sure=True)
        for names in spellings:
            has_words = request.wide or not any(map(headers.is_figure, names))
            is_tabbed = "\t" in text and not headers.names_figures(rows)
            is_guess = is_last and names[0] not in _MARKERS and has_words
            if is_guess and (is_tabbed or headers.is_data(rows)):
                doubt = f"{note}: {listed(names)}. If that is wrong, give columns (--columns)."
                return Header(names, 0, note, None if is_tabbed else doubt)
        is_last = False
    return None

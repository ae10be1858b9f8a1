"""Lines of numbers below a short header, parsed in bulk and found again for an error."""

import io
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.readers.common.indices import require_room
from bnbcp_ppl.readers.common.messages import counted, shown

_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|nan|inf|infinity)", re.I)


class Lines:
    """A cursor that takes the header line by line, and then the body at once."""

    def __init__(self, content: bytes, source: str) -> None:
        self.source = source
        if b"\r" in content:
            content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        self._content = content.replace(b"%", b"#")  # either starts a comment
        self._taken = 0  # lines
        self._width: int | None = None  # of the body's rows, if it has rows

    def peek(self) -> list[str]:
        return next(self._rest(), (0, []))[1]

    def take(self) -> list[str]:
        self._taken, fields = next(self._rest(), (self._taken + 1, []))
        return fields

    def integers(self, length: int, meaning: str) -> list[int]:
        fields = self.take()
        if len(fields) != length or not all(re.fullmatch("[0-9]{1,30}", f) for f in fields):
            found = shown(" ".join(fields)) if fields else "the end of the file"
            raise ValueError(f"{self.header_place()}: expected {meaning}, but found {found}.")
        return [int(field) for field in fields]

    def shape(self, num_modes: int) -> tuple[int, ...]:
        return self.check_shape(
            self.integers(num_modes, f"the sizes of {counted(num_modes, 'mode')}")
        )

    def check_shape(self, sizes: Sequence[int]) -> tuple[int, ...]:
        return require_room(sizes, 0, self.header_place())

    def rows(self, width: int, expected: int | None) -> Floats:
        """The body as an (n, width) array."""
        self._width = width
        rows = self._load() if self.peek() else np.empty((0, width))
        if rows is None or rows.shape[1] != width:
            rows = np.reshape(self._scan(), (-1, width))
        self._check_length(len(rows), expected, "cell")
        return rows

    def values(self, expected: int) -> Floats:
        """The body as one run of numbers, however it is broken into lines."""
        rows = self._load() if self.peek() else None
        values = self._scan() if rows is None else rows.ravel()
        self._check_length(len(values), expected, "value")
        return values

    def header_place(self) -> str:
        return f"{self.source}, line {self._taken}"

    def row_place(self, row: int, column: int) -> str:
        line, _ = next(itertools.islice(self._rest(), row, None))
        return f"{self.source}, line {line}, column {column + 1}"

    def value_place(self, position: int) -> str:
        if self._width is not None:
            return self.row_place(position, self._width - 1)
        places = ((line, i) for line, fields in self._rest() for i in range(len(fields)))
        line, column = next(itertools.islice(places, position, None))
        return f"{self.source}, line {line}, column {column + 1}"

    def _rest(self) -> Iterator[tuple[int, list[str]]]:
        numbered = enumerate(io.BytesIO(self._content), start=1)
        for line, text in itertools.islice(numbered, self._taken, None):
            if fields := text.partition(b"#")[0].decode().split():
                yield line, fields

    def _load(self) -> Floats | None:
        try:
            stream = io.BytesIO(self._content)
            return np.loadtxt(stream, skiprows=self._taken, ndmin=2, encoding="utf-8")
        except ValueError:
            return None

    def _scan(self) -> Floats:
        """The slow way through the body, which can say what is wrong and where."""
        numbers = []
        for line, fields in self._rest():
            for column, field in enumerate(fields, start=1):
                if not _NUMBER.fullmatch(field):
                    raise ValueError(
                        f"{self.source}, line {line}, column {column}: {shown(field)} is not a "
                        "number. Write plain numbers with spaces between them."
                    )
                numbers.append(float(field))
            if self._width not in (None, len(fields)):
                raise ValueError(
                    f"{self.source}, line {line}: {shown(' '.join(fields))} has "
                    f"{counted(len(fields), 'number')}, not {self._width}. Correct or remove it."
                )
        return np.array(numbers)

    def _check_length(self, found: int, expected: int | None, noun: str) -> None:
        if expected is not None and found != expected:
            raise ValueError(
                f"{self.source} declares {counted(expected, noun)} but holds {found:,}. "
                "It may be cut short, or its header is wrong."
            )

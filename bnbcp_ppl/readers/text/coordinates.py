"""Text files of numbered cells: FROSTT, Tensor Toolbox, Matrix Market and UCI's bags of words."""

import contextlib
import io
import itertools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.common.indices import require_room, to_cells
from bnbcp_ppl.readers.memory.arrays import entries_tensor, told_of_nan
from bnbcp_ppl.support.wording import counted, shown

_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|nan|inf|infinity)", re.I)
_Shape = Sequence[int]
_Entries = tuple[Ints, Floats, _Shape]
_SIGNATURE = re.compile(rb"\s*(%%MatrixMarket|(sptensor|tensor|ktensor|matrix) *[\r\n])", re.I)
_BAG_OF_WORDS = re.compile(rb"\s*(\d+ *[\r\n]+){3} *\d+[ \t]+\d+[ \t]+\S+[ \t]*([\r\n]|$)")
_MATRIX_MARKET = re.compile(
    r"%%matrixmarket matrix (coordinate|array) (\S*integer|real|double|pattern) (general|symmetric)"
)


class Lines:
    """A cursor that takes the header line by line, and then the body at once."""

    def __init__(self, content: bytes, source: str) -> None:
        self.source = source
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

    def shape(self, sizes: Sequence[int] | int) -> tuple[int, ...]:
        """Returns these sizes, or so many from the next line, if a fit can have them."""
        if isinstance(sizes, int):
            sizes = self.integers(sizes, f"the sizes of {counted(sizes, 'mode')}")
        return require_room(sizes, 0, self.header_place())

    def body(self, expected: int | None, width: int | None = None) -> Floats:
        """Returns an (n, width) array; or one run of numbers, however it is broken into lines."""
        self._width, numbers = width, None
        if self.peek():
            with contextlib.suppress(ValueError):
                stream = io.BytesIO(self._content)
                numbers = np.loadtxt(stream, skiprows=self._taken, ndmin=2, encoding="utf-8")
        if numbers is None or width not in (None, numbers.shape[1]):
            numbers = self._scan()
        numbers = numbers.reshape((-1, width) if width else -1)
        if expected is not None and len(numbers) != expected:
            raise ValueError(
                f"{self.source} declares {counted(expected, 'cell' if width else 'value')} but "
                f"holds {len(numbers):,}. It may be cut short, or its header is wrong."
            )
        return numbers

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


def has_signature(content: bytes) -> bool:
    return _SIGNATURE.match(content) is not None


def is_bag_of_words(content: bytes) -> bool:
    return _BAG_OF_WORDS.match(content) is not None


def read_coordinates(
    content: bytes, source: str, modes: Sequence[str] | None, index_base: int | None
) -> CountTensor:
    lines = Lines(content, source)
    if banner := re.match(rb"\s*(%%MatrixMarket[^\r\n]*)", content, re.I):
        cells, values, shape = _matrix_market(lines, banner[1].decode(), index_base)
    elif not lines.peek():
        raise ValueError(f"{source} is empty.")
    elif is_bag_of_words(content):
        cells, values, shape = _bag_of_words(lines, index_base)
    elif len(lines.peek()) == 1 and lines.peek()[0].isalpha():
        cells, values, shape = _tensor_toolbox(lines, index_base)
    else:
        cells, values, shape = _frostt(lines, index_base)
    tensor = entries_tensor(cells, values, shape, lines.value_place, modes)
    return told_of_nan(tensor, lambda: lines.value_place(int(np.isnan(values).argmax())))


def _frostt(lines: Lines, index_base: int | None) -> _Entries:
    if len(lines.peek()) > 2:
        return _sparse(lines, None, None, index_base)
    # The extended format starts with its sizes.
    num_modes, num_rows = lines.integers(2, "a cell's indices and its count")
    return _sparse(lines, lines.shape(num_modes), num_rows, index_base)


def _bag_of_words(lines: Lines, index_base: int | None) -> _Entries:
    nouns = ("documents", "words", "nonzeros")
    *sizes, num_rows = (lines.integers(1, f"the number of {noun}")[0] for noun in nouns)
    return _sparse(lines, lines.shape(sizes), num_rows, index_base)


def _tensor_toolbox(lines: Lines, index_base: int | None) -> _Entries:
    kind = lines.take()[0].lower()
    if kind not in ("sptensor", "tensor", "matrix"):
        what = "is a factored model" if kind in ("ktensor", "ttensor") else "is not a known type"
        raise ValueError(
            f"{lines.header_place()}: {shown(kind)} {what}. Give a sptensor, tensor or matrix."
        )
    (num_modes,) = lines.integers(1, "the number of modes")
    shape = lines.shape(num_modes)
    if kind == "sptensor":
        (num_rows,) = lines.integers(1, "the number of nonzeros")
        return _sparse(lines, shape, num_rows, index_base)
    values = lines.body(math.prod(shape))
    positions = np.arange(len(values))
    cells = np.unravel_index(positions, shape, order="C" if kind == "matrix" else "F")
    return np.column_stack(cells), values, shape


def _matrix_market(lines: Lines, banner: str, index_base: int | None) -> _Entries:
    """SciPy's reader would take 1.5 or 1e3 in a matrix of integers for 1, without a word."""
    match = _MATRIX_MARKET.fullmatch(" ".join(banner.lower().split()))
    if match is None:
        raise ValueError(
            f"{lines.source}, line 1: {shown(banner)} does not describe counts, which are an "
            "integer, real or pattern matrix, either general or symmetric."
        )
    layout, field, symmetry = match.groups()
    sizes = lines.integers(2 if layout == "array" else 3, "the sizes of the matrix")
    shape = lines.shape(sizes[:2])
    if symmetry == "symmetric" and shape[0] != shape[1]:
        raise ValueError(f"{lines.header_place()}: a symmetric matrix must be square.")
    if layout == "coordinate":
        rows = lines.body(sizes[2], 2 if field == "pattern" else 3)
        base = 1 if index_base is None else index_base
        cells, _ = to_cells(rows[:, :2], shape, base, lines.row_place)
        values = np.ones(len(rows)) if field == "pattern" else rows[:, 2]
    elif symmetry == "symmetric":
        values = lines.body(shape[0] * (shape[0] + 1) // 2)
        cells = np.column_stack(np.triu_indices(shape[0])[::-1])
    else:
        values = lines.body(math.prod(shape))
        cells = np.column_stack(np.unravel_index(np.arange(len(values)), shape, order="F"))
    if symmetry == "symmetric":
        is_mirrored = cells[:, 0] != cells[:, 1]
        cells = np.concatenate([cells, cells[is_mirrored, ::-1]])
        values = np.concatenate([values, values[is_mirrored]])
    return cells, values, shape


def _sparse(lines: Lines, shape: _Shape | None, size: int | None, base: int | None) -> _Entries:
    rows = lines.body(size, len(shape) + 1 if shape else len(lines.peek()))
    cells, shape = to_cells(rows[:, :-1], shape, base, lines.row_place)
    return cells, rows[:, -1], shape

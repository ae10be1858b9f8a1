"""Text files of numbered cells: FROSTT, Tensor Toolbox, Matrix Market and UCI's bags of words."""

import math
import re
from collections.abc import Sequence

import numpy as np

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.common.indices import to_cells
from bnbcp_ppl.readers.common.messages import counted, shown, tell
from bnbcp_ppl.readers.memory.arrays import entries_tensor
from bnbcp_ppl.readers.text.lines import Lines

_Entries = tuple[Ints, Floats, Sequence[int]]
_SIGNATURE = re.compile(rb"\s*(%%MatrixMarket|(sptensor|tensor|ktensor|matrix) *[\r\n])", re.I)
_BAG_OF_WORDS = re.compile(rb"\s*(\d+ *[\r\n]+){3} *\d+[ \t]+\d+[ \t]+\S+[ \t]*([\r\n]|$)")
_MATRIX_MARKET = re.compile(
    r"%%matrixmarket matrix (coordinate|array) (integer|real|double|pattern) (general|symmetric)"
)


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
    if tensor.num_missing:
        tell(
            f"{lines.value_place(int(np.isnan(values).argmax()))}: the count is NaN. Such counts "
            f"made {counted(tensor.num_missing, 'cell')} missing, not zero."
        )
    return tensor


def _frostt(lines: Lines, index_base: int | None) -> _Entries:
    if len(lines.peek()) > 2:
        return _sparse(lines, len(lines.peek()) - 1, None, None, index_base)
    # The extended format starts with its sizes.
    num_modes, num_rows = lines.integers(2, "a cell's indices and its count")
    return _sparse(lines, num_modes, lines.shape(num_modes), num_rows, index_base)


def _bag_of_words(lines: Lines, index_base: int | None) -> _Entries:
    nouns = ("documents", "words", "nonzeros")
    *sizes, num_rows = (lines.integers(1, f"the number of {noun}")[0] for noun in nouns)
    return _sparse(lines, 2, lines.check_shape(sizes), num_rows, index_base)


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
        return _sparse(lines, num_modes, shape, num_rows, index_base)
    values = lines.values(math.prod(shape))
    positions = np.arange(len(values))
    cells = np.unravel_index(positions, shape, order="C" if kind == "matrix" else "F")
    return np.column_stack(cells), values, shape


def _matrix_market(lines: Lines, banner: str, index_base: int | None) -> _Entries:
    match = _MATRIX_MARKET.fullmatch(" ".join(banner.lower().split()))
    if match is None:
        raise ValueError(
            f"{lines.source}, line 1: {shown(banner)} does not describe counts, which are an "
            "integer, real or pattern matrix, either general or symmetric."
        )
    layout, field, symmetry = match.groups()
    sizes = lines.integers(2 if layout == "array" else 3, "the sizes of the matrix")
    shape = lines.check_shape(sizes[:2])
    if symmetry == "symmetric" and shape[0] != shape[1]:
        raise ValueError(f"{lines.header_place()}: a symmetric matrix must be square.")
    if layout == "coordinate":
        rows = lines.rows(2 if field == "pattern" else 3, sizes[2])
        base = 1 if index_base is None else index_base
        cells, _ = to_cells(rows[:, :2], shape, base, lines.row_place)
        values = np.ones(len(rows)) if field == "pattern" else rows[:, 2]
    elif symmetry == "symmetric":
        values = lines.values(shape[0] * (shape[0] + 1) // 2)
        cells = np.column_stack(np.triu_indices(shape[0])[::-1])
    else:
        values = lines.values(math.prod(shape))
        cells = np.column_stack(np.unravel_index(np.arange(len(values)), shape, order="F"))
    if symmetry == "symmetric":
        is_mirrored = cells[:, 0] != cells[:, 1]
        cells = np.concatenate([cells, cells[is_mirrored, ::-1]])
        values = np.concatenate([values, values[is_mirrored]])
    return cells, values, shape


def _sparse(
    lines: Lines,
    num_modes: int,
    shape: Sequence[int] | None,
    num_rows: int | None,
    index_base: int | None,
) -> _Entries:
    rows = lines.rows(num_modes + 1, num_rows)
    cells, shape = to_cells(rows[:, :-1], shape, index_base, lines.row_place)
    return cells, rows[:, -1], shape

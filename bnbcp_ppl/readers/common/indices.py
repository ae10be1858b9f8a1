"""Indices in files, which may count from 0 or from 1."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import MAX_COUNT, Ints
from bnbcp_ppl.readers.common.messages import option
from bnbcp_ppl.support.limits import check_shape, fit_bytes, require_memory
from bnbcp_ppl.support.wording import tell

_REMEDY = "Look for a stray index, or number the labels that occur from 1."
_SUSPECT_GAP = 10_000  # a gap must also take up most of the mode to be reported


def to_cells(
    indices: NDArray,
    shape: Sequence[int] | None,
    index_base: int | None,
    place: Callable[[int, int], str],
) -> tuple[Ints, Sequence[int]]:
    """Cells counted from 0, and the shape. Without a base, only an index of 0 means base 0."""

    def first(is_meant: NDArray[np.bool_]) -> str:
        row, column = divmod(int(is_meant.argmax()), indices.shape[1])
        return f"{place(row, column)}: the index {float(indices[row, column]):.16g}"

    is_whole = (indices >= 0) & (indices < np.int64(MAX_COUNT)) & (indices == np.floor(indices))
    if not is_whole.all():
        raise ValueError(f"{first(~is_whole)} is not a whole number from 0 to 2**53. Correct it.")
    cells = indices.astype(np.int64)
    has_zero = (cells == 0).any(axis=0)
    base = int(not has_zero.any()) if index_base is None else index_base
    if base == 1 and has_zero.any():
        raise ValueError(
            f"{first(cells == 0)} cannot be, as indices count from 1. "
            f"If they count from 0, say so with {option('index_base', 0)}."
        )
    cells -= base
    if shape is None:
        shape = (cells.max(axis=0) + 1).tolist()
        require_room(shape, len(cells), lambda: f"{first(cells == cells.max())} is the largest")
        _report_strays(cells, shape, first)
    elif (is_outside := cells >= np.asarray(shape)).any():
        raise ValueError(
            f"{first(is_outside)} lies outside the declared shape {tuple(shape)}, counting from "
            f"{base}. Correct the index or the shape."
        )
    if index_base is None and has_zero.any() and not has_zero.all():
        tell(
            f"{first(cells == 0)} made all indices count from 0, though some modes have no 0. "
            f"Correct it, or confirm with {option('index_base', 0)}."
        )
    return cells, shape


def _report_strays(
    cells: Ints, shape: Sequence[int], first: Callable[[NDArray[np.bool_]], str]
) -> None:
    for mode, size in enumerate(shape):
        if size <= _SUSPECT_GAP:
            continue
        used = np.flatnonzero(np.bincount(cells[:, mode]))
        gaps = np.diff(used, prepend=-1) - 1
        if gaps.max() > max(_SUSPECT_GAP, 0.9 * size):
            is_beyond = (cells >= used[gaps.argmax()]) & (np.arange(len(shape)) == mode)
            tell(
                f"{first(is_beyond)} comes after {gaps.max():,} that no cell has, and makes its "
                f"mode {size:,} long. {_REMEDY}"
            )


def require_room(
    shape: Sequence[int], num_cells: int, cause: str | Callable[[], str]
) -> tuple[int, ...]:
    """Refuse a shape that no fit could have. A `cause` that is slow to find may be a function."""
    try:
        request = f"A fit of the shape {tuple(shape)}, even at rank 1,"
        require_memory(fit_bytes(shape, num_cells, 1), request, _REMEDY)
        return check_shape(shape)
    except ValueError as error:
        raise ValueError(f"{cause() if callable(cause) else cause}. {error}") from None

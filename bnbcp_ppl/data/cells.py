"""Sets of cells, held as (n, K) index arrays."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bnbcp_ppl.support.arrays import Floats as Floats
from bnbcp_ppl.support.arrays import Ints as Ints

MAX_COUNT = 2**53  # the largest range in which float64 holds every integer
_BLOCK = 2**15  # rows that stay in the cache through several passes


def as_integers(values: ArrayLike, name: str) -> Ints:
    """Return `values` as int64, refusing any that is not a whole number from 0 to `MAX_COUNT`."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be numbers, not {array.dtype}; convert them first.")
    if array.dtype.kind != "f" and array.size and 0 <= array.min() <= int(array.max()) <= MAX_COUNT:
        return array.astype(np.int64, copy=False)
    valid = (array >= 0) & (array <= np.int64(MAX_COUNT))
    if array.dtype.kind == "f":
        valid &= array == np.floor(array)
    if not valid.all():
        position = tuple(int(i) for i in np.argwhere(~valid)[0])
        raise ValueError(
            f"{name} must be whole numbers from 0 to 2**53, but {name}{list(position)} is "
            f"{array[position]}. Correct or remove it."
        )
    return array.astype(np.int64, copy=False)


def as_cells(cells: ArrayLike, shape: Sequence[int], name: str) -> Ints:
    """Return `cells` as an (n, K) index array that lies inside `shape`."""
    array = np.asarray(cells)
    if array.size == 0:
        return np.empty((0, len(shape)), np.int64)
    if array.ndim != 2 or array.shape[1] != len(shape):
        raise ValueError(
            f"{name} must have shape (n, {len(shape)}), one row a cell and one column a mode, "
            f"not {array.shape}."
        )
    indices = as_integers(array, name)
    if any(column.max() >= size for column, size in zip(indices.T, shape, strict=True)):
        row = int((indices >= np.asarray(shape)).any(axis=1).argmax())
        raise ValueError(
            f"{name}[{row}] = {indices[row].tolist()} lies outside the shape {tuple(shape)}. "
            "Indices count from 0."
        )
    return indices


def cell_keys(indices: NDArray[np.integer], shape: Sequence[int]) -> Ints:
    """One integer a cell, in C order. Keys from different calls need not be comparable."""
    if math.prod(map(int, shape)) < 2**63:
        strides = [math.prod(map(int, shape[mode + 1 :])) for mode in range(len(shape))]
        return indices.astype(np.int64, copy=False) @ np.array(strides)
    keys, span = np.zeros(len(indices), np.int64), 1
    for column, size in zip(indices.T, shape, strict=True):
        if span * int(size) >= 2**63:
            distinct, keys = np.unique(keys, return_inverse=True)
            span = len(distinct)
        keys *= size
        keys += column
        span *= int(size)
    return keys


def sum_repeats(indices: Ints, counts: Ints, shape: Sequence[int]) -> tuple[Ints, Ints]:
    """Add up the counts of repeated cells, keeping cells in order of first appearance."""
    keys = cell_keys(indices, shape)
    in_order = keys if (keys[1:] >= keys[:-1]).all() else np.sort(keys)
    if (in_order[1:] != in_order[:-1]).all():
        return indices, counts
    group, _ = pd.factorize(keys)
    is_first = np.diff(np.maximum.accumulate(group), prepend=-1) > 0
    return indices[is_first], np.bincount(group, weights=counts).astype(np.int64)


def sorted_sums(
    columns: Sequence[NDArray[np.integer]], counts: Ints, shape: Sequence[int]
) -> tuple[Ints, Ints]:
    """Like `sum_repeats`, but from one array of positions a mode, and with cells in C order."""
    check_total(counts)
    widths = [(int(size) - 1).bit_length() for size in shape]
    count_width = int(counts.max(initial=0)).bit_length()
    if sum(widths) + count_width > 63:
        indices = np.column_stack(columns).astype(np.int64)
        keys = cell_keys(indices, shape)
        order = np.argsort(keys)
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        return indices[order[starts]], np.add.reduceat(counts[order], starts)
    # Sorting rows that are packed into one integer each is several times faster than argsort.
    keys = np.zeros(len(counts), np.int64)
    for rows in _blocks(len(keys)):
        for column, width in zip([*columns, counts], [*widths, count_width], strict=True):
            keys[rows] <<= width
            keys[rows] |= column[rows]
    keys.sort()
    counts = keys & (2**count_width - 1)
    keys >>= count_width
    repeats = 1 + np.flatnonzero(keys[1:] == keys[:-1])
    if len(repeats):
        keys, added, counts = np.delete(keys, repeats), counts[repeats], np.delete(counts, repeats)
        np.add.at(counts, repeats - np.arange(1, len(repeats) + 1), added)
    indices = np.empty((len(keys), len(shape)), np.int64)
    for rows in _blocks(len(keys)):
        for mode in reversed(range(len(shape))):
            indices[rows, mode] = keys[rows] & (2 ** widths[mode] - 1)
            keys[rows] >>= widths[mode]
    return indices, counts


def _blocks(length: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, length, _BLOCK)]


def check_total(counts: Ints) -> None:
    if counts.sum(dtype=np.float64) >= MAX_COUNT:  # a sum just above it rounds down to it
        raise ValueError("The counts add up to 2**53 or more; count in larger units.")


def distinct_cells(indices: Ints, shape: Sequence[int]) -> Ints:
    """The cells without repeats, in order of first appearance."""
    return sum_repeats(indices, np.ones(len(indices), np.int64), shape)[0]


def find_cells(cells: Ints, among: Ints, shape: Sequence[int]) -> Ints:
    """For each cell, its row in `among` (which has no repeats), or -1."""
    if len(cells) == 0 or len(among) == 0:
        return np.full(len(cells), -1)
    keys = cell_keys(np.concatenate([among, cells]), shape)
    return pd.Index(keys[: len(among)]).get_indexer(keys[len(among) :])


def all_cells_of(some: Ints, axes: Sequence[int], shape: Sequence[int]) -> Ints:
    """Returns, for each row of positions along `axes` in turn, every cell that has them.

    >>> all_cells_of(np.array([[1]]), [1], (2, 3)).tolist()
    [[0, 1], [1, 1]]
    """
    others = np.argwhere(np.ones([1 if k in axes else n for k, n in enumerate(shape)], bool))
    cells = np.tile(others, (len(some), 1))
    cells[:, axes] = np.repeat(some, len(others), axis=0)
    return cells

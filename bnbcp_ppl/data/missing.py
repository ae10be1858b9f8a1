"""Patterns of missing cells that are too large to list: slices, self-pairs and joint labels."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints, cell_keys, distinct_cells, find_cells
from bnbcp_ppl.labels.modes import Labels
from bnbcp_ppl.support.limits import require_memory


class Side(NamedTuple):
    """Some modes, and a list of joint positions along them, each of which may have a weight."""

    modes: tuple[int, ...]
    indices: Ints  # (n, len(modes))
    weights: Floats | None = None

    def along(self, modes: Sequence[int]) -> Ints:
        return self.indices[:, [self.modes.index(mode) for mode in modes]]

    def has(self, positions: Ints, shape: Sequence[int]) -> NDArray[np.bool_]:
        return find_cells(positions, self.indices, [shape[mode] for mode in self.modes]) >= 0

    def weights_at(self, cells: Ints, shape: Sequence[int]) -> Floats:
        """For cells of all modes; 1 where it has none."""
        assert self.weights is not None
        sizes = [shape[mode] for mode in self.modes]
        return np.append(self.weights, 1.0)[find_cells(cells[:, self.modes], self.indices, sizes)]

    def only(self, kept: NDArray[np.bool_]) -> "Side | None":
        """None if no position is kept."""
        weights = None if self.weights is None else self.weights[kept]
        return Side(self.modes, self.indices[kept], weights) if kept.any() else None

    def moved(self, places: Sequence[Ints], axes: Sequence[int]) -> "Side | None":
        """In a tensor where mode `k` is `axes[k]`, and its labels stand at `places[k]`. Those at
        -1 are left out."""
        modes = sorted(self.modes, key=axes.__getitem__)
        indices = np.column_stack([places[k][self.along([k])[:, 0]] for k in modes])
        return Side(tuple(axes[k] for k in modes), indices, self.weights).only(indices.min(1) >= 0)


Block = tuple[Side, ...]
"""The Cartesian product of sides that cover each mode once. A CP rate sums over it side by side."""


def everything(shape: Sequence[int]) -> Block:
    return tuple(Side((mode,), np.arange(size)[:, None]) for mode, size in enumerate(shape))


def joined(block: Block, modes: Collection[int]) -> Block:
    """The same cells, with one side, the first, that has all of these modes. None has weights."""
    touched = [side for side in block if not {*side.modes}.isdisjoint(modes)]
    sizes, own = [len(side.indices) for side in touched], sum((s.modes for s in touched), ())
    remedy = "Give missing cells and exposures by the same modes, or by modes that do not overlap."
    require_memory(32 * len(own) * math.prod(sizes), "This pattern of missing cells", remedy)
    picks = np.indices(sizes).reshape(len(sizes), -1)
    indices = np.hstack([side.indices[at] for side, at in zip(touched, picks, strict=True)])
    return (Side(own, indices), *(side for side in block if {*side.modes}.isdisjoint(modes)))


@dataclass(frozen=True)
class MissingPattern:
    """Missing slices (positions, by mode), self-pairs, and joint positions along other modes."""

    slices: dict[int, Ints] = field(default_factory=dict)
    pairs: Side | None = None
    sides: tuple[Side, ...] = ()

    @property
    def _joint(self) -> tuple[Side, ...]:
        return self.sides if self.pairs is None else (*self.sides, self.pairs)

    def adding(self, new: Side, shape: Sequence[int]) -> "MissingPattern":
        """`new` has its modes in ascending order."""
        if len(new.modes) == 1:
            (mode,), positions = new.modes, new.indices[:, 0]
            slices = self.slices | {mode: np.union1d(self.slices.get(mode, positions), positions)}
            return MissingPattern(slices, self.pairs, self.sides)
        alike = [side.indices for side in (*self.sides, new) if side.modes == new.modes]
        indices = distinct_cells(np.concatenate(alike), [shape[mode] for mode in new.modes])
        others = [side for side in self.sides if side.modes != new.modes]
        return MissingPattern(self.slices, self.pairs, (*others, Side(new.modes, indices)))

    def covers(self, cells: Ints, shape: Sequence[int]) -> NDArray[np.bool_]:
        covered = np.zeros(len(cells), bool)
        for mode, positions in self.slices.items():
            covered |= np.isin(cells[:, mode], positions)
        for side in self._joint:
            covered |= side.has(cells[:, list(side.modes)], shape)
        return covered

    def blocks(self, shape: Sequence[int]) -> list[Block]:
        """The pattern as blocks that do not overlap, one for each mode's slices first."""
        if not self.slices and not self._joint:
            return []
        remaining, blocks = list(everything(shape)), []
        for mode, positions in self.slices.items():
            sliced = Side((mode,), positions[:, None])
            blocks.append((*remaining[:mode], sliced, *remaining[mode + 1 :]))
            remaining[mode] = Side((mode,), np.delete(np.arange(shape[mode]), positions)[:, None])
        for number, (modes, indices, _) in enumerate(self._joint):
            for column, mode in enumerate(modes):
                indices = indices[np.isin(indices[:, column], remaining[mode].indices)]
            block = (Side(modes, indices), *(s for s in remaining if s.modes[0] not in modes))
            for earlier in self._joint[:number]:
                side, *others = joined(block, earlier.modes)
                is_new = ~earlier.has(side.along(earlier.modes), shape)
                block = (Side(side.modes, side.indices[is_new]), *others)
            blocks.append(block)
        return [block for block in blocks if all(len(side.indices) for side in block)]

    def size(self, shape: Sequence[int]) -> int:
        return sum(math.prod(len(side.indices) for side in block) for block in self.blocks(shape))


class Cells(Protocol):
    """A `CountTensor`, to the code below it."""

    shape: tuple[int, ...]
    indices: Ints
    counts: Ints
    missing: Ints
    pattern: MissingPattern

    @property
    def labels(self) -> Labels: ...


def is_observed(tensor: Cells, cells: Ints) -> NDArray[np.bool_]:
    is_listed = find_cells(cells, tensor.missing, tensor.shape) >= 0
    return ~is_listed & ~tensor.pattern.covers(cells, tensor.shape)


def observed_cells(tensor: Cells) -> Ints:
    """Returns all of them, zeros included."""
    cells = np.argwhere(np.ones(tensor.shape, bool))
    return cells[is_observed(tensor, cells)]


def counts_at(tensor: Cells, cells: Ints) -> Ints:
    return np.append(tensor.counts, 0)[find_cells(cells, tensor.indices, tensor.shape)]


def count_missing(tensor: Cells, axes: tuple[int, ...]) -> np.ndarray:
    """For each joint label of some modes."""
    sizes = [tensor.shape[axis] for axis in axes]

    def tally(positions: Ints) -> np.ndarray:
        counts = np.bincount(cell_keys(positions, sizes), minlength=math.prod(sizes))
        return counts if math.prod(tensor.shape) < 2**63 else counts.astype(object)

    missing = tally(tensor.missing[:, axes])
    for block in tensor.pattern.blocks(tensor.shape):
        side, *others = joined(block, axes)
        missing += tally(side.along(axes)) * math.prod(len(each.indices) for each in others)
    return missing.reshape(sizes)

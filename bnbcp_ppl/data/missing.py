"""Patterns of missing cells that are too large to list: whole slices and self-pairs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Ints, find_cells


class Side(NamedTuple):
    """Some modes, and a list of joint positions along them."""

    modes: tuple[int, ...]
    indices: Ints  # (n, len(modes))


Block = tuple[Side, ...]
"""The Cartesian product of sides that cover each mode once. A CP rate sums over it side by side."""


@dataclass(frozen=True)
class MissingPattern:
    """Missing slices (positions, by mode) and missing pairs of positions along two modes."""

    slices: dict[int, Ints] = field(default_factory=dict)
    pairs: Side | None = None

    def covers(self, cells: Ints, shape: Sequence[int]) -> NDArray[np.bool_]:
        covered = np.zeros(len(cells), bool)
        for mode, positions in self.slices.items():
            covered |= np.isin(cells[:, mode], positions)
        if self.pairs is not None:
            modes = list(self.pairs.modes)
            sizes = [shape[mode] for mode in modes]
            covered |= find_cells(cells[:, modes], self.pairs.indices, sizes) >= 0
        return covered

    def blocks(self, shape: Sequence[int]) -> list[Block]:
        """The pattern as blocks that do not overlap."""
        if not self.slices and self.pairs is None:
            return []
        remaining = [Side((mode,), np.arange(size)[:, None]) for mode, size in enumerate(shape)]
        blocks = []
        for mode, positions in self.slices.items():
            sliced = Side((mode,), positions[:, None])
            blocks.append((*remaining[:mode], sliced, *remaining[mode + 1 :]))
            remaining[mode] = Side((mode,), np.delete(np.arange(shape[mode]), positions)[:, None])
        if self.pairs is not None:
            modes, pairs = self.pairs
            for column, mode in enumerate(modes):
                pairs = pairs[np.isin(pairs[:, column], remaining[mode].indices)]
            others = [side for side in remaining if side.modes[0] not in modes]
            blocks.append((Side(modes, pairs), *others))
        return [block for block in blocks if all(len(side.indices) for side in block)]

    def size(self, shape: Sequence[int]) -> int:
        return sum(math.prod(len(side.indices) for side in block) for block in self.blocks(shape))

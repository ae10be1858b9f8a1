"""Random subsets of a tensor's observed cells, zeros included."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints, distinct_cells, find_cells
from bnbcp_ppl.data.missing import Cells, Side, counts_at, is_observed

_MAX_CELLS_TO_VISIT = 2**28
_CHUNK = 2**22
_UNIFORM_SHARE = 0.25  # of sampled zeros; it bounds the weights of cells with rare labels


@dataclass(frozen=True, repr=False)
class HeldOut:
    """Cells with their counts. A sampled cell has a weight: the number of cells it stands for."""

    indices: Ints
    counts: Ints
    weights: Floats
    labels: dict[str, pd.Index]
    exposures: Floats | None = None  # where they may differ from those of the fitted tensor
    fractions: Floats | None = None  # of each cell, that were observed; None if all are whole

    def only(self, kept: NDArray[np.bool_]) -> "HeldOut":
        own = (None if x is None else x[kept] for x in (self.exposures, self.fractions))
        parts = (self.indices[kept], self.counts[kept], self.weights[kept])
        return HeldOut(*parts, self.labels, *own)

    def __len__(self) -> int:
        return len(self.counts)

    def __repr__(self) -> str:
        zeros = self.weights[self.counts == 0]
        sampled = f" standing for {zeros.sum():,.0f}" if (zeros != 1).any() else ""
        return f"<HeldOut: {len(self) - len(zeros):,} nonzeros, {len(zeros):,} zeros{sampled}>"


def check_split(tensor: Cells, fraction: float | None, max_zeros: int | None) -> int:
    """Returns the most zeros to list."""
    if fraction is not None and not 0 < fraction < 1:
        raise ValueError(f"fraction must lie between 0 and 1, such as 0.05, not {fraction!r}.")
    if max_zeros is not None and max_zeros < 1:
        raise ValueError(f"max_zeros must be at least 1, not {max_zeros!r}.")
    return max_zeros or max(200_000, 4 * len(tensor.counts))


def matching_cells(tensor: Cells, side: Side, max_zeros: int, rng: np.random.Generator) -> HeldOut:
    """The observed cells with these joint labels; beyond `max_zeros`, a sample of the zeros."""
    others = [mode for mode in range(len(tensor.shape)) if mode not in side.modes]
    sizes = [len(side.indices), *(tensor.shape[mode] for mode in others)]
    nonzeros = tensor.indices[side.has(tensor.indices[:, side.modes], tensor.shape)]
    if (num_cells := math.prod(sizes)) - len(nonzeros) <= max_zeros or not others:
        picks, weight = np.indices(sizes).reshape(len(sizes), -1), 1.0
    else:
        picks = np.array([rng.integers(size, size=max_zeros) for size in sizes])
        weight = -1 / math.expm1(max_zeros * math.log1p(-1 / num_cells))
    cells = np.column_stack([side.indices[picks[0]], *picks[1:]])
    cells = distinct_cells(cells[:, np.argsort([*side.modes, *others])], tensor.shape)
    if weight == 1:
        return _observed(tensor, cells, np.ones(len(cells)))
    zeros = cells[find_cells(cells, nonzeros, tensor.shape) < 0]
    weights = np.r_[np.ones(len(nonzeros)), np.full(len(zeros), weight)]
    return _observed(tensor, np.concatenate([nonzeros, zeros]), weights)


def sample_cells(
    tensor: Cells, fraction: float, max_zeros: int, rng: np.random.Generator
) -> HeldOut:
    """Each observed cell with probability `fraction`; beyond `max_zeros`, a sample of the zeros."""
    num_cells = math.prod(tensor.shape)
    if _lists_all(tensor, fraction, max_zeros):
        chosen = [
            start + np.flatnonzero(rng.random(min(_CHUNK, num_cells - start)) < fraction)
            for start in range(0, num_cells, _CHUNK)
        ]
        cells = np.column_stack(np.unravel_index(np.concatenate(chosen), tensor.shape))
        weights = np.ones(len(cells))
    else:
        nonzeros = tensor.indices[rng.random(len(tensor.counts)) < fraction]
        zeros, zero_weights = _sample_zeros(tensor, fraction, max_zeros, rng)
        cells = np.concatenate([nonzeros, zeros])
        weights = np.concatenate([np.ones(len(nonzeros)), zero_weights])
    return _observed(tensor, cells, weights)


def unlisted_share(tensor: Cells, fraction: float, max_zeros: int) -> float:
    """Of the rate in the zeros that `sample_cells` leaves, the share in those that its sample
    stands for. Rate lies in zeros where counts of 1 are found (Good and Turing)."""
    ones = tensor.indices[tensor.counts == 1]
    if _lists_all(tensor, fraction, max_zeros) or not len(ones):
        return 0.0
    listed = np.minimum(_inclusion(tensor, ones, max_zeros), fraction)
    return float(np.mean((fraction - listed) / (1 - listed)))


def _lists_all(tensor: Cells, fraction: float, max_zeros: int) -> bool:
    num_cells, in_pattern = math.prod(tensor.shape), tensor.pattern.size(tensor.shape)
    num_zeros = num_cells - len(tensor.counts) - len(tensor.missing) - in_pattern
    return fraction * num_zeros <= max_zeros and num_cells <= _MAX_CELLS_TO_VISIT


def _observed(tensor: Cells, cells: Ints, weights: Floats) -> HeldOut:
    cells = cells[observed := is_observed(tensor, cells)]
    counts = counts_at(tensor, cells)
    return HeldOut(cells, counts, weights[observed], dict(tensor.labels))


def _sample_zeros(
    tensor: Cells, fraction: float, size: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Zeros with Horvitz-Thompson weights, favouring busy labels, where a model's rates are high.

    No zero is taken with a probability above `fraction`, or the cells left for training would have
    too few zeros among busy labels.
    """
    is_uniform = rng.random(size) < _UNIFORM_SHARE
    columns = [
        np.where(is_uniform, rng.integers(len(p), size=size), rng.choice(len(p), size, p=p))
        for p in _margins(tensor)
    ]
    cells = distinct_cells(np.column_stack(columns), tensor.shape)
    cells = cells[find_cells(cells, tensor.indices, tensor.shape) < 0]

    inclusion = _inclusion(tensor, cells, size)
    kept = rng.random(len(cells)) * inclusion < fraction
    return cells[kept], np.maximum(fraction / inclusion[kept], 1.0)


def _inclusion(tensor: Cells, cells: Ints, size: int) -> Floats:
    """Each cell's chance to be among `size` draws."""
    busy = math.prod(p[column] for p, column in zip(_margins(tensor), cells.T, strict=True))
    per_draw = _UNIFORM_SHARE / math.prod(tensor.shape) + (1 - _UNIFORM_SHARE) * busy
    return -np.expm1(size * np.log1p(-per_draw))


def _margins(tensor: Cells) -> list[Floats]:
    return [
        (np.bincount(column, minlength=n) + 0.5) / (len(tensor.counts) + 0.5 * n)
        for column, n in zip(tensor.indices.T, tensor.shape, strict=True)
    ]

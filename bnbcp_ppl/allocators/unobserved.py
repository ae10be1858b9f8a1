"""The part of the decomposition's rate that the data do not see.

A cell is observed with a weight: 0 if it is missing, and otherwise its observed exposure over the
largest. What it lacks of 1 is unobserved. A pass costs as much as the listed cells and the sides
of the blocks.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.allocators.interface import Allocation, Parameters, first_rows, mode_slices
from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.missing import Block, MissingPattern, Side, everything
from bnbcp_ppl.data.partial import observed_exposure
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.cells.fibres import sort_into_fibres
from bnbcp_ppl.kernels.cells.latent import MISSING
from bnbcp_ppl.kernels.cells.rates import Rows
from bnbcp_ppl.kernels.collapsed import urns
from bnbcp_ppl.kernels.factors.rows import add_scaled

Divide = Callable[[int, Floats], Ints]  # shares a number of events out by some chances


@dataclass(frozen=True)
class Cells:
    """Blocks and listed cells, whose rates count `share` times."""

    blocks: Sequence[Block] = ()
    listed: ThreadedAllocator | None = None
    share: float = 1.0

    def __bool__(self) -> bool:
        return bool(self.share and (self.blocks or self.listed))

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        parameters = parameters._replace(log_weights=parameters.log_weights + np.log(self.share))
        parts = [allocate_blocks(self.blocks, parameters, rng)] if self.blocks else []
        return added(parts + ([self.listed.allocate(parameters, rng)] if self.listed else []))


@dataclass(frozen=True)
class Unobserved:
    shape: tuple[int, ...]
    has_data: NDArray[np.bool_]  # by row: whether the label has an observed cell
    hidden: Cells = Cells()  # all cells of the other labels, and what exposures lack
    missing: Cells = Cells()  # the other missing cells
    log_constants: Floats | None = None  # by row: the model's, which multiply all of those
    downweighted: Cells = (
        Cells()
    )  # observed cells, and what a noisy likelihood takes off their weight
    bounded: Cells = Cells()  # missing cells whose counts are known to be small

    @classmethod
    def of(cls, tensor: AnyTensor) -> "Unobserved | None":
        if not isinstance(tensor, CountTensor):
            return None
        shape, exposure = tensor.shape, observed_exposure(tensor)
        if not (tensor.num_missing or exposure):
            return None
        has_data = [tensor.observed(mode) for mode in tensor.modes]
        slices = {k: np.flatnonzero(~own) for k, own in enumerate(has_data) if not own.all()}
        blocks, whole = replace(tensor.pattern, slices=slices).blocks(shape), MissingPattern(slices)
        hidden, missing = blocks[: (count := len(whole.blocks(shape)))], blocks[count:]
        if exposure is not None:
            hidden = [*map(exposure.times, hidden), exposure.lacking(shape)]
            missing = list(map(exposure.times, missing))
        cells, bounds = tensor.missing[~whole.covers(tensor.missing, shape)], tensor.partial.bounds
        is_bounded = bounds.has(cells, shape) if bounds else np.zeros(len(cells), bool)
        return cls(
            shape,
            np.concatenate(has_data),
            Cells(stacked(hidden, shape), _lacking(tensor)),
            Cells(stacked(missing, shape), _listed(cells[~is_bounded], tensor)),
            bounded=Cells((), _listed(cells[is_bounded], tensor)),
        )

    @property
    def groups(self) -> tuple[Cells, ...]:
        return self.hidden, self.missing, self.downweighted, self.bounded

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        """Their latent counts, and as the excess their total rate."""
        scaled = times_constants(parameters, self.log_constants)
        parts = [cells.allocate(scaled, rng) for cells in self.groups if cells]
        if self.log_constants is not None:
            parts.append(allocate_blocks(self.hidden_by_constants, parameters, rng))
        return added(parts or [allocate_blocks([], parameters)])

    def with_missing_prior(self, weight: float) -> "Unobserved":
        """With the missing cells observed at this weight, and the bounded ones wholly."""
        missing, bounded = replace(self.missing, share=1 - weight), replace(self.bounded, share=0)
        return replace(self, missing=missing, bounded=bounded)

    @property
    def without_missing_prior(self) -> "Unobserved":
        """With both wholly unobserved, as the likelihood has them."""
        missing, bounded = (replace(x, share=1.0) for x in (self.missing, self.bounded))
        return replace(self, missing=missing, bounded=bounded)

    def masses(self, log_factors: Floats) -> Floats:
        """By label and component, the factors' product summed over its unobserved cells."""
        return self.allocate(Parameters(np.zeros(log_factors.shape[1]), log_factors)).stats

    def is_even(self, part: slice) -> bool:
        """Whether all of a mode's labels lack the same cells."""
        sides = [
            side
            for block in (*self.hidden.blocks, *self.missing.blocks)
            for side in block
            if ((part.start <= side.indices[0]) & (side.indices[0] < part.stop)).any()
        ]
        has_constants = self.log_constants is not None and self.log_constants[part].any()
        shape = (part.stop - part.start, 1)
        is_whole = all(side.indices.shape == shape and side.weights is None for side in sides)
        has_listed = self.hidden.listed or self.missing.listed or self.downweighted or self.bounded
        return is_whole and not (has_listed or has_constants)

    @property
    def hidden_by_constants(self) -> list[Block]:
        """What the model's constants hide. An event is counted in the first mode to hide it."""
        sides, blocks = list(everything(self.shape)), []
        for k, part in enumerate(mode_slices(self.shape)):
            if self.log_constants is not None and (own := self.log_constants[part]).any():
                lacking = sides[k]._replace(weights=np.maximum(-np.expm1(own), 1e-300))
                blocks.append((*sides[:k], lacking, *sides[k + 1 :]))
                sides[k] = sides[k]._replace(weights=np.exp(own))
        return stacked(blocks, self.shape)


def _listed(cells: Ints, tensor: CountTensor) -> ThreadedAllocator | None:
    if not len(cells):
        return None
    fibres = sort_into_fibres(cells + first_rows(tensor.shape), np.zeros(len(cells), np.int64))
    return ThreadedAllocator(MISSING, fibres).within(tensor)


def _lacking(tensor: CountTensor) -> ThreadedAllocator | None:
    """The cells that were observed in part, each weighted by the rest."""
    if not (partly := tensor.partial.cells) or not (listed := _listed(partly.indices, tensor)):
        return None
    cells = np.sort(listed.cells.rows, axis=1) - first_rows(tensor.shape)
    rest = listed.cells.multipliers * (1 / partly.weights_at(cells, tensor.shape) - 1)
    return listed._replace(cells=listed.cells._replace(multipliers=rest))


def scattered(
    groups: Sequence[Cells], draw: Parameters, size: int, divide: Divide, rng: Generator
) -> list[tuple[Rows, urns.Labelling]]:
    """`size` events among these cells, each with its component."""
    blocks = [(b, group.share, *block_rates(b, draw)) for group in groups for b in group.blocks]
    listed = [(group.listed, group.share) for group in groups if group.listed]
    rates = [share * own for _, share, own, _ in blocks]
    rates += [share * cells.rates(draw) for cells, share in listed]
    if not size:
        return []
    chances, found = np.concatenate(rates) + 1e-300, []
    sizes = np.split(divide(size, chances / chances.sum()), np.cumsum([len(x) for x in rates]))
    for (block, _, _, shares), own in zip(blocks, sizes, strict=False):
        for r in np.flatnonzero(own):
            chosen = [
                rng.permutation(np.repeat(side.indices, divide(own[r], x[:, r]), axis=0))
                for side, x in zip(block, shares, strict=True)
            ]
            found.append((np.hstack(chosen, dtype=np.int32), np.full(own[r], r, np.uint16)))
    for (cells, _), own in zip(listed, sizes[len(blocks) :], strict=False):
        rows, latent = cells.cells.rows[own > 0], own[own > 0].astype(float)
        found.append(urns.scatter(draw.log_weights, draw.log_factors, rows, latent, rng))
    return found


def times_constants(parameters: Parameters, log_constants: Floats | None) -> Parameters:
    if log_constants is None:
        return parameters
    return parameters._replace(log_factors=parameters.log_factors + log_constants[:, None])


def added(parts: Sequence[Allocation]) -> Allocation:
    for part in parts[1:]:
        parts[0].stats[:] += part.stats
    return Allocation(parts[0].stats, sum(part.excess for part in parts), 0.0)


def stacked(blocks: Iterable[Block], shape: Sequence[int]) -> list[Block]:
    """Those that are not empty, with rows of the stacked factors in place of positions."""
    starts = first_rows(shape)
    return [
        tuple(side._replace(indices=side.indices + starts[list(side.modes)]) for side in block)
        for block in blocks
        if all(len(side.indices) for side in block)
    ]


def allocate_blocks(
    blocks: Sequence[Block], parameters: Parameters, rng: Generator | None = None
) -> Allocation:
    """Impute each component's count in a block, then share it out along each side."""
    stats, total_rate = np.zeros(parameters.log_factors.shape), 0.0
    for block in blocks:
        rates, shares = block_rates(block, parameters)
        total_rate += rates.sum()
        latent: Any = rates if rng is None else rng.poisson(rates)
        for side, parts in zip(block, shares, strict=True):
            if rng is None:
                parts *= latent
            elif latent.any():
                parts[:] = rng.multinomial(latent, parts.T).T
            for rows in side.indices.T if latent.any() else ():
                add_scaled(stats, np.ascontiguousarray(rows), 1.0, parts)
    return Allocation(stats, total_rate, 0.0)


def block_rates(block: Block, parameters: Parameters) -> tuple[Floats, list[Floats]]:
    """By component: the block's rate, and each entry's share of its side."""
    sides = [_shares(parameters.log_factors, side) for side in block]
    log_sums = sum(log_sums for _, log_sums in sides)
    return np.exp(parameters.log_weights + log_sums), [shares for shares, _ in sides]


def _shares(log_factors: Floats, side: Side) -> tuple[Floats, Floats]:
    values = log_factors.take(side.indices[:, 0], axis=0)
    for rows in side.indices.T[1:]:
        values += log_factors[rows]
    if side.weights is not None:
        values += np.log(side.weights)[:, None]
    values -= (largest := values.max(axis=0))
    sums = np.exp(values, out=values).sum(axis=0)
    values /= sums
    return values, largest + np.log(sums)

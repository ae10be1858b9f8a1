"""Allocation over blocks of cells, at a cost that grows with their sides alone."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Allocation, Parameters, first_rows
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.missing import Block, Side
from bnbcp_ppl.kernels.factors.rows import add_scaled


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

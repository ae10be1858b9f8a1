"""Allocation over blocks of missing cells, at a cost that grows with their sides alone."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import (
    Allocation,
    Parameters,
    first_rows,
    mode_slices,
)
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.factors.rows import add_scaled

StackedBlock = Sequence[Ints]
"""The sides of a block, each as (n, modes of the side) rows of the stacked factors."""


def missing_blocks(tensor: CountTensor) -> list[StackedBlock]:
    starts = first_rows(tensor.shape)
    return [
        [side.indices + starts[list(side.modes)] for side in block]
        for block in tensor.pattern.blocks(tensor.shape)
    ]


def allocate_blocks(
    blocks: Sequence[StackedBlock], parameters: Parameters, rng: Generator | None = None
) -> Allocation:
    """Impute each component's count in a block, then share it out along each side."""
    stats, total_rate = np.zeros(parameters.log_factors.shape), 0.0
    for block in blocks:
        sides = [_shares(parameters.log_factors, side) for side in block]
        rates = np.exp(parameters.log_weights + sum(log_sums for _, log_sums in sides))
        total_rate += rates.sum()
        latent = rates if rng is None else rng.poisson(rates)
        for side, (parts, _) in zip(block, sides, strict=True):
            if rng is None:
                parts *= latent
            elif latent.any():
                parts[:] = rng.multinomial(latent, parts.T).T
            for rows in side.T if latent.any() else ():
                add_scaled(stats, np.ascontiguousarray(rows), 1.0, parts)
    return Allocation(stats, total_rate, 0.0)


def _shares(log_factors: Floats, side: Ints) -> tuple[Floats, Floats]:
    """Each entry's share of a side's sum, and the log of that sum, by component."""
    values = log_factors.take(side[:, 0], axis=0)
    for rows in side.T[1:]:
        values += log_factors[rows]
    values -= (largest := values.max(axis=0))
    sums = np.exp(values, out=values).sum(axis=0)
    values /= sums
    return values, largest + np.log(sums)


def allocate_unexposed(
    log_exposures: Floats, shape: Sequence[int], parameters: Parameters, rng: Generator | None
) -> Allocation:
    """The events that exposures below 1 hide. Each is counted in the first mode to hide it."""
    parts, logs = mode_slices(shape), parameters.log_factors.copy()
    everything = [[np.r_[part][:, None] for part in parts]]
    stats, rate = np.zeros_like(logs), 0.0
    for part in parts:
        if (own := log_exposures[part, None]).any():
            logs[part] += np.log(np.maximum(-np.expm1(own), 1e-300))
            lost = allocate_blocks(everything, parameters._replace(log_factors=logs), rng)
            stats, rate = stats + lost.stats, rate + lost.excess
            logs[part] = parameters.log_factors[part] + own
    return Allocation(stats, rate, 0.0)

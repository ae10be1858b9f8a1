"""The mode of a density of one number, and a draw from it."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.kernels.support.special import DIVERGED


def mode_of(log_density: Callable, low: float, high: float) -> float:
    """`log_density` takes an array."""
    for _ in range(6):  # each round narrows the grid sixteenfold
        grid = np.linspace(low, high, 33)
        best = int(np.argmax(log_density(grid)))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, 32)]
    return float(grid[best])


def slice_step(log_density: Callable, value: float, rng: Generator, width: float = 10.0) -> float:
    """A step of Neal's slice sampler, shrinking a wide interval that is placed at random."""
    level = log_density(value) - rng.standard_exponential()
    if not np.isfinite(level):
        raise FloatingPointError(DIVERGED)
    low = value - width * rng.random()
    high = low + width
    while True:
        candidate = rng.uniform(low, high)
        if log_density(candidate) >= level:
            return candidate
        low, high = (candidate, high) if candidate < value else (low, candidate)

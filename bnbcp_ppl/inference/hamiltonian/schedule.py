"""How long the paths are, and how often one is taken.

Given the latent counts a weight may be pinned fifty times more tightly than the data pin it, so a
path may need hundreds of leapfrog steps. Paths are lengthened until successive weights hardly
correlate, within an allowance of work that grows with the root of the table's size. A short path
gains little on a sweep, so where the allowance pays for few steps, paths become rare instead.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.sources.batches import Noise
from bnbcp_ppl.inference.sources.preparation import Data
from bnbcp_ppl.kernels.support.simd import padded_width
from bnbcp_ppl.posterior.consensus import STRAY_WEIGHT
from bnbcp_ppl.updates.listing import Updates

_ALLOWANCE = 7e4  # leapfrog steps a sweep, times the root of a step's products
_CELLS_A_LABEL = 8  # whose products are as much work as a label's loadings
# Leapfrog steps a sweep: at most, where each runs a user's code, and where each fetches the cells.
_MOST, _MOST_OF_USERS, _MOST_FETCHED = 300, 80, 6
_WORTHWHILE, _FEWEST = 64, 8  # leapfrog steps; the latter where no sweep could do the path's work
_WINDOW = 20  # sweeps
_CORRELATION = 0.2  # as so short a window shows it, which is less than the true one


def needs_paths(model: Updates) -> bool:
    """Whether some of its parameters have no other step."""
    is_stepped = bool(model.others and model.others.is_random.any())
    return is_stepped or not model.likelihood.has_latent_counts


@dataclass
class Schedule:
    wanted: float = 32.0  # leapfrog steps
    affordable: float = math.inf
    recent: list[Floats] = field(default_factory=list)  # (chains, heaviest weights), by sweep

    @property
    def is_quick(self) -> bool:
        """Whether the table is so small that every sweep can have a long path."""
        return _WORTHWHILE <= self.affordable < math.inf

    def num_steps(self, sweep: int, is_needed: bool, rng: Generator) -> int:
        """None at all, if no path is due. Lengths vary, so that none keeps coming full circle."""
        least = _FEWEST if is_needed else _WORTHWHILE
        if not is_needed and (sweep + 1) % math.ceil(max(least / self.affordable, 1) ** 2):
            return 0
        return math.ceil(min(self.wanted, max(self.affordable, least)) * rng.uniform(0.5, 1.5))

    def budget(self, model: Updates, data: Data, noise: Noise | None, width: int) -> None:
        """Sets the number of steps that the allowance pays for."""
        tensor = data.tensor
        num_cells = tensor.nnz + (len(noise.zeros) if noise else 0)
        num_cells += len(tensor.missing) if tensor.num_missing else 0
        num_cells = num_cells if model.likelihood.is_sparse else math.prod(model.shape)
        work = (num_cells + _CELLS_A_LABEL * sum(model.shape)) * padded_width(max(width, 1))
        loadings = sum(model.shape) * width
        # With few events a loading, the latent counts pin nothing, and a sweep does as well.
        gain = 1 if needs_paths(model) else tensor.total / (tensor.total + 4 * loadings)
        most = _MOST_OF_USERS if model.runs_users_code else _MOST
        most = most if isinstance(data.whole.allocator, ThreadedAllocator) else _MOST_FETCHED
        self.affordable = max(gain * min(_ALLOWANCE / math.sqrt(work), most), 1e-3)

    def learn(self, totals: list[Floats]) -> None:
        """From each chain's weights. They are taken in order of size, since components may go."""
        self.recent.append(np.array([-np.sort(-np.pad(x, (0, 16)))[:16] for x in totals]))
        if len(self.recent) < _WINDOW:
            return
        weights, self.recent = np.array(self.recent), []
        is_heavy = weights.mean(axis=(0, 1)) >= STRAY_WEIGHT * weights.mean(axis=(0, 1)).sum()
        jumps = (np.diff(weights, axis=0) ** 2).mean(axis=(0, 1)) + 1e-300
        mixing = (jumps / (2 * weights.var(axis=0, ddof=1).mean(axis=0) + 1e-300))[is_heavy].min()
        # The square of a short jump grows with the square of its path.
        wanted = self.wanted * np.clip(np.sqrt((1 - _CORRELATION) / mixing), 0.6, 3)
        reach = 2 * np.sqrt(weights.max())  # the largest coordinate; no ridge is much longer
        self.wanted = float(max(min(wanted, reach, max(self.affordable, _WORTHWHILE)), _FEWEST))

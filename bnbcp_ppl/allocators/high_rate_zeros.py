"""The observed zeros whose rates are not small, found without a pass over all cells."""

import math
from collections.abc import Iterator

import numpy as np

from bnbcp_ppl.allocators.interface import Parameters, first_rows, mode_slices
from bnbcp_ppl.allocators.memory import cell_rates
from bnbcp_ppl.data.cells import Floats, Ints, find_cells
from bnbcp_ppl.data.missing import is_observed
from bnbcp_ppl.data.tensor import CountTensor

_CHUNK = 2**21  # elements of a temporary array
_FEW_CELLS, _PER_NONZERO = 300_000, 2  # a noisy likelihood visits as many cells as either allows
_NEGLIGIBLE = 0.02  # a rate
_SAMPLE = 50_000


def highest_rate_zeros(tensor: CountTensor, parameters: Parameters) -> Ints:
    """All observed zeros of a small tensor; of a large one, about as many as it has nonzeros."""
    most = max(_FEW_CELLS, _PER_NONZERO * tensor.nnz)
    if math.prod(tensor.shape) <= most:
        return _zeros_among(np.argwhere(np.ones(tensor.shape, bool)), tensor)
    # A cell that an event falls in stands for `total / rate` cells of its rate.
    rng, weights = np.random.default_rng(0), np.exp(parameters.log_weights)
    factors = np.exp(parameters.log_factors)
    by_mode = [factors[part] for part in mode_slices(tensor.shape)]
    masses = weights * np.prod([factor.sum(axis=0) for factor in by_mode], axis=0)
    sizes = rng.multinomial(_SAMPLE, masses / masses.sum())
    pairs = (zip(factor.T, sizes, strict=True) for factor in by_mode)
    columns = [np.hstack([rng.choice(len(p), n, p=p / p.sum()) for p, n in x]) for x in pairs]
    rates = -np.sort(-cell_rates(parameters, np.column_stack(columns) + first_rows(tensor.shape)))
    num_above = np.cumsum(masses.sum() / rates / _SAMPLE)
    least = rates[min(int(np.searchsorted(num_above, most)), _SAMPLE - 1)]
    return high_rate_zeros(tensor, weights, factors, max(least, _NEGLIGIBLE))


def high_rate_zeros(tensor: CountTensor, weights: Floats, stacked: Floats, least: float) -> Ints:
    """Those whose rate, at the largest exposure, is at least `least`."""
    order = np.argsort(tensor.shape, kind="stable")
    factors = [stacked[mode_slices(tensor.shape)[axis]] for axis in order]
    found = [np.zeros((0, len(order)), np.int32)]
    for cells in _high_rate_cells(weights, factors, np.zeros((1, 0), np.int64), least):
        found.append(cells[:, np.argsort(order)].astype(np.int32))
    return _zeros_among(np.concatenate(found), tensor)


def _zeros_among(cells: np.ndarray, tensor: CountTensor) -> Ints:
    cells = cells[find_cells(cells, tensor.indices, tensor.shape) < 0]
    return cells[is_observed(tensor, cells)].astype(np.int64)


def _high_rate_cells(
    weights: Floats, factors: list[Floats], prefixes: Ints, least: float
) -> Iterator[Ints]:
    """Extend `prefixes` mode by mode, dropping those that cannot reach the rate `least`.

    All rates add up to the total weight, so at most `total / least` prefixes of a length remain.
    """
    depth = prefixes.shape[1]
    if depth == len(factors):
        yield prefixes
        return
    at_best = factors[depth] * np.prod([each.max(axis=0) for each in factors[depth + 1 :]], axis=0)
    size = max(_CHUNK // max(at_best.shape), 32)
    for start in range(0, len(prefixes), size):
        chunk, terms = prefixes[start : start + size], weights[None]
        for factor, column in zip(factors, chunk.T, strict=False):
            terms = terms * factor[column]
        hopeful = np.flatnonzero(at_best @ terms.max(axis=0) >= least)
        parents, labels = np.nonzero(terms @ at_best[hopeful].T >= least)
        if len(parents):
            longer = np.column_stack([chunk[parents], hopeful[labels]])
            yield from _high_rate_cells(weights, factors, longer, least)

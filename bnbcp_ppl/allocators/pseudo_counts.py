"""The prior that keeps components from hiding weight in missing cells.

It is as if the missing cells had been observed with a slight weight `w`, and had shown what the
rank-one model expects. With `m` a cell's rate and `rho` the rank-one model's, its log is

    sum over pseudo-events of log(1 + m / (alpha rho))  -  w * sum over missing cells of m

A cell has `w (1 + alpha) rho` pseudo-events, so it peaks at `m = rho`. The floor `alpha` bounds its
pull on a rate near zero, or a component would be made just to serve it. It leaves out the labels
that are wholly missing, whose intervals it would narrow.

A count that is known to be at most `n` takes the same form, at full weight. Its log-probability
is near `n log(1 + m / (0.6 n)) - m`: flat for small rates, and then falling as Poisson's does.
"""

import weakref
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Allocation, Parameters, first_rows, mode_slices
from bnbcp_ppl.allocators.memory import ThreadedAllocator, cell_rates
from bnbcp_ppl.allocators.unobserved import Unobserved, scattered
from bnbcp_ppl.data.cells import Floats, Ints, sum_repeats
from bnbcp_ppl.data.scanned import label_totals
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.cells.fibres import fibre_starts, sort_into_fibres
from bnbcp_ppl.kernels.cells.latent import PSEUDO_COUNT_FLOOR, PSEUDO_COUNTS
from bnbcp_ppl.kernels.cells.rates import Rows

_WEIGHT = 0.02  # less where the missing cells would outweigh the others, or counts are large
_MOST_IN_A_CELL = 5.0  # pseudo-events, on average
_BOUND_FLOOR = 0.6
_ROUNDS = 4  # of proportional fitting; a rough rank-one model will do


class PseudoCountPrior(NamedTuple):
    weight: float
    events: ThreadedAllocator  # whose multipliers are 1 / (alpha rho)

    def allocate(self, parameters: Parameters, clump: float, rng: Generator | None) -> Allocation:
        """A latent event stands for `clump` counts, so there are that many times fewer."""
        shifted, share = parameters.log_weights + np.log(clump), {"share": 1 / clump}
        return self.events.allocate(Parameters(shifted, parameters.log_factors, share), rng)

    def scaled(self, of_events: float, of_rates: float) -> "PseudoCountPrior":
        """Returns it with so many times its pseudo-events, for rates that are so much too low."""
        cells = self.events.cells
        own = cells._replace(
            counts=of_events * cells.counts, multipliers=of_rates * cells.multipliers
        )
        return self._replace(events=self.events._replace(cells=own))

    def part(self, chosen: slice, rows: Rows) -> "PseudoCountPrior":
        """A minibatch's share of the pseudo-events, in its own numbering of the rows."""
        cells = self.events.cells
        counts, scales = cells.counts[chosen].copy(), cells.multipliers[chosen].copy()
        cells = cells._replace(
            rows=rows, opens=fibre_starts(rows), counts=counts, multipliers=scales
        )
        return self._replace(events=ThreadedAllocator(PSEUDO_COUNTS, cells))


_known: weakref.WeakKeyDictionary[CountTensor, PseudoCountPrior | None] = (
    weakref.WeakKeyDictionary()
)


def pseudo_count_prior(
    tensor: CountTensor, unobserved: Unobserved | None = None
) -> PseudoCountPrior | None:
    """None if it would come to less than one pseudo-event."""
    if tensor not in _known:
        unobserved = unobserved or Unobserved.of(tensor)
        found = (
            _made(tensor, unobserved) if unobserved and unobserved.missing and tensor.nnz else None
        )
        _known[tensor] = _with_bounds(
            found, tensor, unobserved.bounded.listed if unobserved else None
        )
    return _known[tensor]


def _with_bounds(
    found: PseudoCountPrior | None, tensor: CountTensor, bounded: ThreadedAllocator | None
) -> PseudoCountPrior | None:
    if bounded is None or (bounds := tensor.partial.bounds) is None:
        return found
    own = bounded.cells
    counts = bounds.weights_at(np.sort(own.rows, axis=1) - first_rows(tensor.shape), tensor.shape)
    scales = (own.multipliers if len(own.multipliers) else 1) / (_BOUND_FLOOR * counts)
    parts = [own._replace(counts=counts, multipliers=scales)] + (
        [found.events.cells] if found else []
    )
    rows, counts, scales = (
        np.concatenate([getattr(x, name) for x in parts])
        for name in ("rows", "counts", "multipliers")
    )
    cells = own._replace(rows=rows, opens=fibre_starts(rows), counts=counts, multipliers=scales)
    return PseudoCountPrior(found.weight if found else 0.0, ThreadedAllocator(PSEUDO_COUNTS, cells))


def rank_one(tensor: CountTensor, unobserved: Unobserved | None) -> Parameters:
    """Roughly, the independence model of the observed cells, which gives each label its total."""
    totals, parts = np.concatenate(label_totals(tensor))[:, None] + 1e-30, mode_slices(tensor.shape)
    loadings, observed = totals / tensor.total, 1.0
    for _ in range(_ROUNDS if unobserved else 0):
        assert unobserved is not None
        seen = np.maximum(loadings - unobserved.masses(np.log(loadings)), 1e-6 * loadings)
        observed = seen[parts[0]].sum()
        # All modes move at once, so each takes only a part of its step.
        loadings = loadings * (totals * observed / (tensor.total * seen)) ** 0.75
        for part in parts:
            loadings[part] /= loadings[part].sum()
    if unobserved:
        observed = max(1 - unobserved.masses(np.log(loadings))[parts[0]].sum(), 1e-12)
    return Parameters(np.log([tensor.total / observed]), np.log(loadings))


def _made(tensor: CountTensor, unobserved: Unobserved) -> PseudoCountPrior | None:
    plain, rng = rank_one(tensor, unobserved), np.random.default_rng(0)
    expected = (1 + PSEUDO_COUNT_FLOOR) * unobserved.missing.allocate(plain).excess
    most = min(_WEIGHT * tensor.total, _MOST_IN_A_CELL * tensor.num_missing, 2 * tensor.nnz)
    if (size := int(min(_WEIGHT * expected, most))) < 1:
        return None

    def evenly(number: int, chances: Floats) -> Ints:
        ends = np.floor(np.cumsum(chances) / chances.sum() * number + rng.uniform(0.01, 0.99))
        return np.diff(ends, prepend=0).astype(np.int64)

    events = [rows for rows, _ in scattered([unobserved.missing], plain, size, evenly, rng)]
    rows = np.sort(np.concatenate(events), axis=1).astype(np.int64)
    sizes = [sum(tensor.shape)] * len(tensor.shape)
    cells = sort_into_fibres(*sum_repeats(rows, np.ones(len(rows), np.int64), sizes))
    scales = 1 / (PSEUDO_COUNT_FLOOR * cell_rates(plain, cells.rows))
    cells = cells._replace(multipliers=scales, log_factorials=0.0, mean_count=size / len(scales))
    return PseudoCountPrior(size / expected, ThreadedAllocator(PSEUDO_COUNTS, cells))

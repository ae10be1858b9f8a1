"""Allocation in float64, for tables whose counts are so large that float32 would show.

A rate that is off by a share `d` puts the ELBO off by `d` nats for each of its events. The loops
are plain: such tables have few cells for their events.
"""

import math

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, softmax

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.allocation import Allocation, Parameters
from bnbcp_ppl.kernels.latent import Rule
from bnbcp_ppl.kernels.layout import Fibres
from bnbcp_ppl.kernels.rates import SMALLEST_RATE, Rows
from bnbcp_ppl.kernels.special import compiled, reordered

# Float32 blurs the ELBO by about 3e-8 nats an event, and a fit settles at about 3e-5 a nonzero.
LARGE_MEAN_COUNT = 200
_CHUNK = 2**16  # products, which stay in the cache from the rates to the allocation


class Doubles:
    """One value of the parameters, ready to allocate at."""

    def __init__(self, parameters: Parameters) -> None:
        self._logs = [np.require(each, np.float64, ["C", "W"]) for each in parameters[:2]]
        self._values, self._theta = [np.exp(each) for each in self._logs], parameters.theta

    def allocate(
        self,
        rule: Rule,
        cells: Fibres,
        first: int,
        stride: int,
        stats: Floats,
        rng: Generator | None,
    ) -> Allocation:
        """Add every `stride`-th chunk of the cells to `stats`, from chunk `first` on."""
        size = max(_CHUNK // len(self._logs[0]), 1)
        products = np.empty((min(size, len(cells.rows)), len(self._logs[0])))
        excess = latent = 0.0
        for start in range(first * size, len(cells.rows), stride * size):
            rows, counts = cells.rows[start : start + size], cells.counts[start : start + size]
            sums, events, terms = np.empty((3, len(rows)))
            _products(self._values[0], self._values[1], rows, products, sums)
            rule.expect(
                counts, rates := np.maximum(sums, SMALLEST_RATE), self._theta, events, terms
            )
            excess += terms.sum()
            if len(lost := np.flatnonzero(sums < SMALLEST_RATE)):
                logs = self._logs[0] + self._logs[1][rows[lost]].sum(axis=1)
                products[lost], sums[lost] = softmax(logs, axis=1), 1.0
                # So near 0, every likelihood is a power of the rate.
                excess += events[lost] @ (logsumexp(logs, axis=1) - math.log(SMALLEST_RATE))
            if rng is None:
                _share(rows, products, events / sums, stats)
            else:
                rule.draw(counts, rates, self._theta, events, rng)
                _draw(rows, products, events, stats, rng)
            latent += events.sum()
        return Allocation(stats, excess, latent)


@reordered
def _products(weights: Floats, factors: Floats, rows: Rows, products: Floats, sums: Floats) -> None:
    rank, last = np.uint64(len(weights)), np.uint64(rows.shape[1] - 1)
    for c in range(np.uint64(len(rows))):
        row = np.uint32(rows[c, 0])
        for r in range(rank):
            products[c, r] = weights[r] * factors[row, r]
        for k in range(1, last):
            row = np.uint32(rows[c, k])
            for r in range(rank):
                products[c, r] *= factors[row, r]
        row, total = np.uint32(rows[c, last]), 0.0
        for r in range(rank):
            products[c, r] *= factors[row, r]
            total += products[c, r]
        sums[c] = total


@compiled
def _share(rows: Rows, products: Floats, ratios: Floats, stats: Floats) -> None:
    for c in range(np.uint64(len(rows))):
        for k in range(rows.shape[1]):
            row, ratio = np.uint32(rows[c, k]), ratios[c]
            for r in range(np.uint64(products.shape[1])):
                stats[row, r] += ratio * products[c, r]


@compiled
def _draw(rows: Rows, products: Floats, events: Floats, stats: Floats, rng: Generator) -> None:
    below = np.empty(products.shape[1])
    for c in range(len(rows)):
        own, left, total = products[c], int(events[c]), 0.0
        for r in range(len(own)):
            total += own[r]
            below[r] = total
        for r in range(len(own) - 1, -1, -1):
            if left and own[r] > 0:
                taken = rng.binomial(left, min(own[r] / below[r], 1.0))
                left -= taken
                for k in range(rows.shape[1]):
                    stats[rows[c, k], r] += taken

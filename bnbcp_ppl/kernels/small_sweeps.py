"""Many blocked sweeps of BNBCP in one call, for tensors so small that Python would take most of
each. The likelihood is Poisson, and no cell is missing.

There are few components here, so the loops run along a block of cells.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.dirichlet import log_gamma_variate
from bnbcp_ppl.kernels.rates import BLOCK, SMALLEST_RATE, Rows
from bnbcp_ppl.kernels.special import compiled, exp, log, reordered


class Streak(NamedTuple):
    """By sweep, its draw and the sum over events of their cells' log rates."""

    logit_p: Floats  # (sweeps, rank)
    log_weights: Floats
    log_factors: Floats  # (sweeps, rank, rows)
    log_rates: Floats


@compiled
def sweeps(
    columns: Rows,
    counts: Floats,
    ends: Ints,
    a: Floats,
    beta_gamma: tuple[float, float, float],
    stats: Floats,
    out: Streak,
    rng: Generator,
) -> None:
    """`columns` (modes, cells) are the cells' rows, and the modes' rows end at `ends`. `stats`
    (rank, rows) are changed in place."""
    (p_a, p_b, g), factors, weights = beta_gamma, np.empty(stats.shape), np.empty(len(stats))
    for sweep in range(len(out.log_rates)):
        for r in range(len(stats)):
            total = stats[r, : ends[0]].sum()
            logit_p = log_gamma_variate(p_a + total, rng) - log_gamma_variate(p_b + g, rng)
            log_weight = log_gamma_variate(g + total, rng) - np.logaddexp(0.0, -logit_p)
            out.logit_p[sweep, r], out.log_weights[sweep, r] = logit_p, log_weight
            weights[r] = exp(log_weight)
            _draw_factors(stats[r], a, ends, out.log_factors[sweep, r], factors[r], rng)
        out.log_rates[sweep] = _allocate(columns, counts, weights, factors, stats, rng)


@compiled
def _draw_factors(
    stats: Floats, a: Floats, ends: Ints, logs: Floats, values: Floats, rng: Generator
) -> None:
    start = 0
    for end in ends:
        largest, total = -np.inf, 0.0
        for row in range(start, end):
            logs[row] = log_gamma_variate(a[row] + stats[row], rng)
            largest = max(largest, logs[row])
        for row in range(start, end):
            total += exp(logs[row] - largest)
        for row in range(start, end):
            logs[row] = logs[row] - largest - log(total)
            values[row] = exp(logs[row])
        start = end


@reordered
def _allocate(
    columns: Rows, counts: Floats, weights: Floats, factors: Floats, stats: Floats, rng: Generator
) -> float:
    rank, log_rates = len(weights), 0.0
    bounds, products = np.zeros((rank + 1, BLOCK)), np.empty(BLOCK)
    stats.fill(0)
    for start in range(0, len(counts), BLOCK):
        size, own = min(BLOCK, len(counts) - start), counts[start:]
        for r in range(rank):
            products.fill(weights[r])
            for k in range(len(columns)):
                rows, loadings = columns[k, start:], factors[r]
                for c in range(size):
                    products[c] *= loadings[np.uint32(rows[c])]
            for c in range(size):
                bounds[r + 1, c] = bounds[r, c] + products[c]
        for c in range(size):
            log_rates += own[c] * log(max(bounds[rank, c], SMALLEST_RATE))
        for c in range(np.uint64(size)):
            for _ in range(int(own[c])):
                point, chosen = rng.random() * bounds[rank, c], np.uint64(0)
                for r in range(np.uint64(1), np.uint64(rank)):
                    chosen += np.uint64(bounds[r, c] <= point)
                for k in range(len(columns)):
                    stats[chosen, np.uint32(columns[k, np.uint64(start) + c])] += 1
    return log_rates

"""The observed cells, zeros included, whose counts lie furthest out in the fitted tails."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bnbcp_ppl.allocators.interface import first_rows, mode_slices
from bnbcp_ppl.allocators.memory import cell_rates
from bnbcp_ppl.data.cells import Floats, Ints, find_cells
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.tools import CHUNK, cell_table, check_top, largest

_SPARE = 200  # further candidates, since an average over draws can reorder the posterior mean's
_LEAST_RATE = 1.0  # below it, a zero is the likeliest count under every likelihood
_SMALLEST_TAIL = 1e-250


def surprises(fit: Decomposition, top: int) -> pd.DataFrame:
    check_top(top)
    cells, counts = _shortlist(fit, top + _SPARE)
    scores = _surprisals(fit, counts, fit.rates(cells))
    kept = largest(scores, top)
    columns = {"count": counts[kept], "expected": fit.predict(cells[kept])}
    return cell_table(cells[kept], fit.labels, columns | {"surprise": scores[kept] / np.log(10)})


def _shortlist(fit: Decomposition, length: int) -> tuple[Ints, Ints]:
    """The most surprising cells at the posterior mean, with their counts."""
    tensor, theta = fit.tensor, fit.posterior.theta
    mean, starts = fit.posterior_mean, first_rows(tensor.shape)
    rates = cell_rates(mean, tensor.indices + starts)

    # A tail holds at least its first count's probability, which is far cheaper to find.
    bounds = -fit.likelihood.log_prob(tensor.counts, rates, theta)
    first = largest(bounds, length)
    floor = _surprisals(fit, tensor.counts[first], rates[first]).min()
    chosen = np.union1d(first, np.flatnonzero(bounds >= floor))
    scores = _surprisals(fit, tensor.counts[chosen], rates[chosen])
    best = largest(scores, length)
    chosen, scores = chosen[best], scores[best]

    # A zero's surprisal is its rate.
    zeros = _busy_zeros(fit, max(scores[-1] if len(scores) == length else 0, _LEAST_RATE))
    zeros = zeros[largest(cell_rates(mean, zeros + starts), length)]
    cells = np.concatenate([tensor.indices[chosen], zeros])
    return cells, np.pad(tensor.counts[chosen], (0, len(zeros)))


def _surprisals(fit: Decomposition, counts: Ints, rates: Floats) -> Floats:
    """Minus the log of the smaller of P(Y >= count) and P(Y <= count)."""
    distribution = fit.likelihood.distribution(rates, fit.posterior.theta)
    above, below = distribution.sf(counts - 1), distribution.cdf(counts)
    tails = np.minimum(above, below)
    scores = np.where(counts > 0, -np.log(np.maximum(tails, _SMALLEST_TAIL)), rates)
    if len(far := np.flatnonzero((tails < _SMALLEST_TAIL) & (counts > 0))):
        # So far out, a tail is all but a geometric series.
        log_prob = fit.likelihood.distribution(rates[far], fit.posterior.theta).logpmf
        first = log_prob(counts[far])
        second = log_prob(counts[far] + np.where(above[far] < below[far], 1, -1))
        scores[far] = np.log(-np.expm1(second - first)) - first
    return scores


def _busy_zeros(fit: Decomposition, least: float) -> Ints:
    """The observed zeros whose rate is at least `least`."""
    tensor, (weights, stacked) = fit.tensor, fit.posterior.mean
    order = np.argsort(tensor.shape, kind="stable")
    factors = [stacked[mode_slices(tensor.shape)[axis]] for axis in order]
    found = [np.zeros((0, len(order)), np.int64)]
    for cells in _busy_cells(weights, factors, np.zeros((1, 0), np.int64), least):
        cells = cells[:, np.argsort(order)]
        found.append(cells[~tensor.pattern.covers(cells, tensor.shape)])
    busy, listed = np.concatenate(found), np.concatenate([tensor.indices, tensor.missing])
    return busy[find_cells(busy, listed, tensor.shape) < 0]


def _busy_cells(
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
    size = max(CHUNK // max(at_best.shape), 32)
    for start in range(0, len(prefixes), size):
        chunk, terms = prefixes[start : start + size], weights[None]
        for factor, column in zip(factors, chunk.T, strict=False):
            terms = terms * factor[column]
        hopeful = np.flatnonzero(at_best @ terms.max(axis=0) >= least)
        parents, labels = np.nonzero(terms @ at_best[hopeful].T >= least)
        if len(parents):
            longer = np.column_stack([chunk[parents], hopeful[labels]])
            yield from _busy_cells(weights, factors, longer, least)

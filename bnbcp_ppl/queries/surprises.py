"""The observed cells, zeros included, whose counts lie furthest out in the fitted tails."""

import numpy as np
import pandas as pd

from bnbcp_ppl.allocators.busy_zeros import busy_zeros
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.tools import cell_table, check_top, largest

_SPARE = 200  # further candidates, since an average over draws can reorder the posterior mean's
_LEAST_RATE = 1.0  # below it, a zero is the likeliest count under every likelihood
_SMALLEST_TAIL = 1e-250


def surprises(fit: Decomposition, top: int) -> pd.DataFrame:
    check_top(top)
    cells, counts = _shortlist(fit, top + _SPARE)
    exposures = fit.observed_exposures(cells)
    scores = _surprisals(fit, counts, fit.rates(cells, exposures))
    kept = largest(scores, top)
    columns = {"count": counts[kept], "expected": fit.predict(cells[kept], exposures[kept])}
    return cell_table(cells[kept], fit.labels, columns | {"surprise": scores[kept] / np.log(10)})


def _shortlist(fit: Decomposition, length: int) -> tuple[Ints, Ints]:
    """The most surprising cells at the posterior mean, with their counts."""
    tensor, theta = in_memory(fit.tensor), fit.posterior.theta
    rates = fit.fitted_rates(mean := fit.posterior_mean, tensor.indices)

    # A tail holds at least its first count's probability, which is far cheaper to find.
    bounds = -fit.likelihood.log_prob(tensor.counts, rates, theta)
    first = largest(bounds, length)
    floor = _surprisals(fit, tensor.counts[first], rates[first]).min()
    chosen = np.union1d(first, np.flatnonzero(bounds >= floor))
    scores = _surprisals(fit, tensor.counts[chosen], rates[chosen])
    best = largest(scores, length)
    chosen, scores = chosen[best], scores[best]

    # A zero's surprisal is at most its rate.
    least = max(scores[-1] if len(scores) == length else 0, _LEAST_RATE)
    zeros = busy_zeros(tensor, *fit.posterior.mean, least)
    zeros = zeros[largest(fit.fitted_rates(mean, zeros), length)]
    cells = np.concatenate([tensor.indices[chosen], zeros])
    return cells, np.pad(tensor.counts[chosen], (0, len(zeros)))


def _surprisals(fit: Decomposition, counts: Ints, rates: Floats) -> Floats:
    """Minus the log of the smaller of P(Y >= count) and P(Y <= count)."""
    distribution = fit.likelihood.distribution(rates, fit.posterior.theta)
    above, below = distribution.sf(counts - 1), distribution.cdf(counts)
    tails = np.minimum(above, below)
    costs = fit.likelihood.zero_cost(rates, fit.posterior.theta)
    scores = np.where(counts > 0, -np.log(np.maximum(tails, _SMALLEST_TAIL)), costs)
    if len(far := np.flatnonzero((tails < _SMALLEST_TAIL) & (counts > 0))):
        # So far out, a tail is all but a geometric series.
        log_prob = fit.likelihood.distribution(rates[far], fit.posterior.theta).logpmf
        first = log_prob(counts[far])
        second = log_prob(counts[far] + np.where(above[far] < below[far], 1, -1))
        scores[far] = np.log(-np.expm1(second - first)) - first
    return scores

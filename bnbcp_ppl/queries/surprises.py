"""The observed cells, zeros included, whose counts lie furthest out in the fitted tails."""

import numpy as np
import pandas as pd

from bnbcp_ppl.allocators.high_rate_zeros import high_rate_zeros
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.missing import counts_at, observed_cells
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.tools import cell_table, check_top, largest

_SPARE = 200  # further candidates, since an average over draws can reorder the posterior mean's
_LEAST_RATE = 1.0  # below it, a zero is the likeliest count under every likelihood


def surprises(fit: Decomposition, top: int) -> pd.DataFrame:
    check_top(top)
    cells, counts = _shortlist(fit, top + _SPARE)
    exposures = fit.observed_exposures(cells)
    scores = _surprisals(fit, cells, counts, fit.rates(cells, exposures))
    kept = largest(scores, top)
    columns = {"count": counts[kept], "expected": fit.predict(cells[kept], exposures[kept])}
    return cell_table(cells[kept], fit.labels, columns | {"surprise": scores[kept] / np.log(10)})


def _shortlist(fit: Decomposition, length: int) -> tuple[Ints, Ints]:
    """The most surprising cells at the posterior mean, with their counts."""
    tensor, mean, is_sparse = in_memory(fit.tensor), fit.posterior_mean, fit.likelihood.is_sparse
    cells = tensor.indices if is_sparse else observed_cells(tensor)
    counts = tensor.counts if is_sparse else counts_at(tensor, cells)
    rates = fit.fitted_rates(mean, cells)
    # A tail holds at least its first count's probability, which is far cheaper to find.
    bounds = -fit.likelihood.at(cells).log_prob(counts, rates, fit.theta)
    first = largest(bounds, length)
    floor = _surprisals(fit, cells[first], counts[first], rates[first]).min()
    chosen = np.union1d(first, np.flatnonzero(bounds >= floor))
    scores = _surprisals(fit, cells[chosen], counts[chosen], rates[chosen])
    best = largest(scores, length)
    chosen, scores, zeros = chosen[best], scores[best], cells[:0]
    if is_sparse:  # then a zero's surprisal is at most its rate
        least = max(scores[-1] if len(scores) == length else 0, _LEAST_RATE)
        zeros = high_rate_zeros(tensor, *fit.posterior.mean, least)
        zeros = zeros[largest(fit.fitted_rates(mean, zeros), length)]
    return np.concatenate([cells[chosen], zeros]), np.pad(counts[chosen], (0, len(zeros)))


def _surprisals(fit: Decomposition, cells: Ints, counts: Ints, rates: Floats) -> Floats:
    return -fit.likelihood.at(cells).log_tail(counts, rates, fit.theta)

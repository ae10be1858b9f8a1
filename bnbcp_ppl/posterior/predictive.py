"""A count's predictive distribution: the negative binomial with its mean and variance."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import betainc

from bnbcp_ppl.allocators.interface import Theta, first_rows
from bnbcp_ppl.allocators.restraint import rank_one
from bnbcp_ppl.allocators.unseen import Cells, Unseen
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.missing import is_observed
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.posterior.alignment import Components, as_parameters
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.representations import ConjugatePosterior

_CHUNK = 2**21  # elements of a temporary array
_LEAST_EXCESS = 1e-7  # of variance over mean; a negative binomial this close is Poisson


def moments(fit: Decomposition, cells: Ints, exposure: Any = None) -> tuple[Floats, Floats]:
    """Each count's mean, and its variance over that, less 1. The variance holds the likelihood's
    noise, the spread within and between runs, and the doubt of an extrapolation."""
    posterior, count, rows = fit.posterior, 0, cells + first_rows(fit.tensor.shape)
    means, squares = np.zeros((2, len(cells)))
    for count, parameters in enumerate(posterior.predictors(), 1):
        values = fit.likelihood.mean(fit.rates_at(parameters, cells, exposure), parameters.theta)
        deviations = values - means
        means += deviations / count
        squares += deviations * (values - means)
    relative = squares / count / np.maximum(means**2, 1e-300) + _extrapolation(fit, cells) ** 2
    if not posterior.predicts_by_draws:
        relative += np.maximum(_relative_variance(fit, rows), _variance_of_refits(fit, cells))
    growth = relative + (1 + relative) / posterior.theta.k
    return means, np.maximum((fit.dispersion or 1) - 1 + means * growth, _LEAST_EXCESS)


def _extrapolation(fit: Decomposition, cells: Ints) -> Floats:
    """The share of each missing cell's rate that rests on next to nothing observed.

    A component extrapolates where far less of it is observed, for one of the cell's labels, than of
    that label's cells in general.
    """
    tensor, shares = fit.tensor, np.zeros(len(cells))
    if not (unseen := Unseen.of(tensor)) or not unseen.missing:
        return shares
    tensor, (weights, factors) = in_memory(tensor), fit.posterior.mean
    seen = _seen_shares(unseen, factors + 1e-100)
    usual = _seen_shares(unseen, np.exp(rank_one(tensor, unseen).log_factors))
    doubts = np.clip(1 - seen / usual, 0, 1) ** 2 * unseen.is_seen[:, None]
    missing = np.flatnonzero(~is_observed(tensor, cells))
    for some in np.array_split(missing, 1 + len(missing) * len(weights) // _CHUNK):
        rows = cells[some] + first_rows(tensor.shape)
        terms = weights * factors[rows].prod(axis=1) + 1e-300
        shares[some] = (terms * doubts[rows].max(axis=1)).sum(axis=1) / terms.sum(axis=1)
    return shares


def _seen_shares(unseen: Unseen, factors: Floats) -> Floats:
    """By label and component, of what would be seen if no cell of a seen label were missing."""
    lost = (each.masses(np.log(factors)) for each in (unseen, replace(unseen, missing=Cells())))
    seen, possible = (np.maximum(1 - masses / factors, 1e-9) for masses in lost)
    return seen / possible


def _relative_variance(fit: Decomposition, rows: Ints) -> Floats:
    """Within the best run, whose weights and loadings are taken as independent. Those of other
    runs and of refits make up for each other, so only the spread of their rates counts."""
    (weights, factors), own = fit.posterior.independent
    weight_squares = weights**2 + own.weights
    relative, size = np.empty(len(rows)), max(_CHUNK // len(weights), 1)
    for start in range(0, len(rows), size):
        terms, squares = weights, weight_squares
        for column in rows[start : start + size].T:
            terms = terms * factors[column]
            squares = squares * (factors[column] ** 2 + own.factors[column])
        variances = np.maximum(squares - terms**2, 0).sum(axis=1)
        relative[start : start + size] = variances / np.maximum(terms.sum(axis=1) ** 2, 1e-200)
    return relative


def _variance_of_refits(fit: Decomposition, cells: Ints) -> Floats | float:
    if not (isinstance(fit.posterior, ConjugatePosterior) and fit.posterior.refits):
        return 0.0
    refits, rates = fit.posterior.refits, fit.rates_at(fit.posterior_mean, cells)
    others = (Components(x[0], x[1:]) for x in refits.around(np.vstack(fit.posterior.mean)))
    errors = (fit.rates_at(as_parameters(each, Theta()), cells) / rates - 1 for each in others)
    return sum(np.minimum(error**2, 100) for error in errors) / (len(refits.deviations) - 1)


def cdf(fit: Decomposition, means: Floats, excess: Floats, counts: Ints) -> Floats:
    if fit.likelihood.largest_count == 1:
        return np.select([counts < 0, counts == 0], [0, 1 - means], 1)
    return np.where(counts < 0, 0, betainc(means / excess, counts.clip(0) + 1, 1 / (1 + excess)))


def quantile(fit: Decomposition, means: Floats, excess: Floats, level: float) -> Ints:
    """Of negative binomials with variance `mean * (1 + excess)`, by bisection."""
    if fit.likelihood.largest_count == 1:
        return (1 - means < level).astype(np.int64)
    sizes, chances = means / excess, 1 / (1 + excess)
    reach = np.sqrt(means * (1 + excess) / min(level, 1 - level))  # Chebyshev's inequality
    low = np.floor(np.maximum(means - reach, 0)).astype(np.int64)
    high = np.floor(np.minimum(means + reach, means / (1 - level))).astype(np.int64)  # Markov's
    while len(open_ := np.flatnonzero(low < high)):
        middle = (low[open_] + high[open_]) // 2
        is_enough = betainc(sizes[open_], middle + 1, chances[open_]) >= level
        high[open_[is_enough]] = middle[is_enough]
        low[open_[~is_enough]] = middle[~is_enough] + 1
    return low

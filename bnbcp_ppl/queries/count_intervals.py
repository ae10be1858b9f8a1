"""Predictive intervals of cells' counts, from their posterior predictive means and variances."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc

from bnbcp_ppl.allocators.interface import first_rows
from bnbcp_ppl.allocators.memory import cell_rates
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.labels import locate
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.loadings import weight_draws
from bnbcp_ppl.queries.tools import CHUNK, cell_table, tail_of

_LEAST_EXCESS = 1e-7  # of variance over mean; a negative binomial this close is Poisson


def predict_interval(fit: Decomposition, cells: Any, prob: float) -> pd.DataFrame:
    tail, indices = tail_of(prob), locate(cells, fit.labels)
    means, variances = _moments_of_expected(fit, indices + first_rows(fit.tensor.shape))
    levels = (tail, 1 - tail)
    if fit.likelihood.largest_count == 1:
        low, high = ((1 - means < level).astype(np.int64) for level in levels)
    else:
        excess = np.maximum((fit.dispersion or 1) - 1 + variances / means, _LEAST_EXCESS)
        low, high = (_quantile(means, excess, level) for level in levels)
    return cell_table(indices, fit.labels, {"expected": means, "low": low, "high": high})


def _moments_of_expected(fit: Decomposition, rows: Ints) -> tuple[Floats, Floats]:
    """The posterior mean and variance of each cell's expected count."""
    posterior, count = fit.posterior, 0
    means, squares = np.zeros((2, len(rows)))
    for count, parameters in enumerate(posterior.predictors(), 1):
        values = fit.likelihood.mean(cell_rates(parameters, rows), parameters.theta)
        deviations = values - means
        means += deviations / count
        squares += deviations * (values - means)
    variances = squares / count
    if not posterior.predicts_by_draws:
        variances += means**2 * _relative_variance(fit, rows)
    return means, variances


def _relative_variance(fit: Decomposition, rows: Ints) -> Floats:
    """Of rates whose weights and loadings are independent, as a conjugate posterior's are."""
    (weights, factors), sds = fit.posterior.mean, fit.posterior.factor_sds
    weight_squares = weights**2 + [each.var() for each in weight_draws(fit)]
    relative, size = np.empty(len(rows)), max(CHUNK // len(weights), 1)
    for start in range(0, len(rows), size):
        terms, squares = weights, weight_squares
        for column in rows[start : start + size].T:
            terms = terms * factors[column]
            squares = squares * (factors[column] ** 2 + sds[column] ** 2)
        variances = np.maximum(squares - terms**2, 0).sum(axis=1)
        relative[start : start + size] = variances / np.maximum(terms.sum(axis=1) ** 2, 1e-200)
    return relative


def _quantile(means: Floats, excess: Floats, level: float) -> Ints:
    """Of negative binomials with variance `mean * (1 + excess)`, by bisection."""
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

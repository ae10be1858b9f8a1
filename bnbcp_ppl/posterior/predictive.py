"""A count's predictive distribution.

It holds the likelihood's noise, the spread within and between runs, and the doubt of an
extrapolation. Under a built-in likelihood it is the negative binomial, or the Bernoulli, with that
mean and variance. Under a function it is that of replicates.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import betainc

from bnbcp_ppl.allocators.interface import first_rows
from bnbcp_ppl.allocators.pseudo_counts import rank_one
from bnbcp_ppl.allocators.unobserved import Cells, Unobserved
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.missing import is_observed
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.model.likelihoods import SparseLikelihood
from bnbcp_ppl.posterior.alignment import Components, as_parameters
from bnbcp_ppl.posterior.conjugate import ConjugatePosterior
from bnbcp_ppl.posterior.decomposition import Decomposition

_CHUNK = 2**21  # elements of a temporary array
_LEAST_EXCESS = 1e-7  # of variance over mean; a negative binomial this close is Poisson


_NUM_REPLICATES, _REPLICATED_CELLS = 1000, 20_000  # the latter at a time


def predictive(fit: Decomposition, cells: Ints, exposure: Any = None) -> "Matched | Replicated":
    posterior, rows = fit.posterior, cells + first_rows(fit.tensor.shape)
    doubts = _extrapolation(fit, cells) ** 2  # the rates' relative variances, beyond the draws'
    if not posterior.predicts_by_draws:
        doubts += np.maximum(_relative_variance(fit, rows), _variance_of_refits(fit, cells))
    if not fit.likelihood.is_sparse:
        exposures = fit.unit * fit.exposures(cells, exposure)
        return Replicated(fit, cells, exposures, doubts, fit.predict(cells, exposure))
    (means, squares), count = np.zeros((2, len(cells))), 0
    of_draw = fit.rates_and_means(cells, exposure)
    for count, parameters in enumerate(posterior.predictors(), 1):
        values = of_draw(parameters)[1]
        deviations = values - means
        means += deviations / count
        squares += deviations * (values - means)
    relative = squares / count / np.maximum(means**2, 1e-300) + doubts
    own = cast(SparseLikelihood, fit.likelihood).odds(means * (1 + relative), fit.theta)
    excess = np.maximum(own + means * relative, _LEAST_EXCESS)
    return Matched(means, excess, fit.likelihood.largest_count == 1)


class Matched(NamedTuple):
    """Negative binomials with the variance `mean * (1 + excess)`, or Bernoullis."""

    means: Floats
    excess: Floats
    is_binary: bool

    def cdf(self, *counts: Ints) -> list[Floats]:
        if self.is_binary:
            return [np.select([x < 0, x == 0], [0, 1 - self.means], 1) for x in counts]
        sizes, chances = self.means / self.excess, 1 / (1 + self.excess)
        return [np.where(x < 0, 0, betainc(sizes, x.clip(0) + 1, chances)) for x in counts]

    def quantiles(self, *levels: float) -> list[Ints]:
        if self.is_binary:
            return [(1 - self.means < level).astype(np.int64) for level in levels]
        return [_quantile(self.means, self.excess, level) for level in levels]


class Replicated(NamedTuple):
    fit: Decomposition
    cells: Ints
    exposures: Floats
    doubts: Floats
    means: Floats

    def cdf(self, *counts: Ints) -> list[Floats]:
        given = np.array(counts)[:, None]
        return [*np.hstack([(x <= given[..., part]).mean(axis=1) for part, x in self._chunks()])]

    def quantiles(self, *levels: float) -> list[Ints]:
        found = [np.quantile(x, levels, 0, method="inverted_cdf") for _, x in self._chunks()]
        return [*np.hstack(found)]

    def _chunks(self) -> Iterator[tuple[slice, Ints]]:
        """Yields some of the cells, and their replicates as rows."""
        fit, rng = self.fit, np.random.default_rng([self.fit.settings["seed"], 2])
        draws = fit.predictive_draws(_NUM_REPLICATES)
        for start in range(0, len(self.cells), _REPLICATED_CELLS):
            part = slice(start, start + _REPLICATED_CELLS)
            own, doubts = (
                fit.likelihood.at(self.cells[part]),
                np.clip(self.doubts[part], 1e-12, 1e6),
            )
            rates = (fit.rates_at(at, self.cells[part], self.exposures[part]) for at in draws)
            pairs = zip(rates, draws, strict=True)
            drawn = [
                own.sample(x * rng.gamma(1 / doubts, doubts), at.theta, rng) for x, at in pairs
            ]
            yield part, np.array(drawn)


def _extrapolation(fit: Decomposition, cells: Ints) -> Floats:
    """The share of each missing cell's rate that rests on next to nothing observed.

    A component extrapolates where far less of it is observed, for one of the cell's labels, than of
    that label's cells in general.
    """
    tensor, shares = fit.tensor, np.zeros(len(cells))
    if not (unobserved := Unobserved.of(tensor)) or not unobserved.missing:
        return shares
    tensor, (weights, factors) = in_memory(tensor), fit.posterior.mean
    observed = _observed_fractions(unobserved, factors + 1e-100)
    usual = _observed_fractions(unobserved, np.exp(rank_one(tensor, unobserved).log_factors))
    doubts = np.clip(1 - observed / usual, 0, 1) ** 2 * unobserved.has_data[:, None]
    missing = np.flatnonzero(~is_observed(tensor, cells))
    for some in np.array_split(missing, 1 + len(missing) * len(weights) // _CHUNK):
        rows = cells[some] + first_rows(tensor.shape)
        terms = weights * factors[rows].prod(axis=1) + 1e-300
        shares[some] = (terms * doubts[rows].max(axis=1)).sum(axis=1) / terms.sum(axis=1)
    return shares


def _observed_fractions(unobserved: Unobserved, factors: Floats) -> Floats:
    """By label and component, of what would be observed if only whole labels were missing."""
    lost = (
        each.masses(np.log(factors)) for each in (unobserved, replace(unobserved, missing=Cells()))
    )
    observed, possible = (np.maximum(1 - masses / factors, 1e-9) for masses in lost)
    return observed / possible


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
    errors = (fit.rates_at(as_parameters(each, {}), cells) / rates - 1 for each in others)
    return sum(np.minimum(error**2, 100) for error in errors) / (len(refits.deviations) - 1)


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

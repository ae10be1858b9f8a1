"""Leave-one-cell-out cross-validation of a whole tensor, from a sample of its cells.

This is the difference estimator of subsampled LOO. One pass gives the log-likelihood of all cells
at the posterior mean, and the sample only has to say how far LOO falls below that. ArviZ's
`loo_subsample` does the same, but needs a value for every cell, and most tensors have too many.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.diagnostics.pointwise import check_sizes, log_likelihoods, representative_cells
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.posterior.decomposition import Decomposition

_LEAST_DRAWS = 25  # for a tail of five, to which a Pareto distribution is fitted


class Loo(NamedTuple):
    """`elpd`, `se` and `p_loo` are ArviZ's, for all observed cells. `subsampling_se` is the error
    of `elpd` from looking at a sample. `bad_k` is the share of cells whose Pareto k is too high."""

    elpd: float
    se: float
    subsampling_se: float
    p_loo: float
    bad_k: float


def loo(fit: Decomposition, num_draws: int, num_cells: int) -> Loo:
    from bnbcp_ppl.diagnostics.arviz_compat import pointwise_loo

    check_sizes(num_draws, num_cells)
    tensor, mean = in_memory(fit.tensor), fit.posterior_mean
    draws = fit.posterior.draws(num_draws, np.random.default_rng(fit.settings["seed"]))
    if (size := math.prod(draws.shape)) < _LEAST_DRAWS:
        raise ValueError(
            f"LOO needs {_LEAST_DRAWS} draws of the factors, and there are {size}. "
            "Raise num_draws, num_samples or Tuning(max_draw_bytes), or score held-out cells."
        )
    cells = representative_cells(tensor, num_cells)
    values, weights = log_likelihoods(fit, draws, cells), cells.weights
    elpds, is_bad = pointwise_loo(values)

    rates = fit.fitted_rates(mean, cells.indices)
    gaps = elpds - fit.likelihood.at(cells.indices).log_prob(cells.counts, rates, mean.theta)
    elpd = batches.of_data_alone(tensor, fit.likelihood, mean).log_prob(mean) + weights @ gaps
    in_sample = logsumexp(values, axis=(0, 1)) - np.log(size)
    return Loo(
        elpd=float(elpd),
        se=float(np.sqrt(weights @ (elpds - np.average(elpds, weights=weights)) ** 2)),
        subsampling_se=float(np.sqrt((weights * (weights - 1)) @ gaps**2)),
        p_loo=float(weights @ (in_sample - elpds)),
        bad_k=float(np.average(is_bad, weights=weights)),
    )

"""The one place that knows ArviZ's two generations apart."""

from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from scipy.special import logsumexp

_SHORTEST_TAIL, _ROUNDING = 5, 1e-12  # in draws, and in nats


def from_groups(groups: dict[str, xr.Dataset]) -> Any:
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)  # type: ignore[attr-defined, arg-type, unused-ignore]
    return xr.DataTree.from_dict(groups)


def pointwise_loo(log_likelihoods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's elpd, and whether its Pareto k is too high, from (chain, draw, cell).

    Where the largest importance weights are equal, as in a cell that every draw makes certain,
    there is no tail to fit. They are used unsmoothed, and are bad if far above the mean weight.
    """
    pooled = log_likelihoods.reshape(-1, log_likelihoods.shape[-1])
    lowest = np.partition(pooled, _SHORTEST_TAIL - 1, axis=0)[:_SHORTEST_TAIL].copy()
    has_tail = np.ptp(lowest, axis=0) > _ROUNDING
    elpds = np.zeros(len(has_tail))
    elpds[~has_tail] = np.log(len(pooled)) - logsumexp(-pooled[:, ~has_tail], axis=0)
    is_bad = elpds - lowest.min(axis=0) > np.log(2)
    if has_tail.any():
        values = xr.Dataset({"counts": (("chain", "draw", "cell"), log_likelihoods[..., has_tail])})
        # ArviZ takes the draws' relative efficiency from whatever the posterior group holds.
        data = from_groups({"posterior": values.sum("cell"), "log_likelihood": values})
        result = az.loo(data, pointwise=True)
        elpds[has_tail] = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
        is_bad[has_tail] = result.pareto_k > result.good_k
    return elpds, is_bad

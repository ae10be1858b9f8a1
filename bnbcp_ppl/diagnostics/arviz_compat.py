"""The one place that knows ArviZ's two generations apart."""

from typing import Any

import arviz as az
import numpy as np
import xarray as xr


def from_groups(groups: dict[str, xr.Dataset]) -> Any:
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)  # type: ignore[attr-defined, arg-type, unused-ignore]
    return xr.DataTree.from_dict(groups)


def pointwise_loo(log_likelihoods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's elpd, and whether its Pareto k is too high, from (chain, draw, cell)."""
    values = xr.Dataset({"counts": (("chain", "draw", "cell"), log_likelihoods)})
    # ArviZ takes the draws' relative efficiency from whatever the posterior group holds.
    data = from_groups({"posterior": values.sum("cell"), "log_likelihood": values})
    result = az.loo(data, pointwise=True)
    elpds = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
    return elpds.to_numpy(), result.pareto_k.to_numpy() > result.good_k

"""The one place that knows ArviZ's two generations apart."""

from typing import Any

import arviz as az
import numpy as np
import xarray as xr


def from_groups(groups: dict[str, xr.Dataset]) -> Any:
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)  # type: ignore[attr-defined, arg-type, unused-ignore]
    return xr.DataTree.from_dict(groups)


def rhat_and_ess(draws: dict[str, np.ndarray]) -> dict[str, tuple[float, float]]:
    """Rank-normalised split R-hat and bulk effective sample size of (chain, draw) arrays."""
    dataset = xr.Dataset({name: (("chain", "draw"), values) for name, values in draws.items()})
    with np.errstate(invalid="ignore", divide="ignore"):  # of draws that never move
        rhat, ess = az.rhat(dataset).fillna(np.inf), az.ess(dataset).fillna(0)
    return {name: (float(rhat[name]), float(ess[name])) for name in draws}

"""The curves that both the plots and the page draw."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.queries.loadings import loading_interval
from bnbcp_ppl.report.ordering import partial_ends, positions

_OBJECTIVES = {
    "elbo": "evidence lower bound (ELBO)",
    "data_log_prob": "log-probability of the data",
    "lp": "log posterior density",
}


class Profile(NamedTuple):
    """A component along an ordered mode."""

    times: pd.Index
    places: Floats  # of those labels, on the axis
    loadings: Floats
    low: Floats
    high: Floats
    partial_ends: tuple[bool, bool]


def profiles(
    fit: Fit, mode: str, components: Iterable[int], prob: float, max_points: int
) -> Iterator[Profile]:
    """A long mode is thinned to the highest and lowest of each stretch, so no burst is lost."""
    found, places = fit.decomposition, positions(fit.labels[mode])
    factor, sds = found.factor(mode), found.posterior.factor_sds[found.rows_of(mode)]
    order, ends = np.argsort(places, kind="stable"), partial_ends(found, mode)
    for component in components:
        rows = order[_extremes(factor[order, component], max_points)]
        loadings = factor[rows, component]
        interval = loading_interval(loadings, sds[rows, component], prob)
        yield Profile(fit.labels[mode][rows], places[rows], loadings, *interval, ends)


def _extremes(values: Floats, max_points: int) -> np.ndarray:
    if len(values) <= max_points:
        return np.arange(len(values))
    width = -(-2 * len(values) // max_points)
    stretches = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    starts = np.arange(0, len(values), width)
    extremes = [starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)]
    return np.union1d(extremes, [0, len(values) - 1])


def objective(fit: Fit) -> pd.Series:
    """What the engine climbs, by step, under its name in words."""
    history = fit.history
    column = next(name for name in _OBJECTIVES if name in history)
    values = history[column].astype(float)
    return values[np.isfinite(values)].rename(_OBJECTIVES[column])


def objective_range(values: pd.Series) -> tuple[float, float]:
    """Limits that leave out the first few steps, whose values would flatten all the others."""
    low, high = float(values.iloc[len(values) // 20 :].min()), float(values.max())
    margin = 0.05 * (high - low) or 1.0
    return low - margin, high + margin

"""The curves that both the plots and the page draw."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.queries.bursts import time_order
from bnbcp_ppl.queries.loadings import loading_interval

_OBJECTIVES = {
    "elbo": "ELBO",
    "data_log_prob": "log-probability of the data",
    "lp": "log posterior density",
}


class Profile(NamedTuple):
    """A component along a time mode."""

    times: pd.Index
    places: Ints  # of those times, among all of the mode's
    loadings: Floats
    low: Floats
    high: Floats


def profile(fit: Fit, mode: str, component: int, prob: float, max_points: int) -> Profile:
    """A long mode is thinned to the highest and lowest of each stretch, so no burst is lost."""
    order = time_order(fit.labels[mode])
    loadings, places = fit.decomposition.factor(mode)[order, component], np.arange(len(order))
    if len(places) > max_points:
        stretches = np.array_split(places, max_points // 2)
        extremes = [each[[loadings[each].argmin(), loadings[each].argmax()]] for each in stretches]
        places = np.union1d(np.concatenate(extremes), places[[0, -1]])
    sds = fit.factor_sds[mode].to_numpy()[order[places], component]
    interval = loading_interval(loadings[places], sds, prob)
    return Profile(fit.labels[mode][order[places]], places, loadings[places], *interval)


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

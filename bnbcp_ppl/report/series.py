"""The curves that both the plots and the page draw, and the modes that are drawn so."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.scanned import label_totals
from bnbcp_ppl.labels.timeline import time_order
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.bursts import time_modes
from bnbcp_ppl.queries.loadings import loading_interval

SHORT = 31  # labels, which fit side by side in a small chart
_SCALES = re.compile(r"(?<![a-z])(minute|hour|day|week|month|quarter|year|age|time)s?$")
_CALENDARS = (
    "monday tuesday wednesday thursday friday saturday sunday",
    "january february march april may june july august september october november december",
)
_NEIGHBOURS = 6
_OBJECTIVES = {
    "elbo": "evidence lower bound (ELBO)",
    "data_log_prob": "log-probability of the data",
    "lp": "log posterior density",
}


def ordered_modes(fit: Decomposition, time_mode: str | None) -> list[str]:
    timed = time_modes(fit, time_mode)
    return [m for m, index in fit.labels.items() if m in timed or _is_ordered(m, index)]


def positions(index: pd.Index) -> Floats:
    """Numbers lie at their values, and the names of days and months in the calendar's order."""
    values = _numbers(index)
    values = _calendar_places(index) if values is None else values
    return np.argsort(time_order(index)).astype(float) if values is None else values


def partial_ends(fit: Decomposition, mode: str) -> tuple[bool, bool]:
    """Whether the data seem to cover the first and the last period only in part.

    Data that were binned beforehand have no dates, so this goes by the period's total: it lies
    further below its neighbours' than they lie apart, or is under half the least of them.
    """
    index = fit.labels[mode]
    if not isinstance(index, pd.PeriodIndex | pd.IntervalIndex) or len(index) < 4:
        return False, False
    totals = label_totals(fit.tensor)[fit.modes.index(mode)][time_order(index)]

    def is_short(total: float, near: Floats) -> bool:
        least = near.min() - 3 * np.sqrt(near.min())
        return bool(0 < total < max(least - np.ptp(near), least / 2))

    return (
        is_short(totals[0], totals[1:-1][:_NEIGHBOURS]),
        is_short(totals[-1], totals[1:-1][-_NEIGHBOURS:]),
    )


def _is_ordered(mode: str, index: pd.Index) -> bool:
    if len(index) < 3:
        return False
    if getattr(index, "ordered", False) or _calendar_places(index) is not None:
        return True
    if (values := _numbers(index)) is None:
        return False
    # Most numbers only identify, as do the positions that stand in for labels.
    is_short_run = np.ptp(values) < min(SHORT, 2 * len(index))
    return bool(_SCALES.search(mode.lower()) or (is_short_run and not _are_positions(index)))


def _are_positions(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _numbers(index: pd.Index) -> Floats | None:
    if index.dtype.kind not in "iuf" and index.inferred_type != "string":
        return None
    values = np.asarray(pd.to_numeric(index, errors="coerce"), float)
    return values if np.isfinite(values).all() else None


def _calendar_places(index: pd.Index) -> Floats | None:
    if len(index) > 12:
        return None
    texts = [str(label).lower() for label in index]
    for names in map(str.split, _CALENDARS):
        places = {spelling: i for i, name in enumerate(names) for spelling in (name, name[:3])}
        if all(text in places for text in texts):
            return np.array([places[text] for text in texts], float)
    return None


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

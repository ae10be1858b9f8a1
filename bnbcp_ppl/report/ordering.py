"""Which modes are drawn along an axis, and where on it their labels lie."""

import re

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.scanned import label_totals
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.bursts import time_modes, time_order

SHORT = 31  # labels, which fit side by side in a small chart
_SCALES = re.compile(r"(?<![a-z])(minute|hour|day|week|month|quarter|year|age|time)s?$")
_CALENDARS = (
    "monday tuesday wednesday thursday friday saturday sunday",
    "january february march april may june july august september october november december",
)
_NEIGHBOURS = 6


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

    A table of counts does not say when counting began, so this goes by the period's total: it lies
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

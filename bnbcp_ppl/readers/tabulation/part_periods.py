"""How much of the first and of the last period a column of binned dates covers.

The other periods say how much of a period's events the uncovered part would have held. So a week
that ends on a Friday is whole if no week has a weekend, and a day may begin when the shop opens.
"""

import numpy as np

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.missing import Side
from bnbcp_ppl.readers.columns.modes import Mode

_LEAST_LACKING = 0.01  # of a period's events
_BY_CHANCE = 0.01  # that so much of a whole period has no event
_USUAL = 0.9  # the share of the other periods that must have events in that part


def part_periods(mode: Mode, axis: int, counts: Ints) -> Side | None:
    """Those of the two that are not whole, with their fractions. There is a count for each row."""
    if mode.seconds is None or (last := len(mode.labels) - 1) < 1:
        return None
    positions, events = mode.positions, np.maximum(counts, 0)
    since, until = (mode.seconds - mode.labels.asfreq("s", end).asi8[positions] for end in "SE")
    totals, fractions = np.bincount(positions, events, last + 1), np.ones(2)
    is_inner = np.r_[False, totals[1:-1] > 0, False]
    for number, (period, sign) in enumerate([(0, 1), (last, -1)]):
        rows = np.flatnonzero(positions == period)
        edge = rows[np.argmin(sign * since[rows])]
        # Months differ in length, so a time must lie further out as seen from both ends.
        is_out = (sign * since < sign * since[edge]) & (sign * until < sign * until[edge])
        others = np.flatnonzero(is_inner) if is_inner.any() else [last - period]
        outside = np.bincount(positions[is_out], events[is_out], last + 1)[others]
        lacking = outside.sum() / (totals[others].sum() + 1)
        is_clear = (1 - lacking) ** totals[period] < _BY_CHANCE and np.mean(outside > 0) >= _USUAL
        fractions[number] -= lacking * (is_clear and lacking >= _LEAST_LACKING)
    return Side((axis,), np.array([[0], [last]]), fractions).only(fractions < 1)

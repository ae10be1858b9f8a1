"""The dates behind a mode of periods, and how much of each period they cover.

A period's fraction is the share of its time that is covered, weighted by how busy those times are
in the other periods. So a week that ends on a Friday is whole if no week has a weekend, and a day
may begin when the shop opens.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.support.arrays import Floats, Ints

_LEAST_LACKING = 0.01  # of a period's events
_BY_CHANCE = 0.01  # that so much of a whole period has no event
_USUAL = 0.9  # the share of the other periods that must have events in that part


class Coverage(NamedTuple):
    """Times are seconds since 1970."""

    axis: int
    times: Ints  # distinct and ascending
    events: Floats  # at each
    spans: Ints  # (n, 2): the first and the last time of each table that was read

    @classmethod
    def of(cls, axis: int, times: Ints, events: Floats, spans: Ints) -> "Coverage":
        codes, distinct = pd.factorize(times, sort=True)
        sums = np.bincount(codes, events).astype(float)
        return cls(axis, distinct, sums, spans[np.argsort(spans[:, 0])])

    def plus(self, other: "Coverage") -> "Coverage":
        parts = zip(self[1:], other[1:], strict=True)
        return Coverage.of(self.axis, *(np.r_[pair] for pair in parts))

    def fractions(self, labels: pd.PeriodIndex) -> Floats:
        """Returns how much of each period is covered."""
        starts, lengths = starts_and_lengths(labels)
        at = np.searchsorted(starts, self.times, "right") - 1
        # With one date in each, it stands for its period.
        if not 1 < len(np.unique(at)) < len(self.times):
            return np.ones(len(labels))
        periods, fractions = _Periods(self, starts, lengths), np.ones(len(labels))
        lasts, firsts = np.maximum.accumulate(self.spans[:, 1]), self.spans[:, 0]
        for after, before in zip([-np.inf, *lasts], [*firsts, np.inf], strict=True):
            if before - after > periods.step:
                for period in np.intersect1d(periods.of([after, before]), periods.at):
                    fractions[period] -= periods.lacking(period, after, before)
        return fractions


def starts_and_lengths(labels: pd.PeriodIndex) -> tuple[Ints, Ints]:
    """Of each period, in seconds."""
    starts, ends = (labels.asfreq("s", how).asi8 for how in "SE")
    return starts, ends + 1 - starts


class _Periods:
    def __init__(self, dates: Coverage, starts: Ints, lengths: Ints) -> None:
        self.starts, self.lengths = starts, lengths
        self.step = np.diff(dates.times).min()  # the time that a date stands for
        at = self.of(dates.times)
        is_within = at >= 0  # a period may have been dropped
        self.at, times, self.events = at[is_within], dates.times[is_within], dates.events[is_within]
        self.since = times - self.starts[self.at]
        self.totals = np.bincount(self.at, self.events, len(starts))
        by_period = pd.Series(times).groupby(self.at)
        self.ranges = (by_period.max() - by_period.min()).reindex(range(len(starts))).to_numpy()
        covered = np.array([[dates.times[0]], [dates.times[-1] + self.step]])
        self.covered = np.clip(covered - self.starts, 0, self.lengths)

    def of(self, times: Ints | list[float]) -> Ints:
        """The position of each time's period, or -1."""
        at = np.searchsorted(self.starts, times, "right") - 1
        return np.where(times < (self.starts + self.lengths)[at], at, -1)

    def lacking(self, period: int, after: float, before: float) -> float:
        """The share of a period's events that would have come between two times."""
        lengths, totals = self.lengths, self.totals
        # Months differ in length, so a time must lie in the gap as seen from both of their ends.
        longer, has_edge = lengths - lengths[period], self.of([after, before]) == period
        low = np.where(has_edge[0], after - self.starts[period] + longer.clip(0), -self.step)
        high = np.where(has_edge[1], before - self.starts[period] - (-longer).clip(0), lengths)
        is_out = (low[self.at] < self.since) & (self.since < high[self.at])
        outside = np.bincount(self.at, self.events * is_out, len(totals))
        gap = np.array([low + self.step, high]).clip(0, lengths)
        gaps, covered = (gap[1] - gap[0]).clip(0), self.covered[1] - self.covered[0]
        others = np.setdiff1d(np.flatnonzero(totals * gaps), period)
        inner = others[(others > 0) & (others < len(totals) - 1)]
        others = inner if len(inner) else others
        # One visit a month is no part of a month, however late in it: the others span no longer.
        ranges = (self.ranges + lengths - covered) / lengths
        own = (self.ranges[period] - gaps[period] * has_edge.all()) / lengths[period]
        is_usual = (outside > 0) & (ranges > own)
        if not len(others) or is_usual[others].mean() < _USUAL:
            return 0.0
        # Where another period is itself not covered, it is taken to go on at its mean rate.
        rates = totals / covered.clip(1)
        outside += rates * (gaps - np.diff(gap.clip(*self.covered), axis=0)[0].clip(0))
        inside = (rates * lengths - outside)[others].sum()
        if inside < 1:  # so short a part has no event in the others
            inside = max(totals[period], 1) * len(others)
        inside *= (lengths - gaps)[period] / max((lengths - gaps)[others].sum(), 1)
        missed = outside[others].sum() * gaps[period] / gaps[others].sum()
        share = missed / (missed + inside)
        is_clear = (1 - share) ** max(totals[period], totals[others].mean()) < _BY_CHANCE
        return share if is_clear and share >= _LEAST_LACKING else 0.0

"""A mode's labels as a regular axis of time: where each stands on it, and what comes next."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.labels.dates import Dates, dates_of, distinct, is_date, label_readings, typed
from bnbcp_ppl.support.arrays import Ints

_NUMBERED = re.compile(r"(\D*?)(-?\d{1,18})(\.0+|\D*)")
_DATES_IN_DIGITS = {"%Y%m%d": r"\1-\2-\3", "%Y%m": r"\1-\2", "%G%V": r"\1-W\2"}


class Timeline(NamedTuple):
    periods: Ints  # of each label, counted from the earliest
    after: Callable[[Ints], pd.Index]  # the labels so many periods after the latest
    is_even: bool = True  # or else the gaps were rounded to whole periods
    is_known: bool = True  # or else the labels say nothing of time, and count as they stand


def timeline(labels: pd.Index, date_order: str | None = None) -> Timeline:
    """Of all the ways to read the labels, the one that skips the fewest periods.

    >>> line = timeline(pd.Index(["Nov 2020", "Feb 2021", "Dec 2020"]))
    >>> line.periods.tolist(), str(line.after(np.array([1]))[0])
    ([0, 3, 1], '2021-03')
    """

    def counted(steps: Ints) -> pd.Index:
        return pd.Index([f"+{n}" for n in steps])

    def best(lines: Any) -> Timeline:
        unknown = Timeline(np.arange(len(labels)), counted, is_known=False)
        return min(filter(None, lines), key=_irregularity, default=unknown)

    labels = typed(labels)
    if labels.hasnans or labels.inferred_type not in ("string", "date"):
        return best(_readings(labels))
    if lines := list(_of_numbered(texts := labels.astype(str))):
        return best(lines)
    # Day and month may be in doubt. Then the more regular reading wins, and a tie has no sequel.
    lines = [
        best(_of_spelled(dates)) for dates in distinct(label_readings(texts, date_order).values())
    ]
    is_tie = [*map(_irregularity, lines)].count(_irregularity(line := best(lines))) > 1
    return line._replace(after=counted) if is_tie else line


def time_order(labels: pd.Index, date_order: str | None = None) -> Ints:
    """The labels' positions from the earliest on; as they stand, if they say nothing of time."""
    return np.argsort(timeline(labels, date_order).periods)


def _irregularity(line: Timeline) -> tuple[bool, bool, int]:
    return not line.is_known, not line.is_even, int(line.periods.max())


def _readings(labels: pd.Index) -> Iterator[Timeline | None]:
    """Of two that do equally well, the first is the likelier."""
    if labels.hasnans:
        return
    if isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex):
        yield from _of_dates(labels)
    elif isinstance(labels, pd.TimedeltaIndex):
        yield _spaced(labels.asi8, lambda x: pd.to_timedelta(x, labels.unit))
    elif isinstance(labels, pd.IntervalIndex):
        width, closed = labels[-1].length, labels.closed
        for line in filter(None, _readings(labels.left)):
            yield _relabelled(line, lambda x: pd.IntervalIndex.from_arrays(x, x + width, closed))
    elif labels.dtype.kind in "iu":
        yield from _of_whole_numbers(labels.astype(np.int64))
    elif labels.dtype.kind == "f":
        yield _spaced(labels.to_numpy(float), lambda x: pd.Index(np.round(x, 12)))


def _of_numbered(texts: pd.Index) -> Iterator[Timeline]:
    first = _NUMBERED.fullmatch(texts[0])
    before, digits, behind = first.groups() if first else ("", "", "")
    pattern = rf"^{re.escape(before)}(-?\d{{1,18}}){re.escape(behind)}$"
    if first and texts.str.fullmatch(pattern).all():
        numbers = texts.str.extract(pattern, expand=False).astype(np.int64)
        # Beside words, as in "week 9", numbers must bear out the order that the labels have.
        if (
            numbers.is_monotonic_increasing
            or is_date(texts[0])
            or not (before + behind).strip(".0")
        ):
            width = len(digits) if texts.str.len().nunique() == 1 else 0
            spelled = lambda x: pd.Index([f"{before}{n:0{width}}{behind}" for n in x])  # noqa: E731
            yield from (_relabelled(x, spelled) for x in _of_whole_numbers(numbers) if x)


def _of_spelled(dates: Dates) -> Iterator[Timeline | None]:
    periods = dates.periods()
    return _of_dates(periods.to_timestamp() if periods.freqstr == "s" else periods)


def _of_whole_numbers(numbers: pd.Index) -> Iterator[Timeline | None]:
    texts = numbers.astype(str)
    for form, spelling in _DATES_IN_DIGITS.items():
        pattern = r"^((?:19|20)\d\d)" + r"(\d\d)" * (form.count("%") - 1) + "$"
        if re.match(pattern, texts[0]) and texts.str.match(pattern).all():
            periods = dates_of(texts.str.replace(pattern, spelling, regex=True))
            for line in () if periods is None else filter(None, _of_dates(periods)):
                yield _relabelled(line, lambda x, f=form: x.start_time.strftime(f).astype(np.int64))
    yield _spaced(numbers.to_numpy(), pd.Index)


def _of_dates(dates: Any) -> Iterator[Timeline | None]:
    """By months, by their own unit, by the days of the calendar, and by business days."""
    if is_periods := isinstance(dates, pd.PeriodIndex):
        own = _spaced(dates.asi8, lambda x: pd.PeriodIndex.from_ordinals(x, freq=dates.freq))
        if dates.freqstr != "D":
            yield own
            return
    else:
        latest, unit = dates.max(), dates.unit
        own = _spaced(dates.asi8, lambda x: latest + pd.to_timedelta(x - dates.asi8.max(), unit))
    periods = dates if is_periods else dates.tz_localize(None).to_period("D")
    days, months = periods.asi8.astype("M8[D]"), periods.asfreq("M").asi8

    def on(coming: Any) -> pd.Index:
        if is_periods:
            return pd.PeriodIndex.from_ordinals(coming.astype(np.int64), freq="D")
        clocks = latest.tz_localize(None) + pd.to_timedelta(coming - days.max())
        return clocks.tz_localize(dates.tz, np.ones(len(clocks), bool), "shift_forward")

    def in_months(coming: Ints) -> pd.Index:
        firsts, nexts = ((coming + n).astype("M8[M]").astype("M8[D]") for n in (0, 1))
        day = 31 if (periods.day == periods.days_in_month).all() else periods.max().day
        return on(np.minimum(firsts + np.timedelta64(day, "D"), nexts) - np.timedelta64(1, "D"))

    if np.ptp(periods.day) <= 3 or (periods.days_in_month - periods.day).max() <= 3:
        yield _spaced(months, in_months)
    by_day = _spaced(periods.asi8, lambda x: on(x.astype("M8[D]")))
    by_business_day, monday = None, np.datetime64("1970-01-05")
    if np.is_busday(days).all():
        ordinals = np.busday_count(monday, days)
        by_business_day = _spaced(ordinals, lambda x: on(np.busday_offset(monday, x)))
    yield from (by_business_day,) if dates.freqstr == "B" else (by_day, own, by_business_day)


def _spaced(numbers: Any, label: Callable[[Any], pd.Index]) -> Timeline | None:
    """A period is the longest step that meets all numbers, or their usual gap if that would leave
    most periods empty."""
    order = np.argsort(numbers)
    gaps = np.diff(numbers[order])
    if not len(gaps) or not ((gaps > 0) & (gaps < np.inf)).all():
        return None
    is_whole = numbers.dtype.kind == "i"
    step = np.gcd.reduce(gaps) if is_whole else gaps.min()
    if gaps.sum() / step > 2 * len(numbers):
        step = np.sort(gaps)[(len(gaps) - 1) // 2]
    spans = np.maximum(np.round(gaps / step), 1).astype(np.int64)
    step = step if is_whole else gaps.sum() / spans.sum()
    periods = np.r_[0, np.cumsum(spans)][np.argsort(order)]
    is_even = np.allclose(gaps / step, spans, rtol=0, atol=0.02)
    return Timeline(periods, lambda ahead: label(numbers.max() + step * ahead), is_even)


def _relabelled(line: Timeline, label: Callable[..., pd.Index]) -> Timeline:
    return line._replace(after=lambda ahead: label(line.after(ahead)))

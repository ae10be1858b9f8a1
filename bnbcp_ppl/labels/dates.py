"""Dates of any type or spelling, as stretches of clock time."""

import datetime
import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser
from numpy.typing import NDArray

from bnbcp_ppl.labels.text import are_blank, as_text

FREQUENCIES = {"hour": "h", "day": "D", "week": "W-SUN", "month": "M", "year": "Y"}
DATE_ORDERS = ("dmy", "mdy", "ymd")
SERIAL_DATES = "excel"

_UNIX_TIME = r"^(?:[1-9]\d{8}|1[0-8]\d{8})(?:\.\d+)?$|^1[0-8]\d{11}$"
_LIKELY_SERIAL = r"^[2-5]\d{4}(?:[.,]\d+)?$"  # from 1954 to 2064
_SERIAL_START = -25_569  # days since 1970, which allows for Excel's 29 February 1900
# A log has a time of its own in every row but few days, and dateutil is slow.
_DAY_AND_CLOCK = (
    r"(?s)^(?P<day>.*?)(?:(?:t|,? +(?:at )?|_|:)(?P<hour>2[0-4]|[01]?\d):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-6]\d(?:[.,]\d{1,6})?)\d*)?[\s\pZ]*(?P<half>[ap]\.?m\.?)? *"
    r"(?P<zone>[a-z]{0,4} ?(?:[+-]\d\d?:?(?:\d\d)?)?)(?P<year> \d{4})?)?$"
)
_DEFAULTS = (datetime.datetime(2000, 1, 1, 0), datetime.datetime(2004, 3, 2, 1))
_KINDS = {(1, 1, 1, 0): "D", (1, 1, 0, 0): "M", (1, 0, 0, 0): "Y"}  # by year, month, day and hour
_Span = tuple[Any, Any]  # the first and the last moment
_DAY, _TICK = np.timedelta64(1, "D"), np.timedelta64(1, "us")


class Dates(NamedTuple):
    """Each date's first and last moment: the same for a time, and NaT for what is no date."""

    first: NDArray[np.datetime64]
    last: NDArray[np.datetime64]
    zones: frozenset[str] = frozenset()  # as they are written, with "" for none or UTC
    are_serial: bool = False  # Excel's numbers of days

    def periods(self) -> pd.PeriodIndex:
        """Returns them as periods of the shortest kind among them. A time is its second."""
        days = (self.last + _TICK - self.first).min() // _DAY
        freq = ["s", "D", "W", "M", "Q", "Y"][np.searchsorted([0, 1, 7, 31, 92], days)]
        return pd.DatetimeIndex(self.first).to_period(freq)


def readings(values: pd.Index, date_order: str | None = None) -> dict[str, Dates]:
    """Returns the dates under each order of day, month and year that reads the most of them."""
    values = typed(values)
    if isinstance(values, pd.PeriodIndex):
        first, last = (values.asfreq("s", how).asi8.view("M8[s]") for how in ("start", "end"))
        dates = Dates(first.astype("M8[us]"), last + (np.timedelta64(1, "s") - _TICK))
    elif isinstance(values, pd.DatetimeIndex):
        dates = Dates(times := values.tz_localize(None).to_numpy("M8[us]"), times)
    else:
        return _of_text(values, date_order)
    return dict.fromkeys(DATE_ORDERS, dates)


def label_readings(labels: pd.Index, date_order: str | None = None) -> dict[str, Dates]:
    """Returns the `readings` of labels that are all dates, and otherwise none."""
    if not len(labels) or not all(map(is_date, labels[[0, len(labels) // 2, -1]])):
        return {}
    return {k: x for k, x in readings(labels, date_order).items() if not np.isnat(x.first).any()}


def distinct(found: Iterable[Dates]) -> list[Dates]:
    """Returns one of each set of readings that agree."""
    kept: list[Dates] = []
    for x in found:
        kept += [x] * all(x is not y and not np.array_equal(x.first, y.first, True) for y in kept)
    return kept


def dates_of(labels: pd.Index) -> pd.PeriodIndex | None:
    """Returns the labels as periods, if they are dates beyond doubt. Numbers are not."""
    if isinstance(labels := typed(labels), pd.PeriodIndex):
        return labels
    found = [] if labels.dtype.kind in "iuf" else distinct(label_readings(labels).values())
    return found[0].periods() if len(found) == 1 else None


def is_date(value: object) -> bool:
    """Whether it names a day, a week, a month, a quarter or a year, with or without a time."""
    if isinstance(value, datetime.date | pd.Period):
        return value is not pd.NaT
    match = re.match(_DAY_AND_CLOCK.replace(r"\pZ", ""), str(value).strip().lower())
    day = "".join(filter(None, match.group("day", "year"))) if match else ""
    # With only a year and a month to go by, 1001 and 1001-2 are likelier identifiers.
    is_plausible = re.search(r"(?<!\d)(1[5-9]|2[01])\d\d|\d\D+\d+\D+\d|[a-z]{3}", day)
    return bool(is_plausible) and any(_span(day, order) for order in DATE_ORDERS)


def typed(labels: pd.Index) -> pd.Index:
    """Returns dates and numbers in an index of their own kind, if they were wrapped in another."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        labels = labels.astype(object)
    if labels.inferred_type == "string":
        return labels
    if isinstance(labels.dtype, pd.ArrowDtype):
        labels = pd.Index(pa.array(labels.array).to_pandas(), name=labels.name)
    if labels.dtype in (np.float32, pd.Float32Dtype()):  # 0.001 is meant, not 0.00100000004
        return pd.Index(labels.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float))
    return labels.infer_objects() if labels.dtype == object else labels


def _of_iso(text: pa.Array) -> Dates | None:
    """Arrow reads this spelling far more quickly than dateutil."""
    kind = pa.timestamp("us", "UTC" if pc.all(pc.ends_with(text, "Z")).as_py() else None)
    try:
        text[:100].cast(kind)  # a cast is slow to fail on many values
        times = text.cast(kind).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    is_day = np.asarray(pc.equal(pc.binary_length(text), len("2024-03-25")).fill_null(False))
    return Dates(times, np.where(is_day, times + (_DAY - _TICK), times) if is_day.any() else times)


def _of_text(values: pd.Index, date_order: str | None) -> dict[str, Dates]:
    dates = _of_iso(pa.array(values.array)) if values.dtype == pd.ArrowDtype(pa.string()) else None
    if dates or (dates := _of_iso(pc.if_else(are_blank(text := as_text(values)), None, text))):
        return dict.fromkeys(DATE_ORDERS, dates)
    numbers, are_serial = _of_numbers(text, date_order == SERIAL_DATES)
    parts = pc.extract_regex(pc.utf8_lower(text), _DAY_AND_CLOCK)
    clock, zones, is_impossible = _clocks(parts)
    days = pc.binary_join_element_wise(*map(parts.field, ("day", "year")), pa.scalar("", text.type))
    days, found = days.dictionary_encode(), {}
    for order, spans in _by_order(days.dictionary.to_pylist(), date_order).items():
        first, last = np.array([x or (None, None) for x in spans], "M8[us]")[days.indices].T
        first[is_impossible] = last[is_impossible] = np.datetime64("NaT", "us")
        times = np.where(np.isnat(numbers), first + clock, numbers)
        first, last = (np.where(np.isnat(times), x, times) for x in (first, last))
        found[order] = Dates(first, last, zones, are_serial)
    return found


def _by_order(days: list[str], date_order: str | None) -> dict[str, list[_Span | None]]:
    orders = [date_order] if date_order in DATE_ORDERS else DATE_ORDERS
    found = {order: [_span(day, order) for day in days] for order in orders}
    fewest = min(spans.count(None) for spans in found.values())
    found = {order: spans for order, spans in found.items() if spans.count(None) == fewest}
    doubtful = [day for day, *x in zip(days, *found.values(), strict=True) if len({*x}) > 1]
    # Where dates have dots or a named month, the day comes first if it can.
    is_day_first = doubtful and not re.search(r"\d[-/ ]+\d+[-/ ]+\d", "|".join(doubtful))
    return {"dmy": found["dmy"]} if is_day_first and "dmy" in found else found


def _clocks(parts: pa.StructArray) -> tuple[NDArray[np.timedelta64], frozenset[str], NDArray]:
    """Returns each one's time of day, or NaT; their zones; and which are like "13:00 am"."""
    hours, minutes, seconds = (_floats(parts.field(x), ".") for x in ("hour", "minute", "second"))
    is_am, is_pm = (np.asarray(pc.starts_with(parts.field("half"), half)) for half in "ap")
    is_impossible = (is_am | is_pm) & (hours > 12)
    hours = np.where(is_am | is_pm, hours % 12 + 12 * is_pm, hours)
    seconds = np.nan_to_num(seconds) - (seconds >= 60)  # a leap second stays in its day
    clocks = np.round(1e6 * (3600 * hours + 60 * minutes + seconds))
    zones = parts.field("zone").filter(~np.isnan(hours)).unique().to_pylist()
    plain = (re.sub(r"z$|utc|gmt|[+-]00:?(00)?$|[ :]", "", zone) for zone in zones)
    return clocks.astype("m8[us]"), frozenset(plain), is_impossible


def _of_numbers(text: pa.Array, are_serial: bool) -> tuple[NDArray[np.datetime64], bool]:
    """Returns the times of those that count since an epoch, and whether that is Excel's."""
    is_likely = np.asarray(pc.match_substring_regex(text, _LIKELY_SERIAL))
    if are_serial := are_serial or bool(is_likely.any() and (is_likely | are_blank(text)).all()):
        seconds = (_floats(text, r"^\d{1,5}([.,]\d+)?$") + _SERIAL_START) * 86_400
    else:
        seconds = np.floor((x := _floats(text, _UNIX_TIME)) / np.where(x < 1e11, 1, 1000))
    return np.round(seconds).astype("M8[s]"), are_serial


def _floats(text: pa.Array, pattern: str) -> NDArray[np.float64]:
    """Returns NaN for those that lack the pattern."""
    text = pc.if_else(pc.match_substring_regex(text, pattern), text, None)
    return pc.replace_substring(text, ",", ".").cast("float64").to_numpy(zero_copy_only=False)


class _Calendar(parser.parserinfo):
    JUMP = [" ", ",", "-", "/", "of", "st", "nd", "rd", "th"]  # noqa: RUF012

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """By the rule of POSIX, which unlike dateutil's does not change with today's date."""
        return year if century_specified or year > 99 else year + (2000 if year < 69 else 1900)


_CALENDAR = _Calendar()


@functools.lru_cache(2**18)
def _span(text: str, order: str) -> _Span | None:
    """Returns the first and the last moment of a date without a clock."""
    text, numbers = unicodedata.normalize("NFKC", text), re.findall(r"\d+", text)
    has_year = re.search(r"(?<!\d)[12]\d{3}([01]\d[0-3]\d)?(?!\d)", text)
    if not (has_year or len(numbers) > 1) or not text[0].isalnum():
        return None
    if order != "ymd" and (len(numbers[0]) > 2 or (has_year and len(numbers) < 3)):
        return _span(text, "ymd")  # no order bears on it, so it is parsed once
    try:
        period = _period(text, order)
    except (ValueError, OverflowError, KeyError):
        return None
    if len(numbers) == 3 or not has_year:  # dateutil takes the order for a mere preference
        parts = {"d": period.day, "m": period.month, "y": period.year % 100}
        fields = order if len(numbers) == 3 else order.replace("m", "")
        is_same = [int(x) % 100 for x in numbers] == [parts[field] for field in fields]
        if not is_same or len(numbers[fields.index("y")]) not in (2, 4):
            return None
    first, stop = (np.datetime64(x.asfreq("D", "start").ordinal, "D") for x in (period, period + 1))
    return first, stop - _TICK


def _period(text: str, order: str) -> pd.Period:
    if re.fullmatch(r"\d{4}-?w\d\d", text):
        return pd.Period(datetime.date.fromisoformat(text.upper()), "W")
    if text[10:11] == "/" and str(week := pd.Period(text[:10], "W")) == text:
        return week
    if quarter := re.fullmatch(r"(\d{4})[ -]?(q\d)|(q\d)[ -]?(\d{4})", text):
        return pd.Period(quarter.expand(r"\1\4\2\3"))
    text = re.sub("[.年月日]", " ", text)
    options = {"dayfirst": order == "dmy", "yearfirst": order == "ymd"}
    # A part that the text lacks comes from the defaults, which differ.
    one, other = (parser.parse(text, _CALENDAR, default=x, **options) for x in _DEFAULTS)
    kind = _KINDS[*np.equal(one.timetuple()[:4], other.timetuple()[:4])]
    if kind != "D" and (one.day, other.day) != (1, 2):
        raise ValueError(f"{text} has a weekday, but no day.")
    return pd.Period(one, kind)

"""Dates in their usual spellings, binned into periods by the clock time as written."""

import contextlib
import datetime
import re
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser as dateutil_parser
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.readers.columns.counts import BLANK_WORDS
from bnbcp_ppl.readers.common.messages import option, shown
from bnbcp_ppl.readers.common.options import DATE_ORDERS, SERIAL_DATES
from bnbcp_ppl.readers.common.table import Column
from bnbcp_ppl.support.wording import tell

Times = NDArray[np.datetime64]

FREQUENCIES = {"hour": "h", "day": "D", "week": "W-SUN", "month": "M", "year": "Y"}
NO_PERIOD = np.iinfo(np.int64).min  # the integer behind NaT

_NOT_A_DATE = "is not a date. Write it like 2024-03-25 or 2024-03-25 14:30."
_UNIX_TIME = r"^(?:[1-9]\d{8}|1[0-8]\d{8})(?:\.\d+)?$|^1[0-8]\d{11}$"
_SERIAL = r"^\d{1,5}(?:[.,]\d+)?$"
_LIKELY_SERIAL = r"^[2-5]\d{4}(?:[.,]\d+)?$"  # from 1954 to 2064
_SERIAL_START = np.datetime64("1899-12-30T00:00:00")  # which allows for Excel's 29 February 1900
_DAY_AND_CLOCK = (
    r"^(?P<day>.*?)(?:(?:t|,? +(?:at )?|_|:)(?P<hour>\d{1,2}):[0-5]\d(?::[0-6]\d(?:[.,]\d+)?)?"
    r"[ \x{a0}\x{202f}]*(?P<half>[ap]\.?m\.?)? *(?P<zone>[a-z]{0,4} ?(?:[+-]\d\d?:?(?:\d\d)?)?)"
    r"(?P<year> \d{4})?)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?(\d\d?)月?(?:[-/.月] ?(\d\d?)[.日]?)?)?")
_COMPACT = re.compile(r"([12]\d{3})(\d\d)(\d\d)")
_MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_ISO_WEEK = re.compile(r"\d{4}-?w\d\d")
_SPAN = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")  # as pandas writes a week
_ANY_ORDER = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?")


def parse_periods(column: Column, unit: str, date_order: str | None) -> Ints:
    """The ordinal of each row's period, or `NO_PERIOD`."""
    return column.by_row(parse_dates(column, unit, date_order)[0], NO_PERIOD)


def parse_dates(column: Column, unit: str, date_order: str | None) -> tuple[Ints, Ints]:
    """For each distinct value, the ordinal of its period and its seconds since 1970."""
    values = column.values
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "M":
        values = pd.Index(pa.array(values.array).to_pandas())
    if isinstance(values, pd.PeriodIndex):
        first, last = (values.asfreq(FREQUENCIES[unit], how) for how in ("start", "end"))
        if (first != last).any():
            raise column.error(int(np.argmax(first != last)), f"does not lie within one {unit}.")
        return first.asi8, values.asfreq("s", "start").asi8
    if isinstance(values, pd.DatetimeIndex):
        times = values.tz_localize(None).to_numpy()
    else:
        times = _parse_text(column, unit, date_order)
    return _ordinals(times, unit), times.astype("M8[s]").astype(np.int64)


def is_date(value: object) -> bool:
    """Whether it is spelled like a day, a week, a month or a year, with or without a time."""
    match = re.fullmatch(_DAY_AND_CLOCK.replace(r"\x{a0}\x{202f}", r"\s"), str(value).lower())
    day = "".join(filter(None, match.group("day", "year"))).strip() if match else ""
    return bool(_ANY_ORDER.fullmatch(day) or _monday(day) or _evident_day(day, "year"))


def has_serial_dates(column: Column) -> bool:
    """Whether all of the column's dates seem to be Excel's numbers of days."""
    is_serial = re.compile(_LIKELY_SERIAL).match
    if not any(is_serial(str(value).strip()) for value in column.values[: len(BLANK_WORDS)]):
        return False
    return bool(pc.all(pc.match_substring_regex(_filled(column), _LIKELY_SERIAL)).as_py())


def date_forms(text: pa.Array) -> pa.Array:
    """A key for each date. Those with the same key say the same about how all are to be read."""
    parts = pc.extract_regex(pc.utf8_lower(text), f"(?s){_DAY_AND_CLOCK}")
    days = parts.field("day").dictionary_encode()
    forms = []
    for day in days.dictionary.to_pylist():
        if match := _ANY_ORDER.fullmatch(unicodedata.normalize("NFKC", day)):
            forms.append(f"{match[2]}{[bool(_ordered_day(match, order)) for order in DATE_ORDERS]}")
        else:
            forms.append(str([bool(re.match(kind, day)) for kind in (_UNIX_TIME, _LIKELY_SERIAL)]))
            forms[-1] += " blank" * (day in BLANK_WORDS)
    has_clock = pc.not_equal(parts.field("hour"), "").cast(pa.string())
    return pc.binary_join_element_wise(
        pa.array(forms, pa.string()).take(days.indices), has_clock, ""
    )


def _filled(column: Column) -> pa.Array:
    text = column.text()
    return pc.if_else(pc.is_in(pc.ascii_lower(text), pa.array(BLANK_WORDS, text.type)), None, text)


def _ordinals(times: Times, unit: str) -> Ints:
    """What `to_period` gives, in a fraction of its time: both libraries count from 1970."""
    if unit != "week":
        return times.astype(f"datetime64[{FREQUENCIES[unit]}]").view(np.int64)
    # NumPy's weeks start on a Thursday, and pandas calls the week of 1 January 1970 the first.
    return (times + np.timedelta64(3 + 7, "D")).astype("datetime64[W]").view(np.int64)


def _parse_iso(text: pa.Array | pa.ChunkedArray, unit: str) -> Times | None:
    """The quick way, which matters when every row of a log has a time of its own."""
    if unit == "hour" and not pc.all(pc.greater(pc.binary_length(text), len("2024-03-25"))).as_py():
        return None
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with contextlib.suppress(pa.ArrowInvalid):
            text[:100].cast(kind)  # a cast is slow to fail on many values
            if kind.tz is None or pc.all(pc.ends_with(text, "Z")).as_py():
                return text.cast(kind).to_numpy(zero_copy_only=False)
    return None


def _parse_text(column: Column, unit: str, date_order: str | None) -> Times:
    is_text = column.values.dtype == pd.ArrowDtype(pa.string())
    if is_text and (times := _parse_iso(pa.array(column.values.array), unit)) is not None:
        return times
    text = _filled(column)
    if text.null_count == len(text):
        return np.full(len(text), "NaT", "datetime64[s]")
    if (times := _parse_iso(text, unit)) is not None:
        return times
    if date_order == SERIAL_DATES or has_serial_dates(column):
        is_serial = pc.match_substring_regex(text, _SERIAL)
        days = pc.replace_substring(pc.if_else(is_serial, text, None), ",", ".").cast("float64")
        seconds = np.round(days.to_numpy(zero_copy_only=False) * 86_400)
        others = _parse_spelled(column, pc.if_else(is_serial, None, text), unit, None)
        return np.where(np.isnan(seconds), others, _SERIAL_START + seconds.astype("timedelta64[s]"))
    is_unix = pc.match_substring_regex(text, _UNIX_TIME)
    if pc.mean(is_unix).as_py() < 0.5:
        return _parse_spelled(column, text, unit, date_order)
    if not pc.all(is_unix).as_py():
        complaint = "is not a date like the others, which are Unix times. Correct or clear it."
        raise column.error(pc.index(is_unix, False).as_py(), complaint)
    numbers = text.cast("float64").to_numpy(zero_copy_only=False)
    return np.where(numbers < 1e11, numbers, numbers / 1000).astype("datetime64[s]")


def _parse_spelled(column: Column, text: pa.Array, unit: str, date_order: str | None) -> Times:
    parts = pc.extract_regex(pc.utf8_lower(text.fill_null("")), f"(?s){_DAY_AND_CLOCK}")
    day_text = pc.binary_join_element_wise(
        parts.field("day"), parts.field("year"), pa.scalar("", text.type)
    ).dictionary_encode()
    day_codes = day_text.indices.to_numpy()
    spellings = [unicodedata.normalize("NFKC", day) for day in day_text.dictionary.to_pylist()]
    days = _parse_days(column, spellings, day_codes, unit, date_order)[day_codes]

    has_clock = np.asarray(pc.not_equal(parts.field("hour"), ""))
    hours = pc.utf8_lpad(parts.field("hour"), 1, "0").cast("int64").to_numpy()
    is_am, is_pm = (np.asarray(pc.starts_with(parts.field("half"), half)) for half in "ap")
    is_bad = np.asarray(text.is_valid()) & np.isnat(days)
    is_bad |= hours > np.where(is_am | is_pm, 12, 24)
    if is_bad.any():
        code, hint = int(np.argmax(is_bad)), ""
        if re.fullmatch(r"[\d.]+", text[code].as_py()):
            hint = (
                f" Numbers take a width, as in {shown(column.name + ':3600')}, and Excel's "
                f"serial dates are read with {option('date_order', SERIAL_DATES)}."
            )
        raise column.error(code, _NOT_A_DATE + hint)
    if unit == "hour" and not has_clock.any() and not np.isnat(days).all():
        raise column.error(int(np.argmin(np.isnat(days))), "has no time of day; bin it by day.")
    zones = parts.field("zone").filter(has_clock).unique().to_pylist()
    if len({re.sub(r"z$|utc|gmt|[+-]00:?(00)?$|[ :]", "", zone) for zone in zones}) > 1:
        tell(
            f"{column.table.source}, column {shown(column.name)} mixes time zones, and each time "
            "was binned by its own clock. To bin by one clock, convert the times first."
        )
    hours = np.where(is_am | is_pm, hours % 12 + 12 * is_pm, hours)
    return days + hours.astype("timedelta64[h]")


def _parse_days(
    column: Column, spellings: list[str], day_codes: Ints, unit: str, date_order: str | None
) -> Times:
    """The day of each spelling, or NaT. One order of day, month and year must suit them all."""
    matches = {i: m for i, day in enumerate(spellings) if (m := _ANY_ORDER.fullmatch(day))}
    days = np.array(
        [None if i in matches else _evident_day(day, unit) for i, day in enumerate(spellings)],
        "datetime64[D]",
    )
    if not matches:
        return days
    readings = {
        order: np.array([_ordered_day(match, order) for match in matches.values()], days.dtype)
        for order in ([date_order] if date_order else DATE_ORDERS)
    }
    positions = list(matches)

    def error(is_meant: NDArray[np.bool_], complaint: str, *orders: str) -> ValueError:
        code = int(np.argmax(day_codes == positions[is_meant.argmax()]))
        return column.error(code, complaint, *({"date_order": order} for order in orders))

    orders = [order for order, reading in readings.items() if not np.isnat(reading).any()]
    if not orders:
        best = min(readings, key=lambda order: np.isnat(readings[order]).sum())
        words = ", ".join({"d": "day", "m": "month", "y": "year"}[letter] for letter in best)
        raise error(np.isnat(readings[best]), f"is not a date in the order {words}. Correct it.")
    if "dmy" in orders and all(match[2] == "." for match in matches.values()):
        orders = ["dmy"]  # where dates have dots, the day comes first
    differs = np.any([readings[order] != readings[orders[0]] for order in orders], axis=0)
    if differs.any():
        choices = " or ".join(option("date_order", order) for order in orders)
        parts = "day, month and year" if "ymd" in orders else "day and month"
        complaint = f"is ambiguous: {parts} cannot be told apart. Say which with {choices}."
        raise error(differs, complaint, *orders)
    days[positions] = readings[orders[0]]
    return days


def _ordered_day(match: re.Match[str], order: str) -> datetime.date | None:
    parts = dict(zip(order, match.group(1, 3, 4), strict=True))
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 69 else 1900  # the rule of POSIX
    return _day(year, int(parts["m"]), int(parts["d"])) if len(parts["y"]) > 1 else None


def _evident_day(spelling: str, unit: str) -> datetime.date | None:
    """A date whose order is beyond doubt. It may lack the parts that are finer than `unit`."""
    if unit == "week" and (monday := _monday(spelling)):
        return monday
    parts: tuple[str | int | None, ...]
    if match := _YEAR_FIRST.fullmatch(spelling) or _COMPACT.fullmatch(spelling):
        parts = match.groups()
    elif match := _MONTH_AND_YEAR.fullmatch(spelling):
        parts = match[2], match[1], None
    else:
        parts = _named_month(spelling)
    year, month, day = parts
    if not year or (not month and unit != "year") or (not day and unit not in ("month", "year")):
        return None
    return _day(int(year), int(month or 1), int(day or 1))


def _monday(spelling: str) -> datetime.date | None:
    """The start of a week that is spelled as a whole."""
    with contextlib.suppress(ValueError):
        if _ISO_WEEK.fullmatch(spelling):
            return datetime.date.fromisoformat(spelling.upper())
        if match := _SPAN.fullmatch(spelling):
            first, last = map(datetime.date.fromisoformat, match.groups())
            if first.weekday() == 0 and (last - first).days == 6:
                return first
    return None


def _named_month(spelling: str) -> tuple[int | None, ...]:
    """Year, month and day of, say, "4 Mar 2024". Two defaults show which parts are absent."""
    if not re.search(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", spelling):
        return None, None, None
    try:
        one, other = (
            dateutil_parser.parse(spelling, default=default, ignoretz=True).timetuple()[:4]
            for default in (datetime.datetime(2000, 1, 1, 0), datetime.datetime(2004, 3, 2, 1))
        )
    except (ValueError, OverflowError):
        return None, None, None
    *parts, hour = (a if a == b else None for a, b in zip(one, other, strict=True))
    return tuple(parts) if hour is None else (None, None, None)


def _day(year: int, month: int, day: int) -> datetime.date | None:
    try:
        return datetime.date(year, month, day)
    except ValueError:
        return None

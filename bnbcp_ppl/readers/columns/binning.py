"""From a column of dates or numbers to periods or bins. Times go by the clock as it is written."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from bnbcp_ppl.data.cells import MAX_COUNT, Ints
from bnbcp_ppl.labels.dates import (
    FREQUENCIES,
    SERIAL_DATES,
    Dates,
    distinct,
    label_readings,
    readings,
)
from bnbcp_ppl.labels.text import are_blank
from bnbcp_ppl.readers.columns.counts import parse_numbers
from bnbcp_ppl.readers.common.messages import Guess, NeedsOption, option
from bnbcp_ppl.readers.common.request import Request
from bnbcp_ppl.readers.common.table import Column
from bnbcp_ppl.support.wording import shown, tell

NO_PERIOD = np.iinfo(np.int64).min  # the integer behind NaT


def find_ordinals(
    column: Column, unit: str, request: Request, quietly: bool = False
) -> tuple[Ints, Ints | None]:
    """Returns the ordinal of each row's period or bin, or `NO_PERIOD`; and of dates, the seconds
    since 1970. Bin 0 starts at 0."""
    if unit in FREQUENCIES:
        dates = _dates(column, unit, request.date_order)
        if not quietly:
            _report(dates, column, request.date_order)
        ordinals, seconds = _ordinals(dates.first, unit), _ordinals(dates.first, "second")
        return column.by_row(ordinals, NO_PERIOD), column.by_row(seconds, NO_PERIOD)
    complaint, width = "is not a number, so it has no bin. Dates take :day or :week.", float(unit)
    numbers = parse_numbers(column, request.decimal, complaint)
    if (is_far := abs(numbers) >= MAX_COUNT * min(width, 1)).any():
        raise column.error(column.codes[is_far.argmax()], "is too large to bin. Use larger units.")
    # 0.3 / 0.1 falls just short of 3.
    floors = numbers // width if width.is_integer() else np.floor(np.round(numbers / width, 9))
    return np.where(np.isnan(numbers), NO_PERIOD, np.nan_to_num(floors).astype(np.int64)), None


def refuse_ambiguous(found: dict[str, Dates], values: Any, place: Callable[[int], str]) -> None:
    """`found` has the readings of the values."""
    if len(choices := distinct(found.values())) > 1:
        at = int((choices[0].first.view(np.int64) != choices[1].first.view(np.int64)).argmax())
        parts = "day, month and year" if "ymd" in found else "day and month"
        raise NeedsOption(
            f"{place(at)}: {shown(values[at])} is ambiguous: {parts} cannot be told apart. Say "
            f"which with {' or '.join(option('date_order', order) for order in found)}.",
            [{"date_order": order} for order in found],
        )


def _dates(column: Column, unit: str, date_order: str | None) -> Dates:
    found = readings(column.values, date_order)
    (order, dates), *_ = found.items()
    is_bad = np.isnat(dates.first)
    if is_bad.any() and (is_bad := is_bad & ~are_blank(column.text())).any():
        value = column.values[code := int(is_bad.argmax())]
        complaint = "is not a date. Write it like 2024-03-25 or 2024-03-25 14:30."
        if label_readings(column.values[[code]]):
            words = ", ".join({"d": "day", "m": "month", "y": "year"}[letter] for letter in order)
            complaint = f"is not a date in the order {words}. Correct it."
        elif re.fullmatch(r"[\d.]+", str(value)):
            complaint += (
                f" Numbers take a width, as in {shown(column.name + ':3600')}, and Excel's "
                f"serial dates are read with {option('date_order', SERIAL_DATES)}."
            )
        raise column.error(code, complaint)
    refuse_ambiguous(found, column.values, lambda code: column.place(column.first_row(code)))
    spans = np.flatnonzero(dates.last > dates.first)
    if unit == "hour" and (dates.last == dates.first).any():  # Excel omits the clock at midnight
        spans = spans[dates.last[spans] - dates.first[spans] > np.timedelta64(1, "D")]
    is_split = _ordinals(dates.first[spans], unit) != _ordinals(dates.last[spans], unit)
    if is_split.any():
        finding = "has no time of day" if unit == "hour" else f"does not lie within one {unit}"
        complaint = f"{finding}. Bin it by longer periods."
        raise column.error(spans[is_split.argmax()], complaint)
    return dates


def _report(dates: Dates, column: Column, date_order: str | None) -> None:
    place = f"{column.table.source}, column {shown(column.name)}"
    if len(dates.zones) > 1:
        tell(
            f"{place} mixes time zones, and each time was binned by its own clock. To bin by one "
            "clock, convert the times first."
        )
    if dates.are_serial and date_order != SERIAL_DATES:
        tell(
            f"{place} was read as Excel serial dates, in which 45292 is 2024-01-01. Confirm with "
            f"{option('date_order', SERIAL_DATES)}, or bin numbers by a width, as in "
            f"{shown(column.name + ':3600')}.",
            Guess,
        )


def _ordinals(times: np.ndarray, unit: str) -> Ints:
    """Returns what `to_period` would, in a fraction of its time: both libraries count from 1970."""
    if unit != "week":
        return times.astype(f"datetime64[{FREQUENCIES.get(unit, 's')}]").view(np.int64)
    # NumPy's weeks start on a Thursday, and pandas calls the week of 1 January 1970 the first.
    return (times + np.timedelta64(3 + 7, "D")).astype("datetime64[W]").view(np.int64)

"""A mode's labels as a plain tree, and back."""

import contextlib
import datetime
import decimal
import fractions
import re
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.labels.modes import told_apart

Plain = Any  # dicts, lists, numbers, text and arrays
_DATEUTIL = re.compile(r"tzfile\('(?:.*zoneinfo[/\\]+)?([\w+-]+(?:/[\w+-]+)*)'\)")
_NAME = re.compile(r"[\w+:-]+(/[\w+-]+)*")


class _Kind(NamedTuple):
    value_type: type
    write: Callable[[Any], Plain]
    read: Callable[[Plain], object]


def index_to_plain(index: pd.Index) -> dict[str, Plain]:
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "values": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "values": index.asi8, "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        plain = {"kind": "time", "values": index.asi8, "unit": index.unit, "zone": None}
        if index.tz is None:
            return plain
        offsets = index.tz_localize(None) - index.tz_convert(None)
        seconds = offsets.total_seconds().fillna(0).to_numpy()
        return plain | {"zone": _zone_name(index.tz) or "", "offsets": seconds}
    if isinstance(index, pd.TimedeltaIndex):
        return {"kind": "duration", "values": index.asi8, "unit": index.unit}
    if isinstance(index, pd.IntervalIndex):
        ends = [index_to_plain(index.left), index_to_plain(index.right)]
        return {"kind": "interval", "values": ends, "closed": index.closed}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return {"kind": "number", "values": index.to_numpy()}
    values = [_label_to_plain(label) for label in index.tolist()]
    return {"kind": "any", "values": values, "is_object": index.dtype == object}


def index_from_plain(plain: dict[str, Plain], as_shown: Callable[[], Sequence[str]]) -> pd.Index:
    """`as_shown` gives the labels as text, where early files alone kept some zones' offsets."""
    kind, values = plain["kind"], plain["values"]
    if kind == "range":
        return pd.RangeIndex(*values)
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(values, freq=plain["freq"])
    if kind == "time":
        return _times(plain, as_shown)
    if kind == "duration":
        return pd.TimedeltaIndex(values.astype(f"timedelta64[{plain['unit']}]"))
    if kind == "interval":
        left, right = (index_from_plain(ends, as_shown) for ends in values)
        return pd.IntervalIndex.from_arrays(left, right, plain["closed"])
    if kind == "number":
        return pd.Index(values)
    labels = [_label_from_plain(label) for label in values]
    is_mixed = len(set(map(type, labels))) > 1  # which pandas would make one type, with losses
    is_object = is_mixed or (plain.get("is_object") and not isinstance(labels[0], str))
    return told_apart(_objects(labels) if is_object else pd.Index(labels, tupleize_cols=False))


def _times(plain: dict[str, Plain], as_shown: Callable[[], Sequence[str]]) -> pd.Index:
    times = pd.DatetimeIndex(plain["values"].astype(f"datetime64[{plain['unit']}]"))
    if plain["zone"] is None:
        return times
    times, zone = times.tz_localize("UTC"), _find_zone(plain["zone"])
    if "offsets" in plain:
        seconds = np.asarray(plain["offsets"])
    else:
        seconds = np.array([_offset(pd.Timestamp(text)) or 0 for text in as_shown()])
    seconds = seconds[times.notna()]
    if zone is not None:
        local = times.tz_convert(zone)
        offsets = (local.tz_localize(None) - times.tz_localize(None)).total_seconds()
        if np.allclose(offsets[times.notna()], seconds, rtol=0, atol=60):
            return local
    if len(set(seconds)) <= 1:
        return times.tz_convert(_fixed(seconds[0] if len(seconds) else 0))
    zones = map(_fixed, seconds)
    return _objects([t if t is pd.NaT else t.tz_convert(next(zones)) for t in times])


def _objects(labels: list[object]) -> pd.Index:
    """Labels whose types pandas leaves alone."""
    return pd.Index(labels, object, tupleize_cols=False)


def _fixed(seconds: float) -> datetime.timezone:
    return datetime.timezone(datetime.timedelta(seconds=float(seconds)))


def _offset(time: datetime.datetime) -> float | None:
    offset = None if time is pd.NaT else time.utcoffset()
    return None if offset is None else offset.total_seconds()


def _write_datetime(time: datetime.datetime) -> Plain:
    """The clock with its offset, and the name of the zone."""
    return [time.isoformat(), time.tzinfo and _zone_name(time.tzinfo)]


def _in_zone(time: datetime.datetime, name: str | None) -> datetime.datetime:
    with contextlib.suppress(OverflowError):
        if name and (zone := _find_zone(name)):
            return time.astimezone(zone)
    return time


_KINDS = {  # a subclass comes before its parent
    "not_a_time": _Kind(type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "not_available": _Kind(type(pd.NA), lambda _: None, lambda _: pd.NA),
    "timestamp": _Kind(pd.Timestamp, _write_datetime, lambda x: _in_zone(pd.Timestamp(x[0]), x[1])),
    "duration": _Kind(
        pd.Timedelta,
        lambda x: [int(x.asm8.view(np.int64)), x.unit],
        lambda x: pd.Timedelta(np.timedelta64(*x)),
    ),
    "period": _Kind(
        pd.Period, lambda x: [x.ordinal, x.freqstr], lambda x: pd.Period(ordinal=x[0], freq=x[1])
    ),
    "interval": _Kind(
        pd.Interval,
        lambda x: _label_to_plain((x.left, x.right, x.closed)),
        lambda plain: pd.Interval(*_label_from_plain(plain)),
    ),
    "datetime": _Kind(
        datetime.datetime,
        _write_datetime,
        lambda x: _in_zone(datetime.datetime.fromisoformat(x[0]), x[1]),
    ),
    "date": _Kind(datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "clock": _Kind(datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "timedelta": _Kind(
        datetime.timedelta,
        lambda x: [x.days, x.seconds, x.microseconds],
        lambda parts: datetime.timedelta(*parts),
    ),
    "bytes": _Kind(bytes, bytes.hex, bytes.fromhex),
    "decimal": _Kind(decimal.Decimal, str, decimal.Decimal),
    "fraction": _Kind(fractions.Fraction, str, fractions.Fraction),
    "complex": _Kind(complex, lambda x: [x.real, x.imag], lambda parts: complex(*parts)),
    "uuid": _Kind(uuid.UUID, str, uuid.UUID),
    "set": _Kind(
        frozenset, lambda x: _label_to_plain(tuple(x)), lambda x: frozenset(_label_from_plain(x))
    ),
}


def _label_to_plain(label: object) -> Plain:
    """An object of a class of the user's own is kept as its text, since no code is stored."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    elif isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, str | int | float | None):
        return label
    if isinstance(label, tuple):
        return [_label_to_plain(part) for part in label]
    for name, kind in _KINDS.items():
        if isinstance(label, kind.value_type):
            return {name: kind.write(label)}
    return str(label)


def _label_from_plain(plain: Plain) -> Any:
    if isinstance(plain, list):
        return tuple(_label_from_plain(part) for part in plain)
    if not isinstance(plain, dict):
        return plain
    ((name, value),) = plain.items()
    return _KINDS[name].read(value)


def _zone_name(zone: datetime.tzinfo) -> str | None:
    """A name that pandas takes. A fixed offset has none: its own may be that of another zone."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return name
    match = _DATEUTIL.fullmatch(str(zone))
    return match and f"dateutil/{match[1]}"


def _find_zone(name: str) -> datetime.tzinfo | None:
    """The zone, if pandas can use it here. Early files name a zone by its `str`."""
    if match := _DATEUTIL.fullmatch(name):
        name = f"dateutil/{match[1]}"
    if not _NAME.fullmatch(name):
        return None
    try:
        return pd.Timestamp("2000-01-01", tz=name).tz
    except (AttributeError, LookupError, OSError, TypeError, ValueError):
        return None

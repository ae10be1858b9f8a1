"""Time zones by name, whichever library made them."""

import datetime
import re

import pandas as pd

_DATEUTIL = re.compile(r"tzfile\('(?:.*zoneinfo[/\\]+)?([\w+-]+(?:/[\w+-]+)*)'\)")
_NAME = re.compile(r"[\w+:-]+(/[\w+-]+)*")


def zone_name(zone: datetime.tzinfo) -> str | None:
    """A name that pandas takes. A fixed offset has none: its own may be that of another zone."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return name
    match = _DATEUTIL.fullmatch(str(zone))
    return match and f"dateutil/{match[1]}"


def find_zone(name: str) -> datetime.tzinfo | None:
    """The zone, if pandas can use it here. Early files name a zone by its `str`."""
    if match := _DATEUTIL.fullmatch(name):
        name = f"dateutil/{match[1]}"
    if not _NAME.fullmatch(name):
        return None
    try:
        return pd.Timestamp("2000-01-01", tz=name).tz
    except (AttributeError, LookupError, OSError, TypeError, ValueError):
        return None

"""What a check reports."""

from collections.abc import Sequence
from typing import NamedTuple

_MOST_LISTED = 12


class FitWarning(UserWarning):
    """A fit was returned, but it may not be what was wanted."""


class Check(NamedTuple):
    name: str
    passed: bool | None  # None: it could not be checked
    message: str


def listed(items: Sequence[object]) -> str:
    rest = len(items) - _MOST_LISTED
    return ", ".join(map(str, items[:_MOST_LISTED])) + (f" and {rest:,} more" if rest > 0 else "")

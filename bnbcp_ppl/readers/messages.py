"""Wording and warnings that the readers share."""

import inspect
import shlex
import warnings

from bnbcp_ppl.data.wording import printable


def option(name: str, value: object) -> str:
    """An option as it is spelled in Python and on the command line.

    >>> option("date_order", "dmy")
    "date_order='dmy' (--date-order dmy)"
    """
    typed = ",".join(value) if isinstance(value, list) else str(value)
    return f"{name}={value!r} (--{name.replace('_', '-')} {printable(shlex.quote(typed))})"


def shown(value: object) -> str:
    """A value from the user's data: quoted, harmless to a terminal and not too long."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def tell(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("bnbcp_ppl."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)

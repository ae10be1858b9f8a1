"""Wording and warnings that the readers share."""

import csv
import io
import shlex
from collections.abc import Mapping, Sequence

from bnbcp_ppl.support.wording import printable


class Guess(UserWarning):
    """The format or the header of a file was guessed."""


class Doubt(UserWarning):
    """The result is probably wrong, and would be right with the options in `remedy`."""

    def __init__(self, message: str, remedy: Mapping[str, object] | None = None) -> None:
        super().__init__(message)
        self.remedy = remedy or {}


class NeedsOption(ValueError):
    """Reading can go on with any one of the `remedies`, each of which sets some options."""

    def __init__(self, message: str, remedies: Sequence[Mapping[str, object]] = ()) -> None:
        super().__init__(message)
        self.remedies = remedies


def option(name: str, value: object) -> str:
    """An option as it is spelled in Python and on the command line.

    >>> option("date_order", "dmy")
    "date_order='dmy' (--date-order dmy)"
    """
    return f"{name}={value!r} ({flag(name, value)})"


def flag(name: str, value: object) -> str:
    """An option as a shell takes it.

    >>> flag("modes", ["a, b", "c"]), flag("wide", True)
    ('--modes \\'"a, b",c\\'', '--wide')
    """
    spelled = f"--{name.replace('_', '-')}"
    if value is True:
        return spelled
    typed = str(value)
    if isinstance(value, list):
        csv.writer(line := io.StringIO(), lineterminator="").writerow(value)
        typed = line.getvalue()
    return f"{spelled}{'=' if typed.startswith('-') else ' '}{printable(shlex.quote(typed))}"


def shown(value: object) -> str:
    """A value from the user's data: quoted, harmless to a terminal and not too long."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(values: Sequence[object]) -> str:
    return ", ".join(map(shown, values[:8])) + (", ..." if len(values) > 8 else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

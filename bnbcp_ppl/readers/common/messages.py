"""Wording and warnings that the readers share."""

import csv
import io
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from bnbcp_ppl.support.wording import counted, printable


class Guess(UserWarning):
    """The format or the header of a file was guessed."""


class Doubt(UserWarning):
    """The result is probably wrong, and would be right with the options in `remedy`."""

    def __init__(self, message: str, remedy: Mapping[str, Any]) -> None:
        super().__init__(message)
        self.remedy = remedy


class NeedsOption(ValueError):
    """Reading can go on with any one of the `remedies`, each of which sets some options."""

    def __init__(self, message: str, remedies: Sequence[Mapping[str, Any]] = ()) -> None:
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


def lacks_header(source: str, width: int) -> ValueError:
    return ValueError(
        f"{source} seems to have no header: its first row looks like data. Name its "
        f"{counted(width, 'column')}, as in {columns_option(width)}. If it has a column of "
        f"counts for each label, give {option('wide', True)} instead."
    )


def miscounted(source: str, width: int, columns: Sequence[str]) -> ValueError:
    return ValueError(
        f"{source} has {counted(width, 'column')}, but {option('columns', list(columns))} names "
        f"{len(columns)}. Name them all, also those that are not used."
    )


def columns_option(width: int) -> str:
    return option("columns", list("abcdefgh"[:width]) + ["..."] * (width > 8))

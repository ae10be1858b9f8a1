"""What `modes` and `count` ask of a table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from bnbcp_ppl.readers.columns.dates import FREQUENCIES
from bnbcp_ppl.readers.columns.headers import lacks_header
from bnbcp_ppl.readers.common.messages import option
from bnbcp_ppl.readers.common.table import Table, fold
from bnbcp_ppl.support.wording import suggest

_WIDTH = re.compile(r"(\d+\.?\d*|\.\d+)(e[+-]?\d\d?)?")


class ModeRequest(NamedTuple):
    name: str
    unit: str | None  # of the periods if the column holds dates, or the width of its bins


def parse_mode(mode: str, names: Sequence[str] = ()) -> ModeRequest:
    """A column among `names` that is itself called like "ratio:2" is not binned."""
    name, colon, unit = mode.rpartition(":")
    unit = unit.strip().lower()
    is_width = _WIDTH.fullmatch(unit) and float(unit) > 0 and fold(mode) not in map(fold, names)
    if colon and (unit in FREQUENCIES or is_width):
        return ModeRequest(name.strip(), unit)
    return ModeRequest(mode, None)


def wanted_columns(modes: Sequence[str] | None, *others: str | None) -> list[str]:
    return [parse_mode(mode).name for mode in modes or []] + [x for x in others if x is not None]


def check_names_first(
    source: str, names: Sequence[object], modes: Sequence[str] | None, count: str | None
) -> None:
    """Refuse by the names alone, before the rows of a large table are read in vain."""
    if modes is not None:
        frame = pd.DataFrame(columns=pd.Index(names, object, tupleize_cols=False), dtype=float)
        check_request(Table(source, frame, str), modes, count)


def check_request(
    table: Table, modes: Sequence[str] | None, count: str | None
) -> list[ModeRequest]:
    if not table.has_header:
        raise lacks_header(table.source, len(table.names))
    wide = ""
    if count is None and len(table.names) > max(len(modes or ()), 2):
        wide = f" If it has a column of counts for each label, give {option('wide', True)}."
    if modes is None or len(modes) < 2:
        raise ValueError(
            f"{table.source} has the columns {table.names[:20]}. Name two or more as modes, "
            f"as in {option('modes', [name for name in table.names if name][:2])}.{wide}"
        )
    requests = [parse_mode(mode, table.names) for mode in modes]
    names = {fold(name) for name in table.names}
    for mode, request in zip(modes, requests, strict=True):
        name, _, unit = mode.rpartition(":")
        if not request.unit and fold(mode) not in names and name and fold(name) in names:
            raise ValueError(
                f"{name!r} cannot be binned by {unit!r}. Numbers take a width above 0, and dates "
                f"a period. {suggest(unit, FREQUENCIES)}"
            )
    wanted = [request.name for request in requests] + ([] if count is None else [count])
    try:
        positions = [table.position(name) for name in wanted]
    except ValueError as error:
        raise ValueError(f"{error}{'' if fold(wanted[-1]) in names else wide}") from None
    for name, position in zip(wanted, positions, strict=True):
        if positions.count(position) > 1:
            raise ValueError(f"Column {name!r} is named twice; it can be one mode or the count.")
    return requests

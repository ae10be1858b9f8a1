"""What the user asks of the readers, and whether a table has the columns for it."""

import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from bnbcp_ppl.data.exposure import COMBINATIONS
from bnbcp_ppl.labels.dates import DATE_ORDERS, FREQUENCIES, SERIAL_DATES
from bnbcp_ppl.labels.text import same_names
from bnbcp_ppl.readers.common.messages import option
from bnbcp_ppl.readers.common.table import column_position
from bnbcp_ppl.support.wording import suggest

_WIDTH = re.compile(r"(\d+\.?\d*|\.\d+)(e[+-]?\d\d?)?")
_CHOICES = {
    "decimal": (".", ","),
    "date_order": (*DATE_ORDERS, SERIAL_DATES),
    "index_base": (0, 1),
    "wide": (True, False),
    "drop_negative": (True, False),
}


class ModeRequest(NamedTuple):
    name: str
    unit: str | None  # of the periods if the column holds dates, or the width of its bins


def parse_mode(mode: str, names: Sequence[object] = ()) -> ModeRequest:
    """A column among `names` that is itself called like "ratio:2" is not binned."""
    name, colon, unit = mode.rpartition(":")
    unit = unit.strip().lower()
    is_width = _WIDTH.fullmatch(unit) and float(unit) > 0 and not same_names(names, mode)
    if colon and (unit in FREQUENCIES or is_width):
        return ModeRequest(name.strip(), unit)
    return ModeRequest(mode, None)


@dataclass(frozen=True)
class Request:
    """The arguments of `read_tensor`."""

    modes: Sequence[str] | None = None
    count: str | None = None
    exposure: str | None = None
    samples: Any = None
    columns: Sequence[str] | None = None
    wide: bool = False
    exclude: Sequence[str] | None = None
    min_count: int = 0
    drop_negative: bool = False
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    variable: str | None = None
    index_base: int | None = None
    wants_columns: bool = False  # even where the file could be numbered cells
    sample_names: pd.Index | None = None  # of a sample sheet, while its table is read

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                allowed = " or ".join(map(repr, choices))
                raise ValueError(f"{name} must be {allowed}, not {value!r}.")
        for name in (x for x in ("modes", "columns", "exclude") if getattr(self, x) is not None):
            names = getattr(self, name)
            is_list = hasattr(names, "__len__") and not isinstance(names, str)
            if not (is_list and all(isinstance(x, str) for x in names)):
                raise TypeError(f"{name} must be a list of names, as in ['a'], not {names!r}.")
            vars(self)[name] = list(names)
        if not isinstance(self.count, str | None):
            raise TypeError(f"count must be the name of a column, not {type(self.count).__name__}.")
        if not isinstance(self.exposure, str | None):
            raise TypeError("exposure must name a column. Otherwise use tensor.with_exposure.")
        if isinstance(n := self.min_count, bool) or not isinstance(n, numbers.Integral) or n < 0:
            raise ValueError(f"min_count must be a whole number from 0, not {n!r}.")
        fewest = 1 if self.wide else 2
        if self.columns is not None and len({*self.columns}) < max(len(self.columns), fewest):
            raise ValueError(f"columns must be two or more different names, not {self.columns}.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"There is no encoding {self.encoding!r}; try a name like 'cp1250' or 'shift_jis'."
            ) from None
        both = [x for x in self.exclude or () if same_names(self.wanted, x)]
        if both and self.samples is None:  # or else they are columns of different tables
            raise ValueError(f"Column {both[0]!r} is both used and excluded; leave it out of one.")
        if self.wide and self.count is not None:
            raise ValueError("A wide table has counts in many columns; leave out count (--count).")

    @property
    def combine(self) -> str | None:
        """How the exposures of a cell's rows are combined."""
        name, _, how = (self.exposure or "").rpartition(":")
        return how if name and how in COMBINATIONS else None

    @property
    def exposure_column(self) -> str | None:
        return self.exposure and self.exposure.removesuffix(f":{self.combine}")

    @property
    def wanted(self) -> list[str]:
        """The names of the columns that the table should have."""
        modes = [parse_mode(mode).name for mode in self.modes or ()][: -1 if self.wide else None]
        return modes + [x for x in (self.count, self.exposure_column) if x is not None]

    def find_columns(self, source: str, names: Sequence[object]) -> list[int]:
        """Returns the positions of the columns of a long table's modes, count and exposure."""
        modes = [parse_mode(mode, names).name for mode in self.modes or ()]
        for mode in modes:
            name, _, unit = mode.rpartition(":")
            if name and same_names(names, name) and not same_names(names, mode):
                raise ValueError(
                    f"{name!r} cannot be binned by {unit!r}. Numbers take a width above 0, and "
                    f"dates a period. {suggest(unit, FREQUENCIES)}"
                )
        wanted = modes + self.wanted[len(modes) :]
        try:
            positions = [column_position(names, name, source) for name in wanted]
        except ValueError as error:
            hint = "" if same_names(names, wanted[-1]) else self.wide_hint(names)
            raise ValueError(f"{error}{hint}") from None
        if twice := [x for x, at in zip(wanted, positions, strict=True) if positions.count(at) > 1]:
            raise ValueError(f"Column {twice[0]!r} is named twice; give it one use.")
        return positions

    def wide_hint(self, names: Sequence[object]) -> str:
        if self.count or self.samples is not None or len(names) <= max(len(self.modes or ()), 2):
            return ""
        return f" If it has a column of counts for each label, give {option('wide', True)}."

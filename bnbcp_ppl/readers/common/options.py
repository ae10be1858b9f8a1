"""The options that settle what a file leaves open."""

from collections.abc import Sequence
from dataclasses import dataclass

from bnbcp_ppl.data.exposure import COMBINATIONS

DATE_ORDERS = ("dmy", "mdy", "ymd")
SERIAL_DATES = "excel"
_CHOICES = {
    "decimal": (".", ","),
    "date_order": (*DATE_ORDERS, SERIAL_DATES),
    "index_base": (0, 1),
    "wide": (True, False),
    "drop_negative": (True, False),
}


@dataclass(frozen=True)
class Options:
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    index_base: int | None = None
    columns: Sequence[str] | None = None
    wide: bool = False
    variable: str | None = None
    drop_negative: bool = False
    exclude: Sequence[str] | None = None
    exposure: str | None = None
    combine: str | None = None  # the exposures of a cell's rows
    wants_columns: bool = False  # to describe them, even where the file could be numbered cells

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise ValueError(
                    f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}."
                )
        if not isinstance(self.exposure, str | None):
            raise TypeError(
                "exposure must name a column. For other kinds, use tensor.with_exposure."
            )
        name, _, how = (self.exposure or "").rpartition(":")
        if name and how in COMBINATIONS:
            vars(self).update(exposure=name, combine=how)
        if self.exclude is not None:
            check_names(self.exclude, "exclude")
        if self.columns is not None:
            check_names(self.columns, "columns")
            if len(set(self.columns)) < max(len(self.columns), 1 if self.wide else 2):
                raise ValueError(
                    f"columns must be two or more different names, not {list(self.columns)}."
                )
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"There is no encoding {self.encoding!r}; try a name like 'cp1250' or 'shift_jis'."
            ) from None


def check_names(names: Sequence[str] | None, argument: str) -> None:
    is_list = hasattr(names, "__len__") and not isinstance(names, str)
    if names is None or not is_list or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"{argument} must be a list of names, such as ['user', 'item'], not {names!r}."
        )

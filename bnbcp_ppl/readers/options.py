"""The options that settle what a file leaves open."""

from dataclasses import dataclass

DATE_ORDERS = ("dmy", "mdy", "ymd")
_CHOICES = {"decimal": (".", ","), "date_order": DATE_ORDERS, "index_base": (0, 1)}


@dataclass(frozen=True)
class Options:
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    index_base: int | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise ValueError(
                    f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}."
                )
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"There is no encoding {self.encoding!r}; try a name like 'cp1250' or 'shift_jis'."
            ) from None

"""Answers on their way out: as text that fits a terminal, or as a file."""

import argparse
import shutil
import unicodedata
from typing import TYPE_CHECKING

from bnbcp_ppl.support.wording import printable

if TYPE_CHECKING:
    import pandas as pd

_NARROWEST = 6  # of a column of labels


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--prob", type=float, default=0.9, help="the probability of an interval (default: 0.9)"
    )
    parser.add_argument("--out", metavar="FILE", help="write the answer to a .csv or .parquet file")


def assignment(text: str) -> tuple[str, str]:
    mode, sign, label = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"expected MODE=LABEL, not {text!r}")
    return mode, label


def line_width() -> int:
    return shutil.get_terminal_size((100, 24)).columns


def deliver(table: "pd.DataFrame", path: str | None) -> None:
    from bnbcp_ppl.queries.export import write_table

    if path is None:
        print_table(table)
    else:
        write_table(table, path)
        print(f"Wrote {len(table):,} rows to {path}.")


def print_table(table: "pd.DataFrame") -> None:
    """Labels are cut short if, and only as far as, the terminal requires."""
    columns = [[_text(name), *map(_text, table[name])] for name in table.columns]
    are_numbers = [table[name].dtype.kind in "iuf" for name in table.columns]
    widths = [max(map(width_of, column)) for column in columns]
    labelled = [
        i
        for i, dtype in enumerate(table.dtypes)
        if not (are_numbers[i] or dtype.name.startswith(("period", "datetime")))
    ]
    while labelled and sum(widths) + 2 * (len(widths) - 1) > line_width():
        widest = max(labelled, key=widths.__getitem__)
        if widths[widest] <= _NARROWEST:
            break
        widths[widest] -= 1
    for row in zip(*columns, strict=True):
        fields = []
        for text, width, is_number in zip(row, widths, are_numbers, strict=True):
            text = clipped(text, width)
            padding = " " * (width - width_of(text))
            fields.append(padding + text if is_number else text + padding)
        print("  ".join(fields).rstrip())


def width_of(text: str) -> int:
    """In a terminal's columns: East Asian characters take two, and combining marks none."""
    return len(text) if text.isascii() else sum(map(_columns, text))


def clipped(text: str, width: int) -> str:
    if width_of(text) <= width:
        return text
    kept = text[:width]
    while kept and width_of(kept) > width - 3:
        kept = kept[:-1]
    return f"{kept}..."


def _columns(character: str) -> int:
    if unicodedata.category(character) in ("Mn", "Me"):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def _text(value: object) -> str:
    from bnbcp_ppl.report.text import shown

    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return printable(shown(value))

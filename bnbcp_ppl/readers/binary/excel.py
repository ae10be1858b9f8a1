"""Workbooks of Excel and OpenDocument."""

import io
from dataclasses import replace
from typing import Any

import pandas as pd

from bnbcp_ppl.readers.columns.headers import (
    SEARCH_ROWS,
    above_footer,
    choose_header,
    find_header,
    usual_width,
)
from bnbcp_ppl.readers.common.messages import Guess, miscounted, option
from bnbcp_ppl.readers.common.request import Request
from bnbcp_ppl.readers.common.table import Table
from bnbcp_ppl.support.wording import optional_import, shown, suggest, tell


def read_excel(content: bytes, source: str, request: Request) -> Table:
    """The given sheet, or else the only one that has the wanted columns."""
    sheet = request.sheet
    sheets = _load_sheets(content, source, sheet)
    heads = {
        name: [[str(_as_shown(cell)) for cell in row] for row in rows[:SEARCH_ROWS]]
        for name, rows in sheets.items()
    }
    names = [name for name, head in heads.items() if find_header(head, request.wanted) is not None]
    names = names or list(sheets)
    if not names:
        raise ValueError(f"{source} is empty." if sheet is None else f"Sheet {sheet!r} is empty.")
    if len(names) > 1:
        raise ValueError(
            f"{source} has the sheets {', '.join(map(shown, names))}. "
            f"Choose one, as in {option('sheet', names[0])}."
        )
    rows, head = sheets[names[0]], heads[names[0]]

    def place(row: int) -> str:
        return f"sheet {shown(names[0])}, row {row + 1}"

    if request.columns is not None and len(request.columns) != usual_width(head):
        raise miscounted(source, usual_width(head), request.columns)
    header = choose_header(head, request, place)
    if header.doubt:
        tell(f"{source}, {header.doubt}", Guess)
    top = max(len(rows) - SEARCH_ROWS, header.start)
    last = [[str(_as_shown(cell)) for cell in row] for row in rows[top:]]
    end = top + above_footer(last, len(header.names), lambda n: f"{source}, {place(top + n)}")
    cells = [[_as_shown(cell) for cell in row] for row in rows[header.start : end]]
    frame = pd.DataFrame(cells, columns=header.names, dtype=object)
    table = Table(source, frame, lambda row: place(header.start + row), is_sheet=True)
    return replace(table, has_header=header.exists, note=f"In the workbook, {header.note}.")


def _load_sheets(content: bytes, source: str, only: str | None) -> dict[str, list[list[Any]]]:
    calamine = optional_import("python_calamine", f"Reading {source}", "bnbcp-ppl[excel]")
    try:
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = workbook.sheet_names
        if only is not None and only not in names:
            raise ValueError(f"{source} has no sheet {only!r}. {suggest(only, names)}")
        found = {}
        for name in names if only is None else [only]:
            try:
                sheet = workbook.get_sheet_by_name(name, load_merged_cells=True)
                merged = sheet.merged_cell_ranges
            except calamine.MergedCellsNotSupported:  # OpenDocument, where such labels are blank
                sheet, merged = workbook.get_sheet_by_name(name, load_merged_cells=False), []
            if sheet.height:
                found[name] = _cells(sheet, merged)
        return found
    except calamine.CalamineError as error:
        raise ValueError(f"{source} cannot be read as a workbook: {error}.") from None


def _cells(sheet: Any, merged: list[Any]) -> list[list[Any]]:
    """The rows from the first, with a label that is merged downwards repeated in each."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in merged:
        for row in rows[top + 1 : bottom + 1]:
            # A merged number may be a count, which must not be added more than once.
            if left < len(row) and not isinstance(rows[top][left], int | float):
                row[left] = rows[top][left]
    margin = sheet.start[1]  # the empty columns on the left
    return [row[margin:] for row in rows] if margin else rows


def _as_shown(cell: object) -> str | float:
    """Text, as in a CSV file. A fraction stays a number, so that no decimal mark is in doubt."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else cell
    return str(cell)

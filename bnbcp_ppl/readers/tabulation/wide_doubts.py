"""Warnings of a wide table's rows and columns that may not be what they were taken for."""

import re

import numpy as np

from bnbcp_ppl.labels.text import fold
from bnbcp_ppl.readers.common.margins import MARGIN_NAME
from bnbcp_ppl.readers.common.messages import Doubt, option
from bnbcp_ppl.readers.common.request import ModeRequest, Request
from bnbcp_ppl.readers.text.wide_rows import Spread, among_dates
from bnbcp_ppl.support.wording import counted, listed, shown, tell

_NAME = re.compile(
    r"chr(om(osome)?)?|strand|(.* |chrom|tx)?(start|end|stop|length|len|pos(ition)?)|width"
    r"|num ?(otu|asv)s|(.* )?(id|year)|entrez.*|taxid|pop(ulation)?|exposure"
)
_MOST = 8  # at either end of the table
_DWARFS = 50  # times the largest total of the other columns


def report_repeats(spread: Spread, asked: list[ModeRequest]) -> None:
    """Dates and numbers that are binned are meant to add up."""
    rows = spread.labels.frame[(spread.labels.frame.astype(str) != "").all(axis=1)]
    repeats = {
        "row": rows[rows.duplicated() & (not any(x.unit for x in asked[:-1]))].iloc[:, -1],
        "column": spread.names[spread.names.duplicated() & (not asked[-1].unit)],
    }
    for noun, names in (each for each in repeats.items() if len(each[1])):
        tell(
            f"{spread.labels.source} repeats the name of {counted(len(names), noun)}, such as "
            f"{listed([*names][:1])}. Their counts were added; rename them to keep them apart."
        )


def report_counts_as_labels(spread: Spread, mode: str) -> None:
    """The only column of labels, chosen by its place, has numbers that repeat or a name like the
    next column's."""
    (name, *others), values = spread.labels.names, spread.labels.frame.iloc[:, 0]
    if others or fold(name) == fold(mode) or not values.astype(str).str.isdecimal().all():
        return
    stems = {re.sub(r"\d+", "0", str(each)) for each in (name, spread.names[0])}
    if len(stems) == 1 or not values.is_unique:
        tell(
            f"{spread.labels.source}: column {shown(name)} was taken for the labels of "
            f"{shown(mode)}, but it looks like counts. If it is, put a column of labels before it; "
            "if not, give the mode its name."
        )


def report_annotations(spread: Spread, request: Request) -> None:
    """They stand at either end, have few zeros, and are named so, constant or very large."""
    names, num_rows, is_filled = spread.names, len(spread.labels.frame), spread.counts > 0
    columns, counts = spread.columns[is_filled], spread.counts[is_filled].astype(np.float64)
    sizes, totals, squares = (
        np.bincount(columns, each, len(names)) for each in (None, counts, counts**2)
    )
    is_full = 2 * sizes > num_rows
    is_constant = np.isclose(squares * num_rows, totals**2, 1e-12, 0) & (totals > num_rows)
    is_constant &= (totals == num_rows * (len(names) - 1)) | (num_rows > 4)
    is_constant &= (2 * is_constant.sum() < len(names)) & (num_rows > 1)
    found, undated = set[int](), set(among_dates(list(names)))
    for inwards in (np.arange(len(names)), np.arange(len(names))[::-1]):
        for depth, column in enumerate(inwards[: min(_MOST, len(names) - 1)].tolist(), start=1):
            if not is_full[column]:
                break
            outer, inner = (totals * (sizes == num_rows))[inwards[:depth]], totals[inwards[depth:]]
            is_odd = _NAME.fullmatch(fold(names[column])) or is_constant[column]
            if is_odd and found >= set(inwards[: depth - 1].tolist()):
                found.add(column)
            elif len(inner) > max(depth, 2) and outer.min() > _DWARFS * inner.max() > 0:
                found.update(inwards[:depth].tolist())
    found |= {at for at, name in enumerate(names) if str(name) in undated}
    found = {column for column in found if not re.search(MARGIN_NAME, str(names[column]))}
    if not 0 < len(found) < len(names):
        return
    suspects = [str(names[i]) for i in sorted(found)]
    share = totals[list(found)].sum() / totals.sum()
    exclude = [*(request.exclude or ()), *suspects]
    message = (
        f"{spread.labels.source}: {listed(suspects)} may hold positions, lengths or the like, not "
        f"counts{', and dwarf the other columns' * bool(share > 0.9)}. They were counted, and make "
        f"up {share:.1%} of the total. To leave them out, give {option('exclude', exclude)}."
    )
    tell(Doubt(message, {"exclude": exclude}))

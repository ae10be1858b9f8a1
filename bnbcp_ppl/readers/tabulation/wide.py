"""From wide tables, which have a column of counts for each label of a mode, to a tensor."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.columns.counts import BLANK, NEGATIVE
from bnbcp_ppl.readers.columns.modes import Mode, find_mode
from bnbcp_ppl.readers.columns.request import parse_mode
from bnbcp_ppl.readers.common.margins import without_margins
from bnbcp_ppl.readers.common.messages import counted, shown, tell
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.common.table import Column, Table
from bnbcp_ppl.readers.tabulation.annotations import report_annotations, report_counts_as_labels
from bnbcp_ppl.readers.tabulation.long import (
    report_negative,
    report_unlabelled,
    restrict,
    sum_cells,
)
from bnbcp_ppl.readers.text.wide_rows import Spread


def wide_tensor(spreads: Sequence[Spread], modes: Sequence[str], options: Options) -> CountTensor:
    """Rows are sorted by label, as in any table, and columns keep their order."""
    source = spreads[0].labels.source
    requests = [parse_mode(mode, spreads[0].labels.names) for mode in modes]
    if len({name for name, _ in requests}) < len(requests):
        raise ValueError(f"modes must be different names, not {list(modes)}.")
    if not (spreads := [spread for spread in spreads if len(spread.labels.frame)]):
        raise ValueError(f"{source} has no rows below its header.")
    for spread in spreads:
        report_annotations(spread, options)
        report_counts_as_labels(spread, requests[0].name)
    leading = [[spread.labels.column(i) for spread in spreads] for i in range(len(modes) - 1)]
    found = [
        find_mode(parts, unit, options) for parts, (_, unit) in zip(leading, requests, strict=False)
    ]
    across = _column_mode(spreads, requests[-1].name, requests[-1].unit, options)
    rows = _stacked([s.rows for s in spreads], [len(s.labels.frame) for s in spreads])
    columns = _stacked([s.columns for s in spreads], [len(s.names) for s in spreads])
    counts = np.concatenate([spread.counts for spread in spreads])

    def place(cell: int) -> str:
        for spread in spreads:
            if cell < len(spread.counts):
                break
            cell -= len(spread.counts)
        return spread.place(cell)

    report_negative(counts, place, "cell")
    counts[counts == NEGATIVE] = 0
    if (counts == BLANK).any():
        is_echo = _blank_repeats(spreads, rows[counts == BLANK])[rows]
        if is_echo.any():
            tell(
                f"{place(int(is_echo.argmax()))}: the row is blank, and another has its labels, as "
                "after a change of the clocks. Such rows were left out."
            )
        counts[is_echo] = 0
    is_labelled = np.logical_and.reduce([mode.positions >= 0 for mode in found])
    if not is_labelled.all():
        events = np.bincount(rows, np.maximum(counts, 0), len(is_labelled)).astype(np.int64)
        report_unlabelled(leading, found, events, is_labelled)
        found = [restrict(mode, is_labelled) for mode in found]
        counts[~is_labelled[rows]] = 0
        rows = np.maximum(np.cumsum(is_labelled) - 1, 0)[rows]
    by_cell = [mode._replace(positions=mode.positions[rows]) for mode in found]
    by_cell.append(across._replace(positions=across.positions[columns]))
    named = {name: mode for (name, _), mode in zip(requests, by_cell, strict=True)}
    tensor = sum_cells(named, counts, lambda: place(int(np.argmax(counts == BLANK))))
    return without_margins(tensor, source)


def _blank_repeats(spreads: Sequence[Spread], blank_cells: np.ndarray) -> np.ndarray:
    """For each row, whether it is wholly blank while another with the same labels is not.
    `blank_cells` has the row of each blank cell."""
    frames = [spread.labels.frame.astype(str) for spread in spreads]
    widths = np.repeat([len(spread.names) for spread in spreads], list(map(len, frames)))
    is_blank = np.bincount(blank_cells, minlength=len(widths)) == widths
    labels = pd.MultiIndex.from_arrays(np.concatenate(frames).T)
    return is_blank & labels.isin(labels[~is_blank])


def _stacked(parts: list[np.ndarray], lengths: list[int]) -> np.ndarray:
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *lengths[:-1]])
    return np.concatenate([part + start for part, start in zip(parts, starts, strict=True)])


def _column_mode(spreads: Sequence[Spread], name: str, unit: str | None, options: Options) -> Mode:
    source = spreads[0].labels.source
    for spread in spreads:
        if len(repeats := spread.names[spread.names.duplicated()]) and not unit:
            tell(
                f"{spread.labels.source} repeats the name of {counted(len(repeats), 'column')}, "
                f"such as {shown(repeats[0])}. Their counts were added; rename them to keep "
                "them apart."
            )
    names = spreads[0].names.append([spread.names for spread in spreads[1:]])
    if len({spread.names.dtype for spread in spreads}) > 1:
        names = names.map(str)
    codes, values = pd.factorize(names, use_na_sentinel=False)
    header = Table(source, pd.DataFrame(), lambda _: "header")
    column = Column(header, name, codes, values, True, lambda _: f"{source}, header")
    mode = find_mode([column], unit, options)
    if (mode.positions < 0).any():
        raise column.error(int(codes[mode.positions.argmin()]), f"cannot be binned by {unit}.")
    return mode

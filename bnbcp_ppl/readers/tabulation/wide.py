"""From wide tables, which have a column of counts for each label of a mode, to a tensor."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.columns.counts import BLANK, NEGATIVE, is_unknown
from bnbcp_ppl.readers.columns.modes import Mode, find_mode
from bnbcp_ppl.readers.columns.request import parse_mode
from bnbcp_ppl.readers.common.dropping import is_margin_name, without_margins
from bnbcp_ppl.readers.common.messages import Doubt, counted, listed, option, shown
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.common.table import Column, Table, fold
from bnbcp_ppl.readers.tabulation.long import (
    report_negative,
    report_unlabelled,
    restrict,
    rows_in,
    sum_cells,
)
from bnbcp_ppl.readers.tabulation.part_periods import with_part_periods
from bnbcp_ppl.readers.text.wide_rows import Spread, among_dates
from bnbcp_ppl.support.wording import tell

_NAME = re.compile(
    r"chr(om(osome)?)?|strand|(.* |chrom|tx)?(start|end|stop|length|len|pos(ition)?)|width"
    r"|num ?(otu|asv)s|(.* )?(id|year)|entrez.*|taxid|pop(ulation)?|exposure"
)
_MOST = 8  # at either end of the table
_DWARFS = 50  # times the largest total of the other columns


def wide_tensor(spreads: Sequence[Spread], modes: Sequence[str], options: Options) -> CountTensor:
    """Rows are sorted by label, as in any table, and columns keep their order."""
    source = spreads[0].labels.source
    requests = [parse_mode(mode, spreads[0].labels.names) for mode in modes]
    if len({name for name, _ in requests}) < len(requests):
        raise ValueError(f"modes must be different names, not {list(modes)}.")
    if not (spreads := [spread for spread in spreads if len(spread.labels.frame)]):
        raise ValueError(f"{source} has no rows below its header.")
    for spread in spreads:
        _report_annotations(spread, options)
        _report_counts_as_labels(spread, requests[0].name)
    leading = [[spread.labels.column(i) for spread in spreads] for i in range(len(modes) - 1)]
    found = [
        find_mode(parts, unit, options) for parts, (_, unit) in zip(leading, requests, strict=False)
    ]
    across = _column_mode(spreads, requests[-1].name, requests[-1].unit, options)
    heights, widths = [len(s.labels.frame) for s in spreads], [len(s.names) for s in spreads]
    rows = _stacked([s.rows for s in spreads], heights)
    columns = _stacked([s.columns for s in spreads], widths)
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
        heights = [int(x.sum()) for x in np.split(is_labelled, np.cumsum(heights)[:-1])]
        rows = np.maximum(np.cumsum(is_labelled) - 1, 0)[rows]
    by_cell = [mode._replace(positions=mode.positions[rows]) for mode in found]
    by_cell.append(across._replace(positions=across.positions[columns]))
    named = {name: mode for (name, _), mode in zip(requests, by_cell, strict=True)}

    def num_rows(cells: Ints) -> Ints:
        """The zeros of a wide table are not listed."""
        starts, ends = (np.cumsum([0, *x]) for x in (heights, widths))
        sizes = np.zeros(len(cells), np.int64)
        for number in range(len(spreads)):
            own = [x._replace(positions=x.positions[slice(*starts[number:][:2])]) for x in found]
            above = across._replace(positions=across.positions[slice(*ends[number:][:2])])
            sizes += rows_in(cells[:, :-1], own) * rows_in(cells[:, -1:], [above])
        return sizes

    tensor = sum_cells(named, counts, num_rows, lambda: place(int(is_unknown(counts).argmax())))
    for own, at, axis in ((found, rows, 0), ([across], columns, len(found))):
        totals = np.bincount(at, counts.clip(0), len(own[0].positions)).astype(np.int64)
        tensor = with_part_periods(tensor, own, totals, axis)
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


def is_annotation_name(name: object) -> bool:
    return _NAME.fullmatch(fold(name)) is not None


def _report_counts_as_labels(spread: Spread, mode: str) -> None:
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


def _report_annotations(spread: Spread, options: Options) -> None:
    """They stand at either end, have few zeros, and are named so, constant or very large."""
    names, num_rows, is_filled = spread.names, len(spread.labels.frame), spread.counts > 0
    columns, counts = spread.columns[is_filled], spread.counts[is_filled].astype(np.float64)
    sizes, totals, squares = (
        np.bincount(columns, each, len(names)) for each in (None, counts, counts**2)
    )
    is_full = 2 * sizes > num_rows
    is_constant = np.isclose(squares * num_rows, totals**2, 1e-12, 0) & (totals > num_rows)
    is_constant &= (totals == num_rows * (len(names) - 1)) | (num_rows > 4)
    is_constant &= 2 * is_constant.sum() < len(names)
    found, undated = set[int](), set(among_dates(list(names)))
    for inwards in (np.arange(len(names)), np.arange(len(names))[::-1]):
        for depth, column in enumerate(inwards[: min(_MOST, len(names) - 1)].tolist(), start=1):
            if not is_full[column]:
                break
            outer, inner = (totals * (sizes == num_rows))[inwards[:depth]], totals[inwards[depth:]]
            is_odd = is_annotation_name(names[column]) or is_constant[column]
            if is_odd and found >= set(inwards[: depth - 1].tolist()):
                found.add(column)
            elif len(inner) > max(depth, 2) and outer.min() > _DWARFS * inner.max() > 0:
                found.update(inwards[:depth].tolist())
    found |= {at for at, name in enumerate(names) if str(name) in undated}
    found = {column for column in found if not is_margin_name(names[column])}
    if not 0 < len(found) < len(names):
        return
    suspects = [str(names[i]) for i in sorted(found)]
    share = totals[list(found)].sum() / totals.sum()
    exclude = [*(options.exclude or ()), *suspects]
    message = (
        f"{spread.labels.source}: {listed(suspects)} may hold positions, lengths or the like, not "
        f"counts{', and dwarf the other columns' * bool(share > 0.9)}. They were counted, and make "
        f"up {share:.1%} of the total. To leave them out, give {option('exclude', exclude)}."
    )
    tell(Doubt(message, {"exclude": exclude}))

"""From wide tables, which have a column of counts for each label of a mode, to a tensor."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.merging.restriction import subset
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.text import same_names
from bnbcp_ppl.readers.columns.counts import BLANK, NEGATIVE, is_unknown
from bnbcp_ppl.readers.columns.modes import Mode, find_mode
from bnbcp_ppl.readers.common.margins import without_margins
from bnbcp_ppl.readers.common.request import Request, parse_mode
from bnbcp_ppl.readers.common.table import Column, Table
from bnbcp_ppl.readers.tabulation import wide_doubts
from bnbcp_ppl.readers.tabulation.long import (
    place_among,
    report_negative,
    report_unlabelled,
    restrict,
    rows_in,
    sum_cells,
)
from bnbcp_ppl.readers.tabulation.part_periods import with_part_periods
from bnbcp_ppl.readers.tabulation.samples import sample_axis
from bnbcp_ppl.readers.text.wide_rows import Spread
from bnbcp_ppl.support.limits import require_memory
from bnbcp_ppl.support.wording import shown, tell


def wide_tensor(spreads: Sequence[Spread], request: Request) -> CountTensor:
    """Rows are sorted by label, as in any table, and columns keep their order."""
    source = spreads[0].labels.source
    asked = [parse_mode(mode, spreads[0].labels.names) for mode in request.modes or ()]
    if len({name for name, _ in asked}) < len(asked):
        raise ValueError(f"modes must be different names, not {request.modes}.")
    if not (spreads := [spread for spread in spreads if len(spread.labels.frame)]):
        raise ValueError(f"{source} has no rows below its header.")
    leading = [[spread.labels.column(i) for spread in spreads] for i in range(len(asked) - 1)]
    found = [find_mode(x, unit, request) for x, (_, unit) in zip(leading, asked, strict=False)]
    across = _column_mode(spreads, *asked[-1], request)
    names, samples_axis = request.sample_names, None
    if names is not None:
        header = spreads[0].labels.names
        named = next((at for at, x in enumerate(asked) if same_names(header, x.name)), None)
        if samples_axis := sample_axis([found[0].labels, across.labels], names, named):
            asked.reverse()
    for spread in spreads:
        wide_doubts.report_repeats(spread, asked)
        if samples_axis != 1:  # or else the sheet says which columns are counts
            wide_doubts.report_annotations(spread, request)
        if samples_axis != 0:
            wide_doubts.report_counts_as_labels(spread, asked[0].name)
    heights, widths = [len(s.labels.frame) for s in spreads], [len(s.names) for s in spreads]
    files = [np.repeat(np.arange(len(spreads)), x) for x in (heights, widths)]
    rows = _stacked([s.rows for s in spreads], heights)
    columns = _stacked([s.columns for s in spreads], widths)
    counts = np.concatenate([spread.counts for spread in spreads])
    place = functools.partial(place_among, [spread.written for spread in spreads])
    report_negative(counts, place, "cell")
    counts[counts == NEGATIVE] = 0
    blank_cells = rows[counts == BLANK]
    if len(blank_cells) and (is_echo := _blank_repeats(spreads, blank_cells)[rows]).any():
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
        files[0] = files[0][is_labelled]
        rows = np.maximum(np.cumsum(is_labelled) - 1, 0)[rows]
    by_cell = [mode._replace(positions=mode.positions[rows]) for mode in found]
    by_cell.append(across._replace(positions=across.positions[columns]))
    modes = {name: mode for (name, _), mode in zip(asked, by_cell, strict=True)}

    def num_rows(cells: Ints) -> Ints:
        """The zeros of a wide table are not listed."""
        sizes = np.zeros(len(cells), np.int64)
        for number in range(len(spreads)):
            own = [x._replace(positions=x.positions[files[0] == number]) for x in found]
            above = across._replace(positions=across.positions[files[1] == number])
            sizes += rows_in(cells[:, :-1], own) * rows_in(cells[:, -1:], [above])
        return sizes

    tensor = sum_cells(modes, counts, num_rows, lambda: place(int(is_unknown(counts).argmax())))
    for own, at, axis in ((found, rows, 0), ([across], columns, len(found))):
        totals = np.bincount(at, counts.clip(0), len(own[0].positions)).astype(np.int64)
        tensor = with_part_periods(tensor, own, totals, axis)
    orders = [pd.unique(mode.positions) for mode in (*found, across)]
    if len(spreads) > 1:
        tensor = _with_absent(tensor, [*found, across], files, samples_axis)
    if samples_axis is None:
        return without_margins(tensor, source, dict(zip(tensor.modes, orders, strict=True)))
    return subset(tensor, {tensor.modes[0]: orders[0]})  # features keep their order


def _with_absent(
    tensor: CountTensor, modes: list[Mode], files: list[Ints], samples_axis: int | None
) -> CountTensor:
    """Files that share a sample divide the features, so a sample that one lacks is missing there.
    Other files divide the samples, and a feature that one lacks is a zero. `files` has the file
    of each row and of each column. Without a sheet, the columns are taken for the samples."""
    by_row = np.column_stack([mode.positions for mode in modes[:-1]])
    labels, rows = np.unique(by_row, return_inverse=True, axis=0)
    has = [np.zeros((files[1].max() + 1, n), bool) for n in (len(labels), len(modes[-1].labels))]
    has[0][files[0], rows.ravel()] = has[1][files[1], modes[-1].positions] = True
    turn = slice(None, None, -1 if samples_axis == 0 else 1)
    features, samples = has[turn]
    lacked = (samples @ samples.T) @ samples & ~samples
    size = 8 * (len(samples) + 16) * int(features.sum(axis=1) @ lacked.sum(axis=1))
    require_memory(size, "Marking the samples that some files lack", "Leave those samples out.")
    grids = (np.meshgrid(*map(np.flatnonzero, x)) for x in zip(features, lacked, strict=True))
    pairs = np.hstack([np.reshape(grid, (2, -1)) for grid in grids])
    pairs = pairs[:, ~(features[:, pairs[0]] & samples[:, pairs[1]]).any(axis=0)]
    if pairs.size:
        name = shown(modes[turn][-1].labels[pairs[1, 0]])
        tell(f"Some files lack a sample, such as {name}. It is missing there, not zero.")
        return tensor.with_missing(np.column_stack([labels[pairs[turn][0]], pairs[turn][1]]))
    if samples_axis is None and not (samples.all() or features.all()):
        tell(
            "The files have different rows, and a row that one lacks was taken for zeros in its "
            "columns. If it was not observed, add it with blank counts."
        )
    return tensor


def _blank_repeats(spreads: Sequence[Spread], blank_cells: np.ndarray) -> np.ndarray:
    """For each row, whether it is wholly blank while another with the same labels is not.
    `blank_cells` has the row of each blank cell."""
    frames = [spread.labels.frame.astype(str) for spread in spreads]
    widths = np.repeat([len(spread.names) for spread in spreads], list(map(len, frames)))
    is_blank = np.bincount(blank_cells, minlength=len(widths)) == widths
    labels = pd.MultiIndex.from_arrays(np.concatenate(frames).T)
    return is_blank & labels.isin(labels[~is_blank])


def _stacked(parts: list[np.ndarray], lengths: list[int]) -> np.ndarray:
    starts = itertools.accumulate(lengths, initial=0)
    return np.concatenate([part + start for part, start in zip(parts, starts, strict=False)])


def _column_mode(spreads: Sequence[Spread], name: str, unit: str | None, request: Request) -> Mode:
    source = spreads[0].labels.source
    names = spreads[0].names.append([spread.names for spread in spreads[1:]])
    if len({spread.names.dtype for spread in spreads}) > 1:
        names = names.map(str)
    codes, values = pd.factorize(names, use_na_sentinel=False)
    header = Table(source, pd.DataFrame(), lambda _: "header")
    column = Column(header, name, codes, values, True, lambda _: f"{source}, header")
    mode = find_mode([column], unit, request)
    if (mode.positions < 0).any():
        raise column.error(int(codes[mode.positions.argmin()]), f"cannot be binned by {unit}.")
    return mode

"""From tables of events or of counts to a tensor."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Ints, distinct_cells, find_cells, sorted_sums
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.data.wording import suggest
from bnbcp_ppl.readers.counts import BLANK, parse_counts
from bnbcp_ppl.readers.dates import FREQUENCIES
from bnbcp_ppl.readers.messages import counted, option, tell
from bnbcp_ppl.readers.modes import Mode, label_mode, period_mode
from bnbcp_ppl.readers.options import Options
from bnbcp_ppl.readers.table import Column, Table, fold


class ModeRequest(NamedTuple):
    name: str
    unit: str | None  # of the periods, if the column holds dates


def parse_mode(mode: str) -> ModeRequest:
    name, colon, unit = mode.rpartition(":")
    if colon and unit.strip().lower() in FREQUENCIES:
        return ModeRequest(name.strip(), unit.strip().lower())
    return ModeRequest(mode, None)


def wanted_columns(modes: Sequence[str] | None, count: str | None) -> list[str]:
    return [parse_mode(mode).name for mode in modes or []] + ([] if count is None else [count])


def tabulate(
    tables: Sequence[Table], modes: Sequence[str] | None, count: str | None, options: Options
) -> CountTensor:
    """The tensor of all the tables' rows, with its cells in the order of their labels."""
    requests = _check_request(tables[0], modes, count)
    by_table = [_columns(table, requests, count) for table in tables]
    by_table = [columns for columns in by_table if len(columns[0].codes)]
    if not by_table:
        raise ValueError(f"{tables[0].source} has no rows below its header.")
    columns = list(zip(*by_table, strict=True))
    found = [
        period_mode(parts, unit, options.date_order) if unit else label_mode(parts)
        for (_, unit), parts in zip(requests, columns, strict=False)
    ]
    if count is None:
        counts = np.ones(len(found[0].positions), np.int64)
    else:
        counts = np.concatenate([parse_counts(part, options.decimal) for part in columns[-1]])

    is_labelled = np.logical_and.reduce([mode.positions >= 0 for mode in found])
    is_blank = is_labelled & (counts == BLANK)
    first_blank = int(is_blank.argmax())
    if not is_labelled.all():
        _report_unlabelled(columns, found, counts, is_labelled)
        found = [_restrict(mode, is_labelled) for mode in found]
        counts, is_blank = counts[is_labelled], is_blank[is_labelled]

    shape = [len(mode.labels) for mode in found]
    positions = [mode.positions for mode in found]
    counts[is_blank] = 0
    cells, sums = sorted_sums(positions, counts, shape)
    missing = distinct_cells(
        np.column_stack([column[np.flatnonzero(is_blank)] for column in positions]), shape
    )
    if len(missing):
        is_kept = find_cells(cells, missing, shape) < 0
        aside = int(sums[~is_kept].sum())
        tell(
            f"{_place(columns[-1], first_blank)}: the count is blank. Blank counts made "
            f"{counted(len(missing), 'cell')} missing, not zero"
            + (f", which set aside {counted(aside, 'event')} in other rows." if aside else ".")
        )
        cells, sums = cells[is_kept], sums[is_kept]
    labels = {request.name: mode.labels for request, mode in zip(requests, found, strict=True)}
    cells.flags.writeable = sums.flags.writeable = False  # so that they need no copy
    return CountTensor(cells, sums, shape, missing, labels=labels)


def _check_request(
    table: Table, modes: Sequence[str] | None, count: str | None
) -> list[ModeRequest]:
    if modes is None or len(modes) < 2:
        raise ValueError(
            f"{table.source} has the columns {table.names[:20]}. Name two or more as modes, "
            f"as in {option('modes', [name for name in table.names if name][:2])}."
        )
    names = {fold(name) for name in table.names}
    for mode in modes:
        name, _, unit = mode.rpartition(":")
        if not parse_mode(mode).unit and fold(mode) not in names and name and fold(name) in names:
            raise ValueError(f"Dates cannot be binned by {unit!r}. {suggest(unit, FREQUENCIES)}")
    wanted = wanted_columns(modes, count)
    positions = [table.position(name) for name in wanted]
    for name, position in zip(wanted, positions, strict=True):
        if positions.count(position) > 1:
            raise ValueError(f"Column {name!r} is named twice; it can be one mode or the count.")
    return [parse_mode(mode) for mode in modes]


def _columns(table: Table, requests: Sequence[ModeRequest], count: str | None) -> list[Column]:
    """The columns of the modes, and then that of the counts."""
    wanted = [*requests, *([] if count is None else [ModeRequest(count, None)])]
    positions = [table.position(name) for name, _ in wanted]
    with ThreadPoolExecutor(4) as pool:  # Arrow finds distinct values without the GIL
        columns = list(pool.map(table.column, positions, [bool(unit) for _, unit in wanted]))
    if not table.is_sheet:
        return columns
    repeats = _repeated_headers(table, columns)
    if not repeats:
        return columns
    rows = np.delete(np.arange(len(table.frame)), repeats)
    rest = dataclasses.replace(
        table, frame=table.frame.iloc[rows], place=lambda row: table.place(int(rows[row]))
    )
    return [rest.column(position) for position in positions]


def _repeated_headers(table: Table, columns: Sequence[Column]) -> list[int]:
    """The rows where files that were joined end to end have their header again."""
    names = pc.utf8_lower(pa.array(table.names, pa.large_string()))
    has_names = np.ones(len(table.frame), bool)
    texts = []
    for column in sorted(columns, key=lambda column: len(column.values)):
        texts.append((column, text := column.text()))
        is_name = np.asarray(pc.is_in(pc.utf8_lower(text), names))
        has_names &= is_name.any() and column.by_row(is_name, False)
        if not has_names.any():
            return []
    is_same = np.logical_and.reduce(
        [column.by_row(np.asarray(pc.equal(text, column.name)), False) for column, text in texts]
    )
    others = np.flatnonzero(has_names & ~is_same)
    for row in others[~table.frame.iloc[others].duplicated().to_numpy()].tolist():
        if sorted(map(fold, table.frame.iloc[row])) == sorted(map(fold, table.names)):
            tell(
                f"{table.source}, {table.place(row)} looks like the header in another case or "
                "order, and was read as data. If files were joined here, give them one by one."
            )
            break
    return np.flatnonzero(is_same).tolist()


def _place(parts: Sequence[Column], row: int) -> str:
    """Where a row of the joined tables came from."""
    for part in parts:
        if row < len(part.codes):
            break
        row -= len(part.codes)
    return part.place(row)


def _report_unlabelled(
    columns: Sequence[Sequence[Column]],
    modes: Sequence[Mode],
    counts: Ints,
    is_labelled: NDArray[np.bool_],
) -> None:
    """Tell of the rows that lack a label, apart from those that are empty altogether."""
    is_lost, start = ~is_labelled, 0
    for table in (part.table for part in columns[0]):
        rows = np.flatnonzero(is_lost[start : start + len(table.frame)])
        if table.is_sheet:
            cells = table.frame.iloc[rows].items()
            is_filled = [
                (column.astype(str).str.strip() != "").to_numpy(bool) for _, column in cells
            ]
            is_lost[start + rows] = np.any(is_filled, axis=0)
        start += len(table.frame)
    if not is_lost.any():
        if not is_labelled.any():
            raise ValueError(f"{columns[0][0].table.source} has no rows below its header.")
        return
    row = int(is_lost.argmax())
    place = next(
        _place(c, row) for c, m in zip(columns, modes, strict=False) if m.positions[row] < 0
    )
    if not is_labelled.any():
        raise ValueError(f"{place}: the label is blank, and no row has a label for every mode.")
    events = int(np.maximum(counts[is_lost], 0).sum())
    tell(
        f"{place}: the label is blank. Left out {counted(int(is_lost.sum()), 'such row')} with "
        f"{counted(events, 'event')}; to keep them, fill in a label."
    )


def _restrict(mode: Mode, is_kept: NDArray[np.bool_]) -> Mode:
    """The mode of some rows, without the labels that only other rows have."""
    positions = mode.positions[is_kept]
    is_used = np.ones(len(mode.labels), bool)
    if isinstance(mode.labels, pd.PeriodIndex):
        is_used[: positions.min()] = is_used[positions.max() + 1 :] = False
    else:
        is_used[mode.positions[~is_kept & (mode.positions >= 0)]] = False
        is_used[positions] = True
    return Mode(mode.labels[is_used], (np.cumsum(is_used) - 1)[positions])

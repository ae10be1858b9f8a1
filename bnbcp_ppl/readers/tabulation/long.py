"""From tables of events or of counts to a tensor."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bnbcp_ppl.data.bins import is_binned
from bnbcp_ppl.data.cells import Ints, distinct_cells, find_cells, sorted_sums
from bnbcp_ppl.data.labels import Origin
from bnbcp_ppl.data.missing import Side
from bnbcp_ppl.data.partial import PartlyObserved
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.columns.counts import BLANK, NEGATIVE, is_unknown, parse_counts
from bnbcp_ppl.readers.columns.modes import Mode, find_mode
from bnbcp_ppl.readers.columns.request import ModeRequest, check_request
from bnbcp_ppl.readers.common.messages import counted
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.common.table import Column, Table, fold
from bnbcp_ppl.readers.tabulation.part_periods import with_part_periods
from bnbcp_ppl.support.wording import tell


def tabulate(
    tables: Sequence[Table], modes: Sequence[str] | None, count: str | None, options: Options
) -> CountTensor:
    """The tensor of all the tables' rows, with its cells in the order of their labels."""
    requests, *_ = (check_request(table, modes, count) for table in tables)
    by_table = [mode_columns(table, requests, count) for table in tables]
    by_table = [columns for columns in by_table if len(columns[0].codes)]
    if not by_table:
        raise ValueError(f"{tables[0].source} has no rows below its header.")
    columns = list(zip(*by_table, strict=True))
    found = [
        find_mode(parts, unit, options) for (_, unit), parts in zip(requests, columns, strict=False)
    ]
    if count is None:
        counts = np.ones(len(found[0].positions), np.int64)
    else:
        counts = np.concatenate(
            [parse_counts(part, options.decimal, options.drop_negative) for part in columns[-1]]
        )

    is_labelled = np.logical_and.reduce([mode.positions >= 0 for mode in found])
    is_negative = counts == NEGATIVE
    is_kept = is_labelled & ~is_negative
    first_blank = int((is_kept & is_unknown(counts)).argmax())
    if not is_kept.all():
        if is_negative.any() and not is_kept.any():
            raise ValueError(f"{tables[0].source} has no rows left without the negative ones.")
        report_negative(counts, lambda row: _place(columns[-1], row), "row")
        report_unlabelled(columns, found, counts, is_labelled | is_negative)
        found, counts = [restrict(mode, is_kept) for mode in found], counts[is_kept]
    named = {name: mode for (name, _), mode in zip(requests, found, strict=True)}

    def num_rows(cells: Ints) -> Ints:
        return rows_in(cells, found)

    tensor = sum_cells(named, counts, num_rows, lambda: _place(columns[-1], first_blank))
    return with_part_periods(tensor, found, counts)


def sum_cells(
    modes: Mapping[str, Mode],
    counts: Ints,
    num_rows: Callable[[Ints], Ints],
    first_blank: Callable[[], str],
) -> CountTensor:
    """The tensor of rows that all have labels. `num_rows` says how many rows some cells have.

    A blank row is taken to be like its cell's others, and a bounded one to hold half its bound.
    So a cell with either is observed in part, or else missing.
    """
    shape = [len(mode.labels) for mode in modes.values()]
    positions = [mode.positions for mode in modes.values()]
    rows = np.flatnonzero(is_unknown(counts))
    place = first_blank() if len(rows) else None
    codes, counts[rows] = counts[rows], 0
    cells, sums = sorted_sums(positions, counts, shape)
    own = np.column_stack([column[rows] for column in positions]).astype(np.int64)
    doubtful = distinct_cells(own, shape)
    partial, missing = PartlyObserved(), doubtful
    if len(doubtful):
        at, known = find_cells(own, doubtful, shape), sums[find_cells(doubtful, cells, shape)]
        blanks, bounds = (np.bincount(at, x) for x in (codes == BLANK, (NEGATIVE - codes).clip(0)))
        fractions = 1 - blanks / num_rows(doubtful)
        fractions[bounds > 0] *= (known / (known + bounds / 2 + 1e-9))[bounds > 0]
        side, missing = Side(tuple(range(len(shape))), doubtful), doubtful[fractions == 0]
        partial = dataclasses.replace(
            partial,
            cells=side._replace(weights=fractions).only(fractions > 0),
            bounds=side._replace(weights=bounds.astype(float)).only(
                (fractions == 0) & (blanks == 0)
            ),
        )
        tell(f"{place}: the count is blank or withheld. {_outcome(partial, len(missing))}")
    labels = {name: mode.labels for name, mode in modes.items()}
    cells.flags.writeable = sums.flags.writeable = False  # so that they need no copy
    tensor = CountTensor(cells, sums, shape, missing, labels=labels)
    tensor.partial = partial
    tensor.origins = {name: Origin(not x.is_declared, x.rowless) for name, x in modes.items()}
    return tensor


def rows_in(cells: Ints, modes: Sequence[Mode]) -> Ints:
    """How many of the rows lie in each of these cells, which may repeat."""
    shape, rows = [len(mode.labels) for mode in modes], [mode.positions for mode in modes]
    distinct, sizes = sorted_sums(rows, np.ones(len(rows[0]), np.int64), shape)
    return np.append(sizes, 0)[find_cells(cells, distinct, shape)]


def _outcome(partial: PartlyObserved, num_missing: int) -> str:
    num_partly, num_bounded = (len(x.indices) if x else 0 for x in (partial.cells, partial.bounds))
    sentences = {
        f"Such counts made {counted(num_missing, 'cell')} missing, not zero.": num_missing,
        f"The fit takes {num_bounded:,} of them to be below their bounds.": num_bounded,
        f"With counts in other rows, {counted(num_partly, 'cell')} became observed in part.": (
            num_partly
        ),
        "If they are zeros, write 0; if they are small, write a bound, such as <5.": (
            num_missing + num_partly > num_bounded
        ),
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)


def report_negative(counts: Ints, place: Callable[[int], str], noun: str) -> None:
    if len(found := np.flatnonzero(counts == NEGATIVE)):
        tell_negative(place(int(found[0])), len(found), noun)


def tell_negative(place: str, number: int, noun: str) -> None:
    tell(f"{place}: the count is negative. Left out {counted(number, f'such {noun}')}.")


def tell_unlabelled(place: str, num_rows: int, num_events: int) -> None:
    tell(
        f"{place}: the label is blank. Left out {counted(num_rows, 'such row')} with "
        f"{counted(num_events, 'event')}; to keep them, fill in a label."
    )


def mode_columns(table: Table, requests: Sequence[ModeRequest], count: str | None) -> list[Column]:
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


def report_unlabelled(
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
    tell_unlabelled(place, int(is_lost.sum()), int(np.maximum(counts[is_lost], 0).sum()))


def restrict(mode: Mode, is_kept: NDArray[np.bool_]) -> Mode:
    """The mode of some rows, without the labels that only other rows have."""
    positions = mode.positions[is_kept]
    mode = mode._replace(seconds=None if mode.seconds is None else mode.seconds[is_kept])
    if mode.is_declared:
        return mode._replace(positions=positions)
    is_used = np.ones(len(mode.labels), bool)
    if is_binned(mode.labels):
        is_used[: positions.min()] = is_used[positions.max() + 1 :] = False
    else:
        is_used[mode.positions[~is_kept & (mode.positions >= 0)]] = False
        is_used[positions] = True
    return mode._replace(labels=mode.labels[is_used], positions=(np.cumsum(is_used) - 1)[positions])

"""From tables of events or of counts to a tensor."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Ints, distinct_cells, find_cells, sorted_sums
from bnbcp_ppl.data.missing import Side
from bnbcp_ppl.data.partial import PartlyObserved
from bnbcp_ppl.data.tensor import CountTensor, Origin
from bnbcp_ppl.labels.bins import is_binned
from bnbcp_ppl.labels.text import PADDING, fold
from bnbcp_ppl.readers.columns.counts import BLANK, NEGATIVE, is_unknown, parse_counts
from bnbcp_ppl.readers.columns.headers import SEARCH_ROWS
from bnbcp_ppl.readers.columns.modes import Mode, find_mode
from bnbcp_ppl.readers.common.margins import without_margins
from bnbcp_ppl.readers.common.messages import lacks_header, option
from bnbcp_ppl.readers.common.rare import drop_rare
from bnbcp_ppl.readers.common.request import Request, parse_mode
from bnbcp_ppl.readers.common.table import Column, Table
from bnbcp_ppl.readers.tabulation.exposure import with_exposures
from bnbcp_ppl.readers.tabulation.part_periods import with_part_periods
from bnbcp_ppl.support.wording import counted, tell


def tabulate(tables: Sequence[Table], request: Request) -> CountTensor:
    """Returns the tensor of all the tables' rows, with its cells in the order of their labels."""
    source, names = tables[0].source, tables[0].names
    if not all(table.has_header for table in tables):
        raise lacks_header(source, len(names))
    if len(asked := [parse_mode(mode, names) for mode in request.modes or ()]) < 2:
        raise ValueError(
            f"{source} has the columns {names[:20]}. Name two or more as modes, as in "
            f"{option('modes', [name for name in names if name][:2])}.{request.wide_hint(names)}"
        )
    by_table = [_columns(table, request) for table in tables]
    if not (columns := list(zip(*(x for x in by_table if len(x[0].codes)), strict=True))):
        raise ValueError(f"{source} has no rows below its header.")
    found = [find_mode(x, unit, request) for (_, unit), x in zip(asked, columns, strict=False)]
    if request.count is None:
        counts, counted_in = np.ones(len(found[0].positions), np.int64), columns[0]
    else:
        counted_in = columns[len(found)]
        counts = np.concatenate(
            [parse_counts(x, request.decimal, request.drop_negative) for x in counted_in]
        )
    by_row = (found, columns, counts.copy() if request.exposure else counts)

    is_labelled = np.logical_and.reduce([mode.positions >= 0 for mode in found])
    is_negative = counts == NEGATIVE
    is_kept = is_labelled & ~is_negative
    first_blank = int((is_kept & is_unknown(counts)).argmax())
    if not is_kept.all():
        if is_negative.any() and not is_kept.any():
            raise ValueError(f"{source} has no rows left without the negative ones.")
        report_negative(counts, lambda row: place_among(counted_in, row), "row")
        report_unlabelled(columns, found, counts, is_labelled | is_negative)
        found, counts = [restrict(mode, is_kept) for mode in found], counts[is_kept]
    named = {name: mode for (name, _), mode in zip(asked, found, strict=True)}
    tensor = sum_cells(
        named, counts, lambda x: rows_in(x, found), lambda: place_among(counted_in, first_blank)
    )
    tensor = with_part_periods(tensor, found, counts)
    if request.count is not None and request.sample_names is None:
        orders = {name: pd.unique(mode.positions) for name, mode in named.items()}
        tensor = without_margins(tensor, source, orders)
    tensor = drop_rare(tensor, request.min_count)
    return with_exposures(tensor, *by_row, request) if request.exposure else tensor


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
        partly = side._replace(weights=fractions).only(fractions > 0)
        bounded = side._replace(weights=bounds.astype(float)).only((fractions == 0) & (blanks == 0))
        partial = PartlyObserved(cells=partly, bounds=bounded)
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


def _columns(table: Table, request: Request) -> list[Column]:
    """Returns those of the modes, the count and the exposure, without the rows where files that
    were joined end to end have their header again."""
    positions = request.find_columns(table.source, table.names)
    are_binned = [bool(parse_mode(mode, table.names).unit) for mode in request.modes or ()]
    with ThreadPoolExecutor(4) as pool:  # Arrow finds distinct values without the GIL
        columns = list(pool.map(table.column, positions, [*are_binned, False, False]))
    column, names = min(columns, key=lambda x: len(x.values)), sorted(map(fold, table.names))
    lowered = pa.array([name.lower() for name in table.names], pa.large_string())
    is_name = np.asarray(pc.is_in(pc.utf8_lower(column.text()), lowered)) & table.is_sheet
    if not is_name.any():
        return columns
    rows = table.frame.iloc[at := np.flatnonzero(column.by_row(is_name, False))].astype(str)
    is_same = (rows.apply(lambda x: x.str.strip(PADDING)) == table.names).all(axis=1).to_numpy()
    for row in at[~is_same & ~rows.duplicated().to_numpy()][:SEARCH_ROWS].tolist():
        if sorted(map(fold, table.frame.iloc[row])) == names:
            tell(
                f"{table.source}, {table.place(row)} looks like the header in another case or "
                "order, and was read as data. If files were joined here, give them one by one."
            )
    rest = table.take(np.delete(np.arange(len(table.frame)), at[is_same]))
    return [rest.column(position) for position in positions] if is_same.any() else columns


def place_among(parts: Sequence[Column], row: int) -> str:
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
        if table.is_sheet and len(rows):
            text = table.frame.iloc[rows].astype(str).apply(lambda x: x.str.strip())
            is_lost[start + rows] = (text != "").any(axis=1)
        start += len(table.frame)
    if not is_lost.any():
        if not is_labelled.any():
            raise ValueError(f"{columns[0][0].table.source} has no rows below its header.")
        return
    row = int(is_lost.argmax())
    place = place_among(columns[[mode.positions[row] for mode in modes].index(-1)], row)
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

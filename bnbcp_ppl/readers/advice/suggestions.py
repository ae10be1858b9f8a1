"""Ways to read a table, judged by which columns tell its rows apart and determine each other."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bnbcp_ppl.labels.dates import is_date, readings
from bnbcp_ppl.labels.text import same_names
from bnbcp_ppl.readers.advice.description import ColumnSummary
from bnbcp_ppl.readers.common.request import Request
from bnbcp_ppl.readers.common.table import Table, excluded

Columns = Sequence[ColumnSummary]

_MOST_MODES = 4
_FEW, _MANY = 3, 20  # columns
_DISTINCT = 0.9  # of the rows; a change of the clocks or a late report repeats a few
_FEWEST_REPEATS = 5  # with fewer, one column determines another by chance
_DWARFS = 5


def suggestions(table: Table, columns: Columns, request: Request) -> list[Request]:
    """Returns the requests that are worth trying, the likeliest first."""
    unused = excluded(table.names, request.exclude, table.source)
    columns = [x for x in columns if x.position not in unused and len(x.labels)]
    is_long = request.count or (request.exposure and request.samples is None)
    run = [] if is_long else _run_of_counts(columns)
    others = [x for x in columns if x not in run]
    labels = _row_labels(others, run) if others and len(run) > 1 - request.wide else []
    wide = [_wide(table, labels, others, run, request)] if labels else []
    if request.wide:
        return wide
    request = request if table.has_header else replace(request, columns=table.names)
    long = _long([x for x in columns if x.is_nameable and x.kind != "numbers"], request)
    if wide and _is_wide(table, labels, others, run):
        return wide + long * (sum(x.numbers is None for x in others) > 1 and len(run) <= _FEW)
    if not table.has_header:  # its rows are likelier events
        return long[-1:] + long[:-1] if long and long[0].count != request.count else long
    return long + wide * (bool(wide) and _tell_apart(labels))


def with_sheet(plans: list[Request], columns: Columns, request: Request) -> list[Request]:
    """Returns the likeliest of a table's plans, with the sheet's columns that group its samples."""
    repeating = [x for x in columns[1:] if 1 < len(x.labels) < len(x.codes) and x.is_nameable]
    modes = _modes([x for x in repeating if x.numbers is None or x.is_even], 1) or columns[:1]
    plan, feature = (plans or [request])[0], _free("feature", columns)
    if plan.count and plan.modes:
        feature = next(x for x in plan.modes if not same_names([columns[0].name], x))
    names = [*map(_mode, modes[:_FEW]), feature]
    return [replace(request, modes=names, count=plan.count, exclude=plan.exclude)]


def likely_exposure(columns: Columns, request: Request) -> str | None:
    """Returns the first unused column that is above the count in every row, and dwarfs it."""
    count = next((x for x in columns if x.name == request.count and x.numbers is not None), None)
    unused = (x for x in columns if x.name not in request.wanted and x.is_nameable)
    return next((x.name for x in unused if count and _dwarfs(x, count)), None)


def _long(columns: Columns, request: Request) -> list[Request]:
    """Returns one for each likely count, and one of events."""
    columns = [x for x in columns if not same_names(request.wanted, x.name)]
    if len(columns) < 2:
        return []
    untimed = [x for x in columns if not _is_own_time(x)]
    keys = [x for x in untimed if not _is_own_name(x, is_last=x is columns[-1])]
    keys = keys if len(keys) > 2 or not any(len(x.counts) for x in keys) else untimed
    texts = [x for x in columns if x.numbers is None]
    measures = _measures(keys)
    filled = [x for x in keys if x not in measures and not x.num_blank]
    measures += [x for x in keys if x not in measures and len(texts) > 1 and x.is_mostly_small]
    others = [x for x in columns if x not in measures]
    labels = [x for x in others if x in keys or x.unit]
    modes = _modes(labels if labels[1:] else others, 2)
    request = replace(request, modes=[*map(_mode, modes)])
    counts = [x for x in measures if len(x.counts) and request.count is None]
    counts = [x for x in counts if not any(_determine([y], x) for y in texts if not y.unit)]
    is_exposure = {x: any(_dwarfs(x, y) for y in counts) for x in counts}
    counts.sort(key=lambda x: (x.is_even, not x.is_mostly_small, is_exposure[x], x.position))
    by_count = [replace(request, count=x.name) for x in counts[:_FEW]]
    for x in modes if len(modes) > 2 and request.count is None else ():
        if len(x.counts) and not x.is_even:  # where a cell has several rows, counts tell them apart
            by_count += [replace(request, modes=[_mode(y) for y in modes if y != x], count=x.name)]
    # In a list of things, as against a table of cells, the measures are mere properties.
    is_a_list = len(counts) > _FEW or not _tell_apart(filled or columns, but_for=1)
    is_counted = counts and (counts[0].is_mostly_small or not (is_a_list or counts[0].is_a_scale))
    return [*by_count, request] if is_counted else [request, *by_count]


def _measures(columns: Columns) -> list[ColumnSummary]:
    """Returns the columns of numbers that are not needed to tell the rows apart."""
    keys = list(columns)
    while len(keys) > 2 and (numbers := [x for x in keys if x.numbers is not None]):
        every = sum(x.hashes for x in keys)
        num_left = {x: len(pd.unique(every - x.hashes)) for x in numbers}
        best = max(numbers, key=lambda x: (num_left[x], not x.is_even, x.position))
        if not _tell_apart([x for x in keys if x is not best], but_for=1):
            break
        keys.remove(best)
    return [x for x in columns if x not in keys]


def _is_own_time(column: ColumnSummary) -> bool:
    """Whether most rows have a time of their own, as events do. Counts come at regular times."""
    if not column.unit or 2 * len(column.labels) <= len(column.codes):
        return False
    dates, *_ = readings(column.labels).values()
    times = np.unique(dates.first[~np.isnat(dates.first)])
    if not (times > times.astype("M8[D]")).any() or not len(gaps := np.diff(times.view(np.int64))):
        return False
    return bool(gaps.mean() > _DWARFS * np.gcd.reduce(gaps))


def _is_own_name(column: ColumnSummary, is_last: bool) -> bool:
    """Whether it names or numbers the rows."""
    if column.unit or len(column.labels) < len(column.codes):
        return False
    is_long = len(column.codes) >= 2 * _FEWEST_REPEATS
    if column.numbers is None:
        return is_long
    is_rising = bool((np.diff(column.numbers) > 0).all())
    return is_rising and not is_last and (is_long or column.position == 0)


def _modes(labels: Columns, fewest: int) -> list[ColumnSummary]:
    """Returns a few that others do not determine, with dates last. A blank would lose its row."""
    kept = list(labels)
    for x in sorted(labels, key=lambda x: (x.num_blank, len(x.labels), x.position), reverse=True):
        others = [y for y in kept if y is not x and (y.unit or not x.unit)]
        groups = (group for n in (1, 2) for group in itertools.combinations(others, n))
        is_idle = len(x.labels) == 1 or x.num_blank > (1 - _DISTINCT) * len(x.codes)
        if len(kept) > fewest and (is_idle or any(_determine(group, x) for group in groups)):
            kept.remove(x)
    dates = [x for x in kept if x.unit][: 1 + all(x.unit for x in kept)]
    others = [x for x in kept if not x.unit]
    others.sort(key=lambda x: x.numbers is not None and not x.is_even)
    return [*sorted(others[: _MOST_MODES - len(dates)], key=labels.index), *dates]


def _run_of_counts(columns: Columns) -> list[ColumnSummary]:
    """Returns the columns that are named by dates, or else the longest run of numbers."""
    if len(dated := [x for x in columns if is_date(x.name) and len(x.counts)]) > 1:
        return dated
    runs = itertools.groupby(columns[1:], lambda x: x.kind == "numbers" or len(x.counts) > 0)
    run = max((list(group) for is_run, group in runs if is_run), key=len, default=[])
    whole = [n for n, x in enumerate(run) if len(x.counts)] or [0, len(run)]
    run = run[whole[0] : whole[-1] + 1]  # without coordinates or scores at its ends
    return list(itertools.dropwhile(lambda x: x.is_even, run)) or run


def _row_labels(others: Columns, run: Columns) -> list[ColumnSummary]:
    """Returns the fewest columns that tell a wide table's rows apart."""
    first, *rest = others
    usable = [x for x in rest if x.is_nameable and (x.numbers is None or x.is_even)]
    usable = [first, *(x for x in usable if x.position < run[0].position or not x.unit)]
    usable.sort(key=lambda x: (x.num_blank, not x.name and x.numbers is not None, -len(x.labels)))
    labels = usable[:1]
    for x in (x for x in usable[1:] if not x.num_blank):
        labels += [x] * (len(labels) < _FEW and _num_distinct([*labels, x]) > _num_distinct(labels))
    return sorted(labels, key=lambda x: x.position)


def _wide(table: Table, labels: Columns, others: Columns, run: Columns, asked: Request) -> Request:
    modes = [_mode(x) if x.is_nameable else "row" for x in labels]
    last = _free("date" if is_date(run[0].name) else "column", others)
    if not table.has_header:
        return replace(asked, modes=[modes[0], last], wide=True, columns=modes[:1])
    unused = [x.name for x in others if x not in labels and x.is_nameable]
    exclude = [*(asked.exclude or ()), *unused]
    return replace(asked, modes=[*modes, last], wide=True, exclude=exclude or None)


def _is_wide(table: Table, labels: Columns, others: Columns, run: Columns) -> bool:
    """Whether the run is many columns, or else more than the labels and of one kind."""
    if not table.has_header:
        return _tell_apart(labels) and len(run) > _FEW and labels[0].numbers is None
    if is_date(run[0].name) or len(run) >= _MANY:
        return True
    groups = [x for x in others if x.numbers is None and len(x.labels) < len(x.codes)]
    leading = {*labels, *(x for x in groups if x.position < labels[-1].position)}
    num_labels = max(len(groups), len(leading))
    if len(labels) > 1 and len(run) <= _FEW + 1 and any(_dwarfs(x, y) for x in run for y in run):
        return False
    are_labels = num_labels > 1 and all(x.is_even for x in run)
    return _tell_apart(labels) and len(run) > num_labels and not are_labels


def _num_distinct(columns: Columns) -> int:
    return len(pd.unique(sum(x.hashes for x in columns)))


def _tell_apart(columns: Columns, but_for: int = 0) -> bool:
    return _num_distinct(columns) + but_for > _DISTINCT * len(columns[0].codes)


def _determine(columns: Columns, other: ColumnSummary) -> bool:
    size = _num_distinct(columns)
    has_repeats = len(other.codes) - size >= max(_FEWEST_REPEATS, size)
    slack = size // 20 if len(other.labels) >= size else 0  # two genes may share a symbol
    return has_repeats and _num_distinct([*columns, other]) <= size + slack


def _dwarfs(one: ColumnSummary, other: ColumnSummary) -> bool:
    if one.numbers is None or other.numbers is None or (one.numbers < other.numbers).any():
        return False
    return bool(np.nansum(one.numbers) > _DWARFS * np.nansum(other.numbers) > 0)


def _mode(column: ColumnSummary) -> str:
    return f"{column.name}:{column.unit}" if column.unit else column.name


def _free(name: str, columns: Columns) -> str:
    taken = [x.name for x in columns]
    return next(x for n in itertools.count() if not same_names(taken, x := name + "s" * n))

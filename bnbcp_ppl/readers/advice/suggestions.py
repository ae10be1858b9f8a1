"""Modes and options worth trying on a table. Each suggestion is tried before it is made."""

import dataclasses
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.advice.description import ColumnSummary
from bnbcp_ppl.readers.columns.counts import is_count_name
from bnbcp_ppl.readers.columns.dates import is_date
from bnbcp_ppl.readers.common.dropping import is_margin_name
from bnbcp_ppl.readers.common.messages import Doubt, NeedsOption
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.common.table import Table, excluded, fold
from bnbcp_ppl.readers.tabulation.wide import is_annotation_name

Reader = Callable[[list[str], str | None, Options], CountTensor]

_MOST_MODES = 4
_DISTINCT = 0.9  # of the rows; a change of the clocks or a late report repeats a few
_FEWEST_BARE_COUNTS = 4  # columns of numbers, for a table without a header to be wide
_PERIODS = ("year", "month", "week", "day")
_NOT_COUNTS = re.compile(
    r"(.* )?(id|no|number|code|zip|year|month|week|day|hour|time(stamp)?|ts|t|age|user|item)"
    r"|.+[a-z]id|rating|stars"
)


class Suggestion(NamedTuple):
    modes: list[str]
    count_column: str | None
    options: Options
    outcome: CountTensor | ValueError | None = None


def suggestions(
    table: Table,
    columns: Sequence[ColumnSummary],
    count: str | None,
    options: Options,
    read: Reader,
) -> list[Suggestion]:
    """Those that work; or else the first that failed, with its error."""
    unused = excluded(table.names, options.exclude, table.source)
    columns = [column for column in columns if column.position not in unused]
    dated = [column for column in columns if table.has_header and is_date(column.name)]
    plans = _across(table, columns, dated, "date", options) if count is None else []
    aside = _annotations(table, columns)
    counted = [column for column in columns if column not in aside]
    if count is None and (modes := _wide_modes(table, counted, options.wide)):
        exclude = [*(options.exclude or ()), *(column.name for column in aside)] or None
        names = options.columns if table.has_header else modes[:-1]
        wide = dataclasses.replace(options, wide=True, exclude=exclude, columns=names)
        plans.append(Suggestion(modes, None, wide))
    counters = _counts_among(_measures(table, columns))
    across = _across(table, columns, counters, "column", options) if count is None else []
    has_one_count = sum(is_count_name(column.name) for column in counters) == 1
    plans += across * (not has_one_count)
    if not table.has_header:
        options = dataclasses.replace(options, columns=table.names)
    if not options.wide:
        modes, count = _long_modes(table, columns, count)
        plans += [Suggestion(modes, count, options)] * (len(modes) > 1)
    plans += across * has_one_count
    failed: list[Suggestion] = []
    for plan in plans:
        tried = list(_tried(plan, read))
        if working := [each for each in tried if isinstance(each.outcome, CountTensor)]:
            return working
        failed += tried
        if (
            plan.options.wide
            and table.has_header
            and _is_surely_wide(counted[len(plan.modes) - 1 :])
        ):
            break
    return failed[:1]


def _tried(plan: Suggestion, read: Reader) -> Iterator[Suggestion]:
    """The plan with its outcome, or with the options that its error or a warning asks for."""
    outcome: CountTensor | ValueError
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            outcome = read(plan.modes, plan.count_column, plan.options)
        remedies = [each.message.remedy for each in caught if isinstance(each.message, Doubt)][:1]
    except ValueError as error:
        outcome, remedies = error, list(error.remedies) if isinstance(error, NeedsOption) else []
    for remedy in remedies or [{}]:
        changes: dict[str, Any] = dict(remedy)
        options = dataclasses.replace(plan.options, **changes)
        if options == plan.options:
            yield plan._replace(outcome=outcome)
        else:
            yield from _tried(plan._replace(options=options), read)


def _annotations(table: Table, columns: Sequence[ColumnSummary]) -> list[ColumnSummary]:
    """The columns before the first counts that would be no use as labels or as counts."""
    found: list[ColumnSummary] = []
    for column in columns:
        is_first = len(found) == columns.index(column)  # of those that stay
        is_constant = len(column.labels) == 1 < len(table.frame) and column.kind != "whole numbers"
        if (
            column.is_nameable
            and table.has_header
            and (is_constant or (not is_first and is_annotation_name(column.name)))
        ):
            found.append(column)
        elif column.holds_numbers and not is_first:
            break
    rest = [column for column in columns if column not in found]
    return found if rest and _num_distinct_rows(table, _leading(rest)) == len(table.frame) else []


def _across(
    table: Table,
    columns: Sequence[ColumnSummary],
    counts: Sequence[ColumnSummary],
    name: str,
    options: Options,
) -> list[Suggestion]:
    """With these columns as the last mode. The others are dates, and labels that are never blank
    and that tell more rows apart."""
    others, kept = [column for column in columns if column not in counts], list[ColumnSummary]()
    for column in sorted(others, key=lambda column: (not column.unit, column.holds_numbers)):
        is_label = not column.holds_numbers or _NOT_COUNTS.fullmatch(fold(column.name))
        if is_label and column.is_nameable and not column.num_blank and len(kept) < _MOST_MODES - 1:
            known = _num_distinct_rows(table, kept) if kept else 1
            kept += [column] * (_num_distinct_rows(table, [*kept, column]) > known)
    if len(counts) < 2 or not kept:
        return []
    unused = [column.name for column in others if column not in kept and column.is_nameable]
    wide = dataclasses.replace(
        options, wide=True, exclude=[*(options.exclude or ()), *unused] or None
    )
    return [Suggestion([*map(_mode, kept), _free(name, columns)], None, wide)]


def _counts_among(measures: Sequence[ColumnSummary]) -> list[ColumnSummary]:
    return [c for c in measures if c.kind == "whole numbers" and not is_annotation_name(c.name)]


def _free(name: str, columns: Sequence[ColumnSummary]) -> str:
    taken = {fold(column.name) for column in columns}
    return next(each for each in (name, f"{name}s", "across") if each not in taken)


def _measures(table: Table, columns: Sequence[ColumnSummary]) -> list[ColumnSummary]:
    """The columns of numbers that measure a row, since the others all but identify it."""
    numbers = [c for c in columns if c.holds_numbers and not c.is_huge]
    measures = [c for c in numbers if not _NOT_COUNTS.fullmatch(fold(c.name))]
    keys = [c for c in columns if c not in measures and c.kind != "lists"]
    keys = [c for c in keys if c.unit or not c.is_huge]
    # A time of its own sets apart each event of a log, but a table of counts has regular ones.
    keys = [c for c in keys if len(c.labels) < len(table.frame) or (c.unit and c.is_regular)]
    if not (table.has_header and keys):
        return []
    return measures if _num_distinct_rows(table, keys) >= _DISTINCT * len(table.frame) else []


def _leading(columns: Sequence[ColumnSummary]) -> list[ColumnSummary]:
    """The first column, and those of text that follow it."""
    return [*columns[:1], *itertools.takewhile(lambda c: not c.holds_numbers, columns[1:])]


def _mode(column: ColumnSummary) -> str:
    return f"{column.name}:{column.unit}" if column.unit else column.name


def _num_distinct_rows(table: Table, columns: Sequence[ColumnSummary]) -> int:
    frame = table.frame.iloc[:, [column.position for column in columns]]
    return len(frame) - int(frame.set_axis(range(len(columns)), axis=1).duplicated().sum())


def _wide_modes(table: Table, columns: Sequence[ColumnSummary], is_wide: bool) -> list[str] | None:
    """Leading labels, and after them nothing but numbers and perhaps a last column of remarks."""
    columns = [column for column in columns if len(column.labels)]
    leading = _leading(columns)
    rest = columns[len(leading) :]
    numbers = [column for column in rest if column.holds_numbers]
    if not numbers:
        return None
    if not (is_wide or table.has_header) and (
        len(numbers) < _FEWEST_BARE_COUNTS
        or leading[0].holds_numbers
        or _num_distinct_rows(table, leading) < len(table.frame)
    ):
        return None
    if not is_wide:
        names = [column.name for column in numbers if not is_margin_name(column.name)]
        if len(names) < 2 or rest[: len(numbers)] != numbers or len(rest) > len(numbers) + 2:
            return None
        if not _is_surely_wide(numbers) and (
            any(is_count_name(name) or _NOT_COUNTS.fullmatch(fold(name)) for name in names)
            or any(column.kind != "whole numbers" or column.is_huge for column in numbers)
            or (leading[0].holds_numbers and leading[0].name)
            or len(leading) > len(numbers)
            or _num_distinct_rows(table, leading) < len(table.frame)
        ):
            return None
    if len(leading) > 1 and not leading[0].name and leading[0].holds_numbers:
        leading = leading[1:]  # the rows' numbers
    modes = [
        _mode(c) if c.is_nameable else f"row{i + 1 if i else ''}" for i, c in enumerate(leading)
    ]
    return [*modes, _free("column", columns)]


def _is_surely_wide(columns: Sequence[ColumnSummary]) -> bool:
    """Many columns of counts, or several whose names differ only in their digits."""
    names = [c.name for c in columns if c.holds_numbers and not is_margin_name(c.name)]
    stems = {re.sub(r"\d+", "", name) for name in names}
    is_series = len(stems) == 1 and not _NOT_COUNTS.fullmatch(fold(stems.pop()))
    return len(names) >= 20 or (is_series and len(names) > 1)


def _long_modes(
    table: Table, columns: Sequence[ColumnSummary], count: str | None
) -> tuple[list[str], str | None]:
    """Labels that repeat, one column of dates, and a count. A blank label would lose its row."""
    usable = [column for column in columns if column.is_nameable and len(column.labels)]
    named = [c for c in usable if c.holds_numbers and is_count_name(c.name)]
    named.sort(key=lambda column: column.kind != "whole numbers")
    count = count or next((column.name for column in named), None)
    measures, names = _measures(table, usable), {fold(column.name) for column in usable}
    if len(usable) - len(measures) > 1:
        count = count or next((column.name for column in _counts_among(measures)), None)
    # Agencies give a label both by name and by code.
    codes = [c for c in usable if fold(c.name).endswith(" code") and fold(c.name)[:-5] in names]
    usable = [c for c in usable if fold(c.name) != fold(count or "") and c not in measures + codes]
    if len(usable) < 2:
        return [], count
    fewest = sorted(column.num_blank for column in usable)[:2]
    usable = [column for column in usable if column.num_blank <= fewest[-1]]
    dates = [column for column in usable if column.unit][:1]
    others = [column for column in usable if not column.unit]
    others = (
        [column for column in others if column.kind != "numbers"] if len(usable) > 2 else others
    )
    texts = [column for column in others if column.kind == "labels"]
    numbers = [column for column in others if column.kind == "whole numbers"]
    if count is None and table.has_header:
        likely = [c for c in numbers if not _NOT_COUNTS.fullmatch(fold(c.name))]
        keys = texts + dates
        if len(keys) < 2:  # identifiers may be numbers
            keys += [column for column in numbers if column not in likely and not column.is_huge]
        likely = [column for column in likely if not column.is_huge]
        if len(likely) == 1 < len(keys) and _num_distinct_rows(table, keys) == len(table.frame):
            count = likely[0].name  # each cell has one row, so the rows are not events
            others.remove(likely[0])
    repeating = [column for column in others if 1 < len(column.labels) < len(table.frame)]
    words = [column for column in repeating if column.kind == "labels"]
    if len(words) > 1 and not dates:
        words += [c for c in repeating if c not in words and fold(c.name) in _PERIODS][:1]
    if measures:  # then every other column helps to identify a row
        words += [column for column in repeating if column not in words]
    groups = (words, repeating, others)
    chosen = next((group for group in groups if len(group + dates) >= 2), usable[:2])
    chosen = [column for column in chosen if column not in dates and column.name != count]
    return list(map(_mode, chosen[: _MOST_MODES - len(dates)] + dates)), count

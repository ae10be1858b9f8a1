"""Modes and options worth trying on a table. Each suggestion is tried before it is made."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.advice.description import ColumnSummary
from bnbcp_ppl.readers.columns.counts import is_count_name
from bnbcp_ppl.readers.common.margins import is_margin_name
from bnbcp_ppl.readers.common.messages import NeedsOption
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.common.table import Table, fold

Reader = Callable[[list[str], str | None, Options], CountTensor]

_MOST_MODES = 4
_NOT_COUNTS = re.compile(
    r"(.* )?(id|no|number|code|zip|year|month|week|day|hour|time(stamp)?|ts|t|age|user|item)"
    r"|.+[a-z]id"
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
    if not table.has_header:
        options = dataclasses.replace(options, columns=table.names)
    plans = []
    if count is None and (modes := _wide_modes(table, columns, options.wide)):
        plans.append(Suggestion(modes, None, dataclasses.replace(options, wide=True)))
    if not options.wide:
        modes, count = _long_modes(table, columns, count)
        plans += [Suggestion(modes, count, options)] * (len(modes) > 1)
    failed: list[Suggestion] = []
    for plan in plans:
        tried = list(_tried(plan, read))
        if working := [each for each in tried if isinstance(each.outcome, CountTensor)]:
            return working
        failed += tried
        if plan.options.wide and _is_surely_wide(columns[len(plan.modes) - 1 :]):
            break
    return failed[:1]


def _tried(plan: Suggestion, read: Reader) -> Iterator[Suggestion]:
    """The plan with its outcome, or with each of the options that its error asks for."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            tensor = read(plan.modes, plan.count_column, plan.options)
    except NeedsOption as error:
        for remedy in error.remedies:
            changes: dict[str, Any] = dict(remedy)
            options = dataclasses.replace(plan.options, **changes)
            if options == plan.options:
                yield plan._replace(outcome=error)
            else:
                yield from _tried(plan._replace(options=options), read)
    except ValueError as error:
        yield plan._replace(outcome=error)
    else:
        yield plan._replace(outcome=tensor)


def _mode(column: ColumnSummary) -> str:
    return f"{column.name}:{column.unit}" if column.unit else column.name


def _num_distinct_rows(table: Table, columns: Sequence[ColumnSummary]) -> int:
    frame = table.frame.iloc[:, [column.position for column in columns]]
    return len(frame) - int(frame.set_axis(range(len(columns)), axis=1).duplicated().sum())


def _wide_modes(table: Table, columns: Sequence[ColumnSummary], is_wide: bool) -> list[str] | None:
    """Leading labels, and after them nothing but numbers and perhaps a last column of remarks."""
    columns = [column for column in columns if len(column.labels)]
    start = next((i for i, c in enumerate(columns) if i and c.holds_numbers), len(columns))
    leading, rest = columns[:start], columns[start:]
    numbers = [column for column in rest if column.holds_numbers]
    if not numbers or not (is_wide or table.has_header):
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
    taken = {fold(column.name) for column in columns}
    return [*modes, next(name for name in ("column", "columns", "across") if name not in taken)]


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
    usable = [column for column in usable if fold(column.name) != fold(count or "")]
    fewest = sorted(column.num_blank for column in usable)[:2]
    usable = [column for column in usable if column.num_blank <= fewest[-1]]
    dates = [column for column in usable if column.unit][:1]
    others = [column for column in usable if not column.unit]
    others = (
        [column for column in others if column.kind != "numbers"] if len(usable) > 2 else others
    )
    texts = [column for column in others if column.kind == "labels"]
    numbers = [column for column in others if column.kind == "whole numbers"]
    if count is None and len(texts + dates) > 1 and table.has_header:
        likely = [c for c in numbers if not _NOT_COUNTS.fullmatch(fold(c.name))]
        likely = [column for column in likely if not column.is_huge]
        if len(likely) == 1 and _num_distinct_rows(table, texts + dates) == len(table.frame):
            count = likely[0].name  # each cell has one row, so the rows are not events
            others.remove(likely[0])
    repeating = [column for column in others if 1 < len(column.labels) < len(table.frame)]
    words = [column for column in repeating if column.kind == "labels"]
    groups = (words, repeating, others)
    chosen = next((group for group in groups if len(group + dates) >= 2), usable[:2])
    chosen = [column for column in chosen if column not in dates and column.name != count]
    return list(map(_mode, chosen[: _MOST_MODES - len(dates)] + dates)), count

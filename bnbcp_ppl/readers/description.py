"""What a table's columns seem to hold, and summary figures of a tensor."""

import math
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.counts import BLANK, BLANK_WORDS, parse_counts
from bnbcp_ppl.readers.dates import FREQUENCIES, NO_PERIOD, AmbiguousDates, parse_periods
from bnbcp_ppl.readers.modes import label_mode
from bnbcp_ppl.readers.options import Options
from bnbcp_ppl.readers.table import Column, Table, fold

_COUNT_NAME = re.compile(r"(n|num|cnt|qty|freq)\b.*|.*(count|quantity|frequency|total|events)s?")
_NUMBER = re.compile(r"[+-]?[\d.,]*\d(e[+-]?\d+)?")
_FEWEST_PERIODS = 20
_MOST_MODES = 4


class ColumnSummary(NamedTuple):
    name: str
    kind: str  # "labels", "whole numbers", "numbers", "dates", "ambiguous dates" or "lists"
    labels: pd.Index
    num_blank: int
    unit: str | None = None  # of the periods that would suit its dates


def summarise_columns(table: Table, options: Options) -> list[ColumnSummary]:
    summaries = []
    for position, name in enumerate(table.names):
        try:
            column = table.column(position)
        except TypeError:
            summaries.append(ColumnSummary(name, "lists", pd.Index([]), 0))
            continue
        labels, positions = label_mode([column])
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            kind, unit = _kind(column, options) if len(labels) else ("labels", None)
        summaries.append(ColumnSummary(name, kind, labels, int((positions < 0).sum()), unit))
    return summaries


def _kind(column: Column, options: Options) -> tuple[str, str | None]:
    try:
        is_counts = bool((parse_counts(column, options.decimal) != BLANK).any())
    except ValueError:
        is_counts = False
    if is_counts and not re.search(r"date|day|time", fold(column.name)):
        return "whole numbers", None
    for finest in ("day", "month"):
        try:
            ordinals = parse_periods(column, finest, options.date_order)
        except AmbiguousDates:
            return "ambiguous dates", "month"
        except ValueError:
            continue
        if len(ordinals := ordinals[ordinals != NO_PERIOD]):
            return "dates", _suitable_unit(ordinals, finest)
    if is_counts:
        return "whole numbers", None
    filled = [text for text in column.text()[:1000].to_pylist() if text.lower() not in BLANK_WORDS]
    return "numbers" if filled and all(map(_NUMBER.fullmatch, filled)) else "labels", None


def _suitable_unit(ordinals: np.ndarray, finest: str) -> str:
    """The longest periods of which the dates span a fair number."""
    ends = pd.PeriodIndex.from_ordinals([ordinals.min(), ordinals.max()], freq=FREQUENCIES[finest])
    for unit in ("year", "month", "week"):
        first, last = ends.asfreq(FREQUENCIES[unit]).asi8
        if unit == finest or last - first + 1 >= _FEWEST_PERIODS:
            return unit
    return finest


def suggest_modes(columns: Sequence[ColumnSummary], num_rows: int) -> tuple[list[str], str | None]:
    """Modes and a count worth trying: labels that repeat, one column of dates, a count by name."""
    usable = [column for column in columns if column.name and len(column.labels)]
    numbers = [column for column in usable if column.kind == "whole numbers"]
    count = next((c.name for c in numbers if _COUNT_NAME.fullmatch(fold(c.name))), None)
    dates = [f"{column.name}:{column.unit}" for column in usable if column.unit][:1]
    others = [column for column in usable if not column.unit and column.name != count]
    repeating = [column for column in others if 1 < len(column.labels) < num_rows]
    words = [column for column in repeating if column.kind == "labels"]
    chosen = next((group for group in (words, repeating) if len(group + dates) >= 2), others)
    return [column.name for column in chosen[: _MOST_MODES - len(dates)]] + dates, count


def num_observed(tensor: CountTensor) -> int:
    return math.prod(tensor.shape) - tensor.num_missing


def dispersion(tensor: CountTensor) -> float | None:
    """The variance of the observed cells, zeros included, over their mean; None without events."""
    if not tensor.total:
        return None
    squares = float(np.square(tensor.counts, dtype=np.float64).sum())
    return max(squares / tensor.total - tensor.total / num_observed(tensor), 0.0)

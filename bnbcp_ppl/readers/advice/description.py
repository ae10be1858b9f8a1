"""What a table's columns seem to hold, and summary figures of a tensor."""

import math
import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.columns.counts import BLANK, is_blank_text, parse_counts
from bnbcp_ppl.readers.columns.dates import FREQUENCIES, NO_PERIOD, has_serial_dates, parse_periods
from bnbcp_ppl.readers.columns.modes import label_mode
from bnbcp_ppl.readers.columns.timeline import timeline
from bnbcp_ppl.readers.common.messages import NeedsOption
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.common.table import Column, Table, fold

_NUMBER = re.compile(r"[+-]?[\d.,]*\d(e[+-]?\d+)?")
_FEWEST_PERIODS = 20
_MOST_COLUMNS = 40  # of a wide table, the first stand for the rest


@dataclass(frozen=True, eq=False)
class ColumnSummary:
    position: int
    name: str
    kind: str  # "labels", "whole numbers", "numbers", "dates", "ambiguous dates" or "lists"
    labels: pd.Index
    num_blank: int
    unit: str | None = None  # of the periods that would suit its dates
    is_nameable: bool = False  # it has a name of its own that can be typed

    @property
    def is_huge(self) -> bool:
        """Whether it has numbers of ten digits, which are likelier times or ids than counts."""
        return any(re.match(r"\d{10}", str(label)) for label in self.labels[-20:])

    @property
    def is_regular(self) -> bool:
        line = timeline(self.labels)
        return line.is_known and line.is_even

    @property
    def holds_numbers(self) -> bool:
        return self.kind in ("whole numbers", "numbers")


def summarise_columns(table: Table, options: Options) -> list[ColumnSummary]:
    summaries, names = [], table.names
    keys = list(map(fold, names))
    for position, name in enumerate(names):
        if position >= _MOST_COLUMNS and len(names) > 2 * _MOST_COLUMNS:
            break
        try:
            column = table.column(position)
        except TypeError:
            summaries.append(ColumnSummary(position, name, "lists", pd.Index([]), 0))
            continue
        labels, positions, *_ = label_mode([column])
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            kind, unit = _kind(column, options) if len(labels) else ("labels", None)
        is_nameable = bool(name) and name.isprintable() and keys.count(keys[position]) == 1
        num_blank = int((positions < 0).sum())
        summaries.append(ColumnSummary(position, name, kind, labels, num_blank, unit, is_nameable))
    return summaries


def _kind(column: Column, options: Options) -> tuple[str, str | None]:
    try:
        is_counts = bool((parse_counts(column, options.decimal, True) != BLANK).any())
    except NeedsOption:
        is_counts = True
    except ValueError:
        is_counts = False
    is_dated = re.search(r"date|day|time|\bts\b", fold(column.name))
    if is_counts and not is_dated:
        return "whole numbers", None
    is_serial = has_serial_dates(column) and "date" not in fold(column.name)  # or seconds, say
    for finest in () if is_serial else ("day", "month"):
        try:
            ordinals = parse_periods(column, finest, options.date_order)
        except NeedsOption:
            return "ambiguous dates", "month"
        except ValueError:
            continue
        if len(ordinals := ordinals[ordinals != NO_PERIOD]):
            return "dates", _suitable_unit(ordinals, finest)
    if is_counts:
        return "whole numbers", None
    filled = (texts := column.text()[:1000]).filter(~is_blank_text(texts)).to_pylist()
    return "numbers" if filled and all(map(_NUMBER.fullmatch, filled)) else "labels", None


def _suitable_unit(ordinals: np.ndarray, finest: str) -> str:
    """The longest periods of which the dates span a fair number."""
    ends = pd.PeriodIndex.from_ordinals([ordinals.min(), ordinals.max()], freq=FREQUENCIES[finest])
    for unit in ("year", "month", "week"):
        first, last = ends.asfreq(FREQUENCIES[unit]).asi8
        if unit == finest or last - first + 1 >= _FEWEST_PERIODS:
            return unit
    return finest


def num_observed(tensor: CountTensor) -> int:
    return math.prod(tensor.shape) - tensor.num_missing


def dispersion(tensor: CountTensor) -> float | None:
    """The variance of the observed cells, zeros included, over their mean; None without events."""
    if not tensor.total:
        return None
    squares = float(np.square(tensor.counts, dtype=np.float64).sum())
    return max(squares / tensor.total - tensor.total / num_observed(tensor), 0.0)

"""What a table's columns hold, judged by their values alone."""

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.labels.dates import FREQUENCIES, readings
from bnbcp_ppl.labels.text import same_names
from bnbcp_ppl.readers.columns.binning import NO_PERIOD, find_ordinals
from bnbcp_ppl.readers.columns.counts import NUMBER, is_blank_text, is_unknown, parse_counts
from bnbcp_ppl.readers.columns.modes import label_mode
from bnbcp_ppl.readers.common.messages import NeedsOption
from bnbcp_ppl.readers.common.request import Request
from bnbcp_ppl.readers.common.table import Codes, Column, Table

_FEWEST_PERIODS = 20
_MOST_COLUMNS = 40  # of a wide table, the first stand for the rest


@dataclass(eq=False)
class ColumnSummary:
    position: int
    name: str
    is_nameable: bool  # it has a name of its own that can be typed
    labels: pd.Index
    codes: Codes  # each row's label, or -1
    kind: str  # "labels", "whole numbers", "numbers", "dates", "ambiguous dates" or "lists"
    unit: str | None = None  # of the periods that would suit its dates
    numbers: Floats | None = None  # by row

    @property
    def num_blank(self) -> int:
        return int((self.codes < 0 if self.numbers is None else np.isnan(self.numbers)).sum())

    @cached_property
    def hashes(self) -> NDArray[np.uint64]:
        """By row. Their sum over some columns is the same where all those columns are."""
        rng = np.random.default_rng(self.position)
        return rng.integers(2**64, size=len(self.labels) + 1, dtype=np.uint64)[self.codes]

    @cached_property
    def counts(self) -> Floats:
        """Its values, if they could be counts; a few negative ones may be returns."""
        if self.kind != "whole numbers" or self.numbers is None:
            return np.empty(0)
        is_odd = (self.numbers < 0) | (self.numbers >= 1e9)  # the latter are times or identifiers
        return np.empty(0) if is_odd.mean() > 0.25 else self.numbers[self.numbers >= 0]

    @cached_property
    def is_even(self) -> bool:
        """Whether its values are evenly spaced and come about equally often, as years do."""
        values, sizes = np.unique(self.counts.astype(np.int64), return_counts=True)
        if not 1 < len(values) <= len(self.counts) / 2:
            return False
        shares, steps = sizes / sizes.sum(), np.ptp(values) / np.gcd.reduce(np.diff(values)) + 1
        return bool(np.exp(-shares @ np.log(shares)) > 0.9 * steps)

    @cached_property
    def is_mostly_small(self) -> bool:
        """Whether it starts at 0 or 1, and most rows have one of its lowest values."""
        values, ranks = np.unique(self.counts, return_inverse=True)
        return bool(len(values) > 3 and values[0] <= 1 and np.median(ranks) < len(values) / 4)

    @cached_property
    def is_a_scale(self) -> bool:
        """Whether it has few values and is clearly skewed to the left, as ratings are."""
        deviations = self.counts - self.counts.mean()
        bar = -3 * np.sqrt(6 / len(deviations)) * deviations.std() ** 3
        return len(self.labels) <= 11 and (deviations**3).mean() < bar


def summarise_columns(table: Table, request: Request) -> list[ColumnSummary]:
    summaries, names = [], table.names
    if table.is_sheet:  # which may have empty rows
        table = table.take(np.flatnonzero((table.frame != "").any(axis=1)))
    for at, name in enumerate(names[: _MOST_COLUMNS if len(names) > 2 * _MOST_COLUMNS else None]):
        is_nameable = bool(name) and name.isprintable() and len(same_names(names, name)) == 1
        try:
            labels, codes, *_ = label_mode([column := table.column(at)])
            kind = _kind(column, request)
        except TypeError:
            labels, codes, kind = pd.Index([]), np.empty(0, int), ("lists", None, None)
        summaries.append(ColumnSummary(at, name, is_nameable, labels, codes, *kind))
    return summaries


def _kind(column: Column, request: Request) -> tuple[str, str | None, Floats | None]:
    text = (every := column.text()).filter(~is_blank_text(every))
    if not len(text):
        return "labels", None, None
    is_number = np.asarray(pc.match_substring_regex(text, NUMBER))
    may_be_dates = not is_number.all() or pc.min(pc.utf8_length(text)).as_py() >= len("20240325")
    is_early = pc.any(pc.match_substring_regex(text, r"^[1-6]\d{8}$")).as_py()  # for a Unix time
    first, *_ = readings(pd.Index(text[:1].to_pylist())).values()
    if may_be_dates and not is_early and not np.isnat(first.first[0]):
        for finest in ("day", "month"):
            try:
                ordinals = find_ordinals(column, finest, request, quietly=True)[0]
                return "dates", _suitable_unit(ordinals[ordinals != NO_PERIOD], finest), None
            except NeedsOption:
                return "ambiguous dates", "month", None
            except ValueError:
                continue
    slips = max(len(text) // 100, 1)  # which reading will point out
    has_codes = pc.any(pc.match_substring_regex(text, r"^0\d|^\d{12}")).as_py()  # postal or bar
    if has_codes or (~is_number).sum() > slips * (len(text) >= 10):
        return "labels", None, None
    with contextlib.suppress(ValueError):
        counts = parse_counts(column, request.decimal, drop_negative=True)
        return "whole numbers", None, np.where(is_unknown(counts), np.nan, counts)
    numbers = pd.to_numeric(every.to_pandas().str.replace(",", "."), "coerce").to_numpy(float)
    numbers = np.where(np.isinf(numbers), np.nan, numbers)
    kind = "whole numbers" if (numbers % 1 > 0).sum() <= slips else "numbers"
    return kind, None, column.by_row(numbers, np.nan)


def _suitable_unit(ordinals: np.ndarray, finest: str) -> str:
    """Returns the longest periods of which the dates span a fair number."""
    ends = pd.PeriodIndex.from_ordinals([ordinals.min(), ordinals.max()], freq=FREQUENCIES[finest])
    for unit in ("year", "month", "week"):
        first, last = ends.asfreq(FREQUENCIES[unit]).asi8
        if unit == finest or last - first + 1 >= _FEWEST_PERIODS:
            return unit
    return finest

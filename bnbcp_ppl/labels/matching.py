"""Which of a mode's labels some values stand for, whatever their type and spelling."""

import itertools
import re

import numpy as np
import pandas as pd

from bnbcp_ppl.labels.bins import bin_width, bins
from bnbcp_ppl.labels.dates import Dates, distinct, label_readings, readings, typed
from bnbcp_ppl.labels.text import as_text
from bnbcp_ppl.support.arrays import Ints

_NUMBER = re.compile(
    r"(?P<whole>-?(0|[1-9]\d{0,19}))(\.0+)?|-?(0|[1-9]\d*)?(\.\d+)?(?<=\d)(e[+-]?\d+)?"
)
_IN_DOUBT = "is ambiguous: day and month cannot be told apart. Write dates like 2024-03-25."


def find_labels(index: pd.Index, values: pd.Index, exactly: bool = False) -> tuple[Ints, Ints]:
    """Returns pairs of a value's number and its label's position, or -1. A number finds its bin,
    and a date every label that overlaps it: "2020" has a pair for each of its months. With
    `exactly`, a date finds only the same date."""
    codes, values = pd.factorize(values, use_na_sentinel=False)
    index, values = typed(index), typed(values)
    order, first = np.arange(len(index)), _equal(index, values)
    sizes = (first >= 0).astype(np.int64)
    if (is_left := first < 0).any() and (found := _overlapping(index, values[is_left], exactly)):
        order, first[~is_left] = found[0], np.argsort(found[0])[first[~is_left]]
        first[is_left], sizes[is_left] = found[1:]
    repeats = sizes.clip(1)[codes]
    owners = np.repeat(np.arange(len(codes)), repeats)
    places = np.arange(len(owners)) - (np.cumsum(repeats) - repeats - first[codes])[owners]
    return owners, np.append(order, -1)[np.where(sizes[codes][owners] > 0, places, -1)]


def find_positions(index: pd.Index, values: pd.Index) -> Ints:
    """Returns the position of each value's one label, or -1."""
    owners, positions = find_labels(index, values)
    if len(owners) > len(values):
        sizes = np.bincount(owners)
        raise ValueError(
            f"{values.tolist()[sizes.argmax()]!r} stands for {sizes.max():,} labels of mode "
            f"{index.name!r}, where one is needed. Name each, as in "
            f"{str(index[positions[owners == sizes.argmax()][0]])!r}."
        )
    return positions


def find_same(index: pd.Index, labels: pd.Index) -> Ints:
    """Returns where each of another table's labels stands in `index`, or -1."""
    return find_labels(index, labels, exactly=True)[1]


def united(first: pd.Index, second: pd.Index) -> pd.Index:
    """Returns the first labels, and then the new ones in their type. Periods and bins stay in
    order, and gain no gaps if they had none."""
    if width := bin_width(first):
        if bin_width(second) != width:
            raise _unlike(first, f"bins of width {width:g} in only one", "Bin its numbers")
        starts = first.left.append(second.left) / width
        return bins(round(starts.min()), round(starts.max()), width).rename(first.name)
    second = _dates_like(first, second)
    new = _like(typed(first), second[find_same(first, second) < 0]).unique()
    if first.dtype.kind in "iu" and new.inferred_type in ("string", "mixed-integer"):
        raise _unlike(first, "whole numbers for labels in only one", "Write them")
    both = (first.append(new) if len(new) else first).rename(first.name)
    if not isinstance(first, pd.PeriodIndex):
        return both
    if np.ptp(first.asi8) >= len(first):  # such as business days
        return both.sort_values()
    return pd.period_range(both.min(), both.max(), name=first.name)


def _unlike(index: pd.Index, finding: str, remedy: str) -> ValueError:
    return ValueError(
        f"Mode {index.name!r} has {finding} part of the data. {remedy} in the same way in both."
    )


def _equal(index: pd.Index, values: pd.Index) -> Ints:
    """Returns the position of the label that equals each value: as it is, in the labels' type,
    or as both are printed."""
    positions = np.full(len(values), -1)
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        # pandas would take "2020" for the first moment of that year.
        is_alike = index.dtype == values.dtype or index.dtype.kind == values.dtype.kind == "M"
        return index.get_indexer(values) if is_alike else positions
    if values.dtype.kind != "M":
        is_binned = isinstance(index, pd.IntervalIndex)
        positions = index.get_indexer(_like(index, values) if is_binned else values)
        if (is_left := positions < 0).any():
            positions[is_left] = index.get_indexer(_like(index, values[is_left]))
    is_unlike = index.dtype != values.dtype or index.dtype == object
    if is_unlike and (is_left := positions < 0).any() and (texts := index.astype(str)).is_unique:
        positions[is_left] = texts.get_indexer(values[is_left].astype(str))
    return positions


def _like(index: pd.Index, values: pd.Index) -> pd.Index:
    """Returns text for labels of text, and numbers for numbers and bins: files have only text."""
    if index.inferred_type == "string":
        return pd.Index(as_text(values).to_pandas())
    kind = (index.left if isinstance(index, pd.IntervalIndex) else index).dtype.kind
    if kind not in "iuf" or values.dtype.kind in "iu" or isinstance(values, pd.IntervalIndex):
        return values
    if values.dtype.kind == "f" and isinstance(index, pd.IntervalIndex):
        return values.round(12)  # as the edges are: 0.1 + 0.7 falls just short of 0.8
    matches = [(_NUMBER.fullmatch(text), text) for text in as_text(values).to_pylist()]
    numbers = [x if not m else int(m["whole"]) if m["whole"] else float(x) for m, x in matches]
    return pd.Index(numbers, object).infer_objects()


def _overlapping(index: pd.Index, values: pd.Index, exactly: bool) -> tuple[Ints, ...] | None:
    """Returns the labels' order in time; and for each value, the first place in that order that
    it overlaps, and how many. None if the labels are no dates, or only equality counts."""
    kinds = {x.dtype.kind + "z" * bool(getattr(x, "tz", None)) for x in (index, values)}
    if kinds <= {*"iuf"} or kinds in ({"M"}, {"Mz"}) or not (own := label_readings(index)):
        return None
    if not (theirs := label_readings(values) if exactly else readings(values)):
        return None
    found = []
    for labels, asked in _in_one_order(own, theirs):
        are_clocks_apart = asked.zones - {""} and len(asked.zones | labels.zones) > 1
        if are_clocks_apart or (asked.are_serial and not isinstance(index, pd.PeriodIndex)):
            return None
        order = np.argsort(labels.first)
        starts, ends = labels.first[order], labels.last[order]
        first = np.searchsorted(np.maximum.accumulate(ends), asked.first)
        sizes = (np.searchsorted(starts, asked.last, "right") - first).clip(0)
        if exactly:  # a time stands for the period that it starts
            start, end = (x.take(first, mode="clip") for x in (starts, ends))
            is_as_long = (end == asked.last) | (end == start) | (asked.last == asked.first)
            sizes = (sizes == 1) & (start == asked.first) & is_as_long
        found.append((order, first, sizes, np.where(sizes, order.take(first, mode="clip"), -1)))
    if (differs := np.ptp([each[3] for each in found], axis=0) > 0).any():
        doubt = repr(values[differs.argmax()])
        doubt = f"A label of mode {index.name!r}" if len(distinct(own.values())) > 1 else doubt
        raise ValueError(f"{doubt} {_IN_DOUBT}")
    return found[0][:3]


def _in_one_order(ours: dict[str, Dates], theirs: dict[str, Dates]) -> list[tuple[Dates, Dates]]:
    """Returns the pairs of readings to try: of one order of day and month, if any suits both."""
    pairs = [(dates, theirs[order]) for order, dates in ours.items() if order in theirs]
    return pairs or list(itertools.product(ours.values(), theirs.values()))


def _dates_like(first: pd.Index, second: pd.Index) -> pd.Index:
    """Returns the second labels as dates of the first ones' type, if both are dates."""
    first, second = typed(first), typed(second)
    is_period = isinstance(first, pd.PeriodIndex)
    if first.dtype == second.dtype and first.inferred_type != "string":
        return second
    ours, theirs = label_readings(first), label_readings(second)
    if not (ours and theirs) or (first.dtype.kind in "iuf"):
        if is_period or isinstance(second, pd.PeriodIndex):
            raise _unlike(first, "periods for labels in only one", "Bin its dates")
        return second
    pairs = _in_one_order(ours, theirs)
    own, new = (
        x if isinstance(x, pd.PeriodIndex) else dates.periods()
        for x, dates in zip((first, second), pairs[0], strict=True)
    )
    are_text = first.inferred_type == second.inferred_type == "string"
    fine, coarse = (own, new) if own.freqstr == "s" else (new, own)
    starts = fine.asfreq(coarse.freq, "start").asfreq("s", "start")
    is_alike = own.dtype == new.dtype or starts.equals(fine)
    if are_text and (ours.keys() & theirs.keys() or not is_alike):
        return second
    if not is_alike:
        finding = f"dates like {own[0]} in one and like {new[0]} in another"
        raise _unlike(first, finding, "Bin its dates")
    if len(distinct(dates for _, dates in pairs)) > 1:
        raise ValueError(f"A new label of mode {first.name!r} {_IN_DOUBT}")
    new = new.asfreq(own.freq, "start")
    if isinstance(first, pd.DatetimeIndex):
        if first.tz and getattr(second, "tz", None):
            return second.tz_convert(first.tz)
        times = pd.DatetimeIndex(pairs[0][1].first)
        return times.tz_localize(first.tz, np.ones(len(times), bool), "shift_forward")
    if first.inferred_type == "date":
        return pd.Index(new.to_timestamp().date)
    return new if is_period else new.astype(str)

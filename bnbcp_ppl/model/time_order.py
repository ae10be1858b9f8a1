"""A tensor with its dynamic mode in order of time, and what is in doubt about that mode."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bnbcp_ppl.data.merging.restriction import subset
from bnbcp_ppl.data.scanned import AnyTensor, ScannedTensor, label_totals
from bnbcp_ppl.data.selection import relabelled
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.modes import mode_position
from bnbcp_ppl.labels.timeline import time_order, timeline
from bnbcp_ppl.support.wording import counted, shown

Tensor = TypeVar("Tensor", bound=AnyTensor)
_MANY_EVENTS = 10  # beside periods with so many, an empty one is no accident


def in_time_order(tensor: Tensor, mode: str) -> Tensor:
    mode_position(tensor.modes, mode)
    order = time_order(tensor.labels[mode])
    if (np.diff(order) > 0).all():
        return tensor
    if isinstance(tensor, ScannedTensor):
        totals = tensor.tally.totals | {mode: tensor.tally.totals[mode].iloc[order]}
        return ScannedTensor(tensor.tally._replace(totals=totals), tensor.source)  # type: ignore[return-value]
    result = subset(tensor, {mode: order})
    if held := tensor.heldout:
        cells = relabelled(held.indices, held.labels, result.labels)
        result.heldout = replace(held, indices=cells, labels=dict(result.labels))
    return result  # type: ignore[return-value]


def doubts_about_time(tensor: AnyTensor, mode: str) -> Iterator[str]:
    labels, subject = tensor.labels[mode], f"The dynamic mode {mode!r}"
    line = timeline(labels)
    origin = tensor.origins.get(mode) if isinstance(tensor, CountTensor) else None
    if origin and origin.is_sorted and not line.is_known:
        yield (
            f"{subject} has labels that are not dates, so they were sorted by the alphabet: "
            f"{', '.join(map(shown, labels[:3]))} and so on. If time runs otherwise, write them as "
            "dates or numbers, or read a frame in which the column is an ordered categorical."
        )
    if not line.is_even:
        yield (
            f"{subject} is not evenly spaced, so its gaps were rounded to multiples of the usual "
            f"one. To choose the periods, bin it, as in {mode + ':month'!r} or {mode + ':10'!r}."
        )
    elif (skipped := np.diff(line.periods) - 1).any():
        yield (
            f"{subject} skips {counted(skipped.sum(), 'period')}, first after "
            f"{shown(labels[np.flatnonzero(skipped)[0]])}. They were taken as unobserved. If they "
            "had no events, give each a row with a count of 0."
        )
    if origin and len(origin.rowless):
        totals, axis = label_totals(tensor), tensor.modes.index(mode)
        is_empty = labels.isin(origin.rowless)
        known = np.flatnonzero(~is_empty & tensor.observed(mode))
        empty = np.flatnonzero(is_empty & tensor.observed(mode))
        after, beside = np.searchsorted(known, empty), np.r_[0, totals[axis][known], 0]
        if len(odd := empty[np.minimum(beside[after], beside[after + 1]) >= _MANY_EVENTS]):
            yield (
                f"{subject} has no row in {counted(len(odd), 'period')} between busy ones, such as "
                f"{labels[odd[0]]}. They were taken for zeros. If they were not observed, fit "
                f"tensor.with_missing(slices={{{mode!r}: [{str(labels[odd[0]])!r}, ...]}}), or "
                "give each a row with a blank count."
            )

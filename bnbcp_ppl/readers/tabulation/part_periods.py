"""What a column of binned dates leaves unobserved of its first and of its last period."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.partial import part_periods
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.coverage import Coverage, starts_and_lengths
from bnbcp_ppl.readers.columns.modes import Mode

_MINUTE, _HOUR, _DAY = 60, 3600, 86400


def with_part_periods(
    tensor: CountTensor, modes: Sequence[Mode], counts: Ints, first_axis: int = 0
) -> CountTensor:
    """`modes` are the tensor's from `first_axis` on, and they and `counts` are by row.

    If another mode divides the periods, as weekdays do weeks, its labels beyond the dates are
    missing in those periods, and the rest are whole.
    """
    for axis, mode in enumerate(modes, first_axis):
        if mode.seconds is None:
            continue
        starts, lengths = starts_and_lengths(mode.labels)
        tick = _HOUR if lengths[0] > _DAY else _MINUTE  # so that few times need to be kept
        times = mode.seconds // tick * tick
        dates = Coverage.of(axis, times, counts.clip(0), np.array([[times.min(), times.max()]]))
        periods, since = part_periods(dates, mode.labels), times - starts[mode.positions]
        divisions = {
            k: firsts
            for k, other in enumerate(modes, first_axis)
            if k != axis and (firsts := _first_times(other, since, lengths)) is not None
        }
        if not divisions:
            found = (*tensor.partial.periods, *filter(None, [periods]))
            kept = (*tensor.partial.dates, dates)
            tensor.partial = replace(tensor.partial, periods=found, dates=kept)
        for k, firsts in divisions.items():
            finer = modes[k - first_axis]
            for period in periods.indices[:, 0] if periods else ():
                own = firsts[finer.positions[mode.positions == period]]
                is_first = period == mode.positions.min()
                beyond = finer.labels[firsts < own.min() if is_first else firsts > own.max()]
                cells = {tensor.modes[k]: list(beyond), tensor.modes[axis]: mode.labels[period]}
                tensor = tensor.with_missing(cells) if len(beyond) else tensor
    return tensor


def _first_times(mode: Mode, since: Ints, lengths: Ints) -> Floats | None:
    """How far into a period each label begins, if its labels follow one another there."""
    first, last = np.full((2, len(mode.labels)), [[since.max() + 1], [-1]])
    np.minimum.at(first, mode.positions, since)
    np.maximum.at(last, mode.positions, since)
    order = np.argsort(first)[: np.count_nonzero(last >= 0)]
    # A leap day shifts the months, so they may overlap by as much as the periods' lengths differ.
    ends = np.maximum(last - np.ptp(lengths) - (np.ptp(lengths) > 0), first)
    is_finer = min(len(order), len(lengths)) > 1 and (first[order[1:]] > ends[order[:-1]]).all()
    return np.where(last >= 0, first, np.nan) if is_finer else None

"""The sum of a tensor and newly arrived counts, whose labels may be new."""

import numpy as np

from bnbcp_ppl.data.exposure import Exposure, tabulated
from bnbcp_ppl.data.merging.unobserved import with_missing_of
from bnbcp_ppl.data.missing import Side
from bnbcp_ppl.data.scanned import AnyTensor, Margins, ScannedTensor
from bnbcp_ppl.data.selection import relabelled
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.bins import is_binned, suspect_gap
from bnbcp_ppl.labels.lookalikes import describe_lookalikes
from bnbcp_ppl.labels.matching import find_same, united
from bnbcp_ppl.support.wording import tell


def combine(
    old: AnyTensor, new: CountTensor, time: str | None = None
) -> tuple[AnyTensor, CountTensor]:
    """The sum, and the new counts alone with the sum's labels.

    The periods of `time` that lie between the two parts are missing.
    """
    labels = {mode: united(index, new.labels[mode]) for mode, index in old.labels.items()}
    for mode, index in labels.items():
        if finding := describe_lookalikes(index, len(old.labels[mode])):
            tell(f"With the new data, mode {mode!r} has {finding}")
        if is_binned(index):
            parts = [find_same(index, part.labels[mode]) for part in (old, new)]
            if gap := suspect_gap(np.concatenate(parts)):
                tell(
                    f"With the new data, mode {mode!r} runs from {index[0]} to {index[-1]}, with "
                    f"{gap:,} empty labels in a row. Look for a stray date or value."
                )
    shape = [len(index) for index in labels.values()]
    arrived = relabelled(new.indices, new.labels, labels)
    added = CountTensor(arrived, new.counts, shape, labels=labels)
    if isinstance(old, ScannedTensor):
        if new.num_missing or new.exposure:
            raise ValueError("A fit to scanned files cannot take in missing cells or an exposure.")
        return ScannedTensor(Margins.of(old).plus(Margins.of(added)), None), added

    cells = np.concatenate([relabelled(old.indices, old.labels, labels), added.indices])
    total = CountTensor(cells, np.concatenate([old.counts, new.counts]), shape, labels=labels)
    expected = total.total
    total = with_missing_of(old, new, total)
    if total.total != expected:
        raise ValueError(
            "Self-pairs are missing in one part of the data and have counts in the other. "
            "Mark them in both, with tensor.with_missing(self_pairs=...)."
        )
    if time:
        given = [find_same(labels[time], part.labels[time]) for part in (old, new)]
        if len(skipped := labels[time].delete(np.concatenate(given))):
            tell(
                f"The new data skip {len(skipped):,} periods of {time!r}, from {skipped[0]} on. "
                "They were taken as unobserved. If they had no events, give each a count of 0."
            )
            total = total.with_missing(slices={time: skipped})
    return _with_exposures(total, old, new), added


def _with_exposures(total: CountTensor, old: CountTensor, new: CountTensor) -> CountTensor:
    """New data need none of their own if the old exposure covers their labels."""
    if old.exposure is None:
        if new.exposure:
            raise ValueError(
                "The new data have an exposure, and the fit has none. Fit both with one."
            )
        return total
    parts = [part for part in (old, new) if part.exposure]
    names = {part.modes[k] for part in parts for k in part.exposure.modes}  # type: ignore[union-attr]
    try:
        table = _laid_out(parts, names, total)
    except ValueError:  # one new period does not show that its exposure varies with time
        apart = {m for m in total.modes if (find_same(old.labels[m], new.labels[m]) < 0).all()}
        table = _laid_out(parts, names | apart, total)
    return total.with_exposure(table)


def _laid_out(parts: list[CountTensor], names: set[str], total: CountTensor) -> Exposure:
    """The parts' exposures, by these modes. A zero gives way to the other part's exposure."""
    labels, cells, values = {m: x for m, x in total.labels.items() if m in names}, [], []
    for part in parts:
        assert part.exposure is not None
        own = np.argwhere(np.ones([len(x) if m in names else 1 for m, x in part.labels.items()]))
        cells.append(relabelled(own, part.labels, labels))
        values.append(part.exposure.values[tuple(own[:, part.exposure.modes].T)])
    side = Side(tuple(map(total.modes.index, labels)), np.vstack(cells), given := np.hstack(values))
    table = tabulated(Side(side.modes, side.indices[given > 0], given[given > 0]), total.labels)
    zeros = tuple(side.indices[given == 0].T)
    table.values[zeros] = np.nan_to_num(table.values[zeros])
    return table

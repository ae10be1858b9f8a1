"""Modes of new data that have positions for labels, which need not be an earlier tensor's."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.matching import find_same
from bnbcp_ppl.labels.modes import Labels, mode_position
from bnbcp_ppl.support.wording import tell


def is_numbered(index: pd.Index) -> bool:
    """Whether the labels are just positions. AnnData writes those as text."""
    positions = pd.RangeIndex(len(index))
    if index.name in ("obs", "var") and index.equals(positions.astype(str)):
        return True
    return isinstance(index, pd.RangeIndex) and index.equals(positions)


def with_labels(tensor: CountTensor, labels: Labels) -> CountTensor:
    """The same cells, with other labels in some modes."""
    parts = (tensor.indices, tensor.counts, tensor.shape, tensor.missing)
    result = CountTensor(*parts, modes=tensor.modes, labels={**tensor.labels, **labels})
    result.pattern, result.exposure = tensor.pattern, tensor.exposure
    is_same = [index.equals(result.labels[mode]) for mode, index in tensor.labels.items()]
    dates = [x for x in tensor.partial.dates if is_same[x.axis]]
    result.partial = replace(tensor.partial, dates=tuple(dates))
    return result


def appended(old: Labels, new: CountTensor, mode: str) -> CountTensor:
    """`new`, with labels in `mode` that are all new. Its positions go on from the old ones."""
    mode_position(old, mode)
    ours, theirs = old[mode], new.labels[mode]
    if is_numbered(theirs):
        start = int(ours.max()) + 1 if ours.dtype.kind in "iu" else len(ours)
        theirs = pd.RangeIndex(start, start + len(theirs))
    if len(shared := theirs[find_same(ours, theirs) >= 0]):
        raise ValueError(
            f"Mode {mode!r} cannot be appended to: the fit has {len(shared):,} of its labels "
            f"already, such as {shared.tolist()[0]!r}. Rename them if they are new, or leave out "
            "append (--append) to add to their counts."
        )
    return with_labels(new, {mode: theirs})


def check_positions(old: Labels, new: CountTensor, free: str | None) -> None:
    """Numbered modes must be the old ones, except `free`, whose labels are known to be new."""
    for mode, index in new.labels.items():
        if mode == free or not is_numbered(index):
            continue
        if (find_same(old[mode], index) < 0).all():
            raise ValueError(
                f"The new data have only positions in mode {mode!r}, where the fit has labels such "
                f"as {old[mode].tolist()[0]!r}. Give them labels, as in "
                f"CountTensor.from_array(x, modes, labels={{{mode!r}: ...}})."
            )
        if free is not None and len(index) != len(old[mode]):
            tell(
                f"Mode {mode!r} has no labels, and {len(index):,} positions where the fit has "
                f"{len(old[mode]):,}. Each was taken for the fit's of the same number. If it is "
                "not, give both labels, with from_array's labels=."
            )


def refuse_overlay(old: Labels, new: CountTensor) -> None:
    """If new counts would fall on old cells for no better reason than their positions."""
    numbered = [mode for mode, index in new.labels.items() if is_numbered(index)]
    if not numbered:
        return
    columns = zip(new.labels.items(), new.indices.T, strict=True)
    is_old = [find_same(old[mode], index)[column] >= 0 for (mode, index), column in columns]
    if total := int(new.counts[np.logical_and.reduce(is_old)].sum()):
        mode = min(numbered, key=lambda mode: len(new.labels[mode]) == len(old[mode]))
        raise ValueError(
            f"Mode {mode!r} has positions, not labels, so {total:,} new events would be added onto "
            f"the fit's cells at the same positions. If its {len(new.labels[mode]):,} entries are "
            f"new ones, give append={mode!r} (--append {mode}). If they are the fit's own, give "
            "append=False (--no-append)."
        )

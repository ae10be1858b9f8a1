"""A tensor on some of its own labels, or on those of an earlier tensor."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.exposure import Exposure
from bnbcp_ppl.data.missing import MissingPattern, Side
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.matching import find_positions
from bnbcp_ppl.labels.modes import Labels
from bnbcp_ppl.support.wording import suggest, tell


def in_terms_of(
    old: Labels, new: CountTensor, free: str, drop_unknown: bool
) -> tuple[CountTensor, dict[str, NDArray[np.bool_]]]:
    """`new` with the old order of modes and, except in `free`, the old labels; and for each of
    those modes, which of the old labels it lacked."""
    places = [
        np.arange(len(index)) if mode == free else find_positions(old[mode], index)
        for mode, index in new.labels.items()
    ]
    tensor = _moved(new, places, {**old, free: new.labels[free]})
    if tensor.total < new.total:
        _report_unknown(old, new, free, places, new.total - tensor.total, drop_unknown)
    by_mode = zip(new.modes, places, strict=True)
    return tensor, {m: ~np.isin(np.arange(len(old[m])), at) for m, at in by_mode if m != free}


def subset(tensor: CountTensor, kept: Mapping[str, Ints]) -> CountTensor:
    """Returns it with only these positions of some modes, in their order."""
    if not kept:
        return tensor
    chosen = [kept.get(mode, np.arange(len(index))) for mode, index in tensor.labels.items()]
    places = [pd.Index(x).get_indexer(range(n)) for x, n in zip(chosen, tensor.shape, strict=True)]
    labels = {m: x[kept[m]] if m in kept else x for m, x in tensor.labels.items()}
    result = _moved(tensor, places, labels)
    if exposure := tensor.exposure:
        values = exposure.values[np.ix_(*(chosen[k] for k in exposure.modes))]
        result.exposure = Exposure(exposure.modes, values)
    result.origins = tensor.origins
    return result


def _moved(tensor: CountTensor, places: list[Ints], labels: Labels) -> CountTensor:
    """Returns it on other labels, among which its own stand at `places`. Those at -1 go."""
    axes, shape = [list(labels).index(m) for m in tensor.modes], [len(x) for x in labels.values()]
    indices, missing = (
        np.column_stack([places[k][cells[:, k]] for k in np.argsort(axes)])
        for cells in (tensor.indices, tensor.missing)
    )
    stays, missing = indices.min(axis=1) >= 0, missing[missing.min(axis=1) >= 0]
    pattern = tensor.pattern
    result = CountTensor(indices[stays], tensor.counts[stays], shape, missing, labels=labels)
    slices = [Side((axis,), positions[:, None]) for axis, positions in pattern.slices.items()]
    result.pattern = MissingPattern({}, pattern.pairs and pattern.pairs.moved(places, axes))
    for side in filter(None, (side.moved(places, axes) for side in (*slices, *pattern.sides))):
        result.pattern = result.pattern.adding(side, shape)
    result.partial = tensor.partial.moved(places, axes)
    return result


def _report_unknown(
    old: Labels, new: CountTensor, free: str, places: list[Ints], lost: int, drop_unknown: bool
) -> None:
    is_unknown = np.column_stack([x[at] < 0 for x, at in zip(places, new.indices.T, strict=True)])
    row, axis = np.argwhere(is_unknown)[0]
    label = new.labels[mode := new.modes[axis]].tolist()[new.indices[row, axis]]
    finding = f"The fit has no label {label!r} in mode {mode!r}."
    if (places[axis] < 0).all():
        remedy = "Nor has it any other of that mode's; spell them as the fit does."
    else:
        remedy = "Give drop_unknown=True to leave out such counts."
    if not drop_unknown or (places[axis] < 0).all():
        raise ValueError(
            f"{finding} {suggest(label, old[mode])} Only {free!r} may have new labels. {remedy}"
        )
    tell(f"{finding} Left out the {lost:,} of {new.total:,} events that have such labels.")

"""New data on the labels of an earlier tensor, in all modes but one."""

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.labels import Labels, find_positions
from bnbcp_ppl.data.missing import MissingPattern, Side
from bnbcp_ppl.data.tensor import CountTensor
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
    axes, pattern = [list(old).index(mode) for mode in new.modes], new.pattern

    def moved(cells: Ints) -> tuple[Ints, NDArray[np.bool_]]:
        """Those whose labels are all known, and which they are."""
        cells = np.column_stack([own[x] for own, x in zip(places, cells.T, strict=True)])
        is_known = cells.min(axis=1) >= 0
        return cells[is_known], is_known

    order = np.argsort(axes)
    indices, is_known = moved(new.indices)
    if not is_known.all():
        _report_unknown(old, new, free, places, is_known, drop_unknown)
    labels = {**old, free: new.labels[free]}
    shape = [len(index) for index in labels.values()]
    indices, missing = indices[:, order], moved(new.missing)[0][:, order]
    tensor = CountTensor(indices, new.counts[is_known], shape, missing, labels=labels)
    slices = [Side((axis,), positions[:, None]) for axis, positions in pattern.slices.items()]
    tensor.pattern = MissingPattern({}, pattern.pairs and pattern.pairs.moved(places, axes))
    for side in filter(None, (side.moved(places, axes) for side in (*slices, *pattern.sides))):
        tensor.pattern = tensor.pattern.adding(side, shape)
    tensor.partial = new.partial.moved(places, axes)
    by_mode = zip(new.modes, places, strict=True)
    return tensor, {m: ~np.isin(np.arange(len(old[m])), at) for m, at in by_mode if m != free}


def _report_unknown(
    old: Labels,
    new: CountTensor,
    free: str,
    places: list[Ints],
    is_known: NDArray[np.bool_],
    drop_unknown: bool,
) -> None:
    cell = new.indices[is_known.argmin()]
    axis = next(axis for axis, position in enumerate(cell) if places[axis][position] < 0)
    mode = new.modes[axis]
    label = new.labels[mode].tolist()[cell[axis]]
    finding = f"The fit has no label {label!r} in mode {mode!r}."
    if (places[axis] < 0).all():
        remedy = "Nor has it any other of that mode's; spell them as the fit does."
    else:
        remedy = "Give drop_unknown=True to leave out such counts."
    if not drop_unknown or (places[axis] < 0).all():
        raise ValueError(
            f"{finding} {suggest(label, old[mode])} Only {free!r} may have new labels. {remedy}"
        )
    lost = int(new.counts[~is_known].sum())
    tell(f"{finding} Left out the {lost:,} of {new.total:,} events that have such labels.")

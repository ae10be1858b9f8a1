"""What is missing, or observed in part, in the sum of two tensors."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Ints, distinct_cells, find_cells
from bnbcp_ppl.data.missing import MissingPattern, Side, joined
from bnbcp_ppl.data.partial import PartlyObserved, part_periods
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.matching import find_same


class _Part:
    """One of the two, with the sum's positions."""

    def __init__(self, own: CountTensor, total: CountTensor) -> None:
        self._places = [find_same(total.labels[mode], index) for mode, index in own.labels.items()]
        self._axes, every = [*map(total.modes.index, own.modes)], tuple(range(len(own.modes)))
        self.has = [
            np.isin(np.arange(size), self._places[own.modes.index(mode)])
            for mode, size in zip(total.modes, total.shape, strict=True)
        ]
        nonzeros = self._moved(Side(every, own.indices))
        self.nonzeros = nonzeros.indices if nonzeros else own.indices
        sides = [Side((axis,), x[:, None]) for axis, x in own.pattern.slices.items()]
        sides += [*own.pattern.sides, Side(every, own.missing)]
        self.missing = list(filter(None, map(self._moved, sides)))
        self.partial = own.partial.moved(self._places, self._axes)

    def _moved(self, side: Side) -> Side | None:
        return side.moved(self._places, self._axes)

    def holds(self, modes: tuple[int, ...], positions: Ints) -> NDArray[np.bool_]:
        """Whether it has all the labels of each."""
        return np.all([self.has[k][x] for k, x in zip(modes, positions.T, strict=True)], axis=0)


def with_missing_of(old: CountTensor, new: CountTensor, total: CountTensor) -> CountTensor:
    """`total`, in which a cell is missing if one part lacks it and the other does not supply it."""
    parts = _Part(old, total), _Part(new, total)
    pattern, listed = MissingPattern(), [total.missing]
    for part, other in (parts, parts[::-1]):
        for side in (x for own in part.missing for x in _left(own, part, other, total.shape)):
            if len(side.modes) == len(total.shape):
                listed.append(side.indices)
            else:
                pattern = pattern.adding(side, total.shape)
    if sampled := [m for x in (old, new) for m, each in x.origins.items() if each.is_of_samples]:
        axes = tuple(sorted({*map(total.modes.index, sampled)}))
        joint = np.argwhere(np.ones([total.shape[k] for k in axes], bool))
        if absent := Side(axes, joint).only(~np.any([x.holds(axes, joint) for x in parts], axis=0)):
            pattern = pattern.adding(absent, total.shape)  # neither part has such a sample
    total.pattern = pattern
    for own in (old, new):
        pairs = own.pattern.pairs and tuple(own.modes[axis] for axis in own.pattern.pairs.modes)
        total = total.with_missing(np.concatenate(listed), self_pairs=pairs)  # type: ignore[arg-type]
    share = (old.partial.unlisted * old.total + new.partial.unlisted * new.total) / total.total
    total.partial = _partial(*parts, total, share)
    return total


def _left(side: Side, part: _Part, other: _Part, shape: tuple[int, ...]) -> Iterator[Side]:
    """What stays missing of one part's cells with these joint labels.

    The other part supplies cells with labels that it has. Among those that both parts have, it does
    so only for joint labels for which it brings a count.
    """
    every, sizes = tuple(range(len(shape))), [shape[k] for k in side.modes]
    rest = [k for k in every if k not in side.modes]
    brought = other.nonzeros[part.holds(every, other.nonzeros)][:, side.modes]
    is_brought = find_cells(side.indices, distinct_cells(brought, sizes), sizes) >= 0
    is_touched = other.holds(side.modes, side.indices)
    is_touched &= is_brought | any((other.has[k] & ~part.has[k]).any() for k in rest)
    yield from filter(None, [side.only(~is_touched)])
    if touched := side.only(is_touched):
        yield from filter(None, (_product(touched, {k: ~other.has[k]}) for k in rest))
    if awaited := side.only(is_touched & ~is_brought):
        both = {k: part.has[k] & other.has[k] for k in rest}
        yield from filter(None, [_product(awaited, {k: x for k, x in both.items() if not x.all()})])


def _product(side: Side, chosen: dict[int, NDArray[np.bool_]]) -> Side | None:
    """With these labels of some other modes."""
    if not all(x.any() for x in chosen.values()):
        return None
    block = (side, *(Side((k,), np.argwhere(x)) for k, x in chosen.items()))
    modes = tuple(sorted([*side.modes, *chosen]))
    return Side(modes, joined(block, modes)[0].along(modes))


def _partial(old: _Part, new: _Part, total: CountTensor, unlisted: float) -> PartlyObserved:
    shape, later = total.shape, {x.axis: x for x in new.partial.dates}
    dates = tuple(x.plus(later[x.axis]) for x in old.partial.dates if x.axis in later)
    periods = [part_periods(x, total.labels[total.modes[x.axis]]) for x in dates]
    # A part that has no dates covers its periods wholly.
    for part, other in ((old, new), (new, old)):
        for side in part.partial.periods:
            if (axis := side.modes[0]) not in {x.axis for x in dates}:
                periods.append(side.only(~other.holds((axis,), side.indices)))

    def united(of_old: Side | None, of_new: Side | None) -> Side | None:
        """Without the cells to which the other part brings a count."""
        pairs = ((of_old, new), (of_new, old))
        kept = [x and x.only(find_cells(x.indices, y.nonzeros, shape) < 0) for x, y in pairs]
        if not (sides := list(filter(None, kept))):
            return None
        indices, weights = (np.concatenate([side[n] for side in sides]) for n in (1, 2))
        first = np.unique(indices, axis=0, return_index=True)[1]
        return Side(sides[0].modes, indices[first], weights[first])

    cells, bounds = (
        united(old.partial.cells, new.partial.cells),
        united(old.partial.bounds, new.partial.bounds),
    )
    partial = PartlyObserved(tuple(filter(None, periods)), cells, bounds, unlisted, dates)
    return partial.without(lambda x: total.pattern.covers(x, shape))

"""Cells of which a known fraction was observed, and counts that are known only to be small."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.exposure import Exposure
from bnbcp_ppl.data.missing import Side
from bnbcp_ppl.labels.coverage import Coverage
from bnbcp_ppl.support.limits import require_memory


@dataclass(frozen=True)
class PartlyObserved:
    """A cell's observed fraction is that of its periods times its own."""

    periods: tuple[Side, ...] = ()  # each is of one mode, and its weights are fractions
    cells: Side | None = None  # likewise, of all modes
    bounds: Side | None = None  # missing cells, with the largest count that each can have
    unlisted: float = 0.0  # the share of the zeros that `split` held out without listing them
    dates: tuple[Coverage, ...] = ()  # from which `periods` are worked out anew when data are added

    def fractions(self, cells: Ints, shape: Sequence[int]) -> Floats | None:
        """None if every cell of the tensor is whole."""
        sides = [*self.periods, *filter(None, [self.cells])]
        by_side = [side.weights_at(cells, shape) for side in sides]
        return np.prod(by_side, axis=0) if sides else None

    def beside(self, exposure: Exposure) -> "PartlyObserved":
        """Without the periods whose exposure is already that of their observed part, as a sum of
        hours is. It then falls short of its neighbour's by about that fraction."""

        def is_whole(side: Side) -> NDArray[np.bool_]:
            (axis,), positions = side.modes, side.indices[:, 0]
            if axis not in exposure.modes:
                return np.ones(len(positions), bool)
            by_period = np.moveaxis(exposure.known, exposure.modes.index(axis), 0)
            sums = by_period.reshape(len(by_period), -1).sum(axis=1)
            return sums[positions] >= sums[np.abs(positions - 1)] * np.sqrt(side.weights)  # type: ignore[arg-type]

        periods = (side.only(is_whole(side)) for side in self.periods)
        return replace(self, periods=tuple(filter(None, periods)))

    def without(self, is_missing: Callable[[Ints], NDArray[np.bool_]]) -> "PartlyObserved":
        """Of a cell that is marked missing, nothing is known any more."""
        cells, bounds = (x and x.only(~is_missing(x.indices)) for x in (self.cells, self.bounds))
        return replace(self, cells=cells, bounds=bounds)

    def moved(self, places: Sequence[Ints], axes: Sequence[int]) -> "PartlyObserved":
        """As `Side.moved`."""
        periods = tuple(filter(None, (side.moved(places, axes) for side in self.periods)))
        cells, bounds = (x and x.moved(places, axes) for x in (self.cells, self.bounds))
        dates = tuple(x._replace(axis=axes[x.axis]) for x in self.dates)
        return PartlyObserved(periods, cells, bounds, self.unlisted, dates)


def part_periods(dates: Coverage, labels: pd.PeriodIndex) -> Side | None:
    """Returns the periods that the dates cover in part, with their fractions."""
    fractions = dates.fractions(labels)
    side = Side((dates.axis,), np.arange(len(labels))[:, None], fractions)
    return side.only((fractions > 0) & (fractions < 1))


class _Tensor(Protocol):
    shape: tuple[int, ...]
    partial: PartlyObserved

    @property
    def exposure(self) -> Exposure | None: ...


def observed_exposure(tensor: _Tensor) -> Exposure | None:
    """What a fit multiplies the rates by: the exposure, times each cell's observed fraction."""
    partial, exposure, shape = tensor.partial, tensor.exposure, tensor.shape
    if not (partial.periods or partial.cells):
        return exposure
    own = () if exposure is None else exposure.modes
    modes = tuple(sorted({*own, *(side.modes[0] for side in partial.periods)})) or (0,)
    sizes = [shape[k] for k in modes]
    remedy = "Give the exposure by those modes alone on which it depends."
    require_memory(64 * np.prod(sizes, dtype=object), "This exposure in part periods", remedy)
    values = np.ones(sizes)
    if exposure is not None:
        values *= exposure.values.reshape([shape[k] if k in own else 1 for k in modes])
    for (axis,), positions, fractions in partial.periods:
        np.moveaxis(values, modes.index(axis), -1)[..., positions[:, 0]] *= np.asarray(fractions)
    return Exposure(modes, values, partial.cells)

"""A known exposure, such as a population or an effort, as a table along some of the modes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.labels import Labels, find_positions, mode_position
from bnbcp_ppl.data.limits import require_memory
from bnbcp_ppl.data.missing import Block, Side, everything, joined


@dataclass(frozen=True, eq=False)
class Exposure:
    """A cell's rate is the decomposition's times its exposure over the largest, so that the unit
    of the exposure does not matter."""

    modes: tuple[int, ...]  # ascending
    values: Floats  # one axis for each of them

    @cached_property
    def unit(self) -> float:
        return float(self.values.max())

    @cached_property
    def shares(self) -> Floats:
        """For fitting. A cell with no exposure is missing, and stands in at the mean."""
        return np.where(self.values > 0, self.values, self.values.mean()) / self.unit

    def of(self, cells: Ints) -> Floats:
        """Over the largest."""
        return self.values[tuple(cells[:, self.modes].T)] / self.unit

    def shares_of(self, cells: Ints) -> Floats:
        return self.shares[tuple(cells[:, self.modes].T)]

    def to_series(self, labels: Labels) -> pd.Series:
        indexes = [list(labels.values())[mode] for mode in self.modes]
        return pd.Series(self.values.ravel(), pd.MultiIndex.from_product(indexes))

    def averaged(self, factors: Sequence[Floats], axes: Sequence[int], cells: Ints) -> Floats:
        """(cells, components), for joint labels of some modes: a component's mean exposure over the
        other modes, over the largest."""
        kept, last = [k for k in self.modes if k in axes], len(factors)
        operands: list[Any] = [self.values / self.unit, self.modes]
        operands += [np.ones(factors[0].shape[1]), [last]]
        for k in sorted({*self.modes} - {*kept}):
            operands += [factors[k], [k, last]]
        table = np.einsum(*operands, [*kept, last], optimize=True)
        return table[tuple(cells[:, axes.index(k)] for k in kept)]

    def times(self, block: Block) -> Block:
        side, *others = joined(block, self.modes)
        return (side._replace(weights=self.shares[tuple(side.along(self.modes).T)]), *others)

    def lacking(self, shape: Sequence[int]) -> Block:
        """All cells, each weighted by what it lacks of the largest exposure."""
        side, *others = self.times(everything(shape))
        assert side.weights is not None
        is_less = side.weights < 1
        return (Side(side.modes, side.indices[is_less], 1 - side.weights[is_less]), *others)


def exposure_table(given: Any, labels: Labels) -> Exposure:
    """Unchecked, and NaN where nothing is given."""
    if isinstance(given, Exposure):
        return given
    if hasattr(given, "dims") and hasattr(given, "to_series"):
        if any(dim not in given.coords for dim in given.dims):
            sizes = [given.sizes.get(mode, 1) for mode in labels]
            ordered = sorted(given.dims, key=lambda dim: mode_position(labels, dim))
            return _from_array(given.transpose(*ordered).to_numpy().reshape(sizes), labels)
        given = given.to_series()
    elif isinstance(given, pd.DataFrame):
        given = _frame_as_series(given, labels)
    if not isinstance(given, pd.Series):
        return _from_array(_numbers(given), labels)
    if None in given.index.names:
        raise ValueError(
            f"Name the exposure's index after one or more of the modes {list(labels)}."
        )
    names = sorted(given.index.names, key=lambda name: mode_position(labels, name))
    columns = [find_positions(labels[name], given.index.get_level_values(name)) for name in names]
    is_known = np.min(columns, axis=0) >= 0
    modes = tuple(mode_position(labels, name) for name in names)
    side = Side(modes, np.column_stack(columns)[is_known], _numbers(given)[is_known])
    return tabulated(side, labels)


def tabulated(side: Side, labels: Labels) -> Exposure:
    """From an exposure for each of some joint positions, which may repeat."""
    assert side.weights is not None
    sizes = [len(list(labels.values())[mode]) for mode in side.modes]
    remedy = "Give it by those modes alone on which it depends."
    require_memory(64 * math.prod(sizes), f"An exposure of shape {tuple(sizes)}", remedy)
    values, at = np.full(sizes, np.nan), tuple(side.indices.T)
    values[at] = side.weights
    if len(rows := np.flatnonzero(~np.isclose(values[at], side.weights, 1e-9, 0, equal_nan=True))):
        raise ValueError(
            f"{named(side.modes, side.indices[rows[0]], labels)} has two exposures, "
            f"{side.weights[rows[0]]:g} and {values[at][rows[0]]:g}. Add them up, or correct one."
        )
    return Exposure(side.modes, values)


def named(modes: Sequence[int], positions: Any, labels: Labels) -> str:
    """Such as "region='Seoul', year=2020"."""
    items = [list(labels.items())[mode] for mode in modes]
    pairs = zip(items, positions, strict=True)
    return ", ".join(f"{name}={index[[at]].tolist()[0]!r}" for (name, index), at in pairs)


def _from_array(values: Floats, labels: Labels) -> Exposure:
    shape = [len(index) for index in labels.values()]
    fits = [
        modes
        for modes in itertools.combinations(range(len(shape)), values.ndim)
        if all(n in (1, shape[mode]) for n, mode in zip(values.shape, modes, strict=True))
    ]
    if len(fits) != 1 or not values.ndim:
        raise ValueError(
            f"An exposure of shape {values.shape} fits {'several' if fits else 'none'} of the "
            f"modes of the shape {tuple(shape)}. Give it an axis for each mode, of length 1 where "
            "it does not vary; or give a Series or an xarray with the modes' names."
        )
    modes = tuple(k for k, n in zip(fits[0], values.shape, strict=True) if n > 1) or (0,)
    return Exposure(modes, np.array(np.broadcast_to(values.squeeze(), [shape[k] for k in modes])))


def _frame_as_series(frame: pd.DataFrame, labels: Labels) -> pd.Series:
    """A long table with one column of exposures, or a wide one whose axes are named."""
    if frame.columns.name in labels:
        return frame.stack(future_stack=True)
    keys = [column for column in frame if column in labels]
    if (frame := frame.set_index(keys) if keys else frame).shape[1] != 1:
        raise ValueError("A frame of exposures needs a column for each of its modes, and one more.")
    return frame.iloc[:, 0]


def _numbers(given: Any) -> Floats:
    try:
        is_series = isinstance(given, pd.Series)
        return given.to_numpy(float, na_value=np.nan) if is_series else np.array(given, float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"An exposure must be numbers, in an array, a Series or an xarray: {error}."
        ) from None

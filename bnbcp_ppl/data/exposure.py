"""A known exposure, such as a population or an effort, as a table along some of the modes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.data.alignment import aligned, as_series
from bnbcp_ppl.data.cells import Floats, Ints, cell_keys, find_cells
from bnbcp_ppl.data.missing import Block, Side, everything, joined
from bnbcp_ppl.labels.modes import Labels, named
from bnbcp_ppl.support.limits import require_memory
from bnbcp_ppl.support.wording import tell

COMBINATIONS = ("sum", "mean")


@dataclass(frozen=True, eq=False)
class Exposure:
    """A cell's rate is the decomposition's times its exposure over the largest, so that the unit
    of the exposure does not matter."""

    modes: tuple[int, ...]  # ascending
    values: Floats  # one axis for each of them; NaN where a missing cell has none
    part_cells: Side | None = None  # cells that have only these fractions of their values

    @cached_property
    def unit(self) -> float:
        return float(np.nanmax(self.values))

    @cached_property
    def known(self) -> Floats:
        return np.nan_to_num(self.values)

    @cached_property
    def shares(self) -> Floats:
        """For fitting. A cell with no exposure is missing, and stands in at the mean."""
        return np.where(self.values > 0, self.values, self.known.mean()) / self.unit

    def of(self, cells: Ints) -> Floats:
        """Of whole cells, in the user's unit."""
        return self.values[tuple(cells[:, self.modes].T)]

    def shares_of(self, cells: Ints) -> Floats:
        """For fitting."""
        shares = self.shares[tuple(cells[:, self.modes].T)]
        if self.part_cells is None:
            return shares
        shape = np.vstack([cells, self.part_cells.indices]).max(axis=0) + 1
        return shares * self.part_cells.weights_at(cells, shape)

    def to_series(self, labels: Labels) -> pd.Series:
        indexes = [list(labels.values())[mode] for mode in self.modes]
        return pd.Series(self.values.ravel(), pd.MultiIndex.from_product(indexes))

    def averaged(self, factors: Sequence[Floats], axes: Sequence[int], cells: Ints) -> Floats:
        """(cells, components), for joint labels of some modes: a component's mean exposure over the
        other modes, over the largest."""
        kept, last = [k for k in self.modes if k in axes], len(factors)
        operands: list[Any] = [self.known / self.unit, self.modes]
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


def exposure_table(given: Any, labels: Labels, combine: str | None = None) -> Exposure:
    """Unchecked, and NaN where nothing is given."""
    if combine not in (None, *COMBINATIONS):
        raise ValueError(f"combine must be 'sum' or 'mean', not {combine!r}.")
    if isinstance(given, Exposure):
        return given
    if (series := as_series(given, labels, "exposure")) is None:
        return _from_array(_numbers(given), labels)
    modes, cells, rows = aligned(series, labels)
    if len(rows) > len(np.unique(rows)) and combine != "mean":
        raise ValueError(
            "A date of the exposure spans several periods. Give one for each period; or, if it "
            "holds for each as a population does, call with_exposure with combine='mean'."
        )
    levels = map(series.index.get_level_values, series.index.names)
    spellings = np.column_stack([pd.factorize(level)[0] for level in levels])[rows]
    side = Side(modes, cells, _numbers(series)[rows])
    choices = [f"combine={how!r}" for how in COMBINATIONS]
    return tabulated(combined(side, spellings, labels, combine, choices), labels)


def combined(
    side: Side, spellings: Ints, labels: Labels, how: str | None, choices: list[str]
) -> Side:
    """With one exposure for the rows that binning has put in one cell, if the user has said `how`.
    `spellings` numbers the rows' labels as they were before binning."""
    assert side.weights is not None
    is_given = ~np.isnan(side.weights)
    cells, values, spellings = side.indices[is_given], side.weights[is_given], spellings[is_given]
    shape = [len(list(labels.values())[mode]) for mode in side.modes]
    groups = pd.factorize(cell_keys(cells, shape))[0]
    firsts = np.unique(groups, return_index=True)[1]
    if how:
        totals = pd.Series(values).groupby(groups).agg(how).to_numpy(copy=True)
        # A sum that lacks a term is unknown.
        lacking = find_cells(side.indices[~is_given], cells[firsts], shape)
        totals[lacking[(lacking >= 0) & (how == "sum")]] = np.nan
        return Side(side.modes, cells[firsts], totals)
    dates = pd.Series(cell_keys(spellings, spellings.max(axis=0, initial=0) + 1))
    if (sizes := dates.groupby(groups).nunique().to_numpy()).max(initial=0) > 1:
        is_binned = (spellings != spellings[firsts][groups]).any(axis=0)
        periods = cell_keys(cells[firsts][:, is_binned], np.array(shape)[is_binned])
        question = (
            f"The exposure has {sizes.max():,} rows in the cell "
            f"{named(side.modes, cells[firsts[sizes.argmax()]], labels)}. If they add up, as hours "
            f"of effort do, give {choices[0]}. If not, as for a population, give {choices[1]}."
        )
        # On one calendar for all, the two differ only by the lengths of the periods.
        is_one_calendar = pd.Series(sizes).groupby(periods).nunique().max() == 1
        if not is_one_calendar or (values != values[firsts][groups]).any():
            raise ValueError(question)
        tell(f"{question} It was taken once.")
    return Side(side.modes, cells, values)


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


def _numbers(given: Any) -> Floats:
    try:
        is_series = isinstance(given, pd.Series)
        return given.to_numpy(float, na_value=np.nan) if is_series else np.array(given, float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"An exposure must be numbers, in an array, a Series or an xarray: {error}."
        ) from None

"""The sparse table of counts that everything else works on."""

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bnbcp_ppl.data.cells import (
    Ints,
    as_cells,
    as_integers,
    check_total,
    distinct_cells,
    find_cells,
    sum_repeats,
)
from bnbcp_ppl.data.exposure import Exposure, exposure_table
from bnbcp_ppl.data.frames import is_frame
from bnbcp_ppl.data.missing import MissingPattern, Side, count_missing
from bnbcp_ppl.data.partial import PartlyObserved
from bnbcp_ppl.data.selection import label_frame, select
from bnbcp_ppl.data.split import HeldOut, check_split, matching_cells, sample_cells, unlisted_share
from bnbcp_ppl.labels.modes import Labels, make_labels, mode_position, named, preview
from bnbcp_ppl.support.limits import check_shape, require_memory
from bnbcp_ppl.support.read_only import ReadOnly
from bnbcp_ppl.support.wording import layout, printable


class Origin(NamedTuple):
    """What a reader decided about a mode."""

    is_sorted: bool  # or else its labels are in the user's order
    rowless: Sequence[object]  # the periods that it added, as zeros
    is_of_samples: bool = False  # its labels come from a sample sheet


class CountTensor:
    """A sparse, immutable table of counts with two or more named modes.

    Repeated cells add up. A cell that is not listed is a zero, unless it is marked missing.

    Args:
        indices: (n, K) positions of cells, counted from 0.
        counts: (n,) whole numbers.
        shape: the size of each mode.
        missing: (m, K) positions of cells that were not observed.
        modes: a name for each mode.
        labels: the labels along each mode, by its name.

    >>> tensor = CountTensor([[0, 1], [2, 0], [0, 1]], [3, 1, 4], shape=(3, 2))
    >>> tensor.indices.tolist(), tensor.counts.tolist()
    ([[0, 1], [2, 0]], [7, 1])
    """

    def __init__(
        self,
        indices: ArrayLike,
        counts: ArrayLike,
        shape: Sequence[int],
        missing: ArrayLike | None = None,
        *,
        modes: Sequence[str] | None = None,
        labels: Mapping[str, Any] | None = None,
    ) -> None:
        self.shape = check_shape(shape)
        self._labels = make_labels(self.shape, modes, labels)
        self.modes = tuple(self._labels)
        self.indices, self.counts = _nonzeros(indices, counts, self.shape)
        self.total = int(self.counts.sum())
        listed = as_cells([] if missing is None else missing, self.shape, "missing")
        self.missing = _frozen(distinct_cells(listed, self.shape))
        self.pattern = MissingPattern()
        self.exposure: Exposure | None = None
        self.partial = PartlyObserved()
        self.origins: dict[str, Origin] = {}
        self.heldout: HeldOut | None = None  # the command keeps its held-out cells with the fit
        both = self.missing[find_cells(self.missing, self.indices, self.shape) >= 0]
        if len(both):
            raise ValueError(
                f"Cell {both[0].tolist()} has a count and is also missing. Leave it out of one, "
                "or set its count aside with tensor.with_missing(cells)."
            )

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        modes: Sequence[str],
        count: str | None = None,
        *,
        exposure: str | None = None,
        samples: Any = None,
        columns: Sequence[str] | None = None,
        wide: bool = False,
        exclude: Sequence[str] | None = None,
        min_count: int = 0,
        drop_negative: bool = False,
        decimal: str | None = None,
        date_order: str | None = None,
    ) -> "CountTensor":
        """The tensor of a pandas or Polars frame. The arguments are those of `read_tensor`.

        >>> frame = pd.DataFrame({"user": ["b", "a", "b"], "item": ["x", "y", "x"]})
        >>> CountTensor.from_frame(frame, ["user", "item"])
        <CountTensor 2 user x 2 item: 2 nonzeros (50% of cells), total 3>
        """
        arguments = {name: x for name, x in locals().items() if name not in ("cls", "frame")}
        from bnbcp_ppl.readers.read import read_tensor

        if not (is_frame(frame) or isinstance(frame, pd.Series)):
            raise TypeError(f"frame must be a pandas or Polars frame, not {type(frame).__name__}.")
        return read_tensor(frame, **arguments)

    @classmethod
    def from_array(
        cls, x: Any, modes: Sequence[str] | None = None, labels: Mapping[str, Any] | None = None
    ) -> "CountTensor":
        """The tensor of a NumPy, xarray, SciPy, `sparse`, pyttb or AnnData array. NaN is missing.

        The dimensions and coordinates of an xarray become modes and labels; `modes` may reorder
        or rename them. So do those of a pandas cross-table, and the levels of a Series.

        Args:
            labels: by mode, in the order of the positions; or as a dict from label to position,
                like a vectorizer's `vocabulary_`, or from position to label.

        >>> CountTensor.from_array([[0, 2], [np.nan, 1]], ["user", "item"])
        <CountTensor 2 user x 2 item: 2 nonzeros (50% of cells), total 3, 1 missing>
        """
        from bnbcp_ppl.readers.read import read_array

        return read_array(x, modes, labels)

    @property
    def labels(self) -> Labels:
        """The labels along each mode, by its name."""
        return ReadOnly(self._labels)

    @property
    def nnz(self) -> int:
        """The number of nonzero cells."""
        return len(self.counts)

    @property
    def num_missing(self) -> int:
        """The number of missing cells: those in `missing`, in missing slices and in self-pairs."""
        return len(self.missing) + self.pattern.size(self.shape)

    def observed(self, mode: str) -> NDArray[np.bool_]:
        """For each label of a mode, whether any of its cells is observed."""
        return self.has_observed((mode_position(self.modes, mode),))

    def has_observed(self, axes: tuple[int, ...]) -> NDArray[np.bool_]:
        """For each joint label of some modes, whether anything is known of its cells."""
        size = math.prod(self.shape) // math.prod(self.shape[axis] for axis in axes)
        is_known = count_missing(self, axes) != size
        if self.partial.bounds:
            is_known[tuple(self.partial.bounds.along(axes).T)] = True
        return is_known

    def to_frame(self, count: str = "count") -> pd.DataFrame:
        """The nonzeros, with one column of labels a mode and one of counts."""
        if count in self.modes:
            raise ValueError(f"A mode is called {count!r}; name the counts with count=...")
        frame = label_frame(self.indices, self.labels)
        frame[count] = self.counts
        return frame

    def with_missing(
        self,
        cells: Any = None,
        *,
        slices: Mapping[str, Any] | None = None,
        self_pairs: tuple[str, str] | None = None,
    ) -> "CountTensor":
        """A copy in which more cells are missing. Counts in those cells are set aside.

        Only cells that are given by all modes are listed one by one. The rest may be of any size.

        Args:
            cells: an (n, K) index array, or a frame of labels. A frame of some of the modes, such
                as the subjects and visits that have no sample, stands for all cells that match it.
            slices: labels by mode; every cell with one of these labels is missing.
            self_pairs: two modes; every cell with the same label in both is missing.
        """
        pairs = self.pattern.pairs if self_pairs is None else self._self_pairs(self_pairs)
        pattern = replace(self.pattern, pairs=pairs)
        for mode, wanted in (slices or {}).items():
            position = mode_position(self.modes, mode)
            positions = select({mode: wanted}, {mode: self.labels[mode]})
            pattern = pattern.adding(Side((position,), positions), self.shape)
        return self._without(self._side_of([] if cells is None else cells), pattern)

    def with_exposure(self, exposure: Any, combine: str | None = None) -> "CountTensor":
        """A copy whose expected counts are in proportion to an exposure, such as a population.

        The components then describe rates. A cell whose exposure is zero is missing.

        Args:
            exposure: by cell or by any of the modes, in any unit. It is a Series whose index is
                named after those modes, an xarray, or an array with an axis for each of them.
            combine: if several of its dates fall in one period, "sum" adds their exposures, as for
                hours of effort, and "mean" averages them, as for a population.

        >>> tensor = CountTensor.from_array([[4, 2], [0, 0]], ["town", "year"])
        >>> tensor.with_exposure(pd.Series([500, 0]).rename_axis("town")).num_missing
        2
        """
        table = exposure_table(exposure, self.labels, combine)
        is_absent = np.isnan(table.values)
        is_absent &= self.has_observed(table.modes) if is_absent.any() else False
        values = np.nan_to_num(table.values, nan=0, posinf=np.inf, neginf=-np.inf)
        has_count = np.zeros(values.shape, bool)
        has_count[tuple(self.indices[:, table.modes].T)] = True
        faults = {
            "has no exposure. Give it one, or mark it missing if it was not observed": is_absent,
            "has a negative or infinite exposure. Correct it": (values < 0) | np.isinf(values),
            "has a count but an exposure of zero. Correct one": (values == 0) & has_count,
        }
        for fault, is_wrong in faults.items():
            if is_wrong.any():
                where = named(table.modes, np.argwhere(is_wrong)[0], self.labels)
                raise ValueError(f"The cell {where} {fault}.")
        if not values.any():
            raise ValueError("Every exposure is zero, so nothing was observed.")
        tensor = self._without(Side(table.modes, np.argwhere(values == 0)), self.pattern)
        tensor.exposure = Exposure(table.modes, table.values)
        tensor.partial = tensor.partial.beside(tensor.exposure)
        return tensor

    def _side_of(self, cells: Any) -> Side:
        """Cells, or joint labels of some of the modes."""
        names = list(cells if isinstance(cells, Mapping) else getattr(cells, "columns", self.modes))
        names = [*self.modes] if {*self.modes} <= {*names} or not names else names
        axes = tuple(sorted(mode_position(self.modes, name) for name in names))
        return Side(axes, select(cells, {m: self._labels[m] for m in self.modes if m in names}))

    def _without(self, side: Side, pattern: MissingPattern) -> "CountTensor":
        listed = self.missing
        if len(side.modes) == len(self.modes):
            listed = distinct_cells(np.concatenate([listed, side.indices]), self.shape)
        elif len(side.indices):
            pattern = pattern.adding(side, self.shape)
        listed = listed[~pattern.covers(listed, self.shape)]
        kept = ~pattern.covers(self.indices, self.shape)
        kept &= find_cells(self.indices, listed, self.shape) < 0
        tensor = CountTensor(
            self.indices[kept], self.counts[kept], self.shape, listed, labels=self.labels
        )
        tensor.pattern, tensor.exposure, tensor.origins = pattern, self.exposure, self.origins
        tensor.partial = self.partial.without(
            lambda x: pattern.covers(x, self.shape) | side.has(x[:, side.modes], self.shape)
        )
        return tensor

    def split(
        self,
        fraction: float | None = None,
        *,
        by: str | Sequence[str] | None = None,
        cells: Any = None,
        seed: int = 0,
        max_zeros: int | None = None,
    ) -> tuple["CountTensor", HeldOut]:
        """Hold out some of the observed cells, zeros included.

        Returns the tensor with those cells missing, and the cells with their counts.

        Args:
            fraction: the share to hold out, at random.
            by: modes whose labels are held out whole: one mode for slices, or two for pairs.
            cells: your own choice in place of a random one, as `with_missing` takes it.
            max_zeros: beyond this many zeros, a weighted sample stands for them. By default it is
                four for each nonzero, and at least 200,000.
        """
        if (fraction is None) == (cells is None) or (by is not None and cells is not None):
            raise ValueError("Give split either a fraction, perhaps with by=..., or cells=...")
        most, unlisted = check_split(self, fraction, max_zeros), self.partial.unlisted
        # A split of the cells that one left must not draw that one's cells again.
        rng = np.random.default_rng([seed, len(self.missing)])
        if fraction is not None and by is None:
            heldout = sample_cells(self, fraction, most, rng)
            side = Side(tuple(range(len(self.modes))), heldout.indices)
            unlisted += (1 - unlisted) * unlisted_share(self, fraction, most)
        else:
            side = self._side_of(cells) if fraction is None else self._groups(by, fraction, rng)
            side = side._replace(
                indices=distinct_cells(side.indices, [self.shape[k] for k in side.modes])
            )
            heldout = matching_cells(self, side, most, rng)
        if not len(heldout):
            remedy = "choose observed ones" if fraction is None else "choose a larger fraction"
            raise ValueError(f"This split held out no cell; {remedy}.")
        train = self._without(side, self.pattern)
        train.partial = replace(train.partial, unlisted=unlisted)
        fractions = self.partial.fractions(heldout.indices, self.shape)
        return train, replace(heldout, fractions=fractions)

    def _groups(self, by: Any, fraction: float, rng: np.random.Generator) -> Side:
        """A random share of the joint labels that have an observed cell."""
        names = [by] if isinstance(by, str) else list(by)
        axes = tuple(sorted({mode_position(self.modes, name) for name in names}))
        if not axes:
            raise ValueError(f"by must name one or more of the modes {list(self.modes)}.")
        size = math.prod(self.shape[axis] for axis in axes)
        require_memory(64 * size, f"A split by {names}", "Split by fewer modes, or by none.")
        groups = np.argwhere(self.has_observed(axes))
        chosen = rng.choice(len(groups), max(round(fraction * len(groups)), 1), replace=False)
        return Side(axes, groups[np.sort(chosen)])

    def _self_pairs(self, modes: tuple[str, str]) -> Side:
        if isinstance(modes, str) or len(set(modes)) != 2:
            raise ValueError(f"self_pairs must name two different modes, not {modes!r}.")
        positions = tuple(sorted(mode_position(self.modes, mode) for mode in modes))
        if self.pattern.pairs is not None and self.pattern.pairs.modes != positions:
            raise ValueError(
                "Self-pairs of two other modes are already missing; list these with cells=..."
            )
        first, second = (self.labels[self.modes[position]] for position in positions)
        partners = second.get_indexer(first)
        shared = np.flatnonzero(partners >= 0)
        if not len(shared):
            raise ValueError(f"Modes {modes} share no label, so they have no self-pairs.")
        return Side(positions, np.column_stack([shared, partners[shared]]))

    def __setstate__(self, state: dict[str, object]) -> None:
        """NumPy makes an array writable when it is copied or unpickled."""
        vars(self).update({"origins": {}, "partial": PartlyObserved()} | state)
        for array in (self.indices, self.counts, self.missing):
            array.flags.writeable = False

    def __repr__(self) -> str:
        missing = f", {self.num_missing:,} missing" if self.num_missing else ""
        partly = [printable(self.modes[side.modes[0]]) for side in self.partial.periods]
        missing += f", part periods of {' and '.join(partly)}" * bool(partly)
        if cells := self.partial.cells:
            missing += f", {len(cells.indices):,} observed in part"
        if self.exposure is not None:
            by = " x ".join(printable(self.modes[axis]) for axis in self.exposure.modes)
            missing += f", exposure by {by}"
        density = self.nnz / math.prod(self.shape)
        return (
            f"<CountTensor {layout(self.labels)}: {self.nnz:,} nonzeros "
            f"({100 * density:.3g}% of cells), total {self.total:,}{missing}>"
        )

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(printable(mode))}</th><td>{len(index):,}</td>"
            f"<td>{html.escape(preview(index))}</td></tr>"
            for mode, index in self.labels.items()
        )
        return (
            f"<p>{html.escape(repr(self)[1:-1])}</p>"
            # These classes keep MathJax from typesetting labels that hold dollar signs.
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<tr><th>mode</th><th>size</th><th>labels</th></tr>{rows}</table>"
        )


def _nonzeros(indices: ArrayLike, counts: ArrayLike, shape: Sequence[int]) -> tuple[Ints, Ints]:
    cells, values = as_cells(indices, shape, "indices"), as_integers(counts, "counts")
    if values.shape != (len(cells),):
        raise ValueError(
            f"counts must have shape ({len(cells)},), one for each row of indices, "
            f"not {values.shape}."
        )
    check_total(values)
    if not values.all():
        cells, values = cells[values > 0], values[values > 0]
    cells, values = sum_repeats(cells, values, shape)
    return _frozen(cells), _frozen(values)


def _frozen(array: Ints) -> Ints:
    if array.flags.owndata and array.flags.c_contiguous and not array.flags.writeable:
        return array
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy

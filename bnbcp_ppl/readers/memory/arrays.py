"""Dense and sparse arrays in memory. Optional libraries are recognised without importing them."""

import math
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import MAX_COUNT, Ints, find_cells
from bnbcp_ppl.data.frames import as_pandas, is_frame
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.dates import FREQUENCIES
from bnbcp_ppl.labels.modes import default_modes, told_apart
from bnbcp_ppl.labels.text import fold
from bnbcp_ppl.readers.columns.counts import NOT_A_COUNT
from bnbcp_ppl.readers.common.margins import without_margins
from bnbcp_ppl.readers.common.messages import option
from bnbcp_ppl.readers.common.request import Request, parse_mode
from bnbcp_ppl.support.limits import require_memory
from bnbcp_ppl.support.wording import counted, listed, shown, suggest, tell


def array_tensor(array: Any, modes: Sequence[str] | None, source: str = "The array") -> CountTensor:
    labels, is_table, is_xarray = None, is_frame(array), hasattr(array, "dims")
    is_crossed = isinstance(array, pd.DataFrame)
    if is_xarray and hasattr(array, "indexes"):
        dims = list(array.dims)
        if modes is not None and len(modes) == len(dims):
            dims = _in_order_of(modes, dims)
            array = array.transpose(*dims)
        modes = [str(dim) for dim in dims] if modes is None else modes
        named = zip(modes, dims, strict=False)
        labels = {mode: array.indexes[dim] for mode, dim in named if dim in array.indexes}
        if hasattr(array, "data_vars"):
            raise TypeError("Choose one variable of the Dataset, as in dataset['counts'].")
        array = array.data
    elif is_crossed:
        names = [axis.name for axis in array.axes]
        if modes is None:
            is_named = all(isinstance(name, str) for name in names) and names[0] != names[1]
            modes = names if is_named else default_modes(2)
        elif len(modes) == 2 and names[0] != names[1] and _in_order_of(modes, names) != names:
            array = array.T
        labels = dict(zip(modes, array.axes, strict=False))
    if is_frame(array):
        array = _numbers(as_pandas(array), source)
    cells, values, shape = entries(array, source)
    if len(shape) < 2:
        raise ValueError(f"{source} has one dimension, but a tensor has from 2 to 32 modes.")
    tensor = entries_tensor(
        cells, values, shape, lambda row: f"{source}, cell {cells[row].tolist()}", modes, labels
    )
    if is_crossed:
        without_margins(tensor, source, keep=True)
    # Pivoting leaves NaN where there was no event. An xarray that has zeros was not made so.
    has_zeros = tensor.nnz + tensor.num_missing < math.prod(shape)
    if tensor.num_missing and (is_table or (is_xarray and not has_zeros)):
        tell(
            f"{source}: NaN made {counted(tensor.num_missing, 'cell')} missing, not zero. If they "
            "are combinations that never occurred, as after a pivot, fill them with 0 first."
        )
    return tensor


def series_table(series: pd.Series, request: Request) -> tuple[pd.DataFrame, Request]:
    """Returns the table of counts by the levels of an index, as from `groupby`, and its request."""
    levels, modes, count = series.index.names, request.modes, request.count
    if len(levels) < 2:
        raise ValueError(
            "The Series has one level of labels, but a tensor has from 2 to 32 modes. Group by "
            "two or more columns, as in frame.groupby(['user', 'item']).size()."
        )
    defaults = default_modes(len(levels))
    names = [defaults[i] if name is None else str(name) for i, name in enumerate(levels)]
    if (
        modes is not None and len(modes) == len(names) and request.samples is None
    ):  # they may rename the levels
        wanted = [parse_mode(mode, names).name for mode in modes]
        renamed = dict(zip(_in_order_of(wanted, names), wanted, strict=True))
        names = [renamed[name] for name in names]
    if count is None:
        count = "count"
        while count in map(str.casefold, names):
            count += "s"
    return series.rename_axis(names).to_frame(count), replace(
        request, modes=modes or names, count=count
    )


def in_order(labels: Any, mode: str) -> Any:
    """A mode's labels by position. The order of a vocabulary's keys is not that of its columns."""
    if isinstance(labels, Mapping):
        for by_position in ({at: label for label, at in labels.items()}, labels):
            if set(by_position) == set(range(len(labels))):
                return [by_position[position] for position in range(len(labels))]
    elif pd.api.types.is_list_like(labels) and not isinstance(labels, Set):
        return labels
    raise ValueError(
        f"The labels of mode {mode!r} must be a list in the order of its positions, or a dict "
        "between the labels and the positions 0, 1, 2 and so on."
    )


def _numbers(frame: pd.DataFrame, source: str) -> Any:
    """A frame's values as one array, whichever of pandas's types of numbers its columns have."""
    if all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in frame.dtypes):
        return frame.sparse.to_coo().tocsr() if frame.size else frame.to_numpy()
    frame = frame.infer_objects()
    for name, kind in frame.dtypes.items():
        if kind.kind not in "biuf":
            raise TypeError(
                f"{source}, column {shown(name)} holds {kind}, but counts must be real numbers. "
                "Read a table with columns of labels by CountTensor.from_frame, with wide=True if "
                "its other columns are all counts."
            )
    if not frame.isna().any(axis=None) and all(kind.kind in "bi" for kind in frame.dtypes):
        return frame.to_numpy(np.int64)
    return frame.astype(np.float64).to_numpy()


def choose_variable(
    names: Sequence[str], usable: Sequence[str], variable: str | None, source: str
) -> str:
    """The one that was asked for, or else the only one that can be a tensor."""
    if variable is not None and variable not in names:
        raise ValueError(f"{source} has no variable {variable!r}. {suggest(variable, names)}")
    if variable in usable or (variable is None and len(usable) == 1):
        return usable[0] if variable is None else variable
    if variable is not None or not usable:
        raise ValueError(
            f"{source} holds the variables {listed(names)}, but "
            f"{'none is an' if variable is None else f'{variable!r} is no'} array of numbers with "
            "two or more dimensions."
        )
    raise ValueError(
        f"{source} holds the variables {listed(usable)}. "
        f"Choose one, as in {option('variable', usable[0])}."
    )


def told_of_nan(part: Any, place: Callable[[], str]) -> Any:
    if isinstance(part, CountTensor) and part.num_missing:
        tell(f"{place()}: NaN made {counted(part.num_missing, 'cell')} missing, not zero.")
    return part


def _in_order_of(modes: Sequence[str], dims: Sequence[Any]) -> list[Any]:
    """The dimension of each mode: the one of that name, or else the next that no mode names."""
    rest, found = list(dims), {}
    for spell in (str, fold):
        for position, mode in enumerate(modes):
            matches = [dim for dim in rest if spell(dim) == spell(mode)]
            if matches and position not in found:
                found[position] = rest.pop(rest.index(matches[0]))
    return [found[position] if position in found else rest.pop(0) for position in range(len(dims))]


def labelled(
    tensor: CountTensor, labels: Sequence[pd.Index], source: str, modes: Sequence[str] = ()
) -> CountTensor:
    pairs = zip(modes or tensor.modes, labels, strict=True)
    named = {mode: distinct_labels(index, mode, source) for mode, index in pairs}
    return CountTensor(tensor.indices, tensor.counts, tensor.shape, tensor.missing, labels=named)


def distinct_labels(index: pd.Index, mode: str, source: str) -> pd.Index:
    if len(repeats := index[index.duplicated()]):
        tell(
            f"{source} repeats {counted(len(repeats), 'label')} of {shown(mode)}, such as "
            f"{shown(repeats[0])}. They were kept apart, and numbered like '... (2)'."
        )
    return told_apart(index)


def check_counts(values: NDArray, place: Callable[[int], str]) -> NDArray[np.bool_]:
    """Returns which are NaN, and refuses any other that is no count."""
    if values.dtype.kind not in "biuf":
        raise TypeError(f"Counts must be real numbers, not {values.dtype}; convert them first.")
    is_valid, is_missing = (values >= 0) & (values <= np.int64(MAX_COUNT)), np.isnan(values)
    if values.dtype.kind == "f":
        is_valid &= values == np.floor(values)
    if not (is_valid := is_valid | is_missing).all():
        raise ValueError(f"{place(row := int(is_valid.argmin()))}: {values[row]} {NOT_A_COUNT}")
    return is_missing


def entries_tensor(
    cells: Ints,
    values: NDArray,
    shape: Sequence[int],
    place: Callable[[int], str],
    modes: Sequence[str] | None,
    labels: Mapping[str, Any] | None = None,
) -> CountTensor:
    """The tensor of listed cells, kept in their order. NaN makes a cell missing."""
    if len(missing := cells[check_counts(values, place)]):
        is_kept = find_cells(cells, np.unique(missing, axis=0), shape) < 0
        cells, values = cells[is_kept], values[is_kept]
    modes = default_modes(len(shape)) if modes is None else modes
    for mode in modes:
        if str(mode).endswith(tuple(f":{unit}" for unit in FREQUENCIES)):
            raise ValueError(
                f"{mode!r} asks for periods, but only the dates of a table can be binned. "
                "Give the mode a plain name, or the data as a table."
            )
    return CountTensor(cells, values, shape, missing, modes=modes, labels=labels)


def entries(array: Any, source: str) -> tuple[Ints, NDArray, tuple[int, ...]]:
    library = type(array).__module__.partition(".")[0]
    if library == "pyttb" and hasattr(array, "subs"):
        cells = np.reshape(array.subs, (-1, len(array.shape))).astype(np.int64)
        return cells, np.ravel(array.vals), tuple(array.shape)
    is_lazy = hasattr(array, "compute")
    if is_lazy and not hasattr(array, "dtype"):
        raise TypeError(f"{source} is a lazy table. Load it first, as with frame.compute().")
    is_sparse = hasattr(getattr(array, "_meta", array), "asformat")  # Dask's sample of a chunk
    if not is_sparse and hasattr(array, "chunks") and not np.isnan(size := math.prod(array.shape)):
        remedy = "Load it as a sparse one, as with Dask's array.map_blocks(sparse.COO).compute()."
        require_memory(size * (array.dtype.itemsize + 1), f"{source}, which is lazy,", remedy)
    array = array.compute() if is_lazy else array
    if hasattr(array, "asformat"):  # SciPy, `sparse`, and subclasses such as AnnData's views
        if getattr(array, "fill_value", 0) != 0:
            raise ValueError(
                f"{source} has the fill value {array.fill_value}, but cells that are not listed "
                "must be zeros. List missing cells as NaN."
            )
        entries = array.asformat("coo")
        return np.transpose(entries.coords).astype(np.int64), entries.data, entries.shape
    if library == "pyttb" and hasattr(array, "data"):
        array = array.data
    dense = np.asarray(array)
    if dense.ndim == 0:
        raise TypeError(f"Expected a path, a frame or an array, not {type(array).__name__}.")
    if np.ma.is_masked(array):
        dense = np.where(np.ma.getmaskarray(array), np.nan, dense)
    is_listed = dense != 0
    return np.argwhere(is_listed), dense[is_listed], dense.shape

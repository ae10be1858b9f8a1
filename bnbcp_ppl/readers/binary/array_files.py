"""Arrays in the files of MATLAB, NumPy, SciPy, `sparse` and AnnData. No pickle is run."""

import contextlib
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

from bnbcp_ppl.data.cells import as_integers
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.common.files import File, reading
from bnbcp_ppl.readers.common.indices import require_room, to_cells
from bnbcp_ppl.readers.common.request import Request
from bnbcp_ppl.readers.memory.anndata import Samples, read_anndata
from bnbcp_ppl.readers.memory.arrays import array_tensor, choose_variable, entries_tensor
from bnbcp_ppl.readers.memory.frames import Columnar, frame_columns
from bnbcp_ppl.support.wording import optional_import

_LAYOUT = "the counts in xi and a cell array id with one vector of indices a mode"
_KIND = "a NumPy file of numbers"


def read_matlab(file: File, request: Request) -> CountTensor:
    source, modes = file.source, request.modes
    with reading(source, "a MATLAB file"):
        variables = scipy.io.loadmat(io.BytesIO(file.read()), spmatrix=False)
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    base = 1 if request.index_base is None else request.index_base
    if {"xi", "id"} <= variables.keys() and request.variable in (None, "xi", "id"):
        return _listed_tensor(variables["xi"], variables["id"], source, modes, base)
    usable = [name for name, value in variables.items() if _is_tensor(value)]
    if request.variable is None:  # scalars and vectors beside a tensor only describe it
        usable = [name for name in usable if not _is_vector(variables[name])] or usable
    name = choose_variable(list(variables), usable, request.variable, source)
    value, place = variables[name], f"{source}, {name}"
    if not value.dtype.names:
        return array_tensor(value, modes, place)
    fields = {field: value[field].item() for field in value.dtype.names}
    sizes = as_integers(np.ravel(fields["size"]), f"{place}.size").tolist()
    shape = require_room(sizes, 0, f"{place}.size")
    if "subs" not in fields:
        array = np.reshape(fields["data"], shape, order="F")
        return array_tensor(array, modes, place)
    subs, counts = fields["subs"], np.ravel(fields["vals"])
    if subs.size != len(counts) * len(shape):
        raise ValueError(f"{place} needs a row of {len(shape)} subs for each of its vals.")
    subs = subs.reshape(len(counts), len(shape))
    cells, _ = to_cells(subs, shape, base, lambda i, j: f"{place}.subs({i + 1}, {j + 1})")
    return entries_tensor(cells, counts, shape, lambda i: f"{place}.vals({i + 1})", modes)


def _is_tensor(value: np.ndarray) -> bool:
    """An array of numbers, or a sptensor or tensor as an object or as a struct."""
    fields = set(value.dtype.names or ())
    is_toolbox = {"subs", "vals", "size"} <= fields or {"data", "size"} <= fields
    return value.dtype.kind in "biuf" or (is_toolbox and value.size == 1)


def _is_vector(value: np.ndarray) -> bool:
    return not value.dtype.names and sum(size > 1 for size in value.shape) < 2


def _listed_tensor(
    xi: Any, ids: Any, source: str, modes: Sequence[str] | None, base: int
) -> CountTensor:
    counts = np.ravel(xi)
    vectors = [np.ravel(vector) for vector in np.ravel(ids)] if ids.dtype == object else []
    is_numeric = all(vector.dtype.kind in "biuf" for vector in [counts, *vectors])
    if not (is_numeric and len(counts) and {len(vector) for vector in vectors} == {len(counts)}):
        raise ValueError(f"{source} needs {_LAYOUT}, all numbers and all of one length.")
    cells = np.column_stack(vectors)
    cells, shape = to_cells(cells, None, base, lambda i, k: f"{source}, id{{{k + 1}}}({i + 1})")
    return entries_tensor(cells, counts, shape, lambda row: f"{source}, xi({row + 1})", modes)


def read_numpy(file: File, request: Request) -> CountTensor | Columnar:
    source, modes = file.source, request.modes
    if file.members:
        return _read_archive(file, modes, request.variable)
    with reading(source, _KIND):
        array = np.load(file.path, "r") if file.is_plain else np.load(io.BytesIO(file.read()))
    if array.dtype.names and array.ndim == 1:
        return frame_columns(pd.DataFrame(np.array(array)), source)
    return array_tensor(array, modes, source)


def _read_archive(file: File, modes: Sequence[str] | None, variable: str | None) -> CountTensor:
    source, content = file.source, file.read()
    with reading(source, _KIND), np.load(io.BytesIO(content)) as archive:
        arrays = dict.fromkeys(archive, np.array(None))
        for name in archive:
            with contextlib.suppress(ValueError):  # Python objects, as labels often are
                arrays[name] = archive[name]
    if {"format", "data", "shape"} <= set(arrays):
        with reading(source, "a SciPy sparse array"):
            matrix = scipy.sparse.load_npz(io.BytesIO(content))
            if hasattr(matrix, "check_format"):  # SciPy trusts the indices that it loads
                matrix.check_format()
        return array_tensor(matrix, modes, source)
    if variable is None and {"coords", "data", "shape"} <= set(arrays):
        if arrays.get("fill_value", 0) != 0:
            raise ValueError(f"{source} has a fill value, but unlisted cells must be zeros.")
        cells, shape = arrays["coords"].T, arrays["shape"].tolist()
        return entries_tensor(cells, arrays["data"], shape, lambda i: f"{source}, data[{i}]", modes)
    usable = [name for name, each in arrays.items() if each.ndim > 1 and each.dtype.kind in "biuf"]
    name = choose_variable(list(arrays), usable, variable, source)
    return array_tensor(arrays[name], modes, f"{source}, {name}")


def read_h5ad(file: File, request: Request) -> CountTensor | Samples:
    anndata = optional_import("anndata", f"Reading {file.source}")
    with reading(file.source, "AnnData"):
        data = anndata.read_h5ad(file.path if file.is_plain else io.BytesIO(file.read()))
    return read_anndata(data, request, file.source)

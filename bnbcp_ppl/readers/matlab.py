"""MATLAB files in the layout of the BNBCP authors, or with a single array."""

import io
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.arrays import array_tensor, entries_tensor
from bnbcp_ppl.readers.indices import to_cells
from bnbcp_ppl.readers.messages import counted, tell

_LAYOUT = "the counts in xi and a cell array id with one vector of indices a mode"


def read_matlab(
    content: bytes, source: str, modes: Sequence[str] | None, index_base: int | None
) -> CountTensor:
    variables = _load(content, source)
    arrays = [value for value in variables.values() if value.dtype.kind in "biuf"]
    if {"xi", "id"} <= variables.keys():
        tensor = _listed_tensor(variables["xi"], variables["id"], source, modes, index_base)
    elif len(arrays) == len(variables) == 1:
        tensor = array_tensor(arrays[0], modes, source)
    else:
        raise ValueError(
            f"{source} holds the variables {list(variables)}, but needs one array, or {_LAYOUT}."
        )
    if tensor.num_missing:
        tell(f"{source}: NaN made {counted(tensor.num_missing, 'cell')} missing, not zero.")
    return tensor


def _load(content: bytes, source: str) -> dict[str, Any]:
    import scipy.io

    try:
        variables = scipy.io.loadmat(io.BytesIO(content), spmatrix=False)
    except NotImplementedError:
        raise ValueError(f"{source} has MATLAB's format 7.3; save it again with -v7.") from None
    except (
        scipy.io.matlab.MatReadError,
        IndexError,
        OSError,
        TypeError,
        ValueError,
        zlib.error,
    ) as error:
        raise ValueError(f"{source} cannot be read as a MATLAB file: {error}.") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _listed_tensor(
    xi: Any, ids: Any, source: str, modes: Sequence[str] | None, index_base: int | None
) -> CountTensor:
    counts = np.ravel(xi)
    vectors = [np.ravel(vector) for vector in np.ravel(ids)] if ids.dtype == object else []
    is_numeric = all(vector.dtype.kind in "biuf" for vector in [counts, *vectors])
    if not (is_numeric and len(counts) and {len(vector) for vector in vectors} == {len(counts)}):
        raise ValueError(f"{source} needs {_LAYOUT}, all numbers and all of one length.")
    cells, shape = to_cells(
        np.column_stack(vectors),
        None,
        1 if index_base is None else index_base,
        lambda row, mode: f"{source}, id{{{mode + 1}}}({row + 1})",
    )
    return entries_tensor(cells, counts, shape, lambda row: f"{source}, xi({row + 1})", modes)

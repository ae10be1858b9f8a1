"""NumPy's .npy, and .npz files of NumPy, SciPy and `sparse`. Pickles in them are never run."""

import io
import zipfile
import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.binary.typed_files import reading
from bnbcp_ppl.readers.common.compression import Packed
from bnbcp_ppl.readers.memory.arrays import (
    array_tensor,
    choose_variable,
    entries_tensor,
    report_nan,
)
from bnbcp_ppl.readers.memory.frames import Columnar, frame_columns

_KIND = "a NumPy file of numbers"


def read_numpy(
    file: Packed, modes: Sequence[str] | None, variable: str | None
) -> CountTensor | Columnar:
    source = file.source
    if file.members:
        try:
            return report_nan(_read_archive(file, modes, variable), source)
        except (zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{source} cannot be unpacked: {error}.") from None
    with reading(source, _KIND):
        array = np.load(file.path, "r") if file.is_plain_file else np.load(io.BytesIO(file.read()))
    if array.dtype.names and array.ndim == 1:
        return frame_columns(pd.DataFrame(np.array(array)), source)
    return report_nan(array_tensor(array, modes, source), source)


def _read_archive(file: Packed, modes: Sequence[str] | None, variable: str | None) -> CountTensor:
    import scipy.sparse

    source, content = file.source, file.read()
    with np.load(io.BytesIO(content)) as archive:
        if {"format", "data", "shape"} <= set(archive):
            with reading(source, "a SciPy sparse array"):
                matrix = scipy.sparse.load_npz(io.BytesIO(content))
                if hasattr(matrix, "check_format"):  # SciPy trusts the indices that it loads
                    matrix.check_format()
            return array_tensor(matrix, modes, source)
        arrays = {}
        for name in archive:
            try:
                arrays[name] = archive[name]
            except ValueError:  # Python objects, as labels often are
                arrays[name] = np.array(None)
    if variable is None and {"coords", "data", "shape"} <= set(arrays):
        if arrays.get("fill_value", 0) != 0:
            raise ValueError(f"{source} has a fill value, but unlisted cells must be zeros.")
        cells, shape = arrays["coords"].T, arrays["shape"].tolist()
        return entries_tensor(
            cells, arrays["data"], shape, lambda row: f"{source}, data[{row}]", modes
        )
    usable = [name for name, each in arrays.items() if each.ndim > 1 and each.dtype.kind in "biuf"]
    name = choose_variable(list(arrays), usable, variable, source)
    return array_tensor(arrays[name], modes, f"{source}, {name}")

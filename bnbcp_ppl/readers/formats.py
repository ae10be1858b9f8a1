"""Telling a file's format by its content and its name."""

import re
from collections.abc import Sequence
from pathlib import Path

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.binary.excel import read_excel
from bnbcp_ppl.readers.binary.matlab import read_matlab
from bnbcp_ppl.readers.binary.numpy_files import read_numpy
from bnbcp_ppl.readers.binary.typed_files import read_feather, read_stata
from bnbcp_ppl.readers.columns.request import wanted_columns
from bnbcp_ppl.readers.common.compression import Packed
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.common.table import Table
from bnbcp_ppl.readers.common.unsupported import refuse_binary, refuse_foreign
from bnbcp_ppl.readers.memory.frames import Columnar
from bnbcp_ppl.readers.parquet.folders import ParquetFiles, read_parquet_bytes
from bnbcp_ppl.readers.text.annotated import find_matrix, read_h5ad, read_matrix_folder
from bnbcp_ppl.readers.text.detection import read_text
from bnbcp_ppl.readers.text.wide_rows import Spread

Part = Table | Columnar | Spread | CountTensor

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_FEATHER = re.compile(rb"ARROW1\0\0|FEA1\0|\xff\xff\xff\xff..\0\0", re.S)
_STATA = re.compile(rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0")


def read_file(path: Path, modes: Sequence[str] | None, count: str | None, options: Options) -> Part:
    """A table if the format has columns, and otherwise the tensor."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.is_dir():
        if any(path.rglob("*.parquet")):
            return ParquetFiles(path, wanted_columns(modes, count, options.exposure)).columnar()
        if find_matrix(path):
            return read_matrix_folder(path, modes, options)
        raise IsADirectoryError(
            f"{path} is a folder without Parquet or Matrix Market files; name the files in it."
        )
    file = Packed(path)
    head, suffix, source = file.head, file.suffix, file.source
    if suffix == ".parquet" or re.match(rb"PAR1[\0-\x1f]", head):
        if file.is_plain_file:
            return ParquetFiles(path, wanted_columns(modes, count, options.exposure)).columnar()
        return read_parquet_bytes(file.read(), source)
    if head.startswith(b"\x93NUMPY") or (file.members and file.members[0].endswith(".npy")):
        return read_numpy(file, modes, options.variable)
    if suffix == ".h5ad":
        return read_h5ad(file, modes, options.variable)
    if suffix in (".feather", ".arrow") or _FEATHER.match(head):
        return read_feather(file)
    if _STATA.match(head):
        return read_stata(file)
    refuse_foreign(file)
    if file.members or head.startswith(_OLD_WORKBOOK):
        wanted = wanted_columns(
            modes[:-1] if modes and options.wide else modes, count, options.exposure
        )
        return read_excel(file.read(), source, wanted, options)
    if suffix == ".mat" or re.match(rb"MATLAB \d\.\d MAT-file", head):
        return read_matlab(file.read(), source, modes, options)
    refuse_binary(file, options.encoding)
    return read_text(file, modes, count, options)

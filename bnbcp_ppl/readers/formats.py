"""Telling a file's format by its content and its name, and naming those that are not read."""

import re
from collections.abc import Sequence
from pathlib import Path

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.binary.array_files import read_matlab, read_numpy
from bnbcp_ppl.readers.binary.excel import read_excel
from bnbcp_ppl.readers.binary.typed_files import read_feather, read_stata
from bnbcp_ppl.readers.columns.request import wanted_columns
from bnbcp_ppl.readers.common.compression import Packed
from bnbcp_ppl.readers.common.encodings import evident_encoding
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.common.table import Table
from bnbcp_ppl.readers.memory.frames import Columnar
from bnbcp_ppl.readers.parquet.folders import ParquetFiles, read_parquet_bytes
from bnbcp_ppl.readers.text.annotated import find_matrix, read_h5ad, read_matrix_folder
from bnbcp_ppl.readers.text.detection import read_text
from bnbcp_ppl.readers.text.wide_rows import Spread

Part = Table | Columnar | Spread | CountTensor

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_FEATHER = re.compile(rb"ARROW1\0\0|FEA1\0|\xff\xff\xff\xff..\0\0", re.S)
_STATA = re.compile(rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0")
_EXPORT = "Export its table as CSV or Parquet."
_EXTRACT = "Extract it, and name the files or the folder to read."
_NO_DATA = "Name a file of data instead."
_LOAD = "If you trust it, load it in Python and pass the frame or the array."
_OPEN = "Open it with xarray, h5py or scanpy and pass the array; a saved fit is opened by load."
_KINDS = {
    rb"\x89HDF\r\n": ("an HDF5 or netCDF-4 file", _OPEN),
    rb"CDF[\x01\x02\x05]": ("a netCDF file", _OPEN),
    rb"SQLite format 3\0": ("a SQLite database", _EXPORT),
    rb".{8}DUCK.\0": ("a DuckDB database", _EXPORT),
    rb"\0\x01\0\0Standard (Jet|ACE)": ("an Access database", _EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle", _LOAD),
    rb"RD[XAB][23]\n|[XB]\n\0\0\0[\x02\x03]": ("an R data file (RDS or RData)", _EXPORT),
    rb"\$FL[23]@": ("an SPSS file", _EXPORT),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", _EXPORT),
    rb"ORC[\0-\x08\n\x0b\x0e-\x1f].*\0": ("an ORC file", _EXPORT),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb".{257}ustar(\0|  \0)": ("a tar archive", _EXTRACT),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _EXTRACT),
    rb"Rar!\x1a": ("a RAR archive", _EXTRACT),
    rb"\x04\x22\x4d\x18": ("an LZ4 archive", _EXTRACT),
    rb"\x1f[\x8b\x9d]|PK\x05\x06": ("an archive", _EXTRACT),
    rb"%PDF-\d": ("a PDF document", _NO_DATA),
    rb"\x89PNG": ("a PNG image", _NO_DATA),
    rb"\xff\xd8\xff": ("a JPEG image", _NO_DATA),
    rb"GIF8[79]a": ("a GIF image", _NO_DATA),
    rb"II\*\0|MM\0\*": ("a TIFF image", _NO_DATA),
    rb"\x7fELF|MZ\x90\0": ("a program", _NO_DATA),
}
_ZIPPED_KINDS = {
    r"word/.*": ("a Word document", _EXPORT),
    r"ppt/.*": ("a PowerPoint presentation", _EXPORT),
    r".*/data\.pkl": ("a PyTorch file", _LOAD),
}
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19\x1c]")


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
    _refuse_foreign(file)
    if file.members or head.startswith(_OLD_WORKBOOK):
        wanted = wanted_columns(
            modes[:-1] if modes and options.wide else modes, count, options.exposure
        )
        return read_excel(file.read(), source, wanted, options)
    if suffix == ".mat" or re.match(rb"MATLAB \d\.\d MAT-file", head):
        return read_matlab(file.read(), source, modes, options)
    _refuse_binary(file, options.encoding)
    return read_text(file, modes, count, options)


def _refuse_foreign(file: Packed) -> None:
    kinds = [kind for start, kind in _KINDS.items() if re.match(start, file.head, re.S)]
    for name, kind in _ZIPPED_KINDS.items():
        if any(re.fullmatch(name, member) for member in file.members):
            kinds.append(kind)
    if kinds:
        raise ValueError(f"{file.source} is {kinds[0][0]}, which is not read. {kinds[0][1]}")


def _refuse_binary(file: Packed, encoding: str | None) -> None:
    """A stray control character leaves a file text; many do not."""
    text = file.head.decode(evident_encoding(file.head, encoding) or "latin-1", "replace")
    if len(_CONTROL.findall(text)) > max(2, len(text) / 50):
        raise ValueError(
            f"{file.source} is a binary file of a kind that is not known (it starts with the "
            f"bytes {file.head[:8].hex(' ')}). {_EXPORT}"
        )

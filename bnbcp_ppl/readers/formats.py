"""Telling a file's format by its content and its name, and naming those that are not read."""

import re
import shlex
from pathlib import Path

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.binary.array_files import read_h5ad, read_matlab, read_numpy
from bnbcp_ppl.readers.binary.excel import read_excel
from bnbcp_ppl.readers.binary.typed_files import read_feather, read_stata
from bnbcp_ppl.readers.common.files import File
from bnbcp_ppl.readers.common.request import Request
from bnbcp_ppl.readers.common.table import Table
from bnbcp_ppl.readers.memory.anndata import Samples
from bnbcp_ppl.readers.memory.arrays import told_of_nan
from bnbcp_ppl.readers.memory.frames import Columnar
from bnbcp_ppl.readers.parquet.folders import ParquetFiles, read_parquet_bytes
from bnbcp_ppl.readers.text.annotated import find_matrix, read_matrix_folder
from bnbcp_ppl.readers.text.detection import read_text
from bnbcp_ppl.readers.text.wide_rows import Spread

Part = Table | Columnar | Spread | Samples | CountTensor

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_FEATHER = re.compile(rb"ARROW1\0\0|FEA1\0|\xff\xff\xff\xff..\0\0", re.S)
_STATA = re.compile(rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0")
_EXPORT = "Export its table as CSV or Parquet."
_EXTRACT = "Extract it, and name the files or the folder to read."
_LOAD = "If you trust it, load it in Python and pass the frame or the array."
_OPEN = "Open it with xarray, h5py or scanpy and pass the array; a saved fit is opened by load."
_BIOM = "Convert it with: biom convert -i {} -o table.tsv --to-tsv"
_KINDS = {
    rb"\s*\{.*(biom-format|Biological Observation)|\x89HDF.*biom-format": ("a BIOM table", _BIOM),
    rb"MATLAB 7\.3": ("in MATLAB's format 7.3", "Save it again with -v7."),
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
    rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18|\x1f[\x8b\x9d]|PK\x05\x06": ("an archive", _EXTRACT),
    rb"%PDF-\d": ("a PDF document", _EXPORT),
}
_ZIPPED_KINDS = {
    r"(word|ppt)/.*": ("a Word or PowerPoint document", _EXPORT),
    r".*/data\.pkl": ("a PyTorch file", _LOAD),
}


def read_file(path: Path, request: Request) -> Part:
    """Returns a table if the format has columns, and otherwise the tensor or its samples."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if not path.is_dir():
        return _read_file(File(path), request)
    if any(path.rglob("*.parquet")):
        return ParquetFiles(path, request.wanted).columnar()
    if find_matrix(path):
        return read_matrix_folder(path, request)
    raise IsADirectoryError(
        f"{path} is a folder without Parquet or Matrix Market files; name the files in it."
    )


def _read_file(file: File, request: Request) -> Part:
    head, suffix = file.head, file.suffix
    if suffix == ".parquet" or re.match(rb"PAR1[\0-\x1f]", head):
        if file.is_plain:
            return ParquetFiles(file.path, request.wanted).columnar()
        return read_parquet_bytes(file.read(), file.source)
    if head.startswith(b"\x93NUMPY") or any(name.endswith(".npy") for name in file.members):
        return told_of_nan(read_numpy(file, request), lambda: file.source)
    if suffix == ".h5ad":
        return read_h5ad(file, request)
    if suffix in (".feather", ".arrow") or _FEATHER.match(head):
        return read_feather(file)
    if _STATA.match(head):
        return read_stata(file)
    kinds = [("a BIOM table", _BIOM)] * (suffix == ".biom" and not head.startswith(b"#"))
    kinds += [kind for start, kind in _KINDS.items() if re.match(start, head, re.S)]
    kinds += [k for x in file.members for name, k in _ZIPPED_KINDS.items() if re.fullmatch(name, x)]
    if kinds:
        kind, remedy = kinds[0][0], kinds[0][1].format(shlex.quote(file.source))
        raise ValueError(f"{file.source} is {kind}, which is not read. {remedy}")
    if file.members or head.startswith(_OLD_WORKBOOK):
        return read_excel(file.read(), file.source, request)
    if suffix == ".mat" or re.match(rb"MATLAB \d\.\d MAT-file", head):
        return told_of_nan(read_matlab(file, request), lambda: file.source)
    return read_text(file, request)

"""Binary files that are not read, named for what they are."""

import re

from bnbcp_ppl.readers.common.compression import Packed
from bnbcp_ppl.readers.common.encodings import evident_encoding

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


def refuse_foreign(file: Packed) -> None:
    kinds = [kind for start, kind in _KINDS.items() if re.match(start, file.head, re.S)]
    for name, kind in _ZIPPED_KINDS.items():
        if any(re.fullmatch(name, member) for member in file.members):
            kinds.append(kind)
    if kinds:
        raise ValueError(f"{file.source} is {kinds[0][0]}, which is not read. {kinds[0][1]}")


def refuse_binary(file: Packed, encoding: str | None) -> None:
    """A stray control character leaves a file text; many do not."""
    text = file.head.decode(evident_encoding(file.head, encoding) or "latin-1", "replace")
    if len(_CONTROL.findall(text)) > max(2, len(text) / 50):
        raise ValueError(
            f"{file.source} is a binary file of a kind that is not known (it starts with the "
            f"bytes {file.head[:8].hex(' ')}). {_EXPORT}"
        )

"""Telling a file's format by its content and its name."""

import re
from collections.abc import Sequence
from pathlib import Path

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.coordinates import has_signature, read_coordinates
from bnbcp_ppl.readers.delimited import read_delimited
from bnbcp_ppl.readers.excel import read_excel
from bnbcp_ppl.readers.frames import read_parquet
from bnbcp_ppl.readers.matlab import read_matlab
from bnbcp_ppl.readers.options import Options
from bnbcp_ppl.readers.table import Table
from bnbcp_ppl.readers.tabulate import wanted_columns
from bnbcp_ppl.readers.text import to_utf8, unpack

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_FIRST_LINE_OF_NUMBERS = re.compile(rb"(#[^\r\n]*+|\s)*+([0-9]+[ \t]+){2,}[0-9.e+]+ *([\r\n]|$)")


def read_file(
    path: Path, modes: Sequence[str] | None, count: str | None, options: Options
) -> Table | CountTensor:
    """A table if the format names its columns, and otherwise the tensor."""
    source, wanted = str(path), wanted_columns(modes, count)
    if not path.exists():
        raise FileNotFoundError(f"There is no file {source}.")
    if path.is_dir():
        if not any(path.rglob("*.parquet")):
            raise IsADirectoryError(f"{source} is a folder; name the files in it.")
        return read_parquet(path, source, wanted)
    content, suffix = unpack(path)
    if suffix == ".parquet" or (content.startswith(b"PAR1") and content.endswith(b"PAR1")):
        return read_parquet(content, source, wanted)
    if content.startswith((b"PK\x03\x04", _OLD_WORKBOOK)):
        return read_excel(content, source, wanted, options.sheet)
    if suffix == ".mat" or re.match(rb"MATLAB \d\.\d MAT-file", content):
        return read_matlab(content, source, modes, options.index_base)
    content = to_utf8(content, source, options.encoding)
    if suffix in (".tns", ".mtx") or (
        suffix not in (".csv", ".tsv")
        and (has_signature(content) or _FIRST_LINE_OF_NUMBERS.match(content))
    ):
        return read_coordinates(content, source, modes, options.index_base)
    return read_delimited(content, source, wanted)

"""One way in for files, frames and arrays."""

import numbers
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.arrays import array_tensor
from bnbcp_ppl.readers.files import read_file
from bnbcp_ppl.readers.frames import frame_table, is_frame
from bnbcp_ppl.readers.options import Options
from bnbcp_ppl.readers.rare import drop_rare
from bnbcp_ppl.readers.table import Table
from bnbcp_ppl.readers.tabulate import tabulate, wanted_columns


def read_tensor(
    source: Any,
    modes: Sequence[str] | None = None,
    count: str | None = None,
    *,
    min_count: int = 0,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    index_base: int | None = None,
) -> CountTensor:
    """Read a tensor from a file, from several files as one table, or from a frame or an array.

    Tables are CSV, TSV, Parquet and Excel. Numbered cells are FROSTT, Tensor Toolbox, Matrix Market
    and MATLAB files. Any file may be compressed. The options from `encoding` on are needed only
    where a file is ambiguous, and the error then names the one to give.

    Args:
        source: a path, a list of paths, or what `CountTensor.from_frame` and `from_array` take.
        modes: the columns of a table that become modes. `"column:week"` bins dates; likewise
            hour, day, month and year. For other sources, optional names for the modes.
        count: the column of counts. Without it, each row is one event.
        min_count: drop the labels that have fewer events than this.
        encoding: of text that is neither Unicode nor Windows-1252.
        decimal: the decimal mark in counts, "." or ",".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        sheet: the name of a workbook's sheet.
        index_base: 0 or 1, the first index of numbered cells.
    """
    if isinstance(min_count, bool) or not isinstance(min_count, numbers.Integral) or min_count < 0:
        raise ValueError(f"min_count must be a whole number from 0, not {min_count!r}.")
    options = Options(encoding, decimal, date_order, sheet, index_base)
    return assemble(load_parts(source, modes, count, options), modes, count, options, min_count)


def load_parts(
    source: Any, modes: Sequence[str] | None, count: str | None, options: Options
) -> list[Table] | CountTensor:
    """The tables in `source`, or the tensor if its cells are numbered already."""
    if modes is not None and (isinstance(modes, str) or not all(isinstance(m, str) for m in modes)):
        raise TypeError(f"modes must be a list of names, such as ['user', 'item'], not {modes!r}.")
    if not isinstance(count, str | None):
        raise TypeError(f"count must be the name of a column, not {type(count).__name__}.")
    if hasattr(source, "__next__") and not hasattr(source, "read"):
        source = list(source)  # as from Path.glob
    items = list(source) if isinstance(source, list | tuple) else [source]
    if not items:
        raise ValueError("The list of files to read is empty.")
    parts: list[Table | CountTensor]
    if all(isinstance(item, str | os.PathLike) for item in items):
        parts = [read_file(Path(item).expanduser(), modes, count, options) for item in items]
    elif all(map(is_frame, items)):
        names = ["The frame"] if len(items) == 1 else [f"Frame {i}" for i in range(len(items))]
        wanted = wanted_columns(modes, count)
        parts = [frame_table(item, wanted, name) for item, name in zip(items, names, strict=True)]
    else:
        parts = [array_tensor(source, modes)]
    for item, part in zip(items, parts, strict=False):
        if isinstance(part, CountTensor):
            name = item if isinstance(item, str | os.PathLike) else "An array"
            if len(parts) > 1:
                raise ValueError(f"{name} is not a table, and only tables can be read together.")
            if count is not None:
                raise ValueError(f"{name} has no named columns; leave out count (--count).")
            return part
    return [part for part in parts if isinstance(part, Table)]


def assemble(
    parts: list[Table] | CountTensor,
    modes: Sequence[str] | None,
    count: str | None,
    options: Options,
    min_count: int,
) -> CountTensor:
    tensor = parts if isinstance(parts, CountTensor) else tabulate(parts, modes, count, options)
    return drop_rare(tensor, min_count) if min_count else tensor

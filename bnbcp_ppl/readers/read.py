"""One way in for files, frames and arrays."""

import dataclasses
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bnbcp_ppl.data.merging.numbered import with_labels
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.columns.request import check_names_first, wanted_columns
from bnbcp_ppl.readers.common.dropping import drop_rare
from bnbcp_ppl.readers.common.options import Options, check_names
from bnbcp_ppl.readers.common.table import Table, excluded, fold
from bnbcp_ppl.readers.formats import Part, read_file
from bnbcp_ppl.readers.memory.arrays import array_tensor, in_order, series_table
from bnbcp_ppl.readers.memory.frames import Columnar, frame_columns, is_frame, needed
from bnbcp_ppl.readers.tabulation.exposure import with_column
from bnbcp_ppl.readers.tabulation.long import tabulate
from bnbcp_ppl.readers.tabulation.wide import wide_tensor
from bnbcp_ppl.readers.text.annotated import anndata_tensor, is_anndata
from bnbcp_ppl.readers.text.wide_rows import Spread, spread_columns

Parts = list[Table | Spread] | CountTensor


def read_tensor(
    source: Any,
    modes: Sequence[str] | None = None,
    count: str | None = None,
    *,
    exposure: str | None = None,
    columns: Sequence[str] | None = None,
    wide: bool = False,
    exclude: Sequence[str] | None = None,
    min_count: int = 0,
    drop_negative: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    variable: str | None = None,
    index_base: int | None = None,
) -> CountTensor:
    """Read a tensor from a file, from several files as one table, or from a frame or an array.

    Tables are delimited text, JSON Lines, Parquet, Feather, Stata and Excel. Numbered cells are
    FROSTT, Tensor Toolbox, Matrix Market, UCI, NumPy, SciPy and MATLAB files, 10x folders and
    AnnData. Any file may be compressed. The options from `encoding` on are needed only where a
    file is ambiguous, and the error then names the one to give.

    Args:
        source: a path, a list of paths, or what `CountTensor.from_frame` and `from_array` take.
        modes: the columns of a table that become modes. `"column:week"` bins dates; likewise
            hour, day, month and year. `"column:60"` bins numbers by that width. For other
            sources, optional names for the modes.
        count: the column of counts. Without it, each row is one event.
        exposure: a column of populations, efforts or the like; see `CountTensor.with_exposure`.
        columns: a name for each column of a table that has no header. Of a wide table, it is
            enough to name the leading columns.
        wide: the table has a column of counts for each label of the last of `modes`. The other
            modes are its leading columns.
        exclude: columns to leave out, such as a wide table's positions and lengths.
        min_count: drop the labels that have fewer events than this.
        drop_negative: leave out a table's negative counts, such as returns, with a warning.
        encoding: of text that is neither Unicode nor Windows-1252.
        decimal: the decimal mark in counts, "." or ",".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024; "excel" for serial dates.
        sheet: the name of a workbook's sheet.
        variable: the name of an array in a .mat or .npz file, or of an AnnData's layer.
        index_base: 0 or 1, the first index of numbered cells.
    """
    if isinstance(min_count, bool) or not isinstance(min_count, numbers.Integral) or min_count < 0:
        raise ValueError(f"min_count must be a whole number from 0, not {min_count!r}.")
    ambiguities = (encoding, decimal, date_order, sheet, index_base)
    options = Options(*ambiguities, columns, wide, variable, drop_negative, exclude, exposure)
    if isinstance(source, pd.Series):
        _check_arguments(modes, count, options)
        source, modes, count = series_table(source, modes, count)
    return assemble(load_parts(source, modes, count, options), modes, count, options, min_count)


def read_array(
    x: Any, modes: Sequence[str] | None, labels: Mapping[str, Any] | None
) -> CountTensor:
    if not isinstance(labels, Mapping | None):
        raise TypeError(
            "labels must map modes to their labels, as in labels={'word': words}, not "
            f"{type(labels).__name__}."
        )
    if modes is None and labels and len(labels) == getattr(x, "ndim", None):
        modes = None if hasattr(x, "dims") else list(labels)
    if isinstance(x, pd.Series):
        tensor = read_tensor(x, modes)
    else:
        tensor = anndata_tensor(x, modes, None) if is_anndata(x) else array_tensor(x, modes)
    if not labels:
        return tensor
    return with_labels(tensor, {mode: in_order(each, mode) for mode, each in labels.items()})


def load_parts(
    source: Any, modes: Sequence[str] | None, count: str | None, options: Options
) -> Parts:
    """The tables in `source`, or the tensor if its cells are numbered already."""
    _check_arguments(modes, count, options)
    if hasattr(source, "__next__") and not hasattr(source, "read"):
        source = list(source)  # as from Path.glob
    items = list(source) if isinstance(source, list | tuple) else [source]
    if not items:
        raise ValueError("The list of files to read is empty.")
    parts: list[Part]
    if all(isinstance(item, str | os.PathLike) for item in items):
        parts = [read_file(Path(item).expanduser(), modes, count, options) for item in items]
    elif all(map(is_frame, items)):
        names = ["The frame"] if len(items) == 1 else [f"Frame {i}" for i in range(len(items))]
        is_indexed = modes and options.wide and options.columns is None
        labels = wanted_columns(modes, None)[:-1] if is_indexed else None
        parts = [frame_columns(item, name, labels) for item, name in zip(items, names, strict=True)]
    elif is_anndata(source):
        parts = [anndata_tensor(source, modes, options.variable)]
    else:
        parts = [array_tensor(source, modes)]
    tables = []
    for item, part in zip(items, parts, strict=False):
        if not isinstance(part, CountTensor):
            tables.append(_table(part, modes, count, options))
            continue
        name = item if isinstance(item, str | os.PathLike) else "An array"
        if len(parts) > 1:
            raise ValueError(f"{name} is not a table, and only tables can be read together.")
        given = {"count": count, "columns": options.columns, "exclude": options.exclude}
        for argument, value in given.items():
            if value is not None:
                raise ValueError(
                    f"{name} has no named columns; leave out {argument} (--{argument})."
                )
        return part
    return tables


def assemble(
    parts: Parts,
    modes: Sequence[str] | None,
    count: str | None,
    options: Options,
    min_count: int,
) -> CountTensor:
    if isinstance(parts, CountTensor):
        tensor = parts
    elif options.wide:
        if modes is None:
            raise _lacks_modes()
        tensor = wide_tensor([part for part in parts if isinstance(part, Spread)], modes, options)
    else:
        tensor = tabulate(
            [part for part in parts if isinstance(part, Table)], modes, count, options
        )
    tensor = drop_rare(tensor, min_count) if min_count else tensor
    if options.exposure is None:
        return tensor
    if isinstance(parts, CountTensor) or options.wide:
        raise ValueError(
            "Only a long table can have a column of exposures. Leave out exposure (--exposure), "
            "and use tensor.with_exposure."
        )
    return with_column(
        tensor, [part for part in parts if isinstance(part, Table)], modes, count, options
    )


def _check_arguments(modes: Sequence[str] | None, count: str | None, options: Options) -> None:
    if modes is not None:
        check_names(modes, "modes")
    if not isinstance(count, str | None):
        raise TypeError(f"count must be the name of a column, not {type(count).__name__}.")
    wanted = set(map(fold, wanted_columns(modes[:-1] if modes and options.wide else modes, count)))
    if both := [name for name in options.exclude or () if fold(name) in wanted]:
        raise ValueError(f"Column {both[0]!r} is both used and excluded; leave it out of one.")
    if options.exposure is not None and fold(options.exposure) in wanted:
        raise ValueError(
            f"Column {options.exposure!r} is the exposure, so it cannot be a mode or the count."
        )
    if options.wide and count is not None:
        raise ValueError("A wide table has counts in many columns; leave out count (--count).")
    if options.wide and modes is not None and len(modes) < 2:
        raise _lacks_modes()


def _lacks_modes() -> ValueError:
    return ValueError(
        "A wide table needs two or more modes: its leading columns of labels, and last a name for "
        "what the other columns are, as in modes=['gene', 'sample'] (--modes gene,sample)."
    )


def _table(
    part: Table | Columnar | Spread,
    modes: Sequence[str] | None,
    count: str | None,
    options: Options,
) -> Table | Spread:
    if isinstance(part, Columnar):
        part = part.renamed(options.columns)
    if isinstance(part, Spread):
        return part
    if options.wide and modes:
        if isinstance(part, Columnar):
            return spread_columns(part, modes, options)
        spread = spread_columns(Columnar.of(part), modes, options)
        return spread._replace(labels=dataclasses.replace(spread.labels, note=part.note))
    excluded(part.names, options.exclude, part.source)
    if isinstance(part, Columnar):
        check_names_first(part.source, part.names, modes, count)
        return part.table(needed(part.names, wanted_columns(modes, count, options.exposure)))
    return part

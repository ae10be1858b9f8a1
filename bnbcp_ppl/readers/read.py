"""One way in for files, frames and arrays."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import pandas as pd

from bnbcp_ppl.data.frames import is_frame
from bnbcp_ppl.data.merging.numbered import with_labels
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.columns.modes import label_mode
from bnbcp_ppl.readers.common.messages import option
from bnbcp_ppl.readers.common.rare import drop_rare
from bnbcp_ppl.readers.common.request import Request
from bnbcp_ppl.readers.common.table import Table, excluded
from bnbcp_ppl.readers.formats import Part, read_file
from bnbcp_ppl.readers.memory.anndata import Samples, is_anndata, read_anndata
from bnbcp_ppl.readers.memory.arrays import array_tensor, in_order, series_table
from bnbcp_ppl.readers.memory.frames import Columnar, frame_columns
from bnbcp_ppl.readers.tabulation.long import tabulate
from bnbcp_ppl.readers.tabulation.samples import matched, name_columns, sample_axis, sum_samples
from bnbcp_ppl.readers.tabulation.wide import wide_tensor
from bnbcp_ppl.readers.text.wide_rows import Spread, spread_columns

Parts = list[Table] | list[Spread] | Samples | CountTensor


def read_tensor(
    source: Any,
    modes: Sequence[str] | None = None,
    count: str | None = None,
    *,
    exposure: str | None = None,
    samples: Any = None,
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
        samples: a file or frame with a row for each sample, whose name comes first. All modes but
            the last, and the exposure, are then its columns, and the last mode is the table's
            features. An AnnData has its `obs` for that.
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
        variable: the name of an array in a .mat or .npz file, an AnnData's layer or a 10x assay.
        index_base: 0 or 1, the first index of numbered cells.
    """
    arguments = dict(locals())
    source, request = arguments.pop("source"), Request(**arguments)
    if isinstance(source, pd.Series):
        source, request = series_table(source, request)
    return assemble(load_parts(source, request), request)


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
    elif is_anndata(x):
        tensor = cast(CountTensor, read_anndata(x, Request(modes), may_sum=False))
    else:
        tensor = array_tensor(x, modes)
    if not labels:
        return tensor
    return with_labels(tensor, {mode: in_order(each, mode) for mode, each in labels.items()})


def load_parts(source: Any, request: Request) -> Parts:
    """Returns the tables in `source`, its samples, or the tensor if its cells are numbered."""
    is_short = len(request.modes or ()) < 2 and (request.modes or not request.wants_columns)
    if is_short and (request.wide or request.samples is not None):
        raise ValueError(
            "A wide table, or one with a sample sheet, needs two or more modes: columns of labels, "
            f"and last a name for its other axis, as in {option('modes', ['site', 'taxon'])}."
        )
    if request.samples is not None:
        return _samples(source, request)
    parts = _opened(source, request)
    if not (others := [x for x in parts if isinstance(x, CountTensor | Samples)]):
        return [_table(part, request) for part in parts]  # type: ignore[arg-type, return-value]
    name = source if isinstance(source, str | os.PathLike) else "This source"
    if len(parts) > 1:
        raise ValueError("Of several sources, only tables are read as one. Join the others first.")
    for argument in ("count", "columns", "exclude"):
        if getattr(request, argument) is not None:
            raise ValueError(f"{name} has no named columns; leave out {argument} (--{argument}).")
    return others[0]


def assemble(parts: Parts, request: Request) -> CountTensor:
    if isinstance(parts, Samples):
        return drop_rare(sum_samples(parts, request), request.min_count)
    if isinstance(parts, list) and isinstance(parts[0], Table):
        return tabulate(parts, request)
    if request.exposure is not None:
        raise ValueError(
            "Only a long table or a sample sheet can have a column of exposures. Leave out "
            "exposure (--exposure), and use tensor.with_exposure."
        )
    tensor = wide_tensor(parts, request) if isinstance(parts, list) else parts  # type: ignore[arg-type]
    return drop_rare(tensor, request.min_count)


def load_sheet(request: Request) -> Table:
    sheet = x.to_frame() if isinstance(x := request.samples, pd.Series) else x
    is_unnamed = isinstance(sheet, pd.DataFrame) and sheet.index.names == [None]
    if is_unnamed and not isinstance(sheet.index, pd.RangeIndex):
        sheet = sheet.rename_axis("")
    asked = replace(request, count=None, columns=None, wide=False, exclude=None, sheet=None)
    asked = replace(asked, modes=request.modes and request.modes[:-1], wants_columns=True)
    table, *others = _opened(sheet, asked, "The sample sheet")
    if others or not isinstance(table, Table | Columnar):
        raise TypeError("samples must be one table: a file or a frame, with a row for each sample.")
    return table.table(range(len(table.names))) if isinstance(table, Columnar) else table


def _samples(source: Any, request: Request) -> Samples:
    """The table is read with its samples for one mode, and then matched to the sheet."""
    assert request.modes is not None
    sheet, feature = load_sheet(request), request.modes[-1]
    columns = [sheet.column(at) for at in name_columns(sheet)]
    names, key = label_mode(columns).labels, columns[-1].name or "sample"
    modes = [key + "s" * (key == feature), feature]
    asked = replace(request, modes=modes, samples=None, sample_names=names, exposure=None)
    asked = replace(asked, min_count=0, wide=request.count is None)
    table = assemble(parts := load_parts(source, asked), asked)
    if not isinstance(parts, list):
        return matched(table, sample_axis([*table.labels.values()], names), sheet, request)
    if asked.wide and not request.sheet and parts[0].labels.source == sheet.source:  # type: ignore[union-attr]
        raise ValueError(f"{sheet.source} is given twice. Name the table's sheet (--sheet).")
    return matched(table, 1 - table.modes.index(feature), sheet, request)


def _opened(source: Any, request: Request, name: str = "The frame") -> list[Part]:
    if hasattr(source, "__next__") and not hasattr(source, "read"):
        source = list(source)  # as from Path.glob
    items = list(source) if isinstance(source, list | tuple) else [source]
    if not items:
        raise ValueError("The list of files to read is empty.")
    if all(isinstance(item, str | os.PathLike) for item in items):
        return [read_file(Path(item).expanduser(), request) for item in items]
    if all(map(is_frame, items)):
        names = [name] if len(items) == 1 else [f"Frame {i}" for i in range(len(items))]
        labels = request.wanted if request.wide and request.columns is None else None
        return [frame_columns(x, each, labels) for x, each in zip(items, names, strict=True)]
    if all(map(is_anndata, items)):
        return [read_anndata(item, request) for item in items]
    return [array_tensor(source, request.modes)]


def _table(part: Table | Columnar | Spread, request: Request) -> Table | Spread:
    if isinstance(part, Columnar):
        part = part.renamed(request.columns)
    if isinstance(part, Spread):
        return part
    if request.wide and request.modes:
        return spread_columns(part if isinstance(part, Columnar) else Columnar.of(part), request)
    excluded(part.names, request.exclude, part.source)
    if isinstance(part, Table):
        return part
    wanted = sorted(request.find_columns(part.source, part.names))
    return part.table(wanted if len(request.modes or ()) > 1 else range(len(part.names)))

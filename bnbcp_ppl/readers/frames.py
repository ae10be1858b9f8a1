"""Tables whose columns have types: pandas, Polars, Arrow and Parquet."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bnbcp_ppl.readers.table import Table, fold

# One null would otherwise turn a column into floats, in which long identifiers coincide.
exact_type = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get


def is_frame(data: object) -> bool:
    library = type(data).__module__.partition(".")[0]
    is_polars = library == "polars" and hasattr(data, "lazy")
    return is_polars or isinstance(data, pd.DataFrame | pa.Table)


def frame_table(frame: Any, wanted: Sequence[str], source: str) -> Table:
    if isinstance(frame, pa.Table):
        frame = frame.select(_needed(frame.column_names, wanted)).to_pandas(types_mapper=exact_type)
    elif not isinstance(frame, pd.DataFrame):
        lazy = frame.lazy()
        frame = lazy.select(_needed(lazy.collect_schema().names(), wanted)).collect()
        frame = frame.to_pandas(types_mapper=exact_type)
    index = frame.index
    frame = _with_named_index(frame)
    return Table(source, frame, lambda row: f"row {index[row : row + 1].tolist()[0]!r}")


def read_parquet(data: Path | bytes, source: str, wanted: Sequence[str]) -> Table:
    """A Parquet file, or a folder of them."""
    import pyarrow.parquet

    try:
        if isinstance(data, Path):
            dataset = pyarrow.parquet.ParquetDataset(data)
            columns = dataset.read(_needed(dataset.schema.names, wanted))
        else:
            file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
            columns = file.read(_needed(file.schema_arrow.names, wanted))
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{source} cannot be read as Parquet: {error}") from None
    frame = _with_named_index(columns.to_pandas(types_mapper=exact_type))
    return Table(source, frame, lambda row: f"row {row + 1}")


def _needed(names: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """The wanted columns; or all, for the error that will list them, if one is absent."""
    keys = {fold(name) for name in wanted}
    needed = [name for name in names if fold(name) in keys]
    return needed if keys and keys == {fold(name) for name in needed} else list(names)


def _with_named_index(frame: pd.DataFrame) -> pd.DataFrame:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame

"""The frames of Polars and Arrow as those of pandas."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import pyarrow as pa

# One null would otherwise turn a column into floats, in which long identifiers coincide.
_exact_type = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get


def is_frame(data: object) -> bool:
    is_polars = type(data).__module__.startswith("polars.") and hasattr(data, "lazy")
    return is_polars or isinstance(data, pd.DataFrame | pa.Table)


def as_pandas(data: Any, is_wanted: Callable[[str], bool] | None = None) -> Any:
    """Returns another library's frame by its columns' own types, and anything else as it is."""
    if isinstance(data, pd.DataFrame) or not is_frame(data):
        return data
    is_arrow = isinstance(data, pa.Table)
    if is_wanted:
        names = data.schema.names if is_arrow else data.collect_schema()
        data = data.select(list(filter(is_wanted, names)))
    table = data if is_arrow else data.lazy().collect().to_arrow()
    for at, (name, kind) in enumerate(zip(table.schema.names, table.schema.types, strict=True)):
        if pa.types.is_dictionary(kind):  # Polars's codes are unsigned, which older Arrows refuse
            signed = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
            table = table.set_column(at, name, table.column(at).cast(signed))
    return table.replace_schema_metadata().to_pandas(types_mapper=_exact_type)

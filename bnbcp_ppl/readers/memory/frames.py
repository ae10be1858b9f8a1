"""Tables whose columns have types: pandas, Polars and Arrow, in memory or in a file."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from bnbcp_ppl.readers.columns.headers import miscounted
from bnbcp_ppl.readers.common.table import Table, fold

# One null would otherwise turn a column into floats, in which long identifiers coincide.
_exact_type = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get


class Columnar(NamedTuple):
    """A table that gives any of its columns without a copy of the others."""

    source: str
    names: Sequence[object]
    read: Callable[[list[int]], pd.DataFrame]
    place: Callable[[int], str] = lambda row: f"row {row + 1}"

    @classmethod
    def of(cls, table: Table) -> "Columnar":
        frame = table.frame
        return cls(table.source, list(frame.columns), lambda at: frame.iloc[:, at], table.place)

    def table(self, positions: Sequence[int]) -> Table:
        names = pd.Index([self.names[i] for i in positions], dtype=object, tupleize_cols=False)
        return Table(self.source, self.read(list(positions)).set_axis(names, axis=1), self.place)

    def renamed(self, columns: Sequence[str] | None) -> "Columnar":
        if columns is not None and len(columns) != len(self.names):
            raise miscounted(self.source, len(self.names), columns)
        return self if columns is None else self._replace(names=list(columns))


def needed(names: Sequence[object], wanted: Sequence[str]) -> list[int]:
    """The wanted columns; or all, for the error that will list them, if one is absent."""
    keys = {fold(name) for name in wanted}
    found = [i for i, name in enumerate(names) if fold(name) in keys or _stem(name) in keys]
    is_whole = keys and keys <= {key for i in found for key in (fold(names[i]), _stem(names[i]))}
    return found if is_whole else list(range(len(names)))


def _stem(name: object) -> str:
    return fold(str(name).rpartition(":")[0] or name)


def is_frame(data: object) -> bool:
    library = type(data).__module__.partition(".")[0]
    is_polars = library == "polars" and hasattr(data, "lazy")
    return is_polars or isinstance(data, pd.DataFrame | pa.Table)


def frame_columns(frame: Any, source: str, labels: Sequence[str] | None = None) -> Columnar:
    """Of any library's frame. A wide one that lacks the columns `labels` has them in its index."""
    if isinstance(frame, pa.Table):
        return arrow_columns(source, frame.schema, frame.select)._replace(place="row {}".format)
    if not isinstance(frame, pd.DataFrame):
        lazy = frame.lazy()
        names = lazy.collect_schema().names()

        def read(positions: list[int]) -> pd.DataFrame:
            return to_frame(lazy.select([names[i] for i in positions]).collect().to_arrow())

        return Columnar(source, names, read, "row {}".format)

    index, columns = frame.index, list(frame.columns)
    levels = [i for i, name in enumerate(index.names) if name is not None and name not in columns]
    if labels and not levels and not set(map(fold, labels)) <= set(map(fold, columns)):
        starts_with_numbers = frame.shape[1] and pd.api.types.is_numeric_dtype(frame.dtypes.iloc[0])
        if starts_with_numbers or not pd.api.types.is_integer_dtype(index):
            levels = list(range(index.nlevels))

    def read_with_index(positions: list[int]) -> pd.DataFrame:
        own = frame.iloc[:, [i - len(levels) for i in positions if i >= len(levels)]]
        if not (leading := [i for i in positions if i < len(levels)]):
            return own
        labels = pd.DataFrame({i: index.get_level_values(levels[i]) for i in leading})
        return pd.concat([labels, own.set_axis(labels.index)], axis=1, ignore_index=True)

    names = ["" if index.names[i] is None else index.names[i] for i in levels] + columns
    return Columnar(
        source, names, read_with_index, lambda row: f"row {index[row : row + 1].tolist()[0]!r}"
    )


def as_pandas(data: Any) -> Any:
    """Another library's frame as pandas's, and anything else as it is."""
    if isinstance(data, pd.DataFrame) or not is_frame(data):
        return data
    columns = frame_columns(data, "The frame")
    return columns.table(range(len(columns.names))).frame


def named_columns(frame: Any, wanted: Sequence[str]) -> dict[str, pd.Series]:
    """Those of the wanted columns that a frame has, found as `read_tensor` finds them."""
    columns = frame_columns(frame, "The frame")
    table = columns.table(needed(columns.names, wanted))
    keys = set(map(fold, table.names))
    return {
        name: table.frame.iloc[:, table.position(name)] for name in wanted if fold(name) in keys
    }


def arrow_columns(
    source: str, schema: pa.Schema, read: Callable[[list[int]], pa.Table]
) -> Columnar:
    """The index of a pandas frame is stored last, but its labels lead the table."""
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    order = sorted(range(len(schema)), key=lambda i: schema.field(i).name not in stored)
    names = [schema.field(i).name for i in order]
    names = ["" if name.startswith("__index_level_") else name for name in names]
    return Columnar(source, names, lambda at: to_frame(read([order[i] for i in at])))


def to_frame(table: pa.Table) -> pd.DataFrame:
    """By the columns' own types, whatever pandas has noted of the frame that they came from."""
    for at, (name, kind) in enumerate(zip(table.schema.names, table.schema.types, strict=True)):
        if pa.types.is_dictionary(kind):  # Polars's codes are unsigned, which older Arrows refuse
            signed = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
            table = table.set_column(at, name, table.column(at).cast(signed))
    return table.replace_schema_metadata().to_pandas(types_mapper=_exact_type)


def register_pandas_types() -> None:
    """Arrow reads periods and intervals as such only once pandas has handed it one."""
    pa.array(pd.period_range("2000", periods=1))

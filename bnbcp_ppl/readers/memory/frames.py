"""Tables whose columns have types: pandas, Polars and Arrow, in memory or in a file."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from bnbcp_ppl.data.frames import as_pandas
from bnbcp_ppl.labels.text import fold
from bnbcp_ppl.readers.common.messages import miscounted
from bnbcp_ppl.readers.common.table import Table


class Columnar(NamedTuple):
    """A table that gives any of its columns without a copy of the others."""

    source: str
    names: Sequence[object]
    read: Callable[[list[int]], pd.DataFrame]
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    note: str = ""

    @classmethod
    def of(cls, table: Table) -> "Columnar":
        frame = table.frame
        return cls(table.source, [*frame], lambda at: frame.iloc[:, at], table.place, table.note)

    def table(self, positions: Sequence[int]) -> Table:
        names = pd.Index([self.names[i] for i in positions], dtype=object, tupleize_cols=False)
        frame = self.read(list(positions)).set_axis(names, axis=1)
        return Table(self.source, frame, self.place, note=self.note)

    def renamed(self, columns: Sequence[str] | None) -> "Columnar":
        if columns is not None and len(columns) != len(self.names):
            raise miscounted(self.source, len(self.names), columns)
        return self if columns is None else self._replace(names=list(columns))


def frame_columns(frame: Any, source: str, labels: Sequence[str] | None = None) -> Columnar:
    """Of any library's frame. A wide one that lacks the columns `labels` has them in its index."""
    if isinstance(frame, pa.Table):
        return arrow_columns(source, frame.schema, frame.select)._replace(place="row {}".format)
    if not isinstance(frame, pd.DataFrame):
        names = (lazy := frame.lazy()).collect_schema().names()
        return Columnar(
            source, names, lambda at: as_pandas(lazy.select(names[i] for i in at)), "row {}".format
        )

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


def arrow_columns(
    source: str, schema: pa.Schema, read: Callable[[list[int]], pa.Table]
) -> Columnar:
    """The index of a pandas frame is stored last, but its labels lead the table."""
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    order = sorted(range(len(schema)), key=lambda i: schema.field(i).name not in stored)
    names = [schema.field(i).name for i in order]
    names = ["" if name.startswith("__index_level_") else name for name in names]
    return Columnar(source, names, lambda at: as_pandas(read([order[i] for i in at])))


def register_pandas_types() -> None:
    """Arrow reads periods and intervals as such only once pandas has handed it one."""
    pa.array(pd.period_range("2000", periods=1))

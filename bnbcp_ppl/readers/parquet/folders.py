"""A Parquet file or folder as one table. Reading it whole and scanning it both go through here."""

import re
import urllib.parse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bnbcp_ppl.labels.text import fold
from bnbcp_ppl.readers.common.files import reading
from bnbcp_ppl.readers.memory.frames import Columnar, arrow_columns, register_pandas_types

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")  # as a number is written, so that 01234 stays text
_ROWS_AT_ONCE = 1_000_000
_VERSIONED = {
    "_delta_log": ("a Delta Lake", "deltalake.DeltaTable({!r}).to_pyarrow_table()"),
    "metadata/*.metadata.json": ("an Iceberg", "pyiceberg"),
    ".hoodie": ("a Hudi", "hudi"),
}


class RowGroup(NamedTuple):
    fragment: Any  # a pyarrow.dataset.ParquetFileFragment
    start: int  # its first row in its file
    partition: dict[str, str | None]  # what the names of its folders say
    ranges: dict[str, range]  # a pandas index of evenly spaced numbers is not stored as a column

    @property
    def name(self) -> str:
        return f"{self.fragment.path}, row group {self.fragment.row_groups[0].id}"

    def tables(self, schema: pa.Schema) -> Iterator[pa.Table]:
        register_pandas_types()
        with reading(self.name, "Parquet"):
            stored = set(self.fragment.physical_schema.names)
            batches = self.fragment.to_batches(
                columns=[name for name in schema.names if name in stored],
                batch_size=_ROWS_AT_ONCE,
                batch_readahead=0,
                use_threads=False,
            )
            start = self.start
            for batch in batches:
                rows = slice(start, start := start + len(batch))
                found = (batch[x] if x in stored else self._implied(x, rows) for x in schema.names)
                yield pa.Table.from_arrays(list(map(_cast, found, schema.types)), schema=schema)

    def _implied(self, name: str, rows: slice) -> pa.Array:
        if name in self.ranges:
            steps = self.ranges[name][rows]
            return pa.array(np.arange(steps.start, steps.stop, steps.step))
        return pa.repeat(self.partition.get(name), rows.stop - rows.start)


class ParquetFiles:
    """The row groups under a path, and one schema that suits them all.

    A folder such as `year=2024` gives a column; one above the path does so only if it is `wanted`.
    """

    def __init__(self, path: Path, wanted: Sequence[str]) -> None:
        import pyarrow.dataset

        register_pandas_types()
        self.source, self.groups = str(path), list[RowGroup]()
        root, keys, schemas = path.resolve(), set(map(fold, wanted)), []
        above = {k: v for k, v in _partition(root.parts).items() if fold(k) in keys}
        partitions: dict[str, set[str | None]] = {}
        _refuse_versioned(root, self.source)
        # Spark's INT96 times would overflow as nanoseconds, outside the years 1678 to 2261.
        parquet = pyarrow.dataset.ParquetFileFormat(coerce_int96_timestamp_unit="us")
        with reading(self.source, "Parquet"):
            for file in pyarrow.dataset.dataset(root, format=parquet).get_fragments():
                schemas.append(schema := file.physical_schema)
                partition = above | _partition(Path(file.path).parent.parts[len(root.parts) :])
                ranges, start = _ranges(schema, file.metadata.num_rows), 0
                for key, value in partition.items():
                    partitions.setdefault(key, set()).add(value)
                for group in file.split_by_row_group():
                    self.groups.append(RowGroup(group, start, partition, ranges))
                    start += group.row_groups[0].num_rows
        types: dict[str, list[pa.DataType]] = {}
        for group in self.groups:
            types |= {name: [pa.int64()] for name in group.ranges}
        for schema in schemas:
            for field in schema:
                types.setdefault(field.name, []).append(field.type)
        for key, values in partitions.items():
            is_whole = all(value is None or _WHOLE.fullmatch(value) for value in values)
            types.setdefault(key, [pa.int64() if is_whole else pa.string()])
        fields = [(name, _common_type(kinds)) for name, kinds in types.items()]
        self.schema = pa.schema(fields, schemas[0].metadata if schemas else None)

    def columnar(self) -> Columnar:
        def read(positions: list[int]) -> pa.Table:
            schema = pa.schema([self.schema.field(position) for position in positions])
            tables = [table for group in self.groups for table in group.tables(schema)]
            return pa.concat_tables(tables or [schema.empty_table()]).unify_dictionaries()

        return arrow_columns(self.source, self.schema, read)


def read_parquet_bytes(content: bytes, source: str) -> Columnar:
    import pyarrow.parquet

    register_pandas_types()
    with reading(source, "Parquet"):
        table = pyarrow.parquet.read_table(
            pa.BufferReader(content), coerce_int96_timestamp_unit="us"
        )
    return arrow_columns(source, table.schema, table.select)


def _refuse_versioned(root: Path, source: str) -> None:
    """Such a folder keeps the files of its earlier versions, which would count again."""
    for mark, (kind, call) in _VERSIONED.items() if root.is_dir() else ():
        if found := [*root.rglob(mark), *(x for folder in root.parents for x in folder.glob(mark))]:
            raise ValueError(
                f"{source} has files of {kind} table, some of which may be outdated. Read it with "
                f"{call.format(str(found[0].parent))}, and pass the result."
            )


def _partition(folders: Sequence[str]) -> dict[str, str | None]:
    pairs = (map(urllib.parse.unquote, name.split("=", 1)) for name in folders if "=" in name)
    return {key: None if value == _NO_PARTITION else value for key, value in pairs}


def _ranges(schema: pa.Schema, num_rows: int) -> dict[str, range]:
    levels = (schema.pandas_metadata or {}).get("index_columns", [])
    named = (level for level in levels if isinstance(level, dict) and level["name"] is not None)
    ranges = {str(each["name"]): range(each["start"], each["stop"], each["step"]) for each in named}
    return {k: x for k, x in ranges.items() if len(x) == num_rows and k not in schema.names}


def _common_type(types: Sequence[pa.DataType]) -> pa.DataType:
    """A type that holds the column of every file; at worst, text."""
    kinds = [kind for kind in types if kind != pa.null()] or [pa.null()]
    plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    common = plain[0]
    if any(kind != common for kind in plain):
        try:
            schemas = [pa.schema([("", kind)]) for kind in plain]
            common = pa.unify_schemas(schemas, promote_options="permissive").types[0]
        except pa.ArrowException:
            common = pa.large_string()
    if all(map(pa.types.is_dictionary, kinds)):
        return pa.dictionary(pa.int32(), common, all(kind.ordered for kind in kinds))
    return common


def _cast(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if column.type == kind:
        return column
    return pa.nulls(len(column), kind) if column.type == pa.null() else column.cast(kind)

"""Feather, Stata and JSON Lines."""

import io
import json
import warnings
from collections.abc import Iterator, Mapping

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bnbcp_ppl.readers.common.files import File, reading
from bnbcp_ppl.readers.memory.frames import (
    Columnar,
    arrow_columns,
    frame_columns,
    register_pandas_types,
)
from bnbcp_ppl.support.wording import shown


def read_feather(file: File) -> Columnar:
    from pyarrow import feather

    register_pandas_types()
    content = file.source if file.is_plain else pa.py_buffer(file.read())

    def read(positions: list[int]) -> pa.Table:
        with reading(file.source, "Feather"), pa.input_stream(content, None) as stream:
            table = feather.read_table(stream, in_order := sorted(positions))
        return table.select([in_order.index(position) for position in positions])

    with reading(file.source, "Feather"), pa.input_stream(content, None) as stream:
        if file.head.startswith(b"ARROW1"):
            return arrow_columns(file.source, pa.ipc.open_file(stream).schema, read)
        is_old = not file.head.startswith(b"\xff")  # or else it is a stream
        table = feather.read_table(stream) if is_old else pa.ipc.open_stream(stream).read_all()
    return arrow_columns(file.source, table.schema, table.select)


def read_stata(file: File) -> Columnar:
    """Values that have labels are read as those, in the order of their codes."""
    content = io.BytesIO(file.read())
    with reading(file.source, "a Stata file"), warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        frame = pd.read_stata(content)
    return frame_columns(frame, file.source)._replace(place=lambda row: f"row {row + 1}")


def read_json(content: bytes, source: str) -> Columnar:
    """Objects, one a line or in one list. A nested field is a column such as "user.id"."""
    if (table := _parse_regular(content)) is not None:
        columns = arrow_columns(source, table.schema, table.select)
    else:
        records = [dict(_flattened(record)) for record in _records(content, source)]
        columns = frame_columns(pd.DataFrame(records, dtype=object), source)
    if not columns.names:
        raise ValueError(f"{source} is empty.")
    return columns._replace(place=lambda row: f"record {row + 1}")


def _parse_regular(content: bytes) -> pa.Table | None:
    """The records, if each field has one type, and Arrow keeps its values as they are."""
    import pyarrow.json

    try:
        table = pyarrow.json.read_json(pa.BufferReader(content))
        if (schema := pa.schema(map(_without_times, table.schema))) != table.schema:
            options = pyarrow.json.ParseOptions(explicit_schema=schema)
            table = pyarrow.json.read_json(pa.BufferReader(content), parse_options=options)
    except pa.ArrowException:
        return None
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    floats = (column for column in table.columns if pa.types.is_floating(column.type))
    return None if any((pc.max(pc.abs(c)).as_py() or 0) >= 2**53 for c in floats) else table


def _without_times(field: pa.Field) -> pa.Field:
    """Arrow takes text such as 2024-03-01 for a time."""
    if pa.types.is_struct(field.type):
        return field.with_type(pa.struct(map(_without_times, field.type)))
    return field.with_type(pa.string()) if pa.types.is_timestamp(field.type) else field


def _records(content: bytes, source: str) -> Iterator[Mapping[str, object]]:
    is_list = content.lstrip().startswith(b"[")
    for line, text in enumerate([content] if is_list else content.splitlines(), start=1):
        try:
            value = json.loads(text) if text.strip() else []
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{source}, line {line + error.lineno - 1} is not JSON: {error.msg}. Write one "
                "object a line, or one list of objects."
            ) from None
        for record in value if isinstance(value, list) else [value]:
            if not isinstance(record, dict):
                raise ValueError(
                    f"{source}, line {line}: {shown(record)} is not an object with named fields."
                )
            yield record


def _flattened(record: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value

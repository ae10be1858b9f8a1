"""The pieces in which Parquet files are read when they may not fit in memory."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bnbcp_ppl.data.bins import bin_width
from bnbcp_ppl.data.cells import Ints, sum_repeats
from bnbcp_ppl.data.labels import Labels
from bnbcp_ppl.data.scanned import Source
from bnbcp_ppl.readers.columns.counts import NEGATIVE, is_unknown, parse_counts
from bnbcp_ppl.readers.columns.dates import NO_PERIOD
from bnbcp_ppl.readers.columns.modes import find_ordinals, label_mode
from bnbcp_ppl.readers.columns.request import ModeRequest, check_request, wanted_columns
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.common.table import Column, Table
from bnbcp_ppl.readers.memory.frames import needed, to_frame
from bnbcp_ppl.readers.parquet.folders import ParquetFiles, RowGroup


class Batch(NamedTuple):
    """Some rows. A row's key is the ordinal of its bin, or else the code of its value."""

    columns: list[Column]  # of the modes
    keys: list[Ints]  # `NO_PERIOD` where the label is blank
    counts: Ints
    counted: Column | None

    @property
    def is_kept(self) -> np.ndarray:
        has_labels = np.logical_and.reduce([keys != NO_PERIOD for keys in self.keys])
        return has_labels & (self.counts != NEGATIVE)


class Piece(NamedTuple):
    """One row group: what one reader takes on."""

    source: Source
    path: int  # among the source's
    group: RowGroup
    schema: pa.Schema
    requests: list[ModeRequest]

    @property
    def options(self) -> Options:
        source = self.source
        return Options(
            decimal=source.decimal, date_order=source.date_order, drop_negative=source.drop_negative
        )

    def tables(self, schema: pa.Schema) -> Iterator[Table]:
        start = 0
        for table in self.group.tables(schema):
            if len(table):
                yield Table(self.group.name, to_frame(table), lambda i, n=start: f"row {n + i}")  # type: ignore[misc]
            start += len(table)

    def batches(self) -> Iterator[Batch]:
        return map(self._batch, self.tables(self.schema))

    def _batch(self, table: Table) -> Batch:
        options, columns, keys = self.options, [], []
        for name, unit in self.requests:
            columns.append(column := self._column(table, name))
            if unit:
                keys.append(find_ordinals(column, unit, options))
            else:
                is_blank = label_mode([column]).positions < 0
                keys.append(np.where(is_blank, NO_PERIOD, column.codes.astype(np.int64)))
        if self.source.count_column is None:
            return Batch(columns, keys, np.ones(len(table.frame), np.int64), None)
        counted = self._column(table, self.source.count_column)
        counts = parse_counts(counted, options.decimal, options.drop_negative)
        batch = Batch(columns, keys, counts, counted)
        if (is_blank := batch.is_kept & is_unknown(counts)).any():
            raise ValueError(
                f"{counted.place(int(is_blank.argmax()))}: the count is blank. Only read_tensor "
                "takes blank counts, as missing cells."
            )
        return batch

    def _column(self, table: Table, name: str) -> Column:
        column = table.column(table.position(name))
        samples = self.source.samples[self.path] if self.source.samples else {}
        return column.beside(samples.get(column.name, []))


def pieces(source: Source | None) -> list[Piece]:
    if source is None:
        raise ValueError(
            "This fit was updated since its files were scanned, so it cannot be resumed."
        )
    found, wanted = [], wanted_columns(source.modes, source.count_column)
    for number, path in enumerate(source.paths):
        if not Path(path).exists():
            raise FileNotFoundError(f"There is no file {path!r}.")
        files = ParquetFiles(Path(path), wanted)
        if not files.groups:
            continue
        schema = pa.schema([files.schema.field(i) for i in needed(files.schema.names, wanted)])
        header = Table(path, pd.DataFrame(columns=schema.names), str)
        requests = check_request(header, source.modes, source.count_column)
        found += [Piece(source, number, group, schema, requests) for group in files.groups]
    return found


def read_cells(pieces: Iterable[Piece], labels: Labels) -> Iterator[tuple[Ints, Ints]]:
    """The cells of each batch, by their positions among `labels`, and their counts."""
    # Threads may share the labels, and pandas builds their look-up tables without a lock.
    labels = {mode: index.copy(deep=True) for mode, index in labels.items()}
    shape = [len(index) for index in labels.values()]
    for piece in pieces:
        for batch in piece.batches():
            is_kept = batch.is_kept & (batch.counts > 0)
            by_mode = zip(batch.columns, batch.keys, piece.requests, labels.values(), strict=True)
            cells = np.column_stack(
                [
                    keys[is_kept] - _first(index) if unit else _find(column, index)[keys[is_kept]]
                    for column, keys, (_, unit), index in by_mode
                ]
            )
            if (cells < 0).any() or (cells >= shape).any():
                raise changed_files()
            yield sum_repeats(cells, batch.counts[is_kept], shape)


def _first(index: pd.Index) -> int:
    """The ordinal of a mode's first period or bin."""
    width = bin_width(index)
    return index[0].ordinal if width is None else round(index[0].left / width)


def _find(column: Column, index: pd.Index) -> Ints:
    """The position of each of the column's values. Labels of several types have become text."""
    positions = np.full(len(column.values), -1)
    if column.is_ordered or index.inferred_type != "string":
        positions = index.get_indexer(column.values)
    if (positions < 0).any() and index.inferred_type == "string":
        positions = index.get_indexer(pd.Index(column.text().to_pandas()))
    return positions.astype(np.int64)


def changed_files() -> ValueError:
    return ValueError("The Parquet files have changed since they were scanned. Scan them again.")

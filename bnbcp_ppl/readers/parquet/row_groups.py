"""The pieces in which Parquet files are read when they may not fit in memory."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bnbcp_ppl.data.cells import Ints, sum_repeats
from bnbcp_ppl.data.frames import as_pandas
from bnbcp_ppl.data.scanned import Source
from bnbcp_ppl.labels.bins import bin_width
from bnbcp_ppl.labels.matching import find_same
from bnbcp_ppl.labels.modes import Labels
from bnbcp_ppl.readers.columns.binning import NO_PERIOD, find_ordinals
from bnbcp_ppl.readers.columns.counts import NEGATIVE, is_unknown, parse_counts
from bnbcp_ppl.readers.columns.modes import label_mode
from bnbcp_ppl.readers.common.request import ModeRequest, Request, parse_mode
from bnbcp_ppl.readers.common.table import Column, Table, column_position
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

    def tables(self, schema: pa.Schema) -> Iterator[Table]:
        start = 0
        for table in self.group.tables(schema):
            if len(table):
                yield Table(self.group.name, as_pandas(table), lambda i, n=start: f"row {n + i}")  # type: ignore[misc]
            start += len(table)

    def batches(self) -> Iterator[Batch]:
        return map(self._batch, self.tables(self.schema))

    def _batch(self, table: Table) -> Batch:
        request, columns, keys = request_of(self.source), [], []
        for name, unit in self.requests:
            columns.append(column := self._column(table, name))
            if unit:
                keys.append(find_ordinals(column, unit, request, quietly=True)[0])
            else:
                is_blank = label_mode([column]).positions < 0
                keys.append(np.where(is_blank, NO_PERIOD, column.codes.astype(np.int64)))
        if self.source.count_column is None:
            return Batch(columns, keys, np.ones(len(table.frame), np.int64), None)
        counted = self._column(table, self.source.count_column)
        counts = parse_counts(counted, request.decimal, request.drop_negative)
        batch = Batch(columns, keys, counts, counted)
        if (is_blank := batch.is_kept & is_unknown(counts)).any():
            raise ValueError(
                f"{counted.place(int(is_blank.argmax()))}: the count is blank. Only read_tensor "
                "takes blank counts, as missing cells."
            )
        return batch

    def _column(self, table: Table, name: str) -> Column:
        column = table.column(column_position(table.names, name, table.source))
        samples = self.source.samples[self.path] if self.source.samples else {}
        return column.beside(samples.get(column.name, []))


def request_of(source: Source) -> Request:
    options = {name: getattr(source, name) for name in ("decimal", "date_order", "drop_negative")}
    return Request(source.modes, source.count_column, **options)


def pieces(source: Source | None) -> list[Piece]:
    if source is None:
        raise ValueError(
            "This fit was updated since its files were scanned, so it cannot be resumed."
        )
    found, request = [], request_of(source)
    for number, path in enumerate(source.paths):
        if not Path(path).exists():
            raise FileNotFoundError(f"There is no file {path!r}.")
        files = ParquetFiles(Path(path), request.wanted)
        if not files.groups:
            continue
        schema = pa.schema(map(files.schema.field, request.find_columns(path, files.schema.names)))
        requests = [parse_mode(mode, schema.names) for mode in source.modes]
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
            cells = np.column_stack([_positions(*each)[is_kept] for each in by_mode])
            if (cells < 0).any() or (cells >= shape).any():
                raise changed_files()
            yield sum_repeats(cells, batch.counts[is_kept], shape)


def _positions(column: Column, keys: Ints, asked: ModeRequest, labels: pd.Index) -> Ints:
    if not asked.unit:
        return column.by_row(find_same(labels, column.values), -1)
    width = bin_width(labels)
    return keys - (labels[0].ordinal if width is None else round(labels[0].left / width))


def changed_files() -> ValueError:
    return ValueError("The Parquet files have changed since they were scanned. Scan them again.")

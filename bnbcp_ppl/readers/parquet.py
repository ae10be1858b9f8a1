"""Parquet files that may not fit in memory, read a row group at a time."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.labels import Labels
from bnbcp_ppl.data.relabel import relabelled
from bnbcp_ppl.data.scanned import ScannedTensor, Source, Tally
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.frames import exact_type, frame_table
from bnbcp_ppl.readers.options import Options
from bnbcp_ppl.readers.read import read_tensor
from bnbcp_ppl.readers.table import fold
from bnbcp_ppl.readers.tabulate import tabulate, wanted_columns

_ROWS_AT_ONCE = 1_000_000


class Piece(NamedTuple):
    source: Source
    fragment: Any
    schema: Any

    def tensors(self) -> Iterator[CountTensor]:
        _, modes, count = self.source
        wanted = wanted_columns(modes, count)
        columns = [name for name in self.schema.names if fold(name) in map(fold, wanted)]
        name, start = f"{self.fragment.path}, row group {self.fragment.row_groups[0].id}", 0
        options = {"batch_size": _ROWS_AT_ONCE, "batch_readahead": 0, "use_threads": False}
        for batch in self.fragment.to_batches(
            self.schema, columns if len(columns) == len(wanted) else None, **options
        ):
            frame = batch.to_pandas(ignore_metadata=True, types_mapper=exact_type)
            frame = frame.set_axis(range(start, start + len(batch)))
            start += len(batch)
            if len(frame):
                tensor = tabulate(
                    [frame_table(frame, wanted, name)], modes, count, Options(*[None] * 5)
                )
                if tensor.num_missing:
                    raise ValueError(
                        f"{name} has blank counts. Only read_tensor takes missing cells."
                    )
                yield tensor


def pieces(source: Source | None) -> list[Piece]:
    """One a row group: what one reader takes on."""
    import pyarrow.dataset

    if source is None:
        raise ValueError(
            "This fit was updated since its files were scanned, so it cannot be resumed."
        )
    found = []
    for path in source.paths:
        if not Path(path).exists():
            raise FileNotFoundError(f"There is no file {path!r}.")
        try:
            dataset = pyarrow.dataset.dataset(path, format="parquet", partitioning="hive")
            groups = [
                part for file in dataset.get_fragments() for part in file.split_by_row_group()
            ]
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{path} cannot be read as Parquet: {error}") from None
        found += [Piece(source, group, dataset.schema) for group in groups]
    return found


def scan_parquet(
    paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    modes: Sequence[str],
    count: str | None = None,
    *,
    client: Any = None,
) -> ScannedTensor:
    """Find the labels and totals of Parquet files or folders, a row group at a time.

    `fit` takes the result in place of a `CountTensor`, and never holds all cells in memory. The
    arguments are `read_tensor`'s. With a Dask `client`, its workers do the reading.
    """
    if isinstance(modes, str) or modes is None:
        raise TypeError(
            f"modes must be a list of columns, such as ['user', 'item'], not {modes!r}."
        )
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    source = Source([str(Path(path).expanduser().resolve()) for path in listed], list(modes), count)
    parts = pieces(source)
    found: Iterable[Tally | None] = map(_tally, parts)
    if client is not None:
        found = (future.result() for future in client.map(_tally, parts, pure=False))
    tally = _sum(found)
    if tally is None:
        raise ValueError(
            f"There are no rows in {', '.join(source.paths) or 'an empty list of files'}."
        )
    return ScannedTensor(
        Tally({mode: _in_order(each) for mode, each in tally.totals.items()}, tally.nnz), source
    )


def _tally(piece: Piece) -> Tally | None:
    return _sum(map(Tally.of, piece.tensors()))


def _sum(tallies: Iterable[Tally | None]) -> Tally | None:
    total: Tally | None = None
    for tally in filter(None, tallies):
        total = tally if total is None else total.plus(tally)
    return total


def _in_order(totals: pd.Series) -> pd.Series:
    """Labels in the order that `read_tensor` gives them."""
    if isinstance(totals.index, pd.PeriodIndex):
        return totals
    frame = pd.DataFrame({"label": totals.index, "other": 0})
    return totals.reindex(read_tensor(frame, list(frame)).labels["label"].rename(totals.index.name))


def read_cells(pieces: Iterable[Piece], labels: Labels) -> Iterator[tuple[Ints, Ints]]:
    for piece in pieces:
        for tensor in piece.tensors():
            cells = relabelled(tensor.indices, tensor.labels, labels)
            if (cells < 0).any():
                raise changed_files()
            yield cells, tensor.counts


def changed_files() -> ValueError:
    return ValueError("The Parquet files have changed since they were scanned. Scan them again.")


def shuffle(cells: Ints, counts: Ints, num_buckets: int, salt: int) -> list[Ints]:
    """Rows of (cell, count) for each bucket. A cell's bucket is as good as random, which undoes any
    order in the files, and the same every time, so that its repeats meet."""
    hashes = np.full(len(cells), salt, np.uint64)
    for column in cells.T:
        hashes = pd.util.hash_array(hashes + column.astype(np.uint64), categorize=False)
    buckets = (hashes % np.uint64(num_buckets)).astype(np.min_scalar_type(num_buckets))
    order = np.argsort(buckets, kind="stable")
    ends = np.cumsum(np.bincount(buckets, minlength=num_buckets))
    return np.split(np.column_stack([cells, counts])[order], ends[:-1])

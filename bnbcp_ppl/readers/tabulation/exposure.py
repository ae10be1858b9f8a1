"""A table's column of exposures. It is found out by which of the modes they vary."""

import dataclasses
import itertools
import unicodedata
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats, cell_keys
from bnbcp_ppl.data.exposure import combined, tabulated
from bnbcp_ppl.data.missing import Side
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.columns.counts import (
    is_blank_text,
    is_unknown,
    is_withheld_text,
    parse_counts,
    parse_numbers,
)
from bnbcp_ppl.readers.columns.modes import find_mode, label_mode
from bnbcp_ppl.readers.columns.request import check_request
from bnbcp_ppl.readers.common.messages import counted, option
from bnbcp_ppl.readers.common.options import Options
from bnbcp_ppl.readers.common.table import Column, Table
from bnbcp_ppl.readers.tabulation.long import mode_columns
from bnbcp_ppl.support.wording import tell


def with_column(
    tensor: CountTensor,
    tables: Sequence[Table],
    modes: Sequence[str] | None,
    count: str | None,
    options: Options,
) -> CountTensor:
    """The fewest modes that decide the exposure also give it to the cells that have no row."""
    requests, *_ = (check_request(table, modes, options.exposure) for table in tables)
    with warnings.catch_warnings(action="ignore"):  # the labels were read once before
        by_table = [mode_columns(table, requests, options.exposure) for table in tables]
        *columns, own = zip(*(each for each in by_table if len(each[0].codes)), strict=True)
        found = [
            find_mode(c, unit, options) for c, (_, unit) in zip(columns, requests, strict=True)
        ]
    cells = np.column_stack(
        [
            np.append(index.get_indexer(mode.labels), -1)[mode.positions]
            for index, mode in zip(tensor.labels.values(), found, strict=True)
        ]
    )
    every = tuple(range(len(tensor.shape)))
    values = np.concatenate([_numbers(column, options.decimal) for column in own])
    is_withheld = np.concatenate([c.by_row(is_withheld_text(c.text()), False) for c in own])
    withheld = cells[is_withheld & (cells.min(axis=1) >= 0)]
    rows = pd.DataFrame(
        {
            axis: label_mode(parts).positions if unit else cells[:, axis]
            for axis, (parts, (_, unit)) in enumerate(zip(columns, requests, strict=True))
        }
    )
    is_kept = cells.min(axis=1) >= 0
    if count is None:  # the events of one date share its exposure
        is_kept &= ~rows.assign(value=values).duplicated().to_numpy()
    elif options.combine == "sum" and (partly := tensor.partial.cells):
        # The sum over the rows that have a count is the exposure that was observed.
        with warnings.catch_warnings(action="ignore"):
            given = [mode_columns(table, requests, count)[-1] for table in tables]
        counts = np.concatenate([parse_counts(x, options.decimal, True) for x in given])
        is_kept &= ~(is_unknown(counts) & partly.has(cells.clip(0), tensor.shape))
        tensor.partial = dataclasses.replace(tensor.partial, cells=None)
    side, spellings = Side(every, cells[is_kept], values[is_kept]), rows.to_numpy()[is_kept]
    spelled = str(options.exposure).replace("{", "{{").replace("}", "}}")
    choice = option("exposure", f"{spelled}:HOW").replace("HOW", "{0}")
    side = combined(side, spellings, tensor.labels, options.combine, choice)
    assert side.weights is not None
    is_known = ~np.isnan(side.weights)
    cells, values = side.indices[is_known], side.weights[is_known]
    if not len(cells):
        raise ValueError(f"Column {options.exposure!r} has no exposure in any row. Fill it in.")

    for axes in (some for n in every for some in itertools.combinations(every, n + 1)):
        keys = cell_keys(cells[:, axes], [tensor.shape[axis] for axis in axes])
        codes = pd.factorize(keys)[0]
        if axes == every or (values == values[np.unique(codes, return_index=True)[1]][codes]).all():
            break
    table = tabulated(Side(axes, cells[:, axes], values), tensor.labels)
    if len(withheld := withheld[np.isnan(table.of(withheld))]):
        total, tensor = tensor.total, tensor.with_missing(withheld)
        tell(
            f"Column {options.exposure!r} is withheld in {counted(len(withheld), 'row')}. "
            f"Their cells were made missing, which set aside "
            f"{counted(total - tensor.total, 'event')}."
        )
    try:
        result = tensor.with_exposure(table)
    except ValueError as error:
        if "has no exposure" not in str(error):
            raise
        raise ValueError(
            f"{error} To take all such cells for missing, read the counts alone, and call "
            f"with_exposure(frame.set_index(modes)[{options.exposure!r}].to_xarray().fillna(0))."
        ) from None
    num_rows = len(np.unique(cell_keys(spellings, spellings.max(axis=0) + 1)))
    if count is not None and not options.combine and num_rows < len(spellings):
        tell(
            "Some cells have several rows. Their counts were added up, and their exposure was "
            f"taken once. If each row has an exposure of its own, give {choice.format('sum')}."
        )
    return result


def _numbers(column: Column, decimal: str | None) -> Floats:
    if pd.api.types.is_numeric_dtype(column.values):
        return column.by_row(column.values.to_numpy(np.float64), np.nan)
    texts = [unicodedata.normalize("NFKC", text).lower() for text in column.text().to_pylist()]
    spelled = {code: texts[code] for code in np.flatnonzero(~is_blank_text(column.text())).tolist()}
    numbers = np.full(len(column.values), np.nan)
    for code, number in parse_numbers(column, spelled, decimal).items():
        if number is None:
            raise column.error(code, "is not an exposure. Give a number, or 0 if nothing was seen.")
        numbers[code] = float(number)
    return column.by_row(numbers, np.nan)

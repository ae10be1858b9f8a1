"""A long table's column of exposures. It is found out by which of the modes they vary."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.exposure import COMBINATIONS, combined, tabulated
from bnbcp_ppl.data.missing import Side
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.bins import is_binned
from bnbcp_ppl.readers.columns.counts import is_unknown, is_withheld_text, parse_numbers
from bnbcp_ppl.readers.columns.modes import Mode, label_mode
from bnbcp_ppl.readers.common.messages import option
from bnbcp_ppl.readers.common.request import Request
from bnbcp_ppl.readers.common.table import Column
from bnbcp_ppl.support.wording import counted, tell


def with_exposures(
    tensor: CountTensor,
    modes: Sequence[Mode],
    columns: Sequence[Sequence[Column]],
    counts: Ints,
    request: Request,
) -> CountTensor:
    """The fewest modes that decide the exposure also give it to the cells that have no row.
    `modes` and `counts` are by row, and the last of `columns` is the exposure."""
    pairs = zip(tensor.labels.values(), modes, strict=True)
    cells = np.column_stack([np.append(x.get_indexer(m.labels), -1)[m.positions] for x, m in pairs])
    name, every, is_kept = request.exposure_column, tuple(range(len(modes))), cells.min(axis=1) >= 0
    complaint = "is not an exposure. Give a number, or 0 if nothing was seen."
    values = np.concatenate([parse_numbers(x, request.decimal, complaint) for x in columns[-1]])
    is_withheld = np.concatenate([x.by_row(is_withheld_text(x.text()), False) for x in columns[-1]])
    withheld = cells[is_withheld & is_kept]
    binned = [k for k in every if is_binned(modes[k].labels)]
    written = [label_mode(columns[k]).positions if k in binned else cells[:, k] for k in every]
    rows = pd.DataFrame(dict(enumerate(written))).assign(value=values)
    if request.count is None:  # the events of one date share its exposure
        is_kept &= ~rows.duplicated().to_numpy()
    elif request.combine == "sum" and (partly := tensor.partial.cells):
        # The sum over the rows that have a count is the exposure that was observed.
        is_kept &= ~(is_unknown(counts) & partly.has(cells.clip(0), tensor.shape))
        tensor.partial = replace(tensor.partial, cells=None)
    rows, side = rows[is_kept], Side(every, cells[is_kept], values[is_kept])
    choices = [option("exposure", f"{name}:{how}") for how in COMBINATIONS]
    side = combined(
        side, rows[[*every]].to_numpy(np.int64), tensor.labels, request.combine, choices
    )
    if not (known := side.only(~np.isnan(np.asarray(side.weights)))):
        raise ValueError(f"Column {name!r} has no exposure in any row. Fill it in.")
    axes = _deciding(pd.DataFrame(known.indices).assign(value=known.weights))
    table = tabulated(Side(axes, known.along(axes), known.weights), tensor.labels)
    if len(withheld := withheld[np.isnan(table.of(withheld))]):
        total, tensor = tensor.total, tensor.with_missing(withheld)
        tell(
            f"Column {name!r} is withheld in {counted(len(withheld), 'row')}. Their cells were "
            f"made missing, which set aside {counted(total - tensor.total, 'event')}."
        )

    shared = axes  # by the rows of one sample, which has none for the labels that it lacks
    if request.combine == "sum" and rows["value"].nunique() > 1:
        shared = tuple(sorted({*binned, *_deciding(rows.dropna())}))
    by_sample = _by_sample([tensor.modes[k] for k in shared], request, bool(binned))
    try:
        result = tensor.with_exposure(table)
    except ValueError as error:
        if "has no exposure" not in str(error):
            raise
        remedy = "A row with a count of 0 can give it one, and an exposure of 0 makes it missing."
        raise ValueError(f"{error} {remedy} {by_sample}") from None
    if not {*axes} <= {*shared}:
        tell(f"The sums of {name!r} differ among cells whose rows share its values. {by_sample}")
    elif request.count is not None and not request.combine and rows.duplicated(every).any():
        tell(
            "Some cells have several rows. Their counts were added up, and their exposure was "
            f"taken once. If each row has an exposure of its own, give {choices[0]}."
        )
    return result


def _by_sample(modes: list[str], request: Request, is_binned: bool) -> str:
    if is_binned and request.combine != "sum":
        return ""
    name, combine = request.exposure_column, ", 'sum'" * is_binned
    return (
        f"If it belongs to samples, by {' and '.join(modes)}, and those without a row were never "
        "taken, read the counts alone, and call with_exposure(frame"
        f".drop_duplicates({[*modes, name]}).groupby({modes})[{name!r}]"
        f".{request.combine or 'first'}().to_xarray().fillna(0){combine})."
    )


def _deciding(rows: pd.DataFrame) -> tuple[int, ...]:
    """Returns the fewest modes whose joint labels have no more values than one of their cells."""
    every = list(range(rows.shape[1] - 1))
    rows = rows.assign(most=rows.groupby(every)["value"].transform("nunique"))
    for axes in (some for n in every for some in itertools.combinations(every, n + 1)):
        groups = rows.groupby(list(axes), sort=False)
        if (groups["value"].nunique() == groups["most"].max()).all():
            break
    return axes

"""From a table of samples and their sheet to a tensor."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bnbcp_ppl.data.cells import Floats, Ints, cell_keys
from bnbcp_ppl.data.exposure import Exposure
from bnbcp_ppl.data.merging.restriction import subset
from bnbcp_ppl.data.missing import Side
from bnbcp_ppl.data.partial import PartlyObserved
from bnbcp_ppl.data.tensor import CountTensor, Origin
from bnbcp_ppl.labels.matching import find_same
from bnbcp_ppl.labels.modes import preview
from bnbcp_ppl.readers.columns.counts import parse_numbers
from bnbcp_ppl.readers.columns.modes import find_mode, label_mode
from bnbcp_ppl.readers.common.margins import without_margins
from bnbcp_ppl.readers.common.request import Request, parse_mode
from bnbcp_ppl.readers.common.table import Column, Table
from bnbcp_ppl.readers.memory.anndata import Samples
from bnbcp_ppl.readers.tabulation.long import report_unlabelled, restrict
from bnbcp_ppl.support.limits import require_memory
from bnbcp_ppl.support.wording import counted, layout, listed, tell


def sample_axis(axes: Sequence[pd.Index], names: pd.Index, named: int | None = None) -> int:
    """Returns which of a table's two axes has the samples: the one that its header has `named` so,
    if that has any; or else the one that is more like their names."""
    scores = [(find_same(names, x) >= 0).sum() ** 2 / max(len(x), 1) for x in axes]
    if named is not None and scores[named]:
        return named
    if scores[0] == scores[1] > 0:
        raise ValueError(
            "Both the rows and the columns of the table could be the samples. Call its first "
            "column like the sheet's if the rows are, and otherwise like the last mode."
        )
    return int(scores[1] >= scores[0])


def name_columns(sheet: Table) -> list[int]:
    """Returns those that may name the samples. R and pandas put the rows' numbers first."""
    is_numbered = not sheet.names[0] and sheet.frame.iloc[:, 0].astype(str).str.isdecimal().all()
    return [0, 1] if is_numbered and len(sheet.names) > 1 else [0]


def matched(table: CountTensor, axis: int, sheet: Table, request: Request) -> Samples:
    """Returns the samples that both the table and the sheet have, and reports the others."""
    axes = list(table.labels.values())
    sheet, names = _named_once(sheet, _name_column(sheet, axes[axis]), request)
    rows = find_same(names, axes[axis])
    if not (is_known := rows >= 0).any():
        raise ValueError(
            f"No sample in the first column of {sheet.source} ({preview(names)}) is in the table, "
            f"which has {preview(axes[0])} and {preview(axes[1])}. Put the names first, "
            "and spell them alike. If the table has a row for each sample and feature, name its "
            "column of counts (--count)."
        )
    if len(unknown := axes[axis][~is_known]):
        lost = table.counts[~is_known[table.indices[:, axis]]].sum()
        tell(
            f"{sheet.source} lacks {counted(len(unknown), 'sample')} of the table: "
            f"{listed(unknown)}. Left out those, with {counted(lost, 'event')}."
        )
    if len(absent := names.delete(rows[is_known])):
        tell(
            f"The table lacks {counted(len(absent), 'sample')} of {sheet.source}: "
            f"{listed(absent)}. If one was taken and had no events, give it counts of 0."
        )

    # Only now, since a column that is no sample would hide them.
    sample, feature = table.modes[axis], table.modes[1 - axis]
    table = subset(table, {sample: np.flatnonzero(is_known)} if len(unknown) else {})
    table = without_margins(table, "The table", {feature: np.arange(len(axes[1 - axis]))})

    def matrix(cells: Ints, values: Any) -> Any:
        entries = np.broadcast_to(values, len(cells)), (cells[:, axis], cells[:, 1 - axis])
        return sparse.csr_array(entries, (table.shape[axis], table.shape[1 - axis]))

    unseen, partial = matrix(table.missing, 1.0), table.partial
    if partial.cells:
        unseen += matrix(partial.cells.indices, 1 - np.asarray(partial.cells.weights))
    bounds = partial.bounds and matrix(partial.bounds.indices, partial.bounds.weights)
    counts = matrix(table.indices, table.counts)
    return Samples(sheet.take(rows[is_known]), table.labels[feature], counts, unseen, bounds)


def sum_samples(samples: Samples, request: Request) -> CountTensor:
    """Samples of one combination of labels add up, and a combination without any is missing."""
    sheet = samples.sheet
    columns = [sheet.column(at) for at in _sheet_columns(sheet, request)]
    *asked, feature = (parse_mode(mode, sheet.names) for mode in request.modes or ())
    found = [find_mode([x], unit, request) for x, (_, unit) in zip(columns, asked, strict=False)]
    is_kept = np.logical_and.reduce([mode.positions >= 0 for mode in found])
    if not is_kept.all():
        report_unlabelled([[x] for x in columns], found, samples.counts.sum(axis=1), is_kept)
    modes = {name: restrict(mode, is_kept) for (name, _), mode in zip(asked, found, strict=True)}
    labels = {name: mode.labels for name, mode in modes.items()}
    sizes, axes = [len(index) for index in labels.values()], tuple(range(len(labels)))
    require_memory(64 * math.prod(sizes), f"A sheet of {layout(labels)}", "Use fewer modes.")
    groups = cell_keys(np.column_stack([mode.positions for mode in modes.values()]), sizes)
    exposures = _exposures(columns[-1], is_kept, request)
    totals, numbers = (np.bincount(groups, x, math.prod(sizes)) for x in (exposures, None))

    def summed(matrix: Any, weights: Any = 1.0) -> Side:
        entries = np.broadcast_to(weights, len(groups)), (groups, np.flatnonzero(is_kept))
        sums = sparse.csr_array(entries, (len(totals), len(is_kept))) @ matrix
        sums = sums.sorted_indices().tocoo()
        cells = np.column_stack([*np.unravel_index(sums.row, sizes), sums.col])
        return Side((*axes, len(axes)), cells, sums.data)

    _, cells, counts = summed(samples.counts)
    unseen = summed(samples.unseen, exposures / np.where(totals, totals, 1)[groups])
    fractions = (1 - np.asarray(unseen.weights)).round(12)
    names, labels[feature.name] = [*labels, feature.name], samples.features
    shape, missing = [*sizes, len(samples.features)], unseen.indices[fractions == 0]
    tensor = CountTensor(cells, np.asarray(counts), shape, missing, modes=names, labels=labels)
    if len(absent := np.argwhere(numbers.reshape(sizes) == 0)):
        tensor.pattern = tensor.pattern.adding(Side(axes, absent), shape)
    tensor.origins = {name: Origin(not mode.is_declared, (), True) for name, mode in modes.items()}
    bounds = None
    if samples.bounds is not None:  # a sum is bounded if each of its terms is
        shares = summed(samples.bounds.sign(), 1 / numbers[groups]).weights
        bounds = summed(samples.bounds).only(np.isclose(np.asarray(shares), 1))
    tensor.partial = PartlyObserved(
        (), unseen._replace(weights=fractions).only(fractions > 0), bounds
    )
    if not request.exposure:
        return tensor
    values = totals / numbers.clip(1) if request.combine == "mean" else totals
    return tensor.with_exposure(Exposure(axes, np.where(numbers, values, np.nan).reshape(sizes)))


def _sheet_columns(sheet: Table, request: Request) -> list[int]:
    asked = replace(request, modes=(request.modes or [])[:-1], count=None, wide=False)
    return asked.find_columns(sheet.source, sheet.names)


def _name_column(sheet: Table, samples: pd.Index) -> int:
    modes = [label_mode([sheet.column(at)]) for at in name_columns(sheet)]
    found = [np.append(find_same(samples, x.labels), -1)[x.positions] for x in modes]
    sizes = [len({*x} - {-1}) for x in found]
    if sizes.count(max(sizes)) > 1 and max(sizes) and (found[0] != found[1]).any():
        raise ValueError(
            f"Either of the first two columns of {sheet.source} could name the samples. Give the "
            "first a name if it does, and otherwise remove it."
        )
    return int(np.argmax(sizes))


def _named_once(sheet: Table, at: int, request: Request) -> tuple[Table, pd.Index]:
    """Returns the rows that name a sample, without mere repeats, and their names."""
    names = label_mode([first := sheet.column(at)])
    is_repeat = sheet.frame.iloc[:, [at, *_sheet_columns(sheet, request)]].duplicated().to_numpy()
    rows = np.flatnonzero(~is_repeat & (names.positions >= 0))
    if (is_twice := pd.Index(names.positions[rows]).duplicated()).any():
        complaint = "names two samples that differ. Rename one, or remove its row."
        raise first.error(first.codes[rows[is_twice.argmax()]], complaint)
    return sheet.take(rows), names.labels[names.positions[rows]]


def _exposures(column: Column, is_kept: np.ndarray, request: Request) -> Floats:
    if not request.exposure:
        return np.ones(is_kept.sum())
    complaint = "is not an exposure. Give a number from 0, or remove the sample."
    exposures = parse_numbers(column, request.decimal, complaint)
    if (is_bad := is_kept & ~(exposures >= 0)).any():
        raise ValueError(f"{column.place(int(is_bad.argmax()))}: this {complaint}")
    return exposures[is_kept]

"""The likeliest labels of one mode, given labels of some others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bnbcp_ppl.allocators.interface import first_rows, mode_slices
from bnbcp_ppl.data.cells import Ints, distinct_cells, find_cells
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.data.selection import select
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.modes import mode_position
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.tools import CHUNK, cell_table, check_top, largest
from bnbcp_ppl.support.wording import tell

_SPARE = 50  # further candidates, since an average over draws can reorder the posterior mean's


def completions(
    fit: Decomposition, mode: str, given: Any, top: int, exclude_seen: bool
) -> pd.DataFrame:
    check_top(top)
    names = [*given_modes(fit, mode, given), mode]
    axes = [mode_position(fit.modes, name) for name in names]
    contexts = select(given, {name: fit.labels[name] for name in names[:-1]})
    contexts = distinct_cells(contexts, [fit.tensor.shape[axis] for axis in axes[:-1]])
    seen = _seen(in_memory(fit.tensor), contexts, axes) if exclude_seen else None

    owners, positions = _shortlist(fit, axes, contexts, seen, top + _SPARE)
    cells = np.column_stack([contexts[owners], positions])
    expected = fit.average(fit.summed_means(axes, cells))
    if (exposure := fit.tensor.exposure) and np.isnan(exposure.values).any():
        message = "Some missing cells have no exposure, and add nothing to these expected counts."
        tell(f"{message} Predict them with exposure=...")
    order = np.lexsort((-expected, owners))
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)
    kept = order[places < top]
    labels = {name: fit.labels[name] for name in names}
    return cell_table(cells[kept], labels, {"expected": expected[kept]})


def given_modes(fit: Decomposition, mode: str, given: Any) -> list[str]:
    mode_position(fit.modes, mode)
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise TypeError(
            f"given must map modes to labels, or be a frame of labels, not {type(given).__name__}."
        )
    names = list(given if isinstance(given, Mapping) else given.columns)
    for name in names:
        mode_position(fit.modes, name)
    if not names or mode in names:
        others = [name for name in fit.modes if name != mode]
        raise ValueError(f"To complete {mode!r}, give labels of one or more of {others} alone.")
    return [name for name in fit.modes if name in names]


def _seen(tensor: CountTensor, contexts: Ints, axes: list[int]) -> sparse.csr_array:
    """Contexts x labels: whether the data hold a count for them, whatever the other modes."""
    sizes = [tensor.shape[axis] for axis in axes]
    owners = find_cells(tensor.indices[:, axes[:-1]], contexts, sizes[:-1])
    pairs = (owners[owners >= 0], tensor.indices[owners >= 0, axes[-1]])
    return sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), (len(contexts), sizes[-1]))


def _shortlist(
    fit: Decomposition, axes: list[int], contexts: Ints, seen: sparse.csr_array | None, length: int
) -> tuple[Ints, Ints]:
    """Pairs of a context and a label, best at the posterior mean, in the contexts' order."""
    (weights, factors), shape = fit.posterior.mean, fit.tensor.shape
    target, rows = factors[mode_slices(shape)[axes[-1]]], contexts + first_rows(shape)[axes[:-1]]
    size, lists = max(CHUNK // len(target), 32), [np.zeros(0, np.int64)]
    for start in range(0, len(rows), size):
        if fit.tensor.exposure is None and fit.likelihood.is_sparse:
            rates = (weights * factors[rows[start : start + size]].prod(axis=1)) @ target.T
        else:
            own, labels = contexts[start : start + size], np.arange(len(target))
            cells = np.column_stack(
                [np.repeat(own, len(labels), axis=0), np.tile(labels, len(own))]
            )
            rates = fit.summed_means(axes, cells)(fit.posterior_mean).reshape(len(own), -1)
        if seen is not None:
            rates[seen[start : start + size].nonzero()] = -1
        for row in rates:
            best = largest(row, length)
            lists.append(best[row[best] >= 0])
    owners = np.repeat(np.arange(len(rows)), [len(each) for each in lists[1:]] or 0)
    return owners, np.concatenate(lists)

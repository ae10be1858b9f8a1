"""Held-out scores of one fit."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats, Ints, find_cells
from bnbcp_ppl.data.labels import default_modes, find_positions, locate
from bnbcp_ppl.data.missing import is_observed
from bnbcp_ppl.data.split import HeldOut, check_split, sample_cells
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.diagnostics.check import FitWarning
from bnbcp_ppl.posterior.decomposition import Decomposition


class Score(NamedTuple):
    """Summed log-likelihood and mean absolute error, over all held-out cells and over the nonzeros.

    `nonzero_mae` is None if no nonzero was held out.
    """

    log_likelihood: float
    mae: float
    nonzero_log_likelihood: float
    nonzero_mae: float | None
    num_cells: float
    num_nonzeros: int


def score(fit: Decomposition, heldout: HeldOut) -> Score:
    cells, heldout = placed(fit, heldout)
    if num_seen := _num_seen(fit, cells, heldout.counts):
        message = (
            f"The fit saw {num_seen:,} of these {len(cells):,} cells, with the same counts, so the "
            "score flatters it. Fit the first part of tensor.split, and score its second part."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    errors = np.abs(heldout.counts - fit.predict(cells, heldout.exposures))
    return _summarise(heldout, fit.log_prob(cells, heldout.counts, heldout.exposures), errors)


def as_heldout(given: HeldOut | CountTensor) -> HeldOut:
    if not isinstance(given, HeldOut | CountTensor):
        raise TypeError(
            f"heldout must come from tensor.split or be a CountTensor, not {type(given).__name__}."
        )
    heldout = given if isinstance(given, HeldOut) else _cells_of(given)
    if not len(heldout):
        raise ValueError("There is no held-out cell to score.")
    return heldout


def _cells_of(tensor: CountTensor) -> HeldOut:
    if tensor.num_missing:
        most = check_split(tensor, None, None)
        cells = sample_cells(tensor, 1.0, most, np.random.default_rng(0))
    else:
        cells = HeldOut(tensor.indices, tensor.counts, np.ones(tensor.nnz), dict(tensor.labels))
        if 0 < tensor.nnz < math.prod(tensor.shape):
            warnings.warn(
                "Only this tensor's nonzeros are scored, which rewards a model that predicts too "
                "much. To score the zeros too, use the second part of tensor.split.",
                FitWarning,
                stacklevel=4,
            )
    if (exposure := tensor.exposure) is None:
        return cells
    return replace(cells, exposures=exposure.unit * exposure.of(cells.indices))


def placed(fit: Decomposition, heldout: HeldOut) -> tuple[Ints, HeldOut]:
    """The cells' positions in the fit, and those of the cells that have one. They are matched by
    label, unless they have none but their positions."""
    ours, theirs = list(fit.labels.values()), list(heldout.labels.values())
    are_same = fit.modes == tuple(heldout.labels) and all(map(pd.Index.equals, ours, theirs))
    is_unlabelled = list(heldout.labels) == default_modes(len(ours)) and all(
        isinstance(index, pd.RangeIndex) for index in theirs
    )
    if are_same or is_unlabelled:
        return locate(heldout.indices, fit.labels), heldout
    if {*heldout.labels} != {*fit.modes}:
        raise ValueError(f"The held-out cells need the modes {list(fit.modes)}, and no others.")
    columns = dict(zip(heldout.labels, heldout.indices.T, strict=True))
    cells = np.column_stack(
        [find_positions(fit.labels[m], heldout.labels[m])[columns[m]] for m in fit.modes]
    )
    if (is_known := cells.min(axis=1) >= 0).all():
        return cells, heldout
    mode = fit.modes[cells[row := is_known.argmin()].argmin()]
    label = heldout.labels[mode].tolist()[columns[mode][row]]
    cause = f"a label that the fit never saw, such as {label!r} of {mode!r}"
    if not is_known.any():
        raise ValueError(f"Every held-out cell has {cause}. For new labels, use fold_in.")
    message = (
        f"{np.sum(~is_known):,} of {len(cells):,} held-out cells have {cause}, and are left out."
    )
    warnings.warn(message, FitWarning, stacklevel=4)
    return cells[is_known], heldout.only(is_known)


def _num_seen(fit: Decomposition, cells: Ints, counts: Ints) -> int:
    """None were if some of their counts differ, as do those of the same cells in another month."""
    if not isinstance(tensor := fit.tensor, CountTensor):
        return 0
    is_seen = is_observed(tensor, cells)
    fitted = np.append(tensor.counts, 0)[find_cells(cells, tensor.indices, tensor.shape)]
    return int(is_seen.sum()) if (fitted == counts)[is_seen].all() else 0


def check_unseen(name: str, fit: Decomposition, cells: Ints) -> None:
    trained = fit.tensor.indices if isinstance(fit.tensor, CountTensor) else cells[:0]
    if (find_cells(cells, trained, fit.tensor.shape) >= 0).any():
        raise ValueError(
            f"{name} was trained on counts of these held-out cells. Fit the first part of one "
            "`tensor.split`, and judge on its second part."
        )


def _summarise(cells: HeldOut, log_probs: Floats, errors: Floats) -> Score:
    nonzero = cells.counts > 0
    return Score(
        log_likelihood=float(cells.weights @ log_probs),
        mae=float(np.average(errors, weights=cells.weights)),
        nonzero_log_likelihood=float(log_probs[nonzero].sum()),
        nonzero_mae=float(errors[nonzero].mean()) if nonzero.any() else None,
        num_cells=float(cells.weights.sum()),
        num_nonzeros=int(nonzero.sum()),
    )

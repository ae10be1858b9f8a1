"""Held-out scores of one fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.labels import default_modes, label_frame, locate
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.data.tensor import CountTensor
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


def score(fit: Decomposition, heldout: HeldOut | CountTensor) -> Score:
    cells = as_heldout(heldout)
    return _summarise(cells, *_pointwise(fit, cells))


def as_heldout(heldout: HeldOut | CountTensor) -> HeldOut:
    if isinstance(heldout, CountTensor):
        labels = dict(heldout.labels)
        heldout = HeldOut(heldout.indices, heldout.counts, np.ones(heldout.nnz), labels)
    if not isinstance(heldout, HeldOut):
        raise TypeError(
            "heldout must come from tensor.split or be a CountTensor, not "
            f"{type(heldout).__name__}."
        )
    if not len(heldout):
        raise ValueError("There is no held-out cell to score.")
    return heldout


def positions_in(fit: Decomposition, heldout: HeldOut) -> Ints:
    """Held-out cells are matched by label, unless they have none but their positions."""
    ours, theirs = list(fit.labels.values()), list(heldout.labels.values())
    are_same = fit.modes == tuple(heldout.labels) and all(map(pd.Index.equals, ours, theirs))
    is_unlabelled = list(heldout.labels) == default_modes(len(ours)) and all(
        isinstance(index, pd.RangeIndex) for index in theirs
    )
    cells = heldout.indices
    return locate(
        cells if are_same or is_unlabelled else label_frame(cells, heldout.labels), fit.labels
    )


def _pointwise(fit: Decomposition, heldout: HeldOut) -> tuple[Floats, Floats]:
    cells = positions_in(fit, heldout)
    return fit.log_prob(cells, heldout.counts), np.abs(heldout.counts - fit.predict(cells))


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

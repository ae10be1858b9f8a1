"""`update` and `fold_in`: what a fit makes of data that it has not seen."""

import warnings

import pandas as pd

from bnbcp_ppl.api.result import Fit, FitWarning
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.new_data.fold_in import new_loadings
from bnbcp_ppl.inference.new_data.update import absorb


def update(fit: Fit, new_data: CountTensor, *, num_steps: int = 1000) -> Fit:
    """A new fit of the old and the new events together. `fit` is left as it is.

    The cost grows with the new events and the number of labels, not with the old events, unless
    the likelihood is negative binomial and they fall among the old cells. The result is
    variational, whichever engine made `fit`. Its tensor is the sum of the two.

    Args:
        new_data: has the fit's modes. Its labels are matched by value, and may be new.
        num_steps: a cap on the steps.
    """
    if not (isinstance(fit, Fit) and isinstance(new_data, CountTensor)):
        raise TypeError("update takes a Fit and a CountTensor; make the latter with read_tensor.")
    if not new_data.nnz:
        raise ValueError("new_data has no nonzero count, so there is nothing to absorb.")
    if fit.progress is None or isinstance(fit.progress, dict):
        raise ValueError(
            "Only fits by the conjugate engines can be updated. Fit this model to all the data."
        )
    result = Fit(*absorb(fit.decomposition, fit.progress, new_data, num_steps), fit.model)
    if not result.converged:
        message = f"The update had not converged after {num_steps:,} steps. Raise num_steps."
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def fold_in(fit: Fit, new_data: CountTensor, mode: str) -> pd.DataFrame:
    """Loadings for the labels that `new_data` has in `mode`. The fit is left as it is.

    The result is labels x components, on the scale of `fit.factors[mode]`: times `fit.weights`, it
    gives each label's expected events by component.

    Args:
        new_data: all counts of the new labels. It has the fit's modes, and in the other modes only
            labels that the fit has. As always, a cell that is not listed or missing is a zero.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fold_in takes a Fit first, not {type(fit).__name__}.")
    loadings, num_unsettled = new_loadings(fit.decomposition, new_data, mode)
    if num_unsettled:
        message = (
            f"The loadings of {num_unsettled:,} labels had not settled. Check that most of their "
            "cells are observed."
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    components = pd.RangeIndex(fit.rank, name="component")
    return pd.DataFrame(loadings[:, : fit.rank], new_data.labels[mode], components)

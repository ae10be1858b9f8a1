"""`update` and `fold_in`: what a fit makes of data that it has not seen."""

from collections.abc import Mapping
from typing import Literal

import pandas as pd

from bnbcp_ppl.api.concerns import gaps_in_time
from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.data.merging import numbered
from bnbcp_ppl.data.merging.restriction import in_terms_of
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.diagnostics.check import warn
from bnbcp_ppl.inference.mcmc.chains import last_conditional
from bnbcp_ppl.inference.new_data.fold_in import new_loadings
from bnbcp_ppl.inference.new_data.update import absorb
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.labels.modes import mode_position

_NEGLIGIBLE_SHARE = 0.01


def update(
    fit: Fit,
    new_data: CountTensor,
    *,
    num_steps: int = 1000,
    append: str | Literal[False] | None = None,
) -> Fit:
    """A new fit of the old and the new events together. `fit` is left as it is.

    The search goes on from where the fit stands, under the fit's own prior; a likelihood that was
    learned is learned again. A model of time takes new periods, with their exposure. What was
    missing in either part stays so, unless the other part has it.

    The result is variational, whichever engine made `fit`. Its
    tensor is the sum of the two, and its `renumbering` says what became of each old component.

    Args:
        new_data: has the fit's modes. Its labels are matched by value, and may be new.
        num_steps: a cap on the steps.
        append: a mode whose entries are all new, such as the rows of a matrix of new documents.
            Without labels, they are numbered on from the fit's. False says that positions
            mean the fit's own, so that the counts add up. Such data need one or the other.
    """
    _check("update", fit, new_data)
    if not (append is None or append is False or isinstance(append, str)):
        raise TypeError(f"append must name one of the modes {list(fit.modes)}, not {append!r}.")
    fit.decomposition.likelihood.sparse(
        "update", "Fit the same function to all the data, with init=this fit."
    )
    if not new_data.nnz:
        raise ValueError("new_data has no nonzero count, so there is nothing to absorb.")
    if fit.progress is None or isinstance(fit.progress, dict):
        raise ValueError(
            "Only fits by the conjugate engines can be updated, and no single chain of one. "
            "Fit this model to all the data."
        )
    if isinstance(append, str):
        new_data = numbered.appended(fit.labels, new_data, append)
    if append is not False:
        numbered.check_positions(fit.labels, new_data, append)
    if append is None:
        numbered.refuse_overlay(fit.labels, new_data)
    with threads.limit(fit.settings["tuning"]["num_threads"] or 1):
        result = Fit(*absorb(fit.decomposition, fit.progress, new_data, num_steps), fit.model)
    for message in gaps_in_time(result):
        warn(message)
    if not result.converged:
        warn(f"The update had not converged after {num_steps:,} steps. Raise num_steps.")
    return result


def fold_in(
    fit: Fit,
    new_data: CountTensor,
    mode: str,
    *,
    absent: str | Mapping[str, str] | None = None,
    drop_unknown: bool = False,
) -> pd.DataFrame:
    """Loadings for the labels that `new_data` has in `mode`. The fit is left as it is.

    The result is labels x components, on the scale of `fit.factors[mode]`: times `fit.weights`, it
    gives each label's expected events by component, at an exposure of one if there is any.

    Args:
        new_data: all counts of the new labels, with the fit's modes.
        absent: what to make of the fit's labels that `new_data` lacks in the other modes: "zero"
            if they had no events, "missing" if they were not measured, or one of these by mode.
            By default they are zeros, with a warning if they hold much of a component.
        drop_unknown: leave out the counts of labels that the fit lacks in the other modes, with a
            warning, instead of refusing them.
    """
    _check("fold_in", fit, new_data)
    axis = mode_position(fit.modes, mode)
    fit.decomposition.likelihood.check_labels(mode, "fold_in")
    meanings = absent if isinstance(absent, Mapping) else dict.fromkeys(fit.modes, absent)
    for name, meaning in meanings.items():
        mode_position(fit.modes, name)
        if meaning not in (None, "zero", "missing"):
            raise ValueError(f"absent must be 'zero' or 'missing', not {meaning!r}.")
    numbered.check_positions(fit.labels, new_data, mode)
    tensor, lacking = in_terms_of(fit.labels, new_data, mode, drop_unknown)
    for name, is_absent in lacking.items():
        share = fit.decomposition.factor(name)[is_absent].sum(axis=0).max()
        if meanings.get(name) == "missing" and is_absent.any():
            tensor = tensor.with_missing(slices={name: fit.labels[name][is_absent]})
        elif meanings.get(name) is None and share > _NEGLIGIBLE_SHARE:
            warn(
                f"new_data lacks {is_absent.sum():,} of the fit's {len(is_absent):,} labels of "
                f"{name!r}, which hold up to {share:.0%} of a component. They were taken for "
                "zeros. Give absent='missing' if they were not measured, or else absent='zero'."
            )
    exposed = new_data if new_data.exposure else fit.tensor
    if bool(fit.tensor.exposure) != bool(exposed.exposure):
        raise ValueError("new_data has an exposure, and the fit has none. Leave it out.")
    if exposed.exposure:
        if not new_data.exposure and axis in exposed.exposure.modes:
            raise ValueError(f"The fit's exposure varies by {mode!r}, so give new_data its own.")
        tensor = tensor.with_exposure(exposed.exposure.to_series(exposed.labels))
    with threads.limit(fit.settings["tuning"]["num_threads"] or 1):
        fitted = last_conditional(fit.decomposition, fit.progress)
        loadings, num_unsettled = new_loadings(fit.decomposition, fitted, tensor, axis)
    if num_unsettled:
        warn(
            f"The loadings of {num_unsettled:,} labels had not settled. Check that most of their "
            "cells are observed."
        )
    components = pd.RangeIndex(fit.rank, name="component")
    return pd.DataFrame(loadings[:, : fit.rank], new_data.labels[mode], components)


def _check(function: str, fit: Fit, new_data: CountTensor) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"{function} takes a Fit first, not {type(fit).__name__}.")
    if not isinstance(new_data, CountTensor):
        raise TypeError(
            f"new_data must be a CountTensor, not {type(new_data).__name__}. Make one with "
            "read_tensor, CountTensor.from_frame or CountTensor.from_array."
        )
    if set(new_data.modes) != set(fit.modes):
        raise ValueError(
            f"new_data must have the modes {list(fit.modes)}, which are the fit's modes, not "
            f"{list(new_data.modes)}."
        )

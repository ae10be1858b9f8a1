"""Empty samples and pairs that were more likely never observed than observed to be zero."""

import itertools
import math

import numpy as np

from bnbcp_ppl.data.cells import cell_keys
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.data.wording import printable
from bnbcp_ppl.diagnostics.check import Check
from bnbcp_ppl.posterior.decomposition import Decomposition

_MOST_GROUPS = 2_000_000
_SMALL_TOTAL, _TIMES_AS_MANY = 3, 5
_FILLED = 0.2  # the share of the empty groups in which the fit expects events


def check_gaps(fit: Decomposition, others_fail: bool) -> Check | None:
    """A gap can be a real one between blocks, so it fails only a fit that shows some strain."""
    tensor, num_modes = in_memory(fit.tensor), len(fit.modes)
    for size in sorted({1, 2, num_modes - 1} - {num_modes}):
        for axes in itertools.combinations(range(num_modes), size):
            if math.prod(tensor.shape[k] for k in axes) <= _MOST_GROUPS and (
                message := _describe_empty(fit, axes, others_fail)
            ):
                return Check("gaps", False, message)
    missing = tensor.num_missing / math.prod(tensor.shape)
    if missing > 0.5 and others_fail:
        message = (
            f"{missing:.0%} of the cells are marked missing. If those are really zeros, as the "
            "absent pairs of a pivot table are, fill them with 0 before you change the model."
        )
        return Check("gaps", False, message)
    return None


def _describe_empty(fit: Decomposition, axes: tuple[int, ...], others_fail: bool) -> str | None:
    """Chance leaves about as many groups with a very small total as with none."""
    tensor = in_memory(fit.tensor)
    sizes = [tensor.shape[k] for k in axes]
    keys = cell_keys(tensor.indices[:, axes], sizes)
    totals = np.bincount(keys, tensor.counts, math.prod(sizes)).reshape(sizes)
    least = _TIMES_AS_MANY * (np.count_nonzero((totals > 0) & (totals <= _SMALL_TOTAL)) + 0.5)
    if np.count_nonzero(totals == 0) < least:
        return None
    if len(empty := np.argwhere((totals == 0) & tensor.has_observed(axes))) < least:
        return None
    rates = fit.summed_rates(fit.posterior_mean, list(axes), empty)
    if not (others_fail or np.mean(-np.expm1(-rates)) > _FILLED):
        return None
    names = [fit.modes[k] for k in axes]
    modes = " and ".join(map(printable, names))
    example = ", ".join(printable(fit.labels[n][at]) for n, at in zip(names, empty[0], strict=True))
    return (
        f"{len(empty):,} of the {totals.size:,} groups by {modes} are "
        f"wholly empty, such as ({example}), though hardly any other is nearly so. If they were "
        "never observed, mark them with tensor.with_missing before you change the model."
    )

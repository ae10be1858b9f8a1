"""Empty samples and pairs that were more likely never observed than observed to be zero."""

import itertools
import math

import numpy as np

from bnbcp_ppl.data.cells import cell_keys
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.diagnostics.check import Check
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.support.wording import printable

_MOST_GROUPS = 2_000_000
_SMALL_TOTAL, _TIMES_AS_MANY = 3, 5
_UNEXPLAINED = 3.0  # the fit gives an empty group a probability below exp(-3)


def check_gaps(fit: Decomposition, others_fail: bool) -> Check | None:
    """A gap can be a real one between blocks, so it fails only if the fit cannot explain it."""
    tensor, num_modes = in_memory(fit.tensor), len(fit.modes)
    for size in sorted({1, 2, num_modes - 1} - {num_modes}):
        for axes in itertools.combinations(range(num_modes), size):
            if math.prod(tensor.shape[k] for k in axes) <= _MOST_GROUPS and (
                message := _describe_empty(fit, axes)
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


def _describe_empty(fit: Decomposition, axes: tuple[int, ...]) -> str | None:
    """Chance leaves about as many groups with a very small total as with none."""
    tensor = in_memory(fit.tensor)
    sizes = [tensor.shape[k] for k in axes]
    keys = cell_keys(tensor.indices[:, axes], sizes)
    totals = np.bincount(keys, tensor.counts, math.prod(sizes)).reshape(sizes)
    if np.count_nonzero(totals == 0) < _TIMES_AS_MANY / 2:
        return None
    low = np.argwhere((totals <= _SMALL_TOTAL) & tensor.has_observed(axes))
    size = math.prod(tensor.shape) // totals.size  # the cells of a group
    rates = np.maximum(fit.summed_rates(fit.posterior_mean, list(axes), low), 1e-100)
    num_empty = np.count_nonzero(totals[tuple(low.T)] == 0)
    low = low[size * fit.likelihood.zero_cost(rates / size, fit.posterior.theta) > _UNEXPLAINED]
    empty = low[totals[tuple(low.T)] == 0]
    if len(empty) < _TIMES_AS_MANY * (len(low) - len(empty) + 0.5):
        return None
    names = [fit.modes[k] for k in axes]
    modes = " and ".join(map(printable, names))
    example = ", ".join(printable(fit.labels[n][at]) for n, at in zip(names, empty[0], strict=True))
    return (
        f"{num_empty:,} of the {totals.size:,} groups by {modes} are wholly empty. The fit expects "
        f"events in {len(empty):,} of them, such as ({example}). If they were never observed, mark "
        "them with tensor.with_missing. Never mark real zeros: the fit would fill them with events."
    )

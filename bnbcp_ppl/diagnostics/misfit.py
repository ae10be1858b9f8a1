"""What the predictive checks and the empty samples say of the model, and what to change."""

import itertools
import math

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats, Ints, all_cells_of, cell_keys
from bnbcp_ppl.data.missing import is_observed, observed_cells
from bnbcp_ppl.data.scanned import in_memory, label_totals
from bnbcp_ppl.diagnostics.check import Check, wider_likelihood
from bnbcp_ppl.diagnostics.predictive_checks import BAND, DISPERSION, EXTRA_ZEROS, MARGIN, NONZEROS
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.support.wording import printable

# With enough data every model is measurably wrong; a check fails only if it is also this far off.
_ZEROS_SLACK, _DISPERSION_SLACK, _BAND_SLACK = 0.1, 0.2, 0.5
_MOST_GROUPS = 2_000_000
_SMALL_TOTAL, _TIMES_AS_MANY = 3, 5
_FEW_EMPTY = 0.15  # of all groups
_UNEXPLAINED = 3.0  # the fit gives an empty group a probability below exp(-3)


def misfit_checks(fit: Decomposition, table: pd.DataFrame) -> list[Check]:
    if table.empty:
        message = "The cells were scanned, not kept. To compare them, fit a read_tensor."
        return [Check("predictive", None, message)]
    return [_check_zeros(fit, table), _check_dispersion(fit, table), _check_margins(fit, table)]


def passes(table: pd.DataFrame) -> pd.Series:
    """For each statistic, whether its check accepts it. That allows more than chance explains."""
    passed = {}
    for name, row in table.iterrows():
        slack = {NONZEROS: _ZEROS_SLACK, DISPERSION: _DISPERSION_SLACK}.get(str(name), 0)
        is_near = abs(row.observed - row.expected) <= slack * row.expected
        passed[name] = row.low <= row.observed <= row.high or is_near
        if str(name).startswith(BAND):
            passed[name] = row.observed <= max(row.high, 1 + _BAND_SLACK)
    return pd.Series(passed, dtype=bool)


def _check_zeros(fit: Decomposition, table: pd.DataFrame) -> Check:
    row = table.loc[NONZEROS]
    message = (
        f"The data have {row.observed:,.0f} nonzero cells, and the model expects "
        f"{row.expected:,.0f}."
    )
    if not passes(table).get(EXTRA_ZEROS, True):
        message += (
            f" Of the cells that should be busy, {table.loc[EXTRA_ZEROS].observed:.0%} are empty "
            "beyond what any dispersion explains. "
        )
        message += "The rank may be too low. " if fit.is_rank_limited else ""
        message += "If those cells were never observed, mark them with tensor.with_missing."
        return Check("zeros", False, message)
    passed = bool(passes(table)[NONZEROS])
    if not passed and row.observed < row.expected:
        message += " Events bunch into fewer cells than it allows."
        message += wider_likelihood(fit)
    return Check("zeros", passed, message)


def _check_dispersion(fit: Decomposition, table: pd.DataFrame) -> Check:
    row, name = table.loc[DISPERSION], printable(fit.likelihood.name)
    name = name if name.endswith("likelihood") else f"{name} likelihood"
    passed = bool(passes(table)[DISPERSION])
    bands, which = table[table.index.str.startswith(BAND) & ~passes(table)], "Counts"
    if len(bands) and (passed or row.observed < 1):
        row, passed = bands.loc[bands["observed"].idxmax()], False
        which = f"Counts of about {str(row.name).removeprefix(BAND)}"
    message = f"{which} vary {row.observed:,.2f} times as much as the {name} allows."
    if not passed and row.observed > 1:
        message += " Intervals are too narrow, and the rank may be inflated."
        message += wider_likelihood(fit) or (
            " fit.surprises() lists the cells that vary most. If they have a known cause, such as "
            "an outbreak, mark them with tensor.with_missing and fit again."
        )
    elif not passed:
        message += " They are more regular than chance, so predictive intervals are too wide."
    return Check("dispersion", passed, message)


def _check_margins(fit: Decomposition, table: pd.DataFrame) -> Check:
    rows = {mode: table.loc[MARGIN + mode] for mode in fit.modes}
    strays = [
        f"{round(row.observed * len(fit.labels[mode])):,} of {printable(mode)}, such as "
        + _worst_total(fit, mode)
        for mode, row in rows.items()
        if row.observed > row.high
    ]
    if not strays:
        return Check("margins", True, "The labels' totals agree with the model in every mode.")
    message = f"The model misses the totals of these labels: {'; '.join(strays)}."
    if (fit.settings["model"]["prior"] or {}).get("concentration") is not None:
        message += " The prior may be too strong: leave out its concentration."
    return Check("margins", False, message)


def _worst_total(fit: Decomposition, mode: str) -> str:
    observed = label_totals(fit.tensor)[fit.modes.index(mode)]
    expected = fit.label_events[fit.rows_of(mode)].sum(axis=1)
    if not fit.likelihood.is_sparse:  # whose events are the observed ones
        cells = observed_cells(in_memory(fit.tensor))
        means = fit.rates_and_means(cells, fit.observed_exposures(cells))(fit.posterior_mean)[1]
        expected = np.bincount(cells[:, fit.modes.index(mode)], means, len(observed))
    at = np.argmax(np.abs(np.log((observed + 5) / (expected + 5))))
    label = printable(fit.labels[mode][at])
    return f"{label}, which has {observed[at]:,.0f} events where it expects {expected[at]:,.0f}"


def check_gaps(fit: Decomposition, others_fail: bool) -> Check | None:
    """A gap can be a real one between blocks, so it fails only if nothing explains it."""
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
    is_low = (totals <= _SMALL_TOTAL) & tensor.has_observed(axes)
    if bounded := tensor.partial.bounds:  # such a count is no zero
        is_low[tuple(bounded.along(axes).T)] = False
    low = np.argwhere(is_low)
    num_empty = np.count_nonzero(totals[tuple(low.T)] == 0)
    costs = np.maximum(_zero_costs(fit, list(axes), low), _isolated_costs(fit, totals, low))
    low = low[costs > _UNEXPLAINED]
    empty = low[totals[tuple(low.T)] == 0]
    if len(empty) < _TIMES_AS_MANY * (len(low) - len(empty) + 0.5):
        return None
    names = [fit.modes[k] for k in axes]
    modes = " and ".join(map(printable, names))
    example = ", ".join(printable(fit.labels[n][at]) for n, at in zip(names, empty[0], strict=True))
    return (
        f"{num_empty:,} of the {totals.size:,} groups by {modes} are wholly empty. Events are "
        f"due in {len(empty):,} of them, such as ({example}). If they were never observed, mark "
        "them with tensor.with_missing. Never mark real zeros: the fit would fill them with events."
    )


def _isolated_costs(fit: Decomposition, totals: np.ndarray, groups: Ints) -> Floats:
    """Returns the like of `_zero_costs` if the labels were independent, since a fit can make a
    component just to explain a few gaps. It is 0 if many groups are empty, or most of one of
    its labels' are, as between blocks."""
    are_few = totals.ndim > 1 and np.mean(totals == 0) < _FEW_EMPTY
    means, is_isolated = np.full(len(groups), totals.sum()), np.full(len(groups), are_few)
    for axis, column in enumerate(groups.T):
        by_label = np.moveaxis(totals, axis, 0).reshape(totals.shape[axis], -1)
        means *= by_label.sum(axis=1)[column] / totals.sum()
        is_isolated &= (by_label > _SMALL_TOTAL).mean(axis=1)[column] > 0.5
    # Totals vary widely about such means, so they are taken as geometric.
    return np.log1p(means / (fit.dispersion or 1)) * is_isolated


def _zero_costs(fit: Decomposition, axes: list[int], groups: Ints) -> Floats:
    """Returns minus the log of each group's chance to be empty."""
    size = math.prod(n for k, n in enumerate(fit.tensor.shape) if k not in axes)
    if fit.likelihood.is_sparse:  # roughly, as if its cells were alike
        rates = np.maximum(fit.summed_rates(fit.posterior_mean, axes, groups), 1e-100)
        return size * fit.likelihood.at(groups).zero_cost(rates / size, fit.theta)
    cells, costs = all_cells_of(groups, axes, fit.tensor.shape), np.zeros(len(groups) * size)
    cells = cells[has_data := is_observed(in_memory(fit.tensor), cells)]
    rates = fit.fitted_rates(fit.posterior_mean, cells)
    costs[has_data] = fit.likelihood.at(cells).zero_cost(rates, fit.theta)
    return costs.reshape(-1, size).sum(axis=1)

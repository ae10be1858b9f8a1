"""What the predictive checks say of the model, and what to change."""

import pandas as pd

from bnbcp_ppl.diagnostics.check import Check
from bnbcp_ppl.diagnostics.predictive_checks import BAND, DISPERSION, EXTRA_ZEROS, MARGIN, NONZEROS
from bnbcp_ppl.diagnostics.remedies import wider_likelihood
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.support.wording import printable

# With enough data every model is measurably wrong; a check fails only if it is also this far off.
_ZEROS_SLACK, _DISPERSION_SLACK, _BAND_SLACK = 0.1, 0.2, 0.5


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
    row, name = table.loc[DISPERSION], fit.likelihood.name
    passed = bool(passes(table)[DISPERSION])
    bands, which = table[table.index.str.startswith(BAND) & ~passes(table)], "Counts"
    if len(bands) and (passed or row.observed < 1):
        row, passed = bands.loc[bands["observed"].idxmax()], False
        which = f"Counts of about {str(row.name).removeprefix(BAND)}"
    message = f"{which} vary {row.observed:,.2f} times as much as the {name} likelihood allows."
    if not passed and row.observed > 1:
        message += " Intervals are too narrow, and the rank may be inflated."
        message += wider_likelihood(fit)
    elif not passed:
        message += " They are more regular than chance, so predictive intervals are too wide."
    return Check("dispersion", passed, message)


def _check_margins(fit: Decomposition, table: pd.DataFrame) -> Check:
    rows = {mode: table.loc[MARGIN + mode] for mode in fit.modes}
    strays = [
        f"{row.observed:.0%} of {printable(mode)}"
        for mode, row in rows.items()
        if row.observed > row.high
    ]
    if not strays:
        return Check("margins", True, "The labels' totals agree with the model in every mode.")
    message = f"The model misses the totals of these labels: {', '.join(strays)}."
    if (fit.settings["model"]["prior"] or {}).get("concentration") is not None:
        message += " The prior may be too strong: leave out its concentration."
    return Check("margins", False, message)

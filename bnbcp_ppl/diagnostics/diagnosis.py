"""Whether to trust a fit, in plain words."""

import html
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bnbcp_ppl.data.scanned import ScannedTensor
from bnbcp_ppl.data.wording import printable
from bnbcp_ppl.diagnostics import predictive_checks
from bnbcp_ppl.model.conditional import is_thin
from bnbcp_ppl.posterior.alignment import Components, recurs
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.representations import SampledPosterior

_MAX_RHAT, _MIN_ESS = 1.05, 100
_MIN_RECURRING_WEIGHT = 0.9
# With enough data every model is measurably wrong; a check fails only if it is also this far off.
_ZEROS_SLACK, _DISPERSION_SLACK = 0.1, 0.2
_MARKS = {True: "ok", False: "PROBLEM", None: "not checked"}


class Check(NamedTuple):
    name: str
    passed: bool | None  # None: it could not be checked
    message: str


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `Fit.diagnose`. Print it.

    Attributes:
        checks: each one's name, result and explanation.
        recurrence: by component, the share of the other chains or restarts that have it too.
        predictive: observed and expected statistics of the data.
    """

    checks: tuple[Check, ...]
    recurrence: pd.Series | None
    predictive: pd.DataFrame

    @property
    def trustworthy(self) -> bool:
        return all(check.passed is not False for check in self.checks)

    @property
    def verdict(self) -> str:
        if self.trustworthy:
            return "No check found a problem with this fit."
        failed = ", ".join(check.name for check in self.checks if check.passed is False)
        return f"Treat this fit with care; these checks found a problem: {failed}."

    def __repr__(self) -> str:
        lines = [self.verdict, ""]
        for name, passed, message in self.checks:
            heading = f"{name:<12} {_MARKS[passed]:<12}"
            lines.append(textwrap.TextWrapper(96, heading, " " * len(heading)).fill(message))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def diagnose(fit: Decomposition) -> Diagnosis:
    recurrence, posterior = _recurrence(fit), fit.posterior
    if isinstance(posterior, SampledPosterior) and not posterior.approximate:
        checks = [_check_mixing(fit, posterior), _check_modes(posterior)]
    else:
        checks = [_check_optimiser(fit)]
        if fit.concentrations and is_thin(fit.tensor, fit.rank):
            advice = (
                "With so few events for each loading, averaging over many decompositions predicts "
                "clearly better than one does. Try method='gibbs'."
            )
            checks.append(Check("sparsity", None, advice))
    checks += [_check_rank(fit), _check_recurrence(fit, recurrence)]
    if isinstance(fit.tensor, ScannedTensor):
        table = pd.DataFrame(columns=predictive_checks.COLUMNS, dtype=float)
        checks.append(
            Check("predictive", None, "The cells were scanned, not kept, so none are compared.")
        )
    else:
        table = predictive_checks.predictive_table(fit)
        checks += [
            _check_zeros(table.loc[predictive_checks.NONZEROS]),
            _check_dispersion(fit, table.loc[predictive_checks.DISPERSION]),
            _check_margins(fit, table),
        ]
    return Diagnosis(tuple(checks), recurrence, table)


def _check_optimiser(fit: Decomposition) -> Check:
    if not fit.converged:
        return Check(
            "convergence", False, f"It stopped unfinished after {fit.num_steps:,} steps. Resume it."
        )
    return Check(
        "convergence",
        True,
        f"The ELBO settled after {fit.num_steps:,} steps. The posterior is approximate: its "
        "intervals tend to be too narrow, and R-hat does not apply to its draws.",
    )


def _check_mixing(fit: Decomposition, posterior: SampledPosterior) -> Check:
    from bnbcp_ppl.diagnostics.arviz_compat import rhat_and_ess

    draws = posterior.draws(0, np.random.default_rng(0), with_factors=False)
    if draws.thetas.shape[1] < 8:
        return Check("convergence", False, "There are too few draws to judge. Raise num_samples.")
    totals = draws.weights.sum(axis=-1)
    quantities = {
        "the log-probability of the data": draws.stats["data_log_prob"],
        "the total weight": totals,
        "the heaviest weight": draws.weights.max(axis=-1),
    }
    if fit.dispersion is not None:
        quantities["the dispersion"] = draws.thetas
    if len(totals) == 1:  # ArviZ wants two chains, so compare the halves of the one
        half = totals.shape[1] // 2
        quantities = {
            name: each[0, : 2 * half].reshape(2, half) for name, each in quantities.items()
        }
    results = rhat_and_ess(quantities)
    worst = max(results, key=lambda q: results[q][0])
    slowest = min(results, key=lambda q: results[q][1])
    rhat, ess = results[worst][0], results[slowest][1]
    divergences = int(np.sum(draws.stats.get("diverging", 0)))
    message = (
        f"R-hat is at most {rhat:.2f} ({worst}); the least effective sample size is {ess:.0f} "
        f"({slowest})."
    )
    has_mixed = rhat < _MAX_RHAT and ess >= _MIN_ESS
    if not has_mixed:
        message += (
            f" Aim for under {_MAX_RHAT} and over {_MIN_ESS}: raise num_warmup and num_samples."
        )
    if divergences:
        message += (
            f" {divergences} steps of NUTS diverged, so it may have missed part of the posterior."
        )
    return Check("convergence", has_mixed and not divergences, message)


def _check_modes(posterior: SampledPosterior) -> Check:
    if len(posterior.chains) == 1:
        return Check("modes", None, "One chain cannot show other modes. Raise num_chains.")
    others = [i for i in range(len(posterior.chains)) if i not in posterior.agreeing]
    if not others:
        return Check(
            "modes", True, f"All {len(posterior.chains)} chains found the same decomposition."
        )
    return Check(
        "modes",
        False,
        f"Chains {others} found other decompositions than chains {posterior.agreeing}, which "
        "fit best and alone give the weights and factors. Predictions use all chains.",
    )


def _check_rank(fit: Decomposition) -> Check:
    limit = fit.settings["max_rank"]
    if fit.is_rank_limited:
        message = f"All {limit} components are in use, so the data may hold more. Raise max_rank."
        return Check("rank", False, message)
    if fit.rank == limit:
        return Check(
            "rank", None, f"All {limit} components are in use; this model may not shrink its rank."
        )
    return Check("rank", True, f"{fit.rank} of at most {limit} components matter.")


def _recurrence(fit: Decomposition) -> pd.Series | None:
    weights, factors = fit.posterior.mean
    found = Components(weights[: fit.rank], factors[:, : fit.rank])
    hits = [recurs(found, other, fit.tensor.shape) for other in fit.posterior.replicates]
    if not hits:
        return None
    return pd.Series(np.mean(hits, axis=0), name="recurrence").rename_axis("component")


def _check_recurrence(fit: Decomposition, recurrence: pd.Series | None) -> Check:
    if recurrence is None:
        message = "One run cannot show which components recur. Raise num_restarts or num_chains."
        return Check("recurrence", None, message)
    recurring = recurrence.to_numpy() >= 0.5
    share = fit.weights[recurring].sum() / fit.weights.sum()
    message = (
        f"{recurring.sum()} of {fit.rank} components, with {share:.0%} of the weight, recur "
        "in most other runs."
    )
    if not recurring.all():
        fleeting = np.flatnonzero(~recurring).tolist()
        listed = ", ".join(map(str, fleeting[:12])) + (", ..." if len(fleeting) > 12 else "")
        message += f" Read little into the others: {listed}."
    return Check("recurrence", bool(share >= _MIN_RECURRING_WEIGHT), message)


def _is_plausible(row: pd.Series, slack: float) -> bool:
    is_near = abs(row.observed - row.expected) <= slack * row.expected
    return bool(row.low <= row.observed <= row.high or is_near)


def _check_zeros(row: pd.Series) -> Check:
    passed = _is_plausible(row, _ZEROS_SLACK)
    message = (
        f"The data have {row.observed:,.0f} nonzero cells, and the model expects "
        f"{row.expected:,.0f}."
    )
    if not passed and row.observed < row.expected:
        message += (
            " Events bunch into fewer cells than it allows, or some zeros are really missing."
        )
    return Check("zeros", passed, message)


def _check_dispersion(fit: Decomposition, row: pd.Series) -> Check:
    passed = _is_plausible(row, _DISPERSION_SLACK)
    message = (
        f"Counts vary {row.observed:,.2f} times as much as the {fit.likelihood.name} likelihood "
        "allows."
    )
    if not passed and row.observed > 1 and fit.likelihood.name == "poisson":
        message += (
            " Intervals are too narrow and the rank may be inflated: try "
            "likelihood='negative_binomial'."
        )
    elif not passed and row.observed < 1:
        message += " They are more regular than chance, so predictive intervals are too wide."
    return Check("dispersion", passed, message)


def _check_margins(fit: Decomposition, table: pd.DataFrame) -> Check:
    rows = {mode: table.loc[predictive_checks.MARGIN + mode] for mode in fit.modes}
    strays = [
        f"{row.observed:.0%} of {printable(mode)}"
        for mode, row in rows.items()
        if row.observed > row.high
    ]
    if not strays:
        return Check("margins", True, "The labels' totals agree with the model in every mode.")
    return Check(
        "margins",
        False,
        f"The model misses the totals of these labels: {', '.join(strays)}. Its priors may be "
        "too strong.",
    )

"""Whether to trust a fit, in plain words: its predictions, and apart from those its components."""

import html
import textwrap
from dataclasses import dataclass

import pandas as pd

from bnbcp_ppl.diagnostics import stability
from bnbcp_ppl.diagnostics.check import Check, listed
from bnbcp_ppl.diagnostics.convergence import convergence_checks
from bnbcp_ppl.diagnostics.misfit import misfit_checks
from bnbcp_ppl.diagnostics.predictive_checks import predictive_table
from bnbcp_ppl.posterior.decomposition import Decomposition

QUESTIONS = ("Can I use the predictions?", "Which components can I interpret?")
_MARKS = {True: "ok", False: "PROBLEM", None: "not checked"}
_WIDTH = 96


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `Fit.diagnose`. Print it.

    Attributes:
        checks: each one's name, result and explanation.
        predictions: likewise, whether the predictions can be used.
        components: likewise, whether the components can be interpreted; it passes if those that
            are stable hold nearly all the weight.
        stable: the components that independent chains or restarts agree on.
        recurrence: by component, the share of the other chains or restarts that have it too.
        predictive: observed and expected statistics of the data.
    """

    checks: tuple[Check, ...]
    recurrence: pd.Series | None
    predictive: pd.DataFrame
    predictions: Check
    components: Check
    stable: list[int]

    @property
    def trustworthy(self) -> bool:
        """Whether every check was made, and passed."""
        return all(check.passed for check in self.checks)

    @property
    def verdict(self) -> str:
        if self.trustworthy:
            return "Every check was made, and none found a problem."
        failed, unchecked = _named(self.checks, False), _named(self.checks, None)
        parts = [f"These checks found a problem: {failed}."] if failed else []
        return " ".join(parts + ([f"Not checked: {unchecked}."] if unchecked else []))

    def __repr__(self) -> str:
        answers = zip(QUESTIONS, (self.predictions, self.components), strict=True)
        lines = [textwrap.fill(f"{ask} {answer.message}", _WIDTH) for ask, answer in answers]
        lines += [textwrap.fill(self.verdict, _WIDTH), ""]
        for name, passed, message in self.checks:
            heading = f"{name:<12} {_MARKS[passed]:<12}"
            lines.append(textwrap.TextWrapper(_WIDTH, heading, " " * len(heading)).fill(message))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def diagnose(fit: Decomposition) -> Diagnosis:
    table, predictive = stability.stability_table(fit), predictive_table(fit)
    of_engine, recurrence = convergence_checks(fit), stability.check_recurrence(fit, table)
    rank, misfits = stability.check_rank(fit), misfit_checks(fit, predictive)
    # Sound chains predict well even if they have not converged to one mode.
    sound = of_engine[1] if fit.sampled else of_engine[0]
    stable = stability.stable_components(table)
    return Diagnosis(
        (*of_engine, rank, recurrence, *misfits),
        stability.recurrence(fit),
        predictive,
        _on_predictions(fit, sound, [rank, *misfits], bool(of_engine[0].passed)),
        _on_components(fit, sound, [rank, *misfits], recurrence, stable),
        stable,
    )


def _on_predictions(
    fit: Decomposition, sound: Check, of_model: list[Check], has_converged: bool
) -> Check:
    if not sound.passed:
        return Check("predictions", False, f"Not yet. {sound.message}")
    passed: bool | None = True
    if failed := _named(of_model, False):
        passed, message = False, f"With care: the model fails on {failed}."
    elif unchecked := _named(of_model, None):
        passed, message = None, f"Perhaps; not checked: {unchecked}."
    else:
        message = "Yes."
    if fit.sampled is None:
        message += " The posterior is approximate, so intervals of rates tend to be too narrow."
        if fit.is_too_thin:
            message += " With so few events for each loading, method='gibbs' predicts better."
    elif not has_converged:
        message += (
            " They average chains that have not converged, so intervals are rough; a higher "
            "num_chains predicts better."
        )
    return Check("predictions", passed, message)


def _on_components(
    fit: Decomposition, sound: Check, of_model: list[Check], recurrence: Check, stable: list[int]
) -> Check:
    if recurrence.passed is None:
        return Check("components", None, f"Unknown. {recurrence.message}")
    if not stable:
        return Check("components", False, "None is known to be stable; see recurrence.")
    message = f"All {fit.rank:,}."
    if len(stable) < fit.rank:
        message = f"The {len(stable):,} of {fit.rank:,} that are stable: {listed(stable)}."
    if failed := _named([sound, *of_model], False):
        message += f" Runs can agree and still be wrong, so mind the checks of {failed}."
    return Check("components", recurrence.passed and not failed, message)


def _named(checks: list[Check] | tuple[Check, ...], passed: bool | None) -> str:
    return listed([check.name for check in checks if check.passed is passed])

"""Whether to trust a fit, in plain words: its predictions, its components and its numbers."""

import html
import textwrap
from dataclasses import dataclass, field

import pandas as pd

from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.diagnostics import numbers, stability
from bnbcp_ppl.diagnostics.check import Check, listed, more_runs
from bnbcp_ppl.diagnostics.convergence import APART, convergence_checks, largest_rhat
from bnbcp_ppl.diagnostics.held_out import NOT_TESTED, tested
from bnbcp_ppl.diagnostics.misfit import check_gaps, misfit_checks
from bnbcp_ppl.diagnostics.patterns import check_pattern, find_patterns
from bnbcp_ppl.diagnostics.predictive_checks import predictive_table
from bnbcp_ppl.diagnostics.stability import recurrence_by_mode, recurring_groups
from bnbcp_ppl.posterior.decomposition import Decomposition

_QUESTIONS = (
    "Can I use the predictions?",
    "Which components can I interpret?",
    "Which numbers can I publish?",
)
_MARKS = {True: "ok", False: "PROBLEM", None: "not checked"}
_WIDTH = 96
_ENOUGH_SOLUTIONS = 6  # from so many chains on, another seed pools much the same
_OF_TEST = ("score", "coverage")


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `Fit.diagnose`. Print it.

    Attributes:
        checks: each one's name, result and explanation.
        predictions: likewise, whether the predictions can be used.
        components: likewise, whether the components can be interpreted; it passes if those that
            are stable hold nearly all the weight.
        numbers: likewise, which numbers can be published; it passes if all that were judged can.
        mixing: of Gibbs or NUTS, a row for each of those numbers: its nested R-hat, its bulk and
            tail effective sample sizes, whether it is publishable, and if not the next step.
        stable: the components that independent chains or restarts agree on.
        recurrence: by component, the share of the other chains or restarts that have it too.
        predictive: observed and expected statistics of the data.
        scores: the mean log-probability of a held-out cell under the fit, and under the rank-one
            model. This and the next two are None if no held-out cells were given.
        coverage: by size of the expected count, the share of held-out counts that lie in their
            90% intervals.
        pit: the share of held-out counts in each tenth of their predictive distributions.
        residuals: where the residuals have their strongest pattern, observed over expected counts:
            labels of one mode x labels or stretches of another.
        recurrence_by_mode: by component and mode, the share of the other runs that have those
            loadings in some component.
        groups: of components whose sum recurs in all runs, though they do not.
    """

    checks: tuple[Check, ...]
    recurrence: pd.Series | None
    predictive: pd.DataFrame
    predictions: Check
    components: Check
    numbers: Check
    mixing: pd.DataFrame | None
    stable: list[int]
    scores: pd.Series | None = None
    coverage: pd.DataFrame | None = None
    pit: pd.Series | None = None
    residuals: pd.DataFrame | None = None
    recurrence_by_mode: pd.DataFrame | None = None
    groups: list[list[int]] = field(default_factory=list)

    @property
    def trustworthy(self) -> bool:
        """Whether every check was made, and passed."""
        return all(check.passed for check in self.checks)

    @property
    def answers(self) -> dict[str, Check]:
        """The three questions, each with its answer."""
        return dict(zip(_QUESTIONS, (self.predictions, self.components, self.numbers), strict=True))

    @property
    def verdict(self) -> str:
        if self.trustworthy:
            return "Every check was made, and none found a problem."
        failed, unchecked = _named(self.checks, False), _named(self.checks, None)
        parts = [f"These checks found a problem: {failed}."] if failed else []
        return " ".join(parts + ([f"Not checked: {unchecked}."] if unchecked else []))

    def __repr__(self) -> str:
        answers = self.answers.items()
        lines = [textwrap.fill(f"{ask} {answer.message}", _WIDTH) for ask, answer in answers]
        lines += [textwrap.fill(self.verdict, _WIDTH), ""]
        for name, passed, message in self.checks:
            heading = f"{name:<12} {_MARKS[passed]:<12}"
            lines.append(textwrap.TextWrapper(_WIDTH, heading, " " * len(heading)).fill(message))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def diagnose(fit: Decomposition, heldout: HeldOut | None) -> Diagnosis:
    table, predictive = stability.stability_table(fit), predictive_table(fit)
    by_mode = None if stability.why_unknown(fit) else recurrence_by_mode(fit)
    groups = [] if by_mode is None else recurring_groups(fit)
    of_engine = convergence_checks(fit)
    recurrence = stability.check_recurrence(fit, table, by_mode, groups)
    of_model = [stability.check_rank(fit), *misfit_checks(fit, predictive)]
    if patterns := [] if predictive.empty else find_patterns(fit):
        of_model.append(check_pattern(fit, patterns))
    test = None if heldout is None else tested(fit, heldout)
    of_test, strained = test.checks if test else [NOT_TESTED], _named(of_model, False)
    if not predictive.empty and (gaps := check_gaps(fit, bool(strained))):
        of_model.insert(0, gaps)
    sound = of_engine[1] if fit.sampled else of_engine[0]
    stable = stability.stable_components(table)
    # Nearly every real table has some pattern, in which alone its fit should not be relied on.
    is_spoilt = any(each.is_pervasive for each in patterns)
    grave = [check for check in of_model if check.name != "patterns" or is_spoilt]
    places = [*dict.fromkeys(x.subject for x in patterns if x.matters and not is_spoilt)]
    return Diagnosis(
        (*of_engine, *of_model, recurrence, *of_test),
        stability.recurrence(fit),
        predictive,
        _on_predictions(fit, sound, [*grave, *of_test], places),
        _on_components(fit, sound, grave, recurrence, stable),
        *numbers.judged(fit, of_engine, stable, _named(of_model, False)),
        stable,
        test.scores if test else None,
        test.coverage if test else None,
        test.pit if test else None,
        patterns[0].ratios if patterns else None,
        by_mode,
        groups,
    )


def _on_predictions(
    fit: Decomposition, sound: Check, checks: list[Check], places: list[str]
) -> Check:
    """`places` are where the residuals have a pattern."""
    passed: bool | None = None
    failed = [check for check in checks if check.passed is False]
    if not sound.passed:
        passed, message = False, f"Not yet. {sound.message}"
    elif failed:
        # A fault in the data comes first, and then what the held-out cells show.
        first = min(failed, key=lambda check: (check.name != "gaps", check.name not in _OF_TEST))
        passed, message = False, f"No. {first.message}"
        if others := _named([check for check in failed if check is not first], False):
            message += f" See also: {others}."
    elif len(fit.posterior.runs) < _ENOUGH_SOLUTIONS and (rhat := largest_rhat(fit)) > APART:
        message = (
            f"Perhaps. The chains disagree (R-hat is {rhat:.2f}), so the predictions depend on the "
            f"seed, and intervals are rough. {more_runs(fit, 12)}"
        )
    elif unchecked := [
        check for check in checks if check.passed is None and check is not NOT_TESTED
    ]:
        message = f"Perhaps. {unchecked[0].message}"
    elif NOT_TESTED in checks:
        message = "They were not tested. The model describes the cells that it was fitted to."
    else:
        passed, message = True, "Yes: they hold up on held-out cells."
    if places and passed is not False:
        message += f" But do not rely on them for {listed(places)}; see the check of patterns."
    if NOT_TESTED in checks and "not tested" not in message:
        message += " They were not tested on held-out cells."
    if fit.has_narrow_intervals:
        message += " The intervals are approximate; for ones to publish, fit with "
        message += f"method={fit.sampler!r}."
    if fit.is_too_thin:
        message += " With so few events for each loading, method='gibbs' predicts better."
    return Check("predictions", passed, message)


def _on_components(
    fit: Decomposition, sound: Check, of_model: list[Check], recurrence: Check, stable: list[int]
) -> Check:
    if recurrence.passed is None:
        return Check("components", None, f"Unknown. {recurrence.message}")
    if not stable:
        return Check("components", False, f"None is known to be stable. {recurrence.message}")
    is_alone = fit.rank == 1 < fit.settings["max_rank"]
    message = "The only one: the modes look independent." if is_alone else f"All {fit.rank:,}."
    if len(stable) < fit.rank:
        message = f"The {len(stable):,} of {fit.rank:,} that are stable: {listed(stable)}."
    if failed := _named([sound, *of_model], False):
        message += f" Runs can agree and still be wrong, so mind the checks of {failed}."
    return Check("components", recurrence.passed and not failed, message)


def _named(checks: list[Check] | tuple[Check, ...], passed: bool | None) -> str:
    return listed([check.name for check in checks if check.passed is passed])

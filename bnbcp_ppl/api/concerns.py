"""What a finished fit warns of."""

from collections.abc import Iterator

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.diagnostics.convergence import convergence_checks
from bnbcp_ppl.posterior.representations import ConjugatePosterior


def concerns(result: Fit) -> Iterator[str]:
    if result.was_interrupted:
        yield "Interrupted. This is the fit so far; resume it to finish."
        return
    if not result.converged:
        summary, *causes = convergence_checks(result.decomposition)
        failed = {check.name: check.message for check in causes if check.passed is False}
        # A fault or a second solution also makes the chains look slow, so that is named last.
        cause = failed.get("chains") or failed.get("modes") or failed.get("mixing")
        yield (
            f"The fit had not converged after {result.num_steps:,} steps. "
            f"{cause or summary.message} See fit.diagnose()."
        )
    asked, posterior = result.settings["num_restarts"] or 1, result.decomposition.posterior
    if (
        isinstance(posterior, ConjugatePosterior)
        and len(posterior.runs) < asked
        and result.method != "gibbs"
    ):
        yield (
            f"{asked - len(posterior.runs)} of the {asked} restarts ran into num_steps, and were "
            "left out. Resume the fit with a higher num_steps."
        )
    if result.decomposition.is_too_thin:
        yield (
            f"There are fewer than two events for each loading. On such data method="
            f"{result.method!r} finds too few components, and method='gibbs' predicts better."
        )
    if result.decomposition.is_rank_limited:
        yield (
            f"All {result.settings['max_rank']} components are in use, so max_rank was the "
            "limit. Raise it to find the rank."
        )

"""What a finished fit warns of."""

from collections.abc import Iterator

import numpy as np

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.diagnostics.convergence import convergence_checks
from bnbcp_ppl.inference.mcmc.chains import last_conditional
from bnbcp_ppl.model.time_order import doubts_about_time
from bnbcp_ppl.posterior.conjugate import ConjugatePosterior
from bnbcp_ppl.updates.interface import Statistics


def concerns(result: Fit) -> Iterator[str]:
    if result.was_interrupted:
        yield "Interrupted. This is the fit so far; resume it to finish."
        return
    if not result.converged:
        summary, *causes = convergence_checks(result.decomposition)
        failed = {check.name: check.message for check in causes if check.passed is False}
        # A fault or a second solution also makes the chains look slow, so that is named last.
        cause = next(filter(None, map(failed.get, ("chains", "modes", "mixing", "thinned"))), None)
        yield (
            f"The fit had not converged after {result.num_steps:,} steps. "
            f"{cause or summary.message} See fit.diagnose()"
            + (", which says what can be published." if result.decomposition.sampled else ".")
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
    if (rate := _rate_left_out(result)) > 2 * np.sqrt(result.decomposition.tensor.total + 1):
        yield (
            f"The fit leaves out components that got no events, but the model expects {rate:,.0f} "
            "events of them. Lower max_rank, or give the weights a prior that lets them vanish."
        )
    yield from gaps_in_time(result)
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


def gaps_in_time(result: Fit) -> Iterator[str]:
    if mode := (result.settings["model"]["prior"] or {}).get("dynamic"):
        yield from doubts_about_time(result.tensor, mode)


def _rate_left_out(result: Fit) -> float:
    if not (q := last_conditional(result.decomposition, result.progress)):
        return 0.0
    empty = np.zeros(q.model.max_rank)
    return float(q.model.weights.moments(Statistics(empty, empty))[0][len(q.totals) :].sum())

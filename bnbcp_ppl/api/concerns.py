"""What a finished fit warns of."""

from collections.abc import Iterator

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.posterior.representations import SampledPosterior


def concerns(result: Fit) -> Iterator[str]:
    if result.was_interrupted:
        yield "Interrupted. This is the fit so far; resume it to finish."
        return
    if not result.converged:
        is_mcmc, more = result.method in ("gibbs", "nuts"), "Resume it with a higher num_steps"
        remedy = "Raise num_warmup and num_samples" if is_mcmc else more
        yield (
            f"The fit had not converged after {result.num_steps:,} steps. {remedy}; see "
            "fit.diagnose()."
        )
    if result.decomposition.is_rank_limited:
        yield (
            f"All {result.settings['max_rank']} components are in use, so max_rank was the "
            "limit. Raise it to find the rank."
        )
    posterior = result.decomposition.posterior
    if isinstance(posterior, SampledPosterior) and len(posterior.agreeing) < len(posterior.chains):
        yield (
            f"The chains found different decompositions. Weights and factors come from chains "
            f"{posterior.agreeing} alone; see fit.diagnose()."
        )

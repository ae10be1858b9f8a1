"""Advice that several checks give. None names what the fit already has, or cannot have."""

from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.representations import ConjugatePosterior


def wider_likelihood(fit: Decomposition) -> str:
    if fit.likelihood.name not in ("poisson", "negative_binomial"):
        return ""
    where = " in your model's observe" * fit.settings["model"]["own_model"]
    if fit.settings["backend"] == "jax":
        where += ", with backend='numba'"
    if fit.settings["tuning"].get("leapfrog_steps") == 0:
        where += ", without leapfrog_steps"
    return f" Try likelihood='overdispersed'{where}."


def more_runs(fit: Decomposition, least: int) -> str:
    asked = max(len(fit.posterior.runs), fit.settings["num_restarts"] or 1)
    count = least if least > asked else 2 * asked
    if fit.settings["method"] in ("gibbs", "nuts"):
        return f"Set num_chains={count}."
    has_restarts = isinstance(fit.posterior, ConjugatePosterior)  # NumPyro's SVI has none
    return f"Set num_restarts={count}." if has_restarts else "Try method='nuts'."

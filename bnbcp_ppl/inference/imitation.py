"""A start for any CP model: the values of its sites that best explain a quick BNBCP allocation.

Gradient methods that start at random spend most of their time separating the components. VB does
that in moments, and matching its statistics needs no pass over the data.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoDelta
from numpyro.optim import Adam
from numpyro.primitives import factor

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.search import Searcher
from bnbcp_ppl.inference.settings import Settings, Tuning
from bnbcp_ppl.model.bnbcp import bnbcp_model
from bnbcp_ppl.model.conjugacy import Model, Probe, read_model
from bnbcp_ppl.model.observation import intercept

_STEPS = 1500


def starting_values(model: Model, tensor: CountTensor, seed: int) -> dict[str, Any]:
    """Values of the model's latent sites and parameters."""
    observation = Probe(model, (tensor,), {}).observation
    rank, likelihood = len(observation.factors[0]), observation.likelihood
    hyper, _ = read_model(bnbcp_model, tensor, rank, likelihood=likelihood.name)
    searcher = Searcher(tensor, hyper, Settings("vb", rank, seed, tuning=Tuning(tolerance=3e-5)))
    state = searcher.run(searcher.start(0))
    spare = ((0, 0), (0, rank - len(state.totals)))
    padded = np.pad(state.stats, spare)
    totals = np.pad(state.totals, spare[1])

    def surrogate(stats: Array) -> None:
        with intercept() as interceptor:
            model(tensor)
        log_weights, log_factors = interceptor.observation.normalised()
        fit = (stats * log_factors).sum() + totals @ log_weights - jnp.exp(log_weights).sum()
        factor("allocation", fit)

    fixed = {likelihood.theta_site: state.theta} if likelihood.theta_site else {}
    target = _with_jacobians(handlers.condition(surrogate, fixed))
    guide = AutoDelta(target, init_loc_fn=init_to_median)
    svi = SVI(target, guide, Adam(lambda step: 0.2 * 0.05 ** (step / _STEPS), b2=0.9), Trace_ELBO())
    result = svi.run(jax.random.key(seed), _STEPS, padded, progress_bar=False, stable_update=True)
    own = {name: value for name, value in result.params.items() if not name.endswith("_auto_loc")}
    return own | guide.median(result.params) | fixed


def _with_jacobians(model: Model) -> Model:
    """The model with the density of its unconstrained sites, which has a mode even where, as under
    a sparse Dirichlet, the constrained density has none."""

    def unconstrained(*args: Any) -> None:
        with handlers.trace() as sites:
            model(*args)
        for name, site in list(sites.items()):
            if site["type"] == "sample" and not site["is_observed"]:
                transform = biject_to(site["fn"].support)
                value = site["value"]
                factor(
                    f"{name}_jacobian",
                    transform.log_abs_det_jacobian(transform.inv(value), value).sum(),
                )

    return unconstrained

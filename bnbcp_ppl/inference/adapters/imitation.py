"""A start for any CP model: the values of its sites that best explain a quick BNBCP allocation.

Gradient methods that start at random spend most of their time separating the components. VB does
that in moments, and matching its statistics needs no pass over the data.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpy.random import Generator
from numpyro import handlers
from numpyro.infer.util import potential_energy
from numpyro.optim import Adam

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.search.searcher import solve
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.steps.exposure import completed
from bnbcp_ppl.model.bnbcp import bnbcp_model
from bnbcp_ppl.model.observation import intercept
from bnbcp_ppl.model.probe import Model, Probe, site_transform
from bnbcp_ppl.model.reading import read_forms, read_model

_STEPS = 1500


def starting_values(
    model: Model, tensor: CountTensor, rng: Generator, init: Parameters | None
) -> dict[str, Any]:
    """Under "sites", the latent sites on their unconstrained scale; under "params", the parameters.

    The unconstrained density has a mode even where a sparse Dirichlet's own has none.
    """
    probe = Probe(model, (tensor,), {})
    rank, likelihood = len(probe.observation.factors[0]), probe.observation.likelihood
    updates = read_model(bnbcp_model, tensor, rank, likelihood=likelihood.name).updates
    places = np.arange(rank)
    if any(form and (form.informed or form.fixed) for form in read_forms(probe).factors):
        reading = read_model(model, tensor)  # so that known components get their own events
        updates, places = (
            replace(reading.updates.stand_in([1.0] * len(tensor.shape)), stands_for=None),
            np.argsort(reading.order),
        )
    state = solve(tensor, updates, Settings("vb", rank, int(rng.integers(2**31))), init)
    state = completed(state) if state.noise or tensor.exposure else state
    spare = (0, rank - len(state.totals))
    totals = np.pad(state.totals, spare)[places]
    transforms = {name: site_transform(site) for name, site in probe.probed.items()}
    held = {name: np.float64(state.theta) for name in transforms if name == likelihood.theta_site}
    held |= {"log_k": np.log(state.noise.k)} if state.noise else {}

    def surrogate(stats: Array) -> None:
        with intercept() as interceptor:
            model(tensor)
        log_weights, log_factors = interceptor.observation.normalised()
        events = (stats * log_factors).sum() + totals @ log_weights
        numpyro.factor("allocation", events - jnp.exp(log_weights).sum())

    def constrained(params: dict[str, Any]) -> dict[str, Any]:
        return {name: jax.tree.map(transforms[name], value) for name, value in params.items()}

    def loss(values: dict[str, Any], stats: Array) -> Array:
        target = handlers.substitute(surrogate, constrained(values["params"]))
        return potential_energy(target, (stats,), {}, values["sites"] | held)

    @jax.jit
    def optimise(stats: Array) -> dict[str, Any]:
        values: dict[str, Any] = {"sites": {}, "params": {}}
        for name, site in probe.probed.items():
            if site["type"] == "param":
                values["params"][name] = jax.tree.map(transforms[name].inv, probe.initial[name])
            else:
                shape = transforms[name].inverse_shape(np.shape(site["value"]))
                values["sites"][name] = jnp.zeros(shape)
        adam = Adam(lambda step: 0.2 * 0.05 ** (step / _STEPS), b2=0.9)

        def improve(_: int, carried: Any) -> Any:
            return adam.eval_and_stable_update(lambda x: (loss(x, stats), None), carried)[1]

        start = adam.init(jax.tree.map(lambda x: jnp.asarray(x, float), values))
        best = adam.get_params(jax.lax.fori_loop(0, _STEPS, improve, start))
        return {"sites": best["sites"] | held, "params": constrained(best["params"])}

    return jax.tree.map(np.array, optimise(np.pad(state.stats, ((0, 0), spare))[:, places]))

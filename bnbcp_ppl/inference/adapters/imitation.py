"""A start for any CP model: the values of its sites that best explain a quick BNBCP allocation.

Gradient methods that start at random spend most of their time separating the components. VB does
that in moments, and matching its statistics needs no pass over the data.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.infer.util import potential_energy
from numpyro.optim import Adam

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.compiler.built_in import built_in
from bnbcp_ppl.compiler.probe import Probe, site_transform
from bnbcp_ppl.compiler.reading import Reading
from bnbcp_ppl.compiler.site_values import shared_values
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.partial import observed_exposure
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.search.searcher import solve
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.steps.observed import completed
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.model.running import Model, exclusively, intercept
from bnbcp_ppl.posterior.alignment import Components, best_order

_STEPS = 1500


def starting_values(
    model: Model,
    tensor: CountTensor,
    settings: Settings,
    count: int,
    init: Parameters | None,
    reading: Reading | None = None,
) -> list[dict[str, Any]]:
    """For each chain: under "sites", the latent sites on their unconstrained scale; under "params",
    the parameters. Given a `reading`, those are where VB's first search puts them."""
    probe = Probe(model, (tensor,), {})
    rank, likelihood = probe.rank, probe.observation.likelihood
    updates = reading.updates if reading else built_in(tensor, rank, None, likelihood.argument)[0]
    places, surrogate = (np.argsort(reading.order), reading.surrogate) if reading else (..., None)
    settings = Settings("vb", rank, settings.seed)
    states = [solve(tensor, updates, settings, init, surrogate, number) for number in range(count)]
    learned = shared_values(reading, states[0].model) if reading else {}
    learned = {name: x for name, x in learned.items() if name in probe.initial}
    states = [
        (completed(x) if x.noise or observed_exposure(tensor) else x).widened(rank) for x in states
    ]
    first = updates.num_anchored  # the others line up, since some parameters are by component
    free = [
        Components(x.totals[first:], x.stats[:, first:] / (x.totals[first:] + 1)) for x in states
    ]
    orders = (np.r_[:first, first + best_order(free[0], x, tensor.shape)] for x in free)
    imitate = _imitator(model, tensor, probe, learned)
    return [
        imitate(x.stats[:, order[places]], x.theta) for x, order in zip(states, orders, strict=True)
    ]


def _imitator(
    model: Model, tensor: CountTensor, probe: Probe, learned: dict[str, Any]
) -> Callable[[Floats, Sites], dict[str, Any]]:
    """The unconstrained density has a mode even where a sparse Dirichlet's own has none."""
    transforms = {name: site_transform(site) for name, site in probe.probed.items()}

    def surrogate(stats: Array) -> None:
        with intercept() as interceptor:
            model(tensor)
        log_weights, log_factors = interceptor.observation.normalised()
        events = (stats * log_factors).sum() + stats[: tensor.shape[0]].sum(axis=0) @ log_weights
        numpyro.factor("allocation", events - jnp.exp(log_weights).sum())

    def constrained(params: dict[str, Any]) -> dict[str, Any]:
        return {name: jax.tree.map(transforms[name], x) for name, x in params.items()} | learned

    def loss(values: dict[str, Any], stats: Array, held: dict[str, Any]) -> Array:
        target = handlers.substitute(surrogate, constrained(values["params"]))
        return potential_energy(target, (stats,), {}, values["sites"] | held)

    @jax.jit
    @exclusively()
    def optimise(stats: Array, held: dict[str, Any]) -> dict[str, Any]:
        values: dict[str, Any] = {"sites": {}, "params": {}}
        for name, site in probe.probed.items():
            if site["type"] == "param":
                values["params"][name] = jax.tree.map(transforms[name].inv, probe.initial[name])
            else:
                shape = transforms[name].inverse_shape(np.shape(site["value"]))
                values["sites"][name] = jnp.zeros(shape)
        adam = Adam(lambda step: 0.2 * 0.05 ** (step / _STEPS), b2=0.9)

        def improve(_: int, carried: Any) -> Any:
            return adam.eval_and_stable_update(lambda x: (loss(x, stats, held), None), carried)[1]

        start = adam.init(jax.tree.map(lambda x: jnp.asarray(x, float), values))
        best = adam.get_params(jax.lax.fori_loop(0, _STEPS, improve, start))
        return {"sites": best["sites"] | held, "params": constrained(best["params"])}

    def imitate(stats: Floats, theta: Sites) -> dict[str, Any]:
        own = probe.observation.likelihood.unconstrained(theta)
        held = {name: np.float64(x) for name, x in own.items() if name in transforms}
        return jax.tree.map(np.array, optimise(stats, held))

    return imitate

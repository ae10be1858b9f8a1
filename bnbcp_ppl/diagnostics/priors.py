"""What ArviZ gets of the prior: draws of every site, and each site's density at the posterior.

Both come from running the model itself, with its NumPyro parameters at their learned values.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import constraints

from bnbcp_ppl.allocators.interface import mode_slices
from bnbcp_ppl.compiler.probe import Probe
from bnbcp_ppl.compiler.reading import read_model
from bnbcp_ppl.compiler.site_values import shared_values
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.inference.mcmc.chains import last_conditional
from bnbcp_ppl.model.dimensions import component_axes
from bnbcp_ppl.model.forward import rebind, site_reader
from bnbcp_ppl.model.running import Model, exclusively, intercept, unvalidated
from bnbcp_ppl.posterior.alignment import rank_of
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.draws import Draws


def model_sites(fit: Decomposition, draws: Draws) -> Draws:
    """Returns them with the sites that the weights and the likelihood's parameters stand for."""
    options, sites = fit.settings["model"], dict[str, Any]()
    if not options["own_model"] or "log_weights" in options.get("updates", ()):
        sites["log_weights"] = np.log(np.maximum(draws.weights, np.finfo(float).tiny))
    if fit.likelihood.is_sparse:  # a function's are reported under their own names
        sites |= fit.likelihood.unconstrained(draws.thetas)
    axes = {} if "log_weights" in draws.sites else {"log_weights": 0}
    return draws._replace(sites=sites | draws.sites, site_axes=axes | draws.site_axes)


class FittedPrior:
    def __init__(self, fit: Decomposition, model: Model | None, progress: object) -> None:
        if model is None and fit.settings["model"]["own_model"]:
            raise ValueError(
                "A saved fit holds no code. For its prior, pass the model: to_arviz(model=...)."
            )
        self._fit, self._tensor, self._learned = fit, in_memory(fit.tensor), {}
        self._model = rebind(model, fit.settings, fit.likelihood)
        if (fitted := last_conditional(fit, progress)) is None:
            self._probe = Probe(self._model, (self._tensor,), {})
        else:
            reading = read_model(self._model, self._tensor)
            self._probe, values = reading.probe, shared_values(reading, fitted.model)
            self._learned = {name: x for name, x in values.items() if name in self._probe.initial}
        self._axes = component_axes(self._probe.sites)
        self._factors = [self._probe.factor_site(k) for k in range(len(fit.modes))]

    @jax.enable_x64()
    def draws(self, num_draws: int) -> Draws:
        settings, read = self._fit.settings, site_reader(self._model, self._tensor)
        size = 8 * sum(self._tensor.shape) * settings["max_rank"]
        count = max(1, min(num_draws, settings["tuning"]["max_draw_bytes"] // size))
        keys = jax.random.split(jax.random.key(settings["seed"] % 2**31), count)
        hidden = {*self._factors, *self._fit.likelihood.sites}  # which the parameters hold

        def one(key: Any) -> Any:
            parameters, sites = read(self._learned, key)
            return parameters, {name: x for name, x in sites.items() if name not in hidden}

        stacked = jax.tree.map(lambda *each: np.array([each]), *map(one, keys))
        (log_weights, log_factors, thetas), sites = stacked
        weights, thetas = np.exp(log_weights, dtype=np.float64), jax.tree.map(np.float64, thetas)
        stats = {"rank": rank_of(weights)}
        return Draws(
            weights, thetas, np.exp(log_factors, dtype=np.float32), stats, sites, self._axes
        )

    def log_densities(self, draws: Draws) -> dict[str, Floats]:
        """Returns (chain, draw) by site, over the components that the fit shows.

        A site is left out if the draws lack it, or lack one on which its prior depends. Running the
        model under two seeds tells which those are.
        """
        values, order, is_shown = self._values(draws), *self._places()

        def densities(own: dict[str, Any], key: Any) -> dict[str, Any]:
            for name, along in (self._axes | draws.site_axes).items():
                if name in own:  # those that the engine dropped get values of the others
                    own[name] = jnp.take(own[name], order % own[name].shape[along], along)
            own = {
                n: jnp.reshape(x, np.shape(self._probe.sites[n]["value"])) for n, x in own.items()
            }
            with exclusively(), handlers.trace() as sites, intercept():
                handlers.substitute(handlers.seed(self._model, key), own | self._learned)(
                    self._tensor
                )
            found = {}
            for name in own:
                terms, axis = sites[name]["fn"].log_prob(own[name]), self._axes.get(name)
                if axis is not None and axis < terms.ndim:
                    terms = jnp.take(terms, np.flatnonzero(is_shown), axis)
                found[name] = terms.sum()
            return found

        with jax.enable_x64(), unvalidated():
            run, keys = jax.jit(densities), jax.random.split(jax.random.key(0))
            rows = [{n: x[at] for n, x in values.items()} for at in np.ndindex(draws.shape)]
            found, again = [run(row, keys[0]) for row in rows], run(rows[0], keys[1])
        return {
            name: np.reshape([each[name] for each in found], draws.shape)
            for name in values
            if found[0][name] == again[name]
        }

    def _values(self, draws: Draws) -> dict[str, Any]:
        values = draws.thetas | draws.sites
        for name, part in zip(self._factors, mode_slices(self._tensor.shape), strict=True):
            is_loadings = name and self._probe.sites[name]["fn"].support is constraints.simplex
            if is_loadings and name in self._axes and draws.factors is not None:
                loadings = draws.factors[:, :, part].swapaxes(2, 3)
                values[name] = np.maximum(loadings, np.finfo(loadings.dtype).tiny)
        latent = {n for n, site in self._probe.probed.items() if site["type"] == "sample"}
        return {name: x for name, x in values.items() if name in latent}

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the fit's number of each of the model's components, and whether it is shown."""
        fit, rank = self._fit, self._probe.rank
        anchored = [number for number, _ in fit.settings["model"].get("anchored", ())]
        in_model = np.array([*anchored, *(r for r in range(rank) if r not in anchored)])
        in_engine = fit.posterior.arrangement[0]
        order = np.argsort(in_model[np.r_[in_engine, len(in_engine) : rank]])
        return order, order < fit.rank

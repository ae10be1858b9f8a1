"""The conjugate updates as one block of NumPyro's `Gibbs`, beside NUTS for the other sites."""

from typing import Any

import numpy as np
from jax import Array
from numpy.random import Generator
from numpyro.infer import CustomGibbs

from bnbcp_ppl.allocators.interface import Parameters, mode_slices
from bnbcp_ppl.compiler.probe import Probe, base_distribution
from bnbcp_ppl.compiler.reading import read_forms
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_dirichlet
from bnbcp_ppl.model.callback import as_simplex, draw_on_host, floats
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.updates.beta_gamma import BetaGamma
from bnbcp_ppl.updates.interface import Statistics


def gibbs_block(
    model: Model, tensor: CountTensor, *args: Any, **kwargs: Any
) -> tuple[CustomGibbs, list[str]]:
    """A `(kernel, sites)` block that draws a model's conjugate sites exactly.

    It takes each Dirichlet factor that goes straight to `observe` and nowhere else, whatever its
    concentration depends on. It takes the weights too, if they have BNBCP's prior and all factors
    sum to one. Give it the arguments that `MCMC.run` will get:

        Gibbs([gibbs_block(model, tensor, 10), (NUTS(model), None)])
    """
    block = _Block(lambda cells: model(cells, *args, **kwargs), tensor)
    if not block.sites:
        raise ValueError("No site of this model is conjugate; sample it with NUTS alone.")
    return CustomGibbs(block.update), block.sites


class _Block:
    def __init__(self, model: Model, tensor: CountTensor) -> None:
        self.tensor = tensor
        self.probe = probe = Probe(model, (tensor,), {})
        probe.check_likelihood(tensor)
        probe.check_latent_counts()
        self.data, forms = batches.whole(tensor, probe.observation.likelihood), read_forms(probe)
        self.factors: dict[str, slice] = {}
        for k, (form, part) in enumerate(
            zip(forms.factors, mode_slices(tensor.shape), strict=True)
        ):
            is_alone = not any(k in group for group in forms.shared)
            if form and not form.gamma_shape and is_alone and (site := probe.factor_site(k)):
                self.factors[site] = part
        self.weights: list[str] = []
        has_constants = any(form and form.log_constants.any() for form in forms.factors)
        own = forms.weights
        if (
            own
            and isinstance(own.update, BetaGamma)
            and own.is_log
            and not (own.g.site or has_constants)
        ):
            self.weights, self.update_of_weights = list(own.sites), own.update
        self.sites = [*self.weights, *self.factors]

    def update(self, *, rng_key: Array, gibbs_sites: Sites, hmc_sites: Sites) -> Sites:
        sites, observation = self.probe.trace(hmc_sites | gibbs_sites)
        concentrations = {
            name: base_distribution(sites[name]["fn"]).concentration for name in self.factors
        }
        layout = {name: floats(*np.shape(value)) for name, value in gibbs_sites.items()}
        values = (*observation.normalised(), observation.theta, concentrations)
        return draw_on_host(self._draw, layout, rng_key, values)

    def _draw(self, rng: Generator, values: Any) -> Sites:
        log_weights, log_factors, theta, concentrations = values
        parameters = Parameters(log_weights, log_factors, theta)
        stats = self.data.allocate(parameters, rng).stats
        if self.data.unobserved:
            stats += self.data.unobserved.allocate(parameters, rng).stats
        drawn = {
            name: as_simplex(draw_log_dirichlet((stats[part].T + concentrations[name]).T, rng))
            for name, part in self.factors.items()
        }
        if self.weights:
            totals = stats[: self.tensor.shape[0]].sum(axis=0)
            logs, sites = self.update_of_weights.draw(Statistics(totals, totals), rng)
            drawn |= dict(zip(self.weights, (sites["logit_p"], logs), strict=True))
        return drawn

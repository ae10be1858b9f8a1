"""The conjugate updates as one block of NumPyro's `Gibbs`, beside NUTS for the other sites."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.random import Generator
from numpyro import handlers
from numpyro.infer import CustomGibbs

from bnbcp_ppl.allocators.interface import Parameters, mode_slices
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_dirichlet
from bnbcp_ppl.model.callback import Sites, as_simplex, draw_on_host, floats
from bnbcp_ppl.model.forms.weights import read_weights
from bnbcp_ppl.model.observation import Observation, intercept
from bnbcp_ppl.model.probe import Model, Probe, base_distribution, concretely
from bnbcp_ppl.model.updates.beta_gamma import BetaGamma
from bnbcp_ppl.model.updates.interface import Statistics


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
        self.model, self.tensor = model, tensor
        probe = Probe(model, (tensor,), {})
        probe.check_likelihood(tensor)
        self.data = batches.whole(tensor, probe.observation.likelihood)
        self.factors: dict[str, slice] = {}
        for position, part in enumerate(mode_slices(tensor.shape)):
            site = probe.factor_site(position)
            is_dirichlet = site is not None and probe.is_plain(site, dist.Dirichlet)
            if site and is_dirichlet and self._is_private(probe, [site], position):
                self.factors[site] = part
        self.weights: list[str] = []
        sums = [probe.factor(k).sum(axis=2) for k in range(len(tensor.shape))]
        form = read_weights(probe, [], 0.0, set()) if np.allclose(sums, 1, atol=1e-4) else None
        is_plain = form and isinstance(form.update, BetaGamma) and not form.update.is_learned
        if form and is_plain and self._is_private(probe, list(form.sites), -1):
            self.weights, self.update_of_weights = list(form.sites), form.update
        self.sites = [*self.weights, *self.factors]

    def _run(self, values: Sites) -> tuple[Sites, Observation]:
        with handlers.block(), handlers.trace() as sites, intercept() as interceptor:
            handlers.substitute(self.model, values)(self.tensor)
        return sites, interceptor.observation

    def _is_private(self, probe: Probe, names: list[str], position: int) -> bool:
        """Whether these sites reach nothing but one argument of `observe` (-1: the weights)."""

        def elsewhere(values: Sites) -> list[Any]:
            sites, observation = self._run(values)
            arguments = [*observation.factors, observation.log_weights]
            del arguments[position]
            others = [s for name, s in sites.items() if s["type"] == "sample" and name not in names]
            return [*arguments, *(site["fn"].log_prob(site["value"]) for site in others)]

        first, second = probe.values(0), probe.values(1)
        changed = first | {name: second[name] for name in names}
        with concretely():
            return all(map(np.array_equal, elsewhere(first), elsewhere(changed)))

    def update(self, *, rng_key: Array, gibbs_sites: Sites, hmc_sites: Sites) -> Sites:
        sites, observation = self._run(hmc_sites | gibbs_sites)
        concentrations = {
            name: base_distribution(sites[name]["fn"]).concentration for name in self.factors
        }
        layout = {name: floats(*np.shape(value)) for name, value in gibbs_sites.items()}
        values = (*observation.normalised(), observation.theta, concentrations)
        return draw_on_host(self._draw, layout, rng_key, values)

    def _draw(self, rng: Generator, values: Any) -> Sites:
        log_weights, log_factors, theta, concentrations = values
        parameters = Parameters(log_weights, log_factors, float(theta))
        stats = self.data.allocate(parameters, rng).stats
        if self.data.unseen:
            stats += self.data.unseen.allocate(parameters, rng).stats
        drawn = {
            name: as_simplex(draw_log_dirichlet((stats[part].T + concentrations[name]).T, rng))
            for name, part in self.factors.items()
        }
        if self.weights:
            totals = stats[: self.tensor.shape[0]].sum(axis=0)
            logs, sites = self.update_of_weights.draw(Statistics(totals, totals), rng)
            drawn |= dict(zip(self.weights, (sites["logit_p"], logs), strict=True))
        return drawn

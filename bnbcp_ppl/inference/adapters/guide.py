"""The variational posterior as a NumPyro guide, and its closed-form ELBO."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import digamma, gammaln
from numpyro import handlers
from numpyro.infer import ELBO

from bnbcp_ppl.allocators.interface import mode_slices
from bnbcp_ppl.compiler.bnbcp_sites import SiteNames, read_bnbcp
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.model.density import missing_prior, nonzero_log_rates, unobserved_mass
from bnbcp_ppl.model.distributions import LogGamma, LogitBeta
from bnbcp_ppl.model.likelihoods.built_in import THETA_PRIOR, SparseLikelihood
from bnbcp_ppl.model.minibatch import Minibatch
from bnbcp_ppl.model.prior import BASE_PRIOR
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.updates.conditional import Conditional, starting_point
from bnbcp_ppl.updates.listing import Updates

Setup = tuple[Updates, SiteNames, dict[str, Any]]


class ConjugateGuide:
    """The family that VB and SVI fit, for `numpyro.infer.SVI`::

        u^(k) ~ Dirichlet(rho^(k))     p ~ Beta(p_a, p_b)     lambda | p ~ Gamma(lambda_a, scale p)

    Its parameters are `rho_<mode>`, `p_a`, `p_b` and `lambda_a`, and `theta`, a point estimate of
    the likelihood's own parameter. `seed` chooses where they start.
    """

    def __init__(self, model: Model, *, seed: int = 0) -> None:
        self.model, self._seed = model, seed
        self._setup: Setup | None = None

    def read(self, tensor: CountTensor | Minibatch, *args: Any, **kwargs: Any) -> Setup:
        """The model's updates and site names, and the starting parameters."""
        whole = tensor.tensor if isinstance(tensor, Minibatch) else tensor
        if self._setup is None:
            updates, sites = read_bnbcp(self.model, whole, *args, **kwargs)
            start = starting_point(updates, whole, np.random.default_rng(self._seed))
            self._setup = updates, sites, guide_params(start, whole.modes)
        return self._setup

    def __call__(self, tensor: CountTensor | Minibatch, *args: Any, **kwargs: Any) -> None:
        updates, sites, start = self.read(tensor, *args, **kwargs)
        q = _declare_params(start)
        with numpyro.plate(sites.plate, updates.max_rank):
            logit_p = numpyro.sample(sites.logit_p, LogitBeta(q["p_a"], q["p_b"]))
            log_p = jax.nn.log_sigmoid(logit_p)
            numpyro.sample(sites.log_weights, LogGamma(q["lambda_a"], log_scale=log_p))
            for mode, site in zip(tensor.modes, sites.factors, strict=True):
                numpyro.sample(site, dist.Dirichlet(q[f"rho_{mode}"], validate_args=False))
        for site in updates.likelihood.sites:
            numpyro.sample(site, dist.Delta(q["theta"]))


def guide_params(conditional: Conditional, modes: tuple[str, ...]) -> dict[str, Any]:
    """The guide's parameters at which it is `conditional`."""
    p_a, p_b, shape = np.broadcast_arrays(*conditional.model.bnbcp[0].posterior(conditional.totals))
    params: dict[str, Any] = {"p_a": p_a.copy(), "p_b": p_b.copy(), "lambda_a": shape.copy()}
    parts = mode_slices(conditional.model.shape)
    for mode, part, update in zip(modes, parts, conditional.model.bnbcp[1], strict=True):
        params[f"rho_{mode}"] = conditional.stats[part].T + update.a
    if conditional.model.likelihood.sites:
        params["theta"] = np.float64(
            conditional.model.likelihood.start(conditional.theta)["logit_pi"]
        )
    return params


def _declare_params(start: dict[str, Any]) -> dict[str, Any]:
    positive, real = dist.constraints.positive, dist.constraints.real
    return {
        name: numpyro.param(name, value, constraint=real if name == "theta" else positive)
        for name, value in start.items()
    }


class ConjugateELBO(ELBO):
    """The ELBO of a `ConjugateGuide` in closed form, at the best allocation of the counts.

    On a minibatch it is an unbiased estimate of the ELBO of the whole tensor.
    """

    def loss_with_mutable_state(
        self, rng_key: Any, param_map: Any, model: Any, guide: Any, *args: Any, **kwargs: Any
    ) -> Any:
        if not isinstance(guide, ConjugateGuide):
            raise TypeError("ConjugateELBO needs a ConjugateGuide; use Trace_ELBO for any other.")
        updates, sites, start = guide.read(*args, **kwargs)
        q = handlers.substitute(_declare_params, param_map)(start)
        values, concentrations, of_bases = sites.parameters(updates) | param_map, [], jnp.zeros(())
        for names, update in zip(sites.modes, updates.modes, strict=True):
            base = jnp.asarray(values.get(names.base, np.ones(update.size)))
            of_bases += BASE_PRIOR * jnp.log(base / base.mean()).sum()
            a = values.get(names.concentration, update.concentration)
            concentrations.append(a * base / base.mean())
        cells = args[0] if isinstance(args[0], Minibatch) else Minibatch.of(args[0])
        loss = -_elbo(updates, concentrations, q, cells) - of_bases
        return {"loss": loss, "mutable_state": None}


def _elbo(
    updates: Updates, concentrations: list[Any], q: dict[str, Any], cells: Minibatch
) -> Array:
    prior, shape, p = updates.bnbcp[0], q["lambda_a"], jnp.stack([q["p_a"], q["p_b"]], axis=1)
    log_p, log_not_p = _expected_logs(p).T
    # E[log p(lambda | p) - log q(lambda | p) - lambda], in which the terms in E[p] cancel.
    weights = (prior.g - shape) * digamma(shape) + gammaln(shape) - gammaln(prior.g)
    elbo = (weights + prior.g * log_not_p).sum() - _divergence(p, jnp.array([prior.p_a, prior.p_b]))

    rhos = [q[f"rho_{mode}"] for mode in cells.modes]
    for rho, a in zip(rhos, concentrations, strict=True):
        elbo -= _divergence(rho, a)

    log_weights = digamma(shape) + log_p
    log_factors = jnp.concatenate([_expected_logs(rho).T for rho in rhos])
    logs, theta = (
        nonzero_log_rates(cells, log_weights, log_factors),
        {"logit_pi": q.get("theta", 0.0)},
    )
    likelihood = cast(SparseLikelihood, updates.likelihood)
    excess = likelihood.excess(cells.counts, logs, theta) - gammaln(cells.counts + 1.0)
    if updates.likelihood.sites:
        elbo += THETA_PRIOR.log_prob(theta["logit_pi"])
    prior_on_missing = missing_prior(cells, updates.likelihood, (log_weights, log_factors, theta))
    elbo += 0.0 if prior_on_missing is None else prior_on_missing
    return elbo + cells.scale * excess.sum() + unobserved_mass(cells, log_weights, log_factors)


def _expected_logs(concentration: Array) -> Array:
    return digamma(concentration) - digamma(concentration.sum(axis=-1, keepdims=True))


def _divergence(posterior: Array, prior: Array) -> Array:
    """KL(Dirichlet(posterior) || Dirichlet(prior)), summed over components."""
    terms = gammaln(prior) - gammaln(posterior) + (posterior - prior) * _expected_logs(posterior)
    return terms.sum() + (gammaln(posterior.sum(axis=-1)) - gammaln(prior.sum())).sum()

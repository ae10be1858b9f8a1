"""Each update against NumPyro's NUTS on the same model, with a dense likelihood of our own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from forms import EXACT, NEAR_MISSES, RANK, SHAPE, data
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from oracles import all_cells, dense_counts, quiet_fit

from bnbcp_ppl.model.observation import intercept

MODELS = EXACT | {name: model for name, (model, _) in NEAR_MISSES.items()}


@functools.cache
def rates_by_nuts(name, missing):
    tensor, is_observed = data(missing), np.ones(SHAPE, bool)
    is_observed[tuple(tensor.missing.T)] = False
    is_observed &= ~tensor.pattern.covers(all_cells(SHAPE), SHAPE).reshape(SHAPE)

    def dense():
        with intercept() as interceptor:
            MODELS[name](tensor, RANK)
        _, factors, log_weights, *_ = interceptor.observation
        rates = jnp.einsum("r,ri,rj,rk->ijk", jnp.exp(log_weights) * np.ones(RANK), *factors)
        numpyro.deterministic("rates", rates)
        numpyro.sample("y", dist.Poisson(rates).mask(is_observed), obs=dense_counts(tensor))

    mcmc = MCMC(NUTS(dense), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return np.array(mcmc.get_samples()["rates"], float)


def summaries(rates):
    """The logs of each label's total, and their squared deviations."""
    logs = np.log(np.hstack([rates.sum(axis=axes) for axes in ((2, 3), (1, 3), (1, 2))]))
    return np.hstack([logs, np.abs(logs - logs.mean(axis=0))])


def largest_z_score(name, missing, model=None):
    lengths = {"num_warmup": 100, "num_samples": 1500, "num_chains": 1}
    fit = quiet_fit(data(missing), RANK, "gibbs", model=model or MODELS[name], **lengths)
    draws = fit.decomposition.posterior.draws(0, None)
    factors = np.split(draws.factors[0], np.cumsum(SHAPE)[:-1], axis=1)
    ours = np.einsum("nr,nir,njr,nkr->nijk", draws.weights[0], *factors)
    both = summaries(ours), summaries(rates_by_nuts(name, missing))
    errors = [x.var(axis=0) / np.clip(effective_sample_size(x[None]), 1, len(x)) for x in both]
    return np.max(np.abs(both[0].mean(axis=0) - both[1].mean(axis=0)) / np.sqrt(sum(errors)))

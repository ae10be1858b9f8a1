"""Each update against NumPyro's NUTS on the same model, with a dense likelihood of our own."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from forms import EXACT, NEAR_MISSES, RANK, SHAPE, data
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from oracles import all_cells, dense_counts, quiet_fit

from bnbcp_ppl.inference.algorithms import collapsed
from bnbcp_ppl.model.running import intercept

pytestmark = pytest.mark.slow

MODELS = EXACT | {name: model for name, (model, _) in NEAR_MISSES.items()}
TENSOR = data(missing=True)
LONG = (
    6000  # draws. Short chains of either sampler disagree among themselves on the informed model.
)


@functools.cache
def rates_by_nuts(name):
    tensor, is_observed = TENSOR, np.ones(SHAPE, bool)
    is_observed[tuple(tensor.missing.T)] = False
    is_observed &= ~tensor.pattern.covers(all_cells(SHAPE), SHAPE).reshape(SHAPE)

    def dense():
        with intercept() as interceptor:
            MODELS[name](tensor, RANK)
        _, factors, log_weights, *_ = interceptor.observation
        rates = jnp.einsum("r,ri,rj,rk->ijk", jnp.exp(log_weights) * np.ones(RANK), *factors)
        numpyro.deterministic("rates", rates)
        numpyro.sample("y", dist.Poisson(rates).mask(is_observed), obs=dense_counts(tensor))

    accept, length = (0.95, LONG) if name == "informed" else (0.8, 1500)
    kernel = NUTS(dense, target_accept_prob=accept)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=length, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return np.array(mcmc.get_samples()["rates"], float)


def summaries(rates):
    """The logs of each label's total, and their deviations."""
    totals = np.hstack([rates.sum(axis=axes) for axes in ((2, 3), (1, 3), (1, 2))])
    logs = np.log(np.maximum(totals, 1e-38))  # an unseen label's draws may underflow float32
    return np.hstack([logs, np.abs(logs - logs.mean(axis=0))])


def largest_z_score(name, model=None):
    lengths = {
        "num_warmup": 100,
        "num_samples": LONG if name == "informed" else 800,
        "num_chains": 1,
    }
    with mock.patch.object(collapsed, "suits", return_value=False):
        fit = quiet_fit(TENSOR, RANK, "gibbs", model=model or MODELS[name], **lengths)
    draws = fit.decomposition.posterior.draws(0, None)
    factors = np.split(draws.factors[0], np.cumsum(SHAPE)[:-1], axis=1)
    ours = np.einsum("nr,nir,njr,nkr->nijk", draws.weights[0], *factors)
    both = summaries(ours), summaries(rates_by_nuts(name))
    errors = [x.var(axis=0) / np.clip(effective_sample_size(x[None]), 1, len(x)) for x in both]
    return np.max(np.abs(both[0].mean(axis=0) - both[1].mean(axis=0)) / np.sqrt(sum(errors)))


@pytest.mark.parametrize("name", [*EXACT, "softmax", "unnormalised", "regression"])
def test_gibbs_agrees_with_nuts_and_the_others_come_near(name):
    assert largest_z_score(name) < 4.5
    rates = rates_by_nuts(name).mean(axis=0).ravel()
    for method in ("vb", "svi", "cdf") if name in EXACT else ("vb",):
        fit = quiet_fit(TENSOR, RANK, method, model=MODELS[name], num_restarts=2)
        assert np.abs(fit.predict(all_cells(SHAPE)) - rates).sum() < 0.3 * rates.sum()


def test_the_comparison_tells_another_prior_apart():
    assert largest_z_score("exposure", model=EXACT["by label"]) > 6


def test_the_collapsed_sampler_takes_the_dynamic_model():
    """Its draws are of counts, so the means are what can be compared."""
    fit = quiet_fit(TENSOR, RANK, "gibbs", model=EXACT["dynamic"], num_warmup=100, num_samples=1000)
    assert fit.progress.is_collapsed
    rates = rates_by_nuts("dynamic").mean(axis=0)
    found = fit.predict(all_cells(SHAPE)).reshape(SHAPE)
    np.testing.assert_allclose(found.sum(axis=(0, 1)), rates.sum(axis=(0, 1)), rtol=0.2)

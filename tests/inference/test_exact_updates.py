"""Each update against NumPyro's NUTS on the same model, with a dense likelihood of our own."""

import functools
from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from forms import EXACT, NEAR_MISSES, RANK, SHAPE, data
from nuts_reference import by_nuts, largest_gap, means_and_errors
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
def reference(name):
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

    def summarise(draws):
        return {"rates": draws["rates"].mean(axis=0), "totals": summaries(draws["rates"])}

    accept, length = (0.95, LONG) if name == "informed" else (0.8, 1500)
    return by_nuts(f"update {name}", dense, summarise, 300, length, target_accept_prob=accept)


def summaries(rates):
    """Of the logs of each label's total, and of their deviations."""
    totals = np.hstack([rates.sum(axis=axes) for axes in ((2, 3), (1, 3), (1, 2))])
    logs = np.log(np.maximum(totals, 1e-38))  # an unseen label's draws may underflow float32
    return means_and_errors(np.hstack([logs, np.abs(logs - logs.mean(axis=0))]), len(logs))


def largest_z_score(name, model=None):
    lengths = {
        "num_warmup": 100,
        # A short chain understates the spread of the unnormalised model's totals.
        "num_samples": {"informed": LONG, "unnormalised": 3200}.get(name, 800),
        "num_chains": 1,
    }
    with mock.patch.object(collapsed, "suits", return_value=False):
        fit = quiet_fit(TENSOR, RANK, "gibbs", model=model or MODELS[name], **lengths)
    draws = fit.decomposition.posterior.draws(0, None)
    factors = np.split(draws.factors[0], np.cumsum(SHAPE)[:-1], axis=1)
    ours = np.einsum("nr,nir,njr,nkr->nijk", draws.weights[0], *factors)
    return largest_gap(summaries(ours), reference(name)["totals"])


@pytest.mark.parametrize("name", [*EXACT, "softmax", "unnormalised", "regression"])
def test_gibbs_agrees_with_nuts_and_the_others_come_near(name, request):
    if name not in EXACT:  # its sites take steps in JAX
        request.getfixturevalue("optimised_jax")
    assert largest_z_score(name) < 4.5
    rates = reference(name)["rates"].ravel()
    for method in ("vb", "svi", "cdf") if name in EXACT else ("vb",):
        fit = quiet_fit(TENSOR, RANK, method, model=MODELS[name], num_restarts=2)
        assert np.abs(fit.predict(all_cells(SHAPE)) - rates).sum() < 0.3 * rates.sum()


def test_the_comparison_tells_another_prior_apart():
    assert largest_z_score("exposure", model=EXACT["by label"]) > 6


def test_the_collapsed_sampler_takes_the_dynamic_model():
    """Its draws are of counts, so the means are what can be compared."""
    fit = quiet_fit(TENSOR, RANK, "gibbs", model=EXACT["dynamic"], num_warmup=100, num_samples=1000)
    assert fit.progress.is_collapsed
    rates = reference("dynamic")["rates"]
    found = fit.predict(all_cells(SHAPE)).reshape(SHAPE)
    np.testing.assert_allclose(found.sum(axis=(0, 1)), rates.sum(axis=(0, 1)), rtol=0.2)

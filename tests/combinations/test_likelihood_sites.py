"""The likelihood's own parameters: each draw has its own, and a variant may do things to them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from oracles import SHORT_PATHS, quiet_fit
from scipy import stats

import bnbcp_ppl as bnbcp

COUNTS = np.random.default_rng(0).poisson(np.outer([2, 9, 4, 12, 6, 1], [1, 4, 2, 6, 3]))
TENSOR, FLAT = bnbcp.CountTensor.from_array(COUNTS), bnbcp.Prior(concentration=1)


def traced(tensor, max_rank, likelihood):
    with handlers.trace() as sites:
        bnbcp.bnbcp_model(tensor, max_rank, FLAT, likelihood)
    return {name: site.get("value") for name, site in sites.items()}


def with_prior_on_d(tensor, max_rank):
    logit_pi = traced(tensor, max_rank, "negative_binomial")["logit_pi"]
    numpyro.factor("near_21", dist.Normal(3, 0.05).log_prob(logit_pi))


def with_fixed_k(tensor, max_rank):
    handlers.condition(bnbcp.bnbcp_model, {"log_k": 1.6})(tensor, max_rank, FLAT, "overdispersed")


def hiding(name):
    return handlers.block(bnbcp.bnbcp_model, lambda site: site["name"] == name)


def overdispersed(means, d, k):
    odds = d - 1 + means / k
    return stats.nbinom(means / odds, 1 / (1 + odds))


@pytest.mark.slow
def test_a_prior_on_the_dispersion_is_honoured():
    assert quiet_fit(TENSOR, 2, model=with_prior_on_d).dispersion == pytest.approx(21, rel=0.1)


@pytest.mark.slow
def test_a_fixed_k_is_honoured():
    assert quiet_fit(TENSOR, 2, model=with_fixed_k, num_steps=200).k == pytest.approx(np.exp(1.6))


@pytest.mark.parametrize("method", ["vb", "gibbs", "cdf"])
@pytest.mark.parametrize(
    ("model", "site"),
    [
        (with_prior_on_d, "logit_pi"),
        (with_fixed_k, "log_k"),
        (hiding("missing_prior"), "missing_prior"),
        (hiding("counts"), "counts"),
        (handlers.scale(bnbcp.bnbcp_model, 0.5), "counts"),
        (handlers.condition(bnbcp.bnbcp_model, {"counts": np.ones(TENSOR.nnz)}), "counts"),
        (lambda *given: traced(*given, "poisson")["weights"], "weights"),
    ],
)
def test_what_an_engine_cannot_honour_is_refused_by_name(model, site, method):
    with pytest.raises(ValueError, match=f"'{site}'"):
        quiet_fit(TENSOR, 2, method, model=model)


@pytest.mark.parametrize("method", ["vb", "gibbs"])
def test_a_deterministic_site_gets_each_draws_k(method):
    def model(tensor, max_rank):
        numpyro.deterministic(
            "twice", 2 * jnp.exp(traced(tensor, max_rank, "overdispersed")["log_k"])
        )

    lengths = {"num_warmup": 20, "num_samples": 20} if method == "gibbs" else {}
    posterior = quiet_fit(TENSOR, 2, method, model=model, **lengths).to_arviz().posterior
    np.testing.assert_allclose(posterior["twice"], 2 * posterior["k"], rtol=1e-5)


@pytest.mark.slow
def test_a_chain_is_scored_at_the_means_that_it_predicts():
    rng = np.random.default_rng(0)
    truth = overdispersed(50 * np.outer(rng.gamma(20, 1, 12), rng.gamma(20, 1, 10)), 1.5, 2000)
    train, heldout = bnbcp.CountTensor.from_array(truth.rvs(random_state=rng)).split(0.2)
    lengths = {"num_warmup": 100, "num_samples": 200, "tuning": SHORT_PATHS}
    fit = quiet_fit(train, 1, "gibbs", likelihood="overdispersed", **lengths)
    ours = overdispersed(fit.predict(heldout.indices), fit.dispersion, fit.k)
    assert fit.score(heldout).log_likelihood == pytest.approx(ours.logpmf(heldout.counts).sum())


@pytest.mark.slow
def test_arviz_has_a_k_for_every_draw_however_the_factors_are_thinned():
    rng = np.random.default_rng(0)
    truth = overdispersed(np.outer(rng.gamma(5, 2, 20), rng.gamma(5, 2, 20)), 2, 5)
    options = {"num_warmup": 50, "num_samples": 60, "tuning": bnbcp.Tuning(max_draw_bytes=10_000)}
    tensor = bnbcp.CountTensor.from_array(truth.rvs(random_state=rng))
    fit = quiet_fit(tensor, 2, "gibbs", likelihood="overdispersed", **options)
    data, thinned = fit.to_arviz(prior=True, num_draws=20), fit.to_arviz(factors=True).posterior
    stride = -(-60 // thinned.sizes["draw"])
    assert stride > 1 and len(np.unique(data.posterior["k"])) > 60
    np.testing.assert_array_equal(data.posterior["k"][:, ::stride], thinned["k"])
    assert len(np.unique(data.prior["k"])) == data.prior.sizes["draw"]


def test_a_debugging_callback_changes_nothing():
    seen = []

    def model(tensor, max_rank, callback):
        z = numpyro.sample("z", dist.Normal().expand([1, 6]).to_event(2))
        callback(lambda x: seen.append(float(x)), z.mean())
        bnbcp.observe(tensor, [jnp.exp(z), np.ones((1, 5))])

    loud, quiet = (
        quiet_fit(TENSOR, 1, model=lambda *given, call=call: model(*given, call))
        for call in (jax.debug.callback, lambda *_: None)
    )
    assert seen
    np.testing.assert_allclose(loud.factors["mode_0"], quiet.factors["mode_0"], rtol=1e-6)


@pytest.mark.slow
def test_a_site_can_be_blocked_by_name():
    model = handlers.block(handlers.seed(bnbcp.bnbcp_model, 0), lambda x: x["name"] == "logit_p")
    sites = handlers.trace(model).get_trace(TENSOR, 2)
    assert "logit_p" not in sites and {"log_weights", "counts"} <= {*sites}
    assert Predictive(model, num_samples=3)(jax.random.key(0), TENSOR, 2)["counts"].min() >= 1

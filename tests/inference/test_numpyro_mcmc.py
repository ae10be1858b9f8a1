import functools

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Gibbs
from numpyro.infer.util import log_density
from nuts_reference import by_nuts, largest_gap, means_and_errors
from oracles import planted, small_problem, variant

import bnbcp_ppl as bnbcp

pytestmark = pytest.mark.slow

PRIOR = bnbcp.Prior(c=10.0, eps=0.6, g=3.0, concentration=1.2)
TENSOR, _ = small_problem(shape=(4, 4, 3), missing=True)
WHOLE, _ = small_problem(shape=(4, 4, 3), missing=False)
EITHER = pytest.mark.parametrize("tensor", [TENSOR, WHOLE], ids=["missing", "whole"])


def run(kernel, *args, key=0, extra_fields=(), init_params=None, **options):
    options = {"num_warmup": 20, "num_samples": 20, "chain_method": "sequential"} | options
    mcmc = MCMC(kernel, progress_bar=False, **options)
    mcmc.run(jax.random.key(key), *args, extra_fields=extra_fields, init_params=init_params)
    return mcmc


def cell_rates(samples):
    factors = [samples[f"factor_mode_{k}"] for k in range(3)]
    rates = np.einsum("sr,sri,srj,srk->sijk", np.exp(samples["log_weights"]), *factors)
    return np.log(rates.reshape(len(rates), -1))


def summaries(samples):
    """Of the cells' log rates, and of any concentration."""
    draws = np.column_stack([cell_rates(samples), *([samples["a"]] if "a" in samples else [])])
    return {"means": means_and_errors(draws), "sds": draws.std(axis=0)}


def assert_same_posterior(first, second):
    errors = np.sqrt(first["means"][1] + second["means"][1])
    assert largest_gap(first["means"], second["means"]) < 4.5
    assert np.median(errors / first["sds"]) < 0.1  # the comparison has teeth
    np.testing.assert_allclose(first["sds"], second["sds"], rtol=0.3)


@pytest.mark.parametrize(("name", "longer"), [("missing", 1), ("whole", 6)])  # it has a rare mode
@pytest.mark.usefixtures("optimised_jax")
def test_gibbs_agrees_with_nuts(name, longer):
    tensor = {"missing": TENSOR, "whole": WHOLE}[name]
    gibbs = run(bnbcp.GibbsKernel(), tensor, 2, PRIOR, num_warmup=200, num_samples=8000 * longer)
    model = functools.partial(bnbcp.bnbcp_model, tensor, 2, PRIOR)
    nuts = by_nuts(f"kernel {name}", model, summaries, 500, 2500 * longer)
    assert_same_posterior(summaries(gibbs.get_samples()), nuts)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
@EITHER
def test_the_reported_log_density_is_the_models(tensor, likelihood):
    arguments = (tensor, 2, PRIOR, likelihood)
    mcmc = run(bnbcp.GibbsKernel(), *arguments, extra_fields=("log_density",))
    last = {name: draws[-1] for name, draws in mcmc.get_samples().items()}
    expected, _ = log_density(bnbcp.bnbcp_model, arguments, {}, last)
    assert mcmc.get_extra_fields()["log_density"][-1] == pytest.approx(float(expected), abs=2e-3)


def test_chains_thinning_and_arviz():
    options = {"num_chains": 2, "thinning": 4, "num_samples": 40, "extra_fields": ("rank",)}
    runs = [
        run(bnbcp.GibbsKernel(), planted().tensor, 6, chain_method=how, **options)
        for how in ("sequential", "vectorized")
    ]
    first, second = (mcmc.get_samples(group_by_chain=True)["factor_who"] for mcmc in runs)
    assert first.shape == (2, 10, 6, 30)
    assert not np.allclose(first[0], first[1])
    np.testing.assert_array_equal(first, second)
    assert np.median(runs[0].get_extra_fields()["rank"]) == 3
    assert 0.15 < runs[0].sampler.concentrations["concentration_who"] < 0.6
    data = az.from_numpyro(runs[0], log_likelihood=False)
    assert dict(data.posterior["log_weights"].sizes).items() >= {"chain": 2, "draw": 10}.items()


@EITHER
def test_a_resumed_chain_is_the_uninterrupted_one(tensor):
    whole = run(bnbcp.GibbsKernel(), tensor, 2, num_samples=300).get_samples()["log_weights"]
    assert len(np.unique(whole, axis=0)) == 300
    mcmc = run(bnbcp.GibbsKernel(), tensor, 2, num_samples=150)
    first = mcmc.get_samples()["log_weights"]
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key, tensor, 2)
    second = mcmc.get_samples()["log_weights"]
    np.testing.assert_array_equal(np.concatenate([first, second]), whole)
    mcmc.run(jax.random.key(1), tensor, 2)
    assert (mcmc.get_samples()["log_weights"][0] != second[0]).all()


@pytest.mark.parametrize("times", [100, 100_000])  # for the collapsed sweep, and the blocked
def test_a_chain_resumed_on_other_data_leaves_the_old_draws_behind(times):
    mcmc = run(bnbcp.GibbsKernel(), WHOLE, 2, PRIOR)
    mcmc.post_warmup_state = mcmc.last_state
    larger = bnbcp.CountTensor(WHOLE.indices, times * WHOLE.counts, WHOLE.shape)
    mcmc.run(mcmc.last_state.rng_key, larger, 2, PRIOR)
    totals = np.exp(mcmc.get_samples()["log_weights"]).sum(axis=1)
    np.testing.assert_allclose(totals[5:], larger.total, rtol=0.1)


def test_a_chain_starts_where_it_is_told():
    truth = planted()
    values = {f"factor_{mode}": factor.T[::-1] for mode, factor in truth.factors.items()}
    values |= {"log_weights": np.log(truth.weights[::-1]), "logit_p": np.ones(3)}
    mcmc = run(bnbcp.GibbsKernel(), truth.tensor, 3, PRIOR, init_params=values, num_warmup=0)
    np.testing.assert_allclose(
        np.exp(mcmc.get_samples()["log_weights"]).mean(axis=0), truth.weights[::-1], rtol=0.1
    )


def hierarchical(tensor, max_rank, leak=False):
    a = numpyro.sample("a", dist.LogNormal(0.5, 0.3))
    with numpyro.plate("component", max_rank):
        logit_p = numpyro.sample("logit_p", bnbcp.LogitBeta(6.0, 4.0))
        log_weights = numpyro.sample("log_weights", bnbcp.LogGamma(3.0, logit_p))
        factors = [
            numpyro.sample(f"factor_mode_{k}", dist.Dirichlet(a * np.ones(n)))
            for k, n in enumerate(tensor.shape)
        ]
    if leak:
        numpyro.sample("side", dist.Normal(factors[0][0, 0] + logit_p[0]), obs=0.3)
    bnbcp.observe(tensor, factors, log_weights)


@pytest.mark.usefixtures("optimised_jax")
def test_conjugate_blocks_beside_nuts_agree_with_nuts_alone():
    block = bnbcp.gibbs_block(hierarchical, TENSOR, 2)
    assert len(block[1]) == 5
    mixed = run(
        Gibbs([block, (NUTS(hierarchical), None)]), TENSOR, 2, num_warmup=200, num_samples=6000
    )
    model = functools.partial(hierarchical, TENSOR, 2)
    nuts = by_nuts("kernel hierarchical", model, summaries, 500, 2500)
    assert_same_posterior(summaries(mixed.get_samples()), nuts)


def test_a_block_leaves_out_sites_that_are_not_conjugate():
    assert bnbcp.gibbs_block(hierarchical, TENSOR, 2, leak=True)[1] == [
        "factor_mode_1",
        "factor_mode_2",
    ]
    smooth = ["logit_p", "log_weights", "factor_mode_0", "factor_mode_1"]
    assert bnbcp.gibbs_block(variant("smooth_time"), TENSOR, 2)[1] == smooth
    with pytest.raises(ValueError, match="NUTS alone"):
        bnbcp.gibbs_block(variant("bayes_ptf"), TENSOR, 2)

"""The likelihood as NumPyro's own algorithms see it."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value, log_likelihood
from oracles import (
    LIKELIHOODS,
    cell_distribution,
    component_rates,
    dense_counts,
    quiet_fit,
    random_parameters,
    small_problem,
    unstack,
)

import bnbcp_ppl as bnbcp
from bnbcp_ppl.model import density
from bnbcp_ppl.model.likelihoods import find_likelihood


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_the_kernels_give_the_dense_value_and_its_gradient(likelihood, monkeypatch):
    monkeypatch.setattr(density, "_LITTLE_WORK", 0)
    (tensor, observed), rng = small_problem(likelihood, missing=True), np.random.default_rng(0)
    logs = random_parameters(tensor.shape, 3, rng)
    logs = logs._replace(log_factors=logs.log_factors + 0.3)  # which need not sum to one

    def dense(logs):
        rates = component_rates(*unstack(logs, tensor.shape)).sum(axis=-1)
        return (
            cell_distribution(likelihood, rates, logs.theta["logit_pi"])
            .logpmf(dense_counts(tensor))[observed]
            .sum()
        )

    def ours(logs, cells=tensor):
        return density.log_prob(cells, find_likelihood(likelihood), logs)

    value, gradient = jax.value_and_grad(ours)(logs)
    way = jax.tree.map(lambda x: rng.normal(size=np.shape(x)), logs)
    ahead, behind = (
        dense(jax.tree.map(lambda x, d, h=h: x + h * d, logs, way)) for h in (1e-5, -1e-5)
    )
    assert value == pytest.approx(dense(logs), rel=1e-5)
    assert sum(map(np.vdot, *map(jax.tree.leaves, (gradient, way)))) == pytest.approx(
        (ahead - behind) / 2e-5, rel=1e-3
    )
    with jax.enable_x64():
        assert jax.jit(ours)(logs, next(bnbcp.minibatches(tensor, 10**6))) == pytest.approx(
            float(value), rel=1e-5
        )
    if likelihood == "poisson":
        bend = jax.grad(jax.grad(lambda x: ours(logs._replace(log_weights=logs.log_weights + x))))(
            0.0
        )
        assert -bend == pytest.approx(
            component_rates(*unstack(logs, tensor.shape))[observed].sum(), rel=1e-3
        )


SHARES = np.array([[0.5, 0.3, 0.2]]), np.array([[0.6, 0.4]])


def one_weight(tensor, max_rank):
    log_weights = numpyro.sample("log_weights", dist.Normal(10, 10).expand([1]))
    factors = [
        numpyro.sample(f"u{k}", dist.Dirichlet(np.ones((1, n)))) for k, n in enumerate(tensor.shape)
    ]
    bnbcp.observe(tensor, factors, log_weights)


def table(total):
    return bnbcp.CountTensor.from_array(
        np.random.default_rng(0).poisson(total * SHARES[0].T * SHARES[1])
    )


@pytest.mark.parametrize("total", [1e4, 1e9])
@pytest.mark.slow
def test_nuts_gives_a_weight_the_root_of_its_count_as_its_sd(total):
    fit = quiet_fit(
        table(total), 1, "nuts", model=one_weight, num_chains=1, num_warmup=200, num_samples=300
    )
    weights = fit.decomposition.posterior.draws(0, None).weights
    assert weights.std() == pytest.approx(total**0.5, rel=0.25)
    assert abs(weights.mean() - fit.tensor.total) < total**0.5


@pytest.mark.slow
def test_so_does_numpyros_own_in_float32():
    tensor = table(1e8)
    start = {"log_weights": np.log([1e8]), "u0": SHARES[0], "u1": SHARES[1]}
    kernel = NUTS(one_weight, init_strategy=init_to_value(values=start))
    mcmc = MCMC(kernel, num_warmup=200, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(0), tensor, 1)
    assert np.std(np.array(mcmc.get_samples()["weights"], float)) == pytest.approx(1e4, rel=0.25)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.slow
def test_predictive_replicates_the_nonzero_cells_given_that_they_are_nonzero(likelihood):
    tensor, _ = small_problem(likelihood)
    logs = random_parameters(tensor.shape, 2, np.random.default_rng(0))
    weights, factors = unstack(logs, tensor.shape)

    def model():
        bnbcp.observe(tensor, [u.T for u in factors], logs.log_weights, likelihood)

    draws = Predictive(model, {"logit_pi": np.full(1500, logs.theta["logit_pi"])})(
        jax.random.key(0)
    )
    cells = cell_distribution(
        likelihood, component_rates(weights, factors).sum(axis=-1), logs.theta["logit_pi"]
    )
    expected = (cells.mean() / cells.sf(0))[tuple(tensor.indices.T)]
    np.testing.assert_allclose(draws["counts"].mean(axis=0), expected, rtol=0.1)
    if likelihood == "poisson":
        assert draws["total"].var() == pytest.approx(weights.sum(), rel=0.15)


def test_numpyros_log_likelihood_says_that_it_is_not_pointwise():
    draws = {
        "log_weights": np.full((2, 1), 4.0),
        "u0": np.array([SHARES[0]] * 2),
        "u1": np.array([SHARES[1]] * 2),
    }
    with pytest.warns(UserWarning, match=r"to_arviz\(log_likelihood=True\)"):
        log_likelihood(one_weight, draws, table(100), 1)

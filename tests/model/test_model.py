import jax
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from numpyro.infer import Predictive, init_to_median
from numpyro.infer.util import initialize_model, log_density
from oracles import (
    LIKELIHOODS,
    cell_distribution,
    component_rates,
    dense_counts,
    latent_rates,
    random_parameters,
    small_problem,
    unstack,
)
from scipy import special, stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.compiler.bnbcp_sites import read_bnbcp
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.tally import Tally

PRIOR = bnbcp.Prior(c=3.0, eps=0.3, g=0.7, concentration=0.6)


def site_values(tensor, parameters, logit_p):
    _, factors = unstack(parameters, tensor.shape)
    values = {
        f"factor_{mode}": factor.T for mode, factor in zip(tensor.modes, factors, strict=True)
    }
    return values | {
        "logit_p": logit_p,
        "log_weights": parameters.log_weights,
        "logit_pi": parameters.theta["logit_pi"],
    }


def model_density(tensor, parameters, logit_p, likelihood="poisson"):
    with jax.enable_x64():
        arguments = (tensor, len(logit_p), PRIOR, likelihood)
        return float(
            log_density(bnbcp.bnbcp_model, arguments, {}, site_values(tensor, parameters, logit_p))[
                0
            ]
        )


def scipy_density(logit_p, weights, factors, beta, shape, scale, concentrations):
    """Of (logit p, log lambda, u), Jacobians included."""
    p = special.expit(logit_p)
    density = stats.beta(*beta).logpdf(p) + np.log(p * (1 - p))
    density += stats.gamma(shape, scale=scale(p)).logpdf(weights) + np.log(weights)
    pairs = zip(factors, concentrations, strict=True)
    columns = [
        pair for u, a in pairs for pair in zip(u.T, np.broadcast_to(a, u.shape).T, strict=True)
    ]
    return density.sum() + sum(stats.dirichlet(a).logpdf(u) for u, a in columns)


@pytest.mark.parametrize(
    ("likelihood", "shape", "missing"),
    [
        *((name, (4, 4, 3), missing) for name in LIKELIHOODS for missing in (False, True)),
        pytest.param("poisson", (5, 6), False, marks=pytest.mark.slow),
        pytest.param("poisson", (2, 3, 2, 2, 3), False, marks=pytest.mark.slow),
    ],
)
def test_log_density_equals_the_dense_oracle(likelihood, shape, missing):
    tensor, observed = small_problem(likelihood, shape, missing)
    rng = np.random.default_rng(1)
    parameters, logit_p = random_parameters(shape, 3, rng), rng.normal(3, 1, 3)
    weights, factors = unstack(parameters, shape)
    prior = scipy_density(
        logit_p, weights, factors, (0.9, 2.1), 0.7, lambda p: p / (1 - p), [0.6] * len(shape)
    )
    if likelihood == "negative_binomial":
        prior += stats.logistic.logpdf(parameters.theta["logit_pi"])
    cells = cell_distribution(
        likelihood, component_rates(weights, factors).sum(axis=-1), parameters.theta["logit_pi"]
    )
    expected = prior + cells.logpmf(dense_counts(tensor))[observed].sum()

    assert model_density(tensor, parameters, logit_p, likelihood) == pytest.approx(
        expected, rel=1e-7
    )
    updates, _ = read_bnbcp(bnbcp.bnbcp_model, tensor, 3, PRIOR, likelihood)
    assert updates.log_prior(parameters, {"logit_p": logit_p}) == pytest.approx(prior)


@pytest.fixture
def allocated():
    """A tensor, a fixed allocation of its counts, and the conditional that Gibbs forms from it."""
    tensor, _ = small_problem()
    latent = np.random.default_rng(2).multinomial(dense_counts(tensor), [0.5, 0.3, 0.2])
    margins = [latent.sum(axis=axes) for axes in ((1, 2), (0, 2), (0, 1))]
    updates, _ = read_bnbcp(bnbcp.bnbcp_model, tensor, 3, PRIOR)
    totals = margins[0].sum(axis=0).astype(float)
    return (
        tensor,
        latent,
        Conditional(updates, Tally(np.vstack(margins).astype(float), totals)),
    )


@pytest.mark.parametrize("changed", ["p", "weights", slice(0, 4), slice(4, 8), slice(8, 11)])
def test_each_conditional_agrees_with_differences_of_the_log_density(allocated, changed):
    tensor, latent, conditional = allocated
    rng = np.random.default_rng(3)
    first, other = (random_parameters(tensor.shape, 3, rng) for _ in range(2))
    logit_p = rng.normal(3, 1, 3)
    log_factors = first.log_factors.copy()
    if isinstance(changed, slice):
        log_factors[changed] = other.log_factors[changed]
    log_weights = (other if changed == "weights" else first).log_weights
    second = first._replace(log_weights=log_weights, log_factors=log_factors)

    def mismatch(parameters, logit_p):
        weights, factors = unstack(parameters, tensor.shape)
        parts = component_rates(weights, factors)
        split = stats.multinomial.logpmf(
            latent, latent.sum(axis=-1), parts / parts.sum(-1, keepdims=True)
        )
        dirichlets = [each.counts + 0.6 for _, each, _ in conditional.modes()]
        a, b, shape = conditional.model.weights.posterior(conditional.totals)
        arguments = ((a, b), shape, lambda p: p, dirichlets)
        joint = model_density(tensor, parameters, logit_p) + split.sum()
        return joint - scipy_density(logit_p, weights, factors, *arguments)

    assert mismatch(first, logit_p) == pytest.approx(
        mismatch(second, logit_p + (changed == "p")), abs=1e-6
    )


def test_draws_follow_those_conditionals(allocated):
    _, _, conditional = allocated
    rng = np.random.default_rng(4)
    draws = [conditional.draw_weights(rng) for _ in range(2000)]
    logit_p, log_weights = np.array([[d.sites["logit_p"], d.logs] for d in draws]).swapaxes(0, 1)
    a, b, shape = conditional.model.weights.posterior(conditional.totals)
    p, factors = (
        special.expit(logit_p),
        np.exp([conditional.draw(rng)[0].log_factors for _ in range(2000)]),
    )
    uniforms = [
        stats.beta(a, b).cdf(p),
        stats.gamma(shape, scale=p).cdf(np.exp(log_weights)),
    ]
    for update, _, part in conditional.modes():
        a, total = 0.6, update.mass + conditional.totals
        own = conditional.stats[part][0] + a
        uniforms.append(stats.beta(own, total - own).cdf(factors[:, part][:, 0]))
    assert min(stats.kstest(each.ravel(), "uniform").pvalue for each in uniforms) > 1e-3


@pytest.mark.slow
def test_handlers_and_rendering_work():
    tensor, _ = small_problem()
    model = handlers.condition(bnbcp.bnbcp_model, {"log_weights": np.log([5.0, 7.0])})
    sites = handlers.trace(handlers.seed(model, 0)).get_trace(tensor, 2)
    assert sites["total"]["fn"].rate == pytest.approx(12)
    assert [frame.name for frame in sites["factor_mode_2"]["cond_indep_stack"]] == ["component"]
    source = numpyro.render_model(bnbcp.bnbcp_model, (tensor, 2)).source
    for edge in (
        "logit_p -> log_weights",
        "log_weights -> weights",
        "weights -> total",
        "factor_mode_0 -> counts",
    ):
        assert edge in source


@pytest.mark.slow
def test_the_prior_has_the_papers_distribution_even_where_float32_would_underflow():
    tensor, _ = small_problem()
    draws = Predictive(bnbcp.bnbcp_model, num_samples=20)(jax.random.key(0), tensor, 200)
    logit_p, log_weights = (
        np.ravel(draws[name]).astype(float) for name in ("logit_p", "log_weights")
    )
    assert (logit_p < -100).mean() == pytest.approx(
        stats.beta(1 / 200, 199 / 200).cdf(np.exp(-100)), abs=0.03
    )
    assert stats.kstest(log_weights - logit_p, stats.loggamma(0.1).cdf).pvalue > 1e-3


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.slow
def test_gradients_are_finite_with_dead_components(likelihood):
    tensor, _ = small_problem(likelihood, missing=True)
    start, potential, *_ = initialize_model(
        jax.random.key(0),
        bnbcp.bnbcp_model,
        model_args=(tensor, 40, None, likelihood),
        init_strategy=init_to_median,
    )
    assert all(np.isfinite(each).all() for each in jax.jit(jax.grad(potential))(start.z).values())


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("events", [3e3, 3e5])
def test_simulated_counts_follow_the_likelihood(likelihood, events):
    options = {"dispersion": 3.0} if likelihood == "negative_binomial" else {}
    truth = bnbcp.simulate(
        (30, 20, 10), 2, weights=[events, events / 2], likelihood=likelihood, **options
    )
    means = component_rates(truth.weights, truth.factors.values()).sum(axis=-1)
    rates = latent_rates(likelihood, means, 3.0)
    cells, counts = cell_distribution(likelihood, rates, np.log(2.0)), dense_counts(truth.tensor)
    uniforms = cells.cdf(counts - 1) + np.random.default_rng(0).random(counts.shape) * cells.pmf(
        counts
    )
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_simulation_needs_no_dense_tensor():
    truth = bnbcp.simulate((10**5,) * 5, 2, weights=[700, 300])
    assert 850 < truth.tensor.total < 1150


@pytest.mark.parametrize(
    "settings",
    [{"c": 0}, {"g": -1}, {"eps": 1}, {"concentration": "flat"}, {"concentration": {"a": np.nan}}],
)
def test_invalid_priors_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        bnbcp.Prior(**settings)

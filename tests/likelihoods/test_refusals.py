"""What a likelihood function may not do, and what does not work with one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from oracles import example_likelihood, quiet_fit

import bnbcp_ppl as bnbcp

COUNTS = np.random.default_rng(0).poisson(6, (9, 5))
TENSOR = bnbcp.CountTensor.from_array(COUNTS, ["site", "species"])
INFLATED, X = example_likelihood("zero_inflated"), np.arange(9.0)


def site(shape=(), prior=None):
    return numpyro.sample("s", (prior or dist.LogNormal()).expand(shape))


def with_factor(mean, cells):
    numpyro.factor("penalty", -mean.sum())
    return dist.Poisson(mean)


def scanning(mean, cells):
    walk = scan(lambda last, _: (numpyro.sample("w", dist.Normal(last)),) * 2, 0.0, None, 5)[1]
    return dist.Poisson(mean * jnp.exp(walk)[cells["species"]])


def mixed(mean, cells):
    parts = [dist.Poisson(mean), dist.Poisson(site())]
    return dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), parts)


def uncentred(mean, cells):
    x = 15 + np.random.default_rng(0).normal(size=COUNTS.shape)
    effect = numpyro.sample("effect", dist.Normal(1, 0.01))
    return dist.Poisson(mean * jnp.exp(effect * x[cells["site"], cells["species"]]))


def observing(mean, cells):
    numpyro.sample("y", dist.Poisson(mean), obs=1)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda m, c: m, "must return a NumPyro distribution"),
        (observing, "does not observe the counts itself"),
        (lambda m, c: dist.Poisson(m[:, None]), "one distribution for each cell"),
        (lambda m, c: dist.Poisson(m).to_event(1), "one distribution for each cell"),
        (lambda m, c: dist.Poisson(site()), "one distribution for each cell"),
        (lambda m, c: dist.NegativeBinomial2(m, site([5])), r"Index .* by cells\[mode\]"),
        (scanning, "'w' .* is inside scan"),
        (mixed, r"cannot work out its mean.*expand\(mean.shape\)"),
        (uncentred, "Centre the covariates"),
        (lambda m, c: dist.Binomial(30, m), "`probs` of the distribution is out of range"),
        (lambda m, c: dist.Normal(m), "Normal is continuous"),
        (lambda m: dist.Poisson(m), r"called as .*\(mean, cells\)"),
        (dist.Poisson, r"called as .*\(mean, cells\)"),
        (dist.Poisson(3.0), r"called as .*\(mean, cells\)"),
        (3, "a name, or a function"),
        (lambda m, c: dist.Poisson(np.sqrt(m)), "jax.numpy"),
        (
            lambda m, c: dist.Poisson(m * site(m.shape)),
            "sites .* depend on the mean or on the cells",
        ),
        (with_factor, "sites .* depend on the mean or on the cells"),
        (lambda m, c: dist.Poisson(m * X[c["site"]] / X[c["site"]].mean()), "which other cells"),
        (lambda m, c: dist.Poisson(m * site([5])[c["site"]]), "beyond its end"),
        (lambda m, c: dist.Poisson(m * X[c["sites"]]), "Did you mean 'site'"),
        (lambda m, c: dist.Poisson(m + site(prior=dist.Bernoulli(0.5))), "'s' .* is discrete"),
        (lambda m, c: dist.Poisson(m * numpyro.param("p", 1.0)), "'p'. Give it a prior"),
        (
            lambda m, c: dist.Bernoulli(-jnp.expm1(-m)),
            r"no chance to the count \d+ in the cell site=",
        ),
        (lambda m, c: dist.Poisson(m * np.where(X == 4, np.nan, 1)[c["site"]]), "NaN .* site=4"),
    ],
)
def test_a_function_that_breaks_a_rule_is_told_which(function, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        quiet_fit(TENSOR, 2, likelihood=function)


def scanned_steps(mean, cells):
    steps = numpyro.sample("steps", dist.Normal(0, 0.2).expand([5]))[jnp.arange(5)]
    walk = jax.lax.scan(lambda last, step: (last + step,) * 2, 0.0, steps)[1]
    return dist.Poisson(mean * jnp.exp(walk)[cells["species"]])


def expanded(mean, cells):
    parts = [dist.Poisson(mean), dist.Poisson(site()).expand(mean.shape)]
    return dist.MixtureGeneral(dist.Categorical(np.array([0.9, 0.1])), parts)


@pytest.mark.parametrize(
    "function", [scanned_steps, expanded, lambda m, c: dist.Binomial(30, m / (30 + m))]
)
@pytest.mark.slow
def test_the_remedies_work(function):
    fit = quiet_fit(TENSOR, 2, likelihood=function)
    assert fit.predict(np.argwhere(COUNTS >= 0)).sum() == pytest.approx(COUNTS.sum(), rel=0.05)


def test_a_covariate_in_the_thousands_is_not_taken_to_have_no_effect():
    x = 2000 + 3 * np.random.default_rng(0).normal(size=COUNTS.shape)
    counts = np.random.default_rng(1).poisson(20 * np.exp(0.1 * (x - 2000)))

    def regression(mean, cells, x=x):
        return dist.Poisson(mean * jnp.exp(site(prior=dist.Normal()) * x[tuple(cells.values())]))

    with pytest.raises(ValueError, match="Centre the covariates"):
        quiet_fit(tensor := bnbcp.CountTensor.from_array(counts), 2, likelihood=regression)
    fit = quiet_fit(tensor, 2, likelihood=lambda m, c: regression(m, c, x - x.mean()))
    assert fit.to_arviz().posterior["s"].values.mean() == pytest.approx(0.1, abs=0.03)


def test_a_table_past_the_limit_is_refused_at_once():
    tensor = bnbcp.CountTensor([[0, 0, 0]], [3], (3000, 3000, 3000))
    with pytest.raises(ValueError, match=r"at most 20,000,000 cells\. This one has 27,000,000,000"):
        quiet_fit(tensor, 2, likelihood=INFLATED)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"method": "svi"}, "method='svi'"),
        ({"method": "cdf"}, "method='cdf'"),
        ({"backend": "jax"}, "backend='jax'"),
        ({"client": object(), "tuning": bnbcp.Tuning(num_threads=1)}, "A cluster"),
        ({"guide": lambda tensor, max_rank, likelihood: None}, "NumPyro's SVI"),
        ({"method": "gibbs", "tuning": bnbcp.Tuning(leapfrog_steps=0)}, "leapfrog_steps=0"),
    ],
)
def test_an_engine_that_cannot_take_it_says_so(options, name):
    with pytest.raises(ValueError, match="likelihood function") as refusal:
        quiet_fit(TENSOR, 2, likelihood=INFLATED, **options)
    assert name in str(refusal.value)


def test_scanned_files_and_the_conjugate_kernels_are_refused(tmp_path):
    TENSOR.to_frame("n").to_parquet(path := tmp_path / "counts.parquet")
    with pytest.raises(ValueError, match="scan_parquet does not work"):
        quiet_fit(bnbcp.scan_parquet(path, ["site", "species"], "n"), 2, likelihood=INFLATED)
    with pytest.raises(ValueError, match=r"'zero_inflated'\. Use bnbcp_ppl\.fit"):
        bnbcp.gibbs_block(bnbcp.bnbcp_model, TENSOR, 2, likelihood=INFLATED)
    with pytest.raises(ValueError, match=r"'zero_inflated'\. Use bnbcp_ppl\.fit"):
        bnbcp.ConjugateGuide(bnbcp.bnbcp_model)(TENSOR, 2, likelihood=INFLATED)
    with pytest.raises(ValueError, match="A minibatch does not work"):
        model = numpyro.handlers.seed(bnbcp.bnbcp_model, 0)
        model(next(bnbcp.minibatches(TENSOR, 5)), 2, likelihood=INFLATED)


def test_new_labels_are_refused_only_in_a_mode_that_it_reads():
    prior, function = bnbcp.Prior(dynamic="species"), example_likelihood("dispersion_by_label")
    fit = quiet_fit(TENSOR, 2, likelihood=function, prior=prior, num_steps=20)
    for call in (lambda: fit.forecast(1), lambda: bnbcp.fold_in(fit, TENSOR, "species")):
        with pytest.raises(ValueError, match=r"reads cells\['species'\]"):
            call()
    events = bnbcp.fold_in(fit, TENSOR, "site").to_numpy() @ fit.weights
    np.testing.assert_allclose(events, COUNTS.sum(axis=1), rtol=0.3)
    with pytest.raises(ValueError, match="smooth=True does not work"):
        fit.predict([[0, 0]], smooth=True)


def test_a_missing_cell_needs_its_covariate_only_to_be_predicted():
    x = np.where(X == 4, np.nan, 1)
    tensor = TENSOR.with_missing(slices={"site": [4]})
    fit = quiet_fit(tensor, 1, likelihood=lambda m, c: dist.Poisson(m * x[c["site"]]))
    assert fit.predict([[3, 0]]) == pytest.approx(6, rel=0.4)
    with pytest.raises(ValueError, match="NaN in the cell site=4"):
        fit.predict([[3, 0], [4, 0]])


def test_a_function_may_not_use_a_site_of_the_model():
    def model(tensor, max_rank):
        k = site()
        bnbcp.bnbcp_model(tensor, max_rank, likelihood=lambda m, c: dist.NegativeBinomial2(m, k))

    with pytest.raises(ValueError, match="Declare that site inside the function"):
        quiet_fit(TENSOR, 2, model=model)


@pytest.mark.parametrize("method", [None, "nuts"])
@pytest.mark.parametrize("hidden", [numpyro.handlers.mask(mask=False), numpyro.handlers.block()])
def test_counts_that_a_model_observes_beside_a_masked_observe_are_refused(method, hidden):
    def model(tensor, max_rank):
        factors = [numpyro.sample(f"u{n}", dist.LogNormal().expand([1, n])) for n in tensor.shape]
        numpyro.sample("y", dist.ZeroInflatedPoisson(0.1, factors[0].T @ factors[1]), obs=COUNTS)
        with hidden:
            bnbcp.observe(tensor, factors)

    with pytest.raises(ValueError, match=r"own site 'y'.*likelihood="):
        quiet_fit(TENSOR, 1, method, model=model)

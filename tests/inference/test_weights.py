"""Exposures, the overdispersed likelihood and the prior on missing cells."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import compute_log_probs
from nuts_reference import by_nuts, largest_gap, means_and_errors
from oracles import (
    ENGINES,
    all_cells,
    assert_same_fit,
    component_rates,
    dense_counts,
    planted,
    quiet_fit,
    random_parameters,
    small_problem,
    unstack,
    variant,
)
from scipy import stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators import high_rate_zeros
from bnbcp_ppl.allocators.pseudo_counts import pseudo_count_prior
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.model.likelihoods import find_likelihood

SHAPE = (4, 4, 3)
NOISY = {"likelihood": "overdispersed"}


def counts_given(means, d, k):
    odds = d - 1 + means / k
    return stats.nbinom(means / odds, 1 / (1 + odds))


@functools.cache
def exposed(d=1.0, k=np.inf, size=30, seed=0):
    """A tensor of rank 2 with an exposure by town and year, and its expected counts."""
    rng = np.random.default_rng(seed)
    factors = [rng.dirichlet(np.full(n, 0.7), 2).T for n in (size, 12, 10)]
    exposure = rng.lognormal(6, 1, (size, 1, 10))
    means = component_rates([150, 70], factors).sum(axis=-1) * exposure
    counts = rng.poisson(means) if d == 1 else counts_given(means, d, k).rvs(random_state=rng)
    tensor = bnbcp.CountTensor.from_array(counts, ["town", "cause", "year"])
    return tensor.with_exposure(exposure), means, exposure


def error(fit, means):
    return np.abs(fit.predict(all_cells(means.shape)) - means.ravel()).sum() / means.sum()


@pytest.mark.slow
@pytest.mark.parametrize("by", [(4, 1, 1), (1, 4, 3), SHAPE])
@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "overdispersed"])
def test_the_kernels_and_the_model_have_the_dense_likelihood(name, by):
    (tensor, observed), rng = small_problem(missing=True), np.random.default_rng(1)
    exposure, at = rng.lognormal(size=by), random_parameters(SHAPE, 2, rng)
    tensor = tensor.with_missing({"mode_1": [0, 3], "mode_2": [0, 2]}).with_exposure(exposure)
    observed[:, 0, 0] = observed[:, 3, 2] = False
    assert tensor.num_missing == (~observed).sum()
    k, d = 3.0 if name == "overdispersed" else np.inf, 1 + np.exp(at.theta["logit_pi"])
    rates = component_rates(*unstack(at, SHAPE)).sum(axis=-1) * exposure / exposure.max()
    cells = (
        stats.poisson(rates)
        if name == "poisson"
        else counts_given(rates * (d - 1) / np.log(d), d, k)
    )
    right = cells.logpmf(dense_counts(tensor))[observed].sum()
    at = at._replace(theta=at.theta | ({"log_k": np.log(k)} if k < np.inf else {}))
    data = batches.of_data_alone(tensor, find_likelihood(name), at)
    assert data.log_prob(at) == pytest.approx(right, rel=1e-5)

    values = {f"factor_mode_{n}": x.T for n, x in enumerate(unstack(at, SHAPE)[1])}
    values |= {"log_weights": at.log_weights, "logit_p": np.zeros(2)}
    values |= {"logit_pi": at.theta["logit_pi"], "log_k": np.log(3.0)}
    with jax.enable_x64():
        sites = compute_log_probs(bnbcp.bnbcp_model, (tensor, 2, None, name), {}, values)[0]
        assert float(sites["counts"] + sites.get("total", 0)) == pytest.approx(right, rel=1e-6)


def test_latent_counts_less_weighted_rates_are_the_likelihoods_slope():
    tensor, at = small_problem()[0], random_parameters(SHAPE, 2, np.random.default_rng(0), 300)
    at = at._replace(theta=at.theta | {"log_k": np.log(2.0)})
    data = batches.of_data_alone(tensor, find_likelihood("overdispersed"), at)
    slopes = data.allocate(at).stats + data.unobserved.allocate(at).stats
    slopes = slopes[:4].sum(axis=0) - np.exp(at.log_weights)
    for r, step in enumerate(0.01 * np.eye(2)):
        up, down = (data.log_prob(at._replace(log_weights=at[0] + x)) for x in (step, -step))
        assert slopes[r] == pytest.approx((up - down) / 0.02, rel=2e-3)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
@pytest.mark.slow
def test_the_model_declares_the_prior_that_the_engines_use(name):
    tensor = planted().tensor.split(0.2)[0].with_missing({"who": [0, 1], "what": [2, 3]})
    likelihood, at = (
        find_likelihood(name),
        random_parameters(tensor.shape, 2, np.random.default_rng(0), 5000),
    )
    ours = batches.whole(tensor, likelihood).log_prob(at)
    ours -= batches.of_data_alone(tensor, likelihood, at).log_prob(at)
    pairs = zip(tensor.modes, unstack(at, tensor.shape)[1], strict=True)
    values = {f"factor_{mode}": x.T for mode, x in pairs} | {"logit_pi": at.theta["logit_pi"]}
    values |= {"log_weights": at.log_weights, "logit_p": np.zeros(2)}
    with jax.enable_x64():
        sites = compute_log_probs(bnbcp.bnbcp_model, (tensor, 2, None, name), {}, values)[0]
    assert ours < -5 and float(sites["missing_prior"]) == pytest.approx(ours, rel=1e-3)
    assert pseudo_count_prior(planted().tensor.with_missing(slices={"when": [3]})) is None


def test_no_component_is_made_to_serve_that_prior():
    blocks = [[np.eye(n)[3 * k : 3 * k + 3].mean(axis=0) for n in (12, 10, 9)] for k in range(3)]
    counts = np.random.default_rng(0).poisson(sum(3e5 * np.einsum("i,j,k", *b) for b in blocks))
    train, heldout = bnbcp.CountTensor.from_array(counts).split(0.2)
    fit = quiet_fit(train, 10)
    assert fit.rank == 3
    np.testing.assert_allclose(fit.predict(heldout.indices), heldout.counts, rtol=0.04, atol=1)


def test_an_extrapolation_gets_a_wide_interval():
    """Four fifths of the second component lie in one missing cell."""
    peak = np.r_[0.9, 0.1 * np.random.default_rng(1).dirichlet(np.ones(11))]
    means = 1000 + 50_000 * np.outer(peak, peak)
    tensor = bnbcp.CountTensor.from_array(np.random.default_rng(0).poisson(means))
    table = quiet_fit(tensor.with_missing([[0, 0], [6, 6]]), 6).predict_interval([[0, 0], [6, 6]])
    widths = (table["high"] - table["low"]) / table["expected"]
    assert widths[1] < 0.15 and widths[0] > 0.5, table


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.slow
def test_every_engine_finds_the_rates_behind_an_exposure(method):
    tensor, means, exposure = exposed()
    lengths = {"num_warmup": 30, "num_samples": 40} if method == "gibbs" else {}
    fit = quiet_fit(tensor.split(0.1)[0], 6, method, **lengths)
    assert fit.rank == 2 and error(fit, means) < 0.03
    rates = fit.predict(all_cells(means.shape), exposure=1000).reshape(means.shape)
    np.testing.assert_allclose(
        rates * exposure / 1000, fit.predict(all_cells(means.shape)).reshape(means.shape)
    )


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.filterwarnings("ignore:Leave-one-out from")
def test_questions_use_the_exposure_and_not_its_unit(tmp_path):
    tensor, means, exposure = exposed()
    quiet_fit(tensor, 4).save(tmp_path / "fit.nc")
    fit, in_thousands = bnbcp.load(tmp_path / "fit.nc"), tensor.with_exposure(exposure / 1024)
    np.testing.assert_array_equal(1024 * fit.weights, quiet_fit(in_thousands, 4).weights)
    found = fit.completions("year", {"cause": [2]}, top=10).sort_values("year")["expected"]
    np.testing.assert_allclose(
        found, fit.predict(all_cells(means.shape)).reshape(means.shape)[:, 2].sum(axis=0), rtol=1e-5
    )
    assert fit.surprises()["surprise"].max() < 5
    assert not [check.name for check in fit.diagnose().checks if check.passed is False]
    assert fit.loo(num_draws=50).elpd == pytest.approx(
        stats.poisson.logpmf(dense_counts(tensor), means).sum(), rel=0.02
    )


@pytest.mark.parametrize("method", ["vb", "svi", pytest.param("gibbs", marks=pytest.mark.slow)])
def test_d_and_k_and_the_rank_come_back(method):
    tensor, means, _ = exposed(3.0, 8.0)
    fit = quiet_fit(tensor, 8, method, **NOISY)
    assert fit.rank == 2 and error(fit, means) < 0.15
    assert fit.dispersion == pytest.approx(3, rel=0.2) and fit.k == pytest.approx(8, rel=0.2)
    table = fit.predict_interval(all_cells(means.shape))[means.ravel() > 100]
    new = counts_given(means[means > 100], 3, 8).rvs(random_state=0)
    assert 0.85 < np.mean((table["low"] <= new) & (new <= table["high"])) < 0.95


@pytest.mark.slow
def test_a_sparse_tensor_has_only_its_busy_zeros_listed(monkeypatch):
    monkeypatch.setattr(high_rate_zeros, "_FEW_CELLS", 0)
    options = {"weights": [9000, 4000], "prior": bnbcp.Prior(concentration=0.03), "seed": 1}
    tensor = bnbcp.simulate((200, 150, 100), 2, dispersion=2, k=2, **options, **NOISY).tensor
    fit = quiet_fit(tensor, 6, **NOISY)
    assert len(fit.progress.searches[0].result.noise.zeros) < 2 * tensor.nnz
    assert fit.rank == 2 and fit.k == pytest.approx(2, rel=0.3)


def test_poisson_data_lose_next_to_nothing():
    train, heldout = planted().tensor.split(0.3)
    plain, noisy = (quiet_fit(train, 6, **each).score(heldout)[0] for each in ({}, NOISY))
    assert noisy > 1.005 * plain


@pytest.mark.parametrize(
    "options", [{"num_steps": 30}, {"method": "gibbs", "num_warmup": 5, "num_samples": 4}]
)
@pytest.mark.slow
def test_an_overdispersed_fit_resumes_from_its_file(options, tmp_path):
    tensor, longer = (
        exposed(3.0, 8.0)[0],
        {"num_samples": 8} if len(options) > 1 else {"num_steps": 45},
    )
    quiet_fit(tensor, 4, **options, **NOISY).save(tmp_path / "fit.nc")
    with pytest.warns(bnbcp.FitWarning):
        resumed = bnbcp.resume(tmp_path / "fit.nc", progress=False, **longer)
    assert resumed.k and resumed.num_steps > 8
    if len(options) > 1:
        assert_same_fit(resumed, quiet_fit(tensor, 4, **options | longer, **NOISY))


@pytest.mark.parametrize("noise", [(1.0, np.inf), (3.0, 8.0)])
def test_new_towns_are_updated_and_folded_in_with_their_exposure(noise):
    tensor, means, exposure = exposed(*noise)
    options, counts = NOISY if noise[0] > 1 else {}, dense_counts(tensor)

    def towns(part):
        labels = {"town": [f"t{n}" for n in range(30)][part], "cause": range(12), "year": range(10)}
        return bnbcp.CountTensor.from_array(counts[part], labels=labels).with_exposure(
            exposure[part]
        )

    fit, new = quiet_fit(towns(slice(22)), 5, **options), towns(slice(22, None))
    updated = bnbcp.update(fit, new)
    assert error(updated, means) < (0.15 if options else 0.03) and bool(updated.k) == bool(options)
    factors = [bnbcp.fold_in(fit, new, "town"), fit.factors["cause"], fit.factors["year"]]
    found = component_rates(fit.weights, [each.to_numpy() for each in factors]).sum(axis=-1)
    found *= exposure[22:]
    assert np.abs(found - means[22:]).sum() < (0.15 if options else 0.04) * means[22:].sum()
    with pytest.raises(ValueError, match="give new_data its own"):
        bnbcp.fold_in(
            fit, bnbcp.CountTensor(new.indices, new.counts, new.shape, labels=new.labels), "town"
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smooth_time", "bayes_ptf", "dynamic"])
def test_variants_take_both(name):
    tensor, means, _ = exposed(3.0, 8.0)
    fit = quiet_fit(tensor, 2, model=variant(name), **NOISY)
    assert error(fit, means) < 0.2 and 4 < fit.k < 11


def test_what_does_not_work_is_refused_by_name():
    with pytest.raises(ValueError, match=r"'overdispersed' needs the cells in memory"):
        quiet_fit(exposed()[0], 2, backend="jax", **NOISY)
    with pytest.raises(ValueError, match="has no exposure"):
        quiet_fit(planted().tensor, 1).predict([[0, 0, 0]], exposure=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "overdispersed"])
def test_gibbs_agrees_with_nuts_on_a_dense_likelihood(name):
    (tensor, observed), prior = small_problem(missing=True), bnbcp.Prior(10, 0.8, 1.5, 1.0)
    exposure = np.random.default_rng(0).lognormal(size=(4, 1, 3))
    tensor = tensor.with_exposure(exposure)

    def dense():
        p = numpyro.sample("p", dist.Beta(8.0, 2.0).expand([2]))
        weights = numpyro.sample("weights", dist.Gamma(1.5, (1 - p) / p))
        factors = [
            numpyro.sample(f"u{k}", dist.Dirichlet(np.ones((2, n)))) for k, n in enumerate(SHAPE)
        ]
        rates = jnp.einsum("r,ri,rj,rk->ijk", weights, *factors) * exposure / exposure.max()
        numpyro.deterministic("total", weights.sum())
        cells = dist.Poisson(rates)
        if name == "overdispersed":
            pi, share = numpyro.sample("uniform", dist.Uniform().expand([2]))
            k = numpyro.deterministic("k", share / (1 - share))
            means = rates * pi / (1 - pi) / -jnp.log1p(-pi)
            odds = pi / (1 - pi) + means / k
            cells = dist.NegativeBinomial2(means, means / odds)
        numpyro.sample("y", cells.mask(observed), obs=dense_counts(tensor))

    def summarise(draws):
        return {x: means_and_errors(np.log(draws[x])) for x in ("total", "k") if x in draws}

    with jax.enable_x64():
        theirs = by_nuts(f"exposed {name}", dense, summarise, 400, 1500)
    lengths = {"num_warmup": 100, "num_samples": 1200, "num_chains": 1}
    ours = quiet_fit(tensor, 2, "gibbs", prior=prior, likelihood=name, **lengths).decomposition
    ours = ours.posterior.draws(0, None)
    k = {"k": np.exp(ours.thetas["log_k"][0])} if name == "overdispersed" else {}
    ours = {"total": ours.weights[0].sum(axis=1)} | k
    assert ("k" in theirs) == (name == "overdispersed")
    for site, right in theirs.items():
        assert largest_gap(means_and_errors(np.log(ours[site])), right) < 4

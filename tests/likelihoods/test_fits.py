"""Fits under a likelihood function, against a known truth and against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from oracles import all_cells, assert_same_fit, example_likelihood, quiet_fit, variant
from scipy import special, stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.model.likelihoods import find_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::bnbcp_ppl.FitWarning")
SHAPE, MODES, GATE, EFFECT = (14, 6, 16), ["town", "cause", "month"], 0.4, 0.7
CELLS, TREATED = all_cells(SHAPE), np.random.default_rng(0).random(SHAPE[:2]) < 0.4
SHORT = bnbcp.Tuning(leapfrog_steps=16)
FEW = {"num_warmup": 30, "num_samples": 30, "tuning": SHORT}


def inflated(mean, cells):
    """With an effect too, so that a cell's expected count is not its `mean`, nor a multiple."""
    effect = numpyro.sample("effect", dist.Normal())
    with numpyro.plate("cause", len(cells.labels["cause"])):
        gate = numpyro.sample("gate", dist.Beta(2, 2))
    mean = mean * jnp.exp(effect * TREATED[cells["town"], cells["cause"]])
    return dist.ZeroInflatedPoisson(gate[cells["cause"]], mean)


@functools.cache
def world():
    """A tensor with an exposure, the rates before the effect, and fresh counts."""
    rng = np.random.default_rng(1)
    months = np.exp(0.5 * np.sin(np.arange(16)[:, None] / 4 + [0, 2.5]))
    rates = np.einsum(
        "ir,jr,kr->ijk", rng.gamma(2, 1, (14, 2)), np.geomspace([8, 1], [1, 8], 6), months
    )
    rates *= (exposure := rng.lognormal(0, 0.4, (14, 1, 1)))
    counts, fresh = rng.poisson(rates * np.exp(EFFECT * TREATED)[..., None], (2, *SHAPE)) * (
        rng.random((2, *SHAPE)) > GATE
    )
    labels = {"town": range(14), "cause": list("abcdef"), "month": range(16)}
    return bnbcp.CountTensor.from_array(counts, labels=labels).with_exposure(exposure), rates, fresh


@functools.cache
def fitted(method="vb"):
    train, heldout = world()[0].split(0.3)
    lengths = {"num_warmup": 80, "num_samples": 100, "tuning": SHORT} if method == "gibbs" else {}
    return quiet_fit(train, 5, method, likelihood=inflated, **lengths), heldout


def true_means():
    return world()[1] * np.exp(EFFECT * TREATED)[..., None] * (1 - GATE)


def scipy_log_prob(counts, rates, gates):
    logs = np.log1p(-gates) + stats.poisson(rates).logpmf(counts)
    return np.where(counts == 0, np.logaddexp(logs, np.log(gates)), logs)


def rates_and_gates(fit, cells):
    """At the fit's central values, from its public parts."""
    rates = np.einsum("r,ir,jr,kr->ijk", fit.weights, *fit.factors.values())[tuple(cells.T)]
    effect, *logits = fit.decomposition.theta["(unconstrained)"]
    rates *= fit.tensor.exposure.of(cells) * np.exp(effect * TREATED[tuple(cells.T[:2])])
    return rates, special.expit(logits)[cells[:, 1]]


METHODS = ["vb", pytest.param("gibbs", marks=pytest.mark.slow)]


@pytest.mark.parametrize("method", METHODS)
def test_it_finds_the_rank_the_sites_and_the_means(method):
    fit = fitted(method)[0]
    posterior = fit.to_arviz(factors=False).posterior
    assert fit.rank == 2 and fit.likelihood == "inflated" and fit.dispersion is fit.k is None
    assert posterior["gate"].coords["cause"].values.tolist() == list("abcdef")
    assert abs(posterior["effect"].mean() - EFFECT) < 3 * posterior["effect"].std() < 0.15
    assert (abs(posterior["gate"].mean(["chain", "draw"]) - GATE) < 0.12).all()
    assert 0.02 < posterior["gate"].std(["chain", "draw"]).mean() < 0.06
    assert np.abs(fit.predict(CELLS) / true_means().ravel() - 1).mean() < 0.1
    rebuilt = np.einsum("r,ir,jr,kr->ijk", fit.weights, *fit.factors.values()).ravel()
    assert rebuilt @ fit.tensor.exposure.of(CELLS) == pytest.approx(world()[1].sum(), rel=0.04)
    assert fit.summary()["events"].sum() == pytest.approx(fit.tensor.total, rel=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_scores_intervals_and_checks_are_of_its_distribution(method):
    fit, heldout = fitted(method)
    right = scipy_log_prob(heldout.counts, *rates_and_gates(fit, heldout.indices))
    assert fit.score(heldout).log_likelihood == pytest.approx(right.sum(), abs=3)
    table, fresh = fit.predict_interval(CELLS), world()[2].ravel()
    assert (table["low"] == 0).all() and 0.93 < (fresh <= table["high"]).mean() < 0.98
    diagnosis = fit.diagnose(heldout)
    failed = {check.name for check in diagnosis.checks if check.passed is False}
    assert failed <= {"convergence", "mixing", "recurrence"}, diagnosis
    assert diagnosis.pit.between(0.06, 0.14).all()
    rival = quiet_fit(fit.tensor, 5)
    table = bnbcp.compare({"function": fit, "built in": rival}, heldout)
    assert table["log_likelihood"].iloc[0] == pytest.approx(right.sum(), abs=3)
    assert table.loc["built in", "difference"] < -100


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # of so few draws
@pytest.mark.parametrize("method", METHODS)
def test_arviz_gets_its_log_likelihood_and_its_replicates(method):
    fit = fitted(method)[0]
    data = fit.to_arviz(log_likelihood=True, posterior_predictive=True, prior=True, num_draws=60)
    counts, replicates = (
        x["counts"].values for x in (data.observed_data, data.posterior_predictive)
    )
    assert (replicates == 0).mean() == pytest.approx((counts == 0).mean(), abs=0.02)
    assert replicates.mean() == pytest.approx(counts.mean(), rel=0.04)
    assert data.prior["gate"].values.std() == pytest.approx(stats.beta(2, 2).std(), rel=0.15)
    total = float(data.log_likelihood["counts"].sum("cell").mean())
    plain = fit.log_prob(cells := observed(fit), dense(fit.tensor)[tuple(cells.T)]).sum()
    assert 15 < plain - total < 70  # half of the 75 parameters
    assert 0 < total - fit.loo(num_draws=200).elpd < 80


def observed(fit):
    return CELLS[~pd.MultiIndex.from_arrays(CELLS.T).isin(list(map(tuple, fit.tensor.missing)))]


def test_sums_and_surprises_are_of_its_distribution():
    fit = fitted()[0]
    sums = fit.predict(CELLS).reshape(SHAPE).sum(axis=2)[3]
    table = fit.completions("cause", {"town": 3}, top=6)
    np.testing.assert_allclose(table["expected"], np.sort(sums)[::-1], rtol=1e-5)
    cells = observed(fit)
    counts, (rates, gates) = dense(fit.tensor)[tuple(cells.T)], rates_and_gates(fit, cells)
    below = gates + (1 - gates) * stats.poisson(rates).cdf(counts)
    above = np.where(counts > 0, (1 - gates) * stats.poisson(rates).sf(counts - 1), 1)
    right = np.sort(-np.log10(np.minimum(below, above)))[::-1][:5]
    np.testing.assert_allclose(fit.surprises(top=5)["surprise"], right, rtol=0.01)


def dense(tensor):
    counts = np.zeros(tensor.shape, int)
    counts[tuple(tensor.indices.T)] = tensor.counts
    return counts


@pytest.mark.slow
def test_a_forecast_has_the_effect_and_the_zeros():
    tensor, prior = world()[0], bnbcp.Prior(dynamic="month")
    fit = quiet_fit(
        tensor.with_missing(slices={"month": [15]}), 4, likelihood=inflated, prior=prior
    )
    given = pd.MultiIndex.from_product([range(14), list("abcdef")], names=MODES[:2]).to_frame()
    cells, total = fit.forecast(1, given), fit.forecast(1)
    assert np.median(np.abs(cells["expected"] / true_means()[..., 15].ravel() - 1)) < 0.25
    assert (cells["low"] == 0).all() and total["low"][0] < true_means()[..., 15].sum()
    assert total["expected"][0] == pytest.approx(cells["expected"].sum())
    assert true_means()[..., 15].sum() < total["high"][0] < 0.7 * cells["high"].sum()


def test_the_dense_pass_has_numpyros_density_and_its_gradient():
    """With the prior on missing cells, which `observe` writes apart."""
    tensor, rng = fitted()[0].tensor, np.random.default_rng(0)
    likelihood, vector = find_likelihood(inflated, tensor), rng.normal(0, 0.5, 7)
    data = batches.whole(tensor, likelihood)
    factors = np.log(np.vstack([rng.dirichlet(np.full(n, 3), 2).T for n in SHAPE]))
    at = Parameters(np.log([2e4, 3e4]), factors, likelihood.completed({"(unconstrained)": vector}))

    def theirs(log_factors, vector):
        parts = [jnp.exp(x).T for x in jnp.split(log_factors, [14, 20])]
        sites = {"effect": vector[0], "gate": jax.nn.sigmoid(vector[1:])}
        model = functools.partial(bnbcp.observe, tensor, parts, at.log_weights, likelihood)
        prior = dist.Normal().log_prob(vector[0]) + dist.Beta(2, 2).log_prob(sites["gate"]).sum()
        return log_density(model, (), {}, sites)[0] - prior

    with jax.enable_x64():
        value, (of_factors, of_sites) = jax.jit(jax.value_and_grad(theirs, (0, 1)))(factors, vector)
    found, whole = data.dense.allocate(at), np.exp(at.log_weights + factors)
    assert data.missing_prior is not None
    assert found.excess - np.exp(at.log_weights).sum() == pytest.approx(float(value), abs=0.02)
    np.testing.assert_allclose(found.stats - whole, of_factors, rtol=1e-4, atol=0.02)
    np.testing.assert_allclose(found.gradient, of_sites, rtol=1e-4)
    plain = batches.of_data_alone(tensor, likelihood, at)  # as weighted Poisson cells
    exact = data.without_missing_prior.dense.allocate(at)
    assert plain.log_prob(at) == pytest.approx(exact.excess - whole[:14].sum(), abs=0.02)
    stats = plain.allocate(at).stats + plain.unobserved.allocate(at).stats
    np.testing.assert_allclose(stats, exact.stats, rtol=1e-4, atol=0.02)


def test_many_missing_cells_do_not_pull_the_rates_to_the_counts():
    rng = np.random.default_rng(0)
    rates = np.einsum("i,j,k->ijk", *(rng.gamma(9, 0.3, n) for n in (20, 20, 20)))
    tensor = bnbcp.CountTensor.from_array(rng.poisson(rates) * (rng.random(rates.shape) > 0.8))
    fit = quiet_fit(tensor.split(0.6)[0], 3, likelihood=example_likelihood("zero_inflated"))
    assert fit.rank == 1 and fit.weights[0] == pytest.approx(rates.sum(), rel=0.025)


@pytest.mark.slow
def test_excess_zeros_hide_no_component():
    rng = np.random.default_rng(3)
    means = np.einsum("ir,jr,kr->ijk", *(rng.gamma(3, 1 / 0.3, (n, 5)) for n in (10, 20, 60)))
    tensor = bnbcp.CountTensor.from_array(rng.poisson(means) * (rng.random(means.shape) > 0.7))
    fit = quiet_fit(tensor, 20, likelihood=example_likelihood("zero_inflated"))
    rebuilt = np.einsum("r,ir,jr,kr->ijk", fit.weights, *fit.factors.values())
    assert fit.rank == 5 and ((rebuilt - means) ** 2).sum() < 1e-3 * (means**2).sum()


def rewritten(mean, cells):
    excess, k = (jnp.exp(numpyro.sample(x, bnbcp.LogitBeta(1, 1))) for x in ("logit_pi", "log_k"))
    return bnbcp.Overdispersed(mean, 1 + excess, k)


@pytest.mark.parametrize(
    ("name", "function", "noise"),
    [
        ("poisson", lambda mean, cells: dist.Poisson(mean), {}),
        ("overdispersed", rewritten, {"dispersion": 2, "k": 10}),
    ],
)
def test_a_built_in_likelihood_rewritten_gives_its_fit(name, function, noise):
    prior = bnbcp.Prior(concentration=0.7)
    truth = bnbcp.simulate(
        (25, 12, 10), 3, weights=[3e4, 2e4, 1e4], prior=prior, likelihood=name, **noise
    )
    train, heldout = truth.tensor.split(0.2)
    theirs, ours = (quiet_fit(train, 8, likelihood=each) for each in (name, function))
    assert ours.rank == theirs.rank == 3
    np.testing.assert_allclose(ours.weights, theirs.weights, rtol=0.02)
    assert ours.score(heldout)[0] == pytest.approx(theirs.score(heldout)[0], abs=3)
    np.testing.assert_allclose(*(x.factor_sds["mode_0"].mean() for x in (ours, theirs)), rtol=0.15)


def test_an_effect_that_a_component_could_copy_has_a_wide_interval():
    """At rank one the model is a log-linear one, whose standard error is known."""
    rng, (rows, columns) = np.random.default_rng(0), np.indices((12, 10))
    x = (rows < 6) * (columns > 1) + rng.normal(0, 0.1, rows.shape)
    means = np.outer(rng.gamma(9, 1, 12), rng.gamma(9, 1, 10)) * np.exp(0.3 * x)

    def regression(mean, cells):
        effect = numpyro.sample("effect", dist.Normal())
        return dist.Poisson(mean * jnp.exp(effect * x[cells["mode_0"], cells["mode_1"]]))

    tensor, prior = bnbcp.CountTensor.from_array(rng.poisson(means)), bnbcp.Prior(concentration=1)
    draws = quiet_fit(tensor, 1, likelihood=regression, prior=prior).to_arviz().posterior["effect"]
    design = np.column_stack([x.ravel(), np.eye(12)[rows.ravel()], np.eye(10)[columns.ravel(), 1:]])
    error = np.linalg.inv(design.T @ (means.reshape(-1, 1) * design))[0, 0] ** 0.5
    assert (
        draws.values.std() == pytest.approx(error, rel=0.15)
        and abs(draws.mean() - 0.3) < 2.5 * error
    )
    assert error > 2 * (means * x**2).sum() ** -0.5


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [True, False])
def test_a_hierarchy_has_its_spread_however_it_is_written(is_centred):
    rng = np.random.default_rng(0)
    means = np.einsum("i,j,k->ijk", *(rng.gamma(9, 0.25, n) for n in (25, 4, 12)))
    means *= np.exp(rng.normal(0, 0.4, (25, 1, 12)))

    def shocks(mean, cells):
        spread = numpyro.sample("spread", dist.HalfNormal(1))
        own = numpyro.sample("own", dist.Normal(0, spread if is_centred else 1).expand([25, 12]))
        own = own * (1 if is_centred else spread)
        return dist.Poisson(mean * jnp.exp(own[cells["mode_0"], cells["mode_2"]]))

    fit = quiet_fit(bnbcp.CountTensor.from_array(rng.poisson(means)), 1, likelihood=shocks)
    draws = fit.to_arviz().posterior["spread"].values
    assert np.median(draws) == pytest.approx(0.4, rel=0.2) and draws.std() < 0.1


def test_a_file_knows_a_change_of_one_cells_covariate(tmp_path):
    x = np.zeros(SHAPE)

    def offset(mean, cells):
        return dist.Poisson(mean * np.exp(x[tuple(cells.values())]))

    quiet_fit(world()[0], 2, likelihood=offset, num_steps=3).save(path := tmp_path / "fit.nc")
    assert bnbcp.load(path, likelihood=offset).likelihood == "offset"
    x[tuple(np.argwhere(dense(world()[0]) == 0)[0])] = 0.01
    with pytest.raises(ValueError, match="with the same covariates"):
        bnbcp.load(path, likelihood=offset)


def test_a_changed_covariate_is_not_fitted_by_stale_code():
    x, counts = np.zeros(4), np.outer([10, 10, 40, 40], [5, 6, 7])

    def offset(mean, cells):
        return dist.Poisson(mean * np.exp(x[cells["mode_0"]]))

    tensor = bnbcp.CountTensor.from_array(counts)
    before = quiet_fit(tensor, 1, likelihood=offset).factors["mode_0"][0]
    x[2:] = np.log(4)
    after = quiet_fit(tensor, 1, likelihood=offset).factors["mode_0"][0]
    np.testing.assert_allclose([before, after], [[0.1, 0.1, 0.4, 0.4], [0.25] * 4], atol=0.01)


def test_a_loaded_fit_needs_its_function_to_predict_and_not_to_be_read(tmp_path):
    fit, heldout = fitted()
    fit.save(path := tmp_path / "fit.nc")
    bare = bnbcp.load(path)
    assert bare.summary().equals(fit.summary()) and bare.converged
    assert bare.to_arviz().posterior["gate"].equals(fit.to_arviz().posterior["gate"])
    for question in (
        lambda: bare.predict(CELLS),
        lambda: bare.predict_interval(CELLS),
        lambda: bare.score(heldout),
        lambda: bare.completions("cause", {"town": 3}),
        lambda: bare.to_arviz(log_likelihood=True),
        lambda: bare.to_arviz(prior=True),
        lambda: bnbcp.fold_in(bare, fit.tensor, "month"),
        lambda: bnbcp.resume(bare, progress=False),
        bare.diagnose,
        bare.surprises,
        bare.loo,
    ):
        with pytest.raises(ValueError, match=r"'inflated'.*load\(path, likelihood="):
            question()
    bare.save(path)
    assert bnbcp.load(path, likelihood=inflated).score(heldout) == fit.score(heldout)
    for other in (
        example_likelihood("zero_inflated"),
        lambda mean, cells: inflated(2 * mean, cells),
    ):
        with pytest.raises(ValueError, match="not the likelihood function that was fitted"):
            bnbcp.load(path, likelihood=other)
    quiet_fit(fit.tensor, 2, num_steps=2).save(path)
    with pytest.raises(ValueError, match="leave out likelihood"):
        bnbcp.load(path, likelihood=inflated)


def with_own_function(tensor, max_rank):
    bnbcp.bnbcp_model(tensor, max_rank, likelihood=lambda mean, cells: inflated(mean, cells))


@pytest.mark.parametrize(
    ("options", "short"),
    [
        ({"likelihood": inflated}, {"num_steps": 70}),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [
                ({"likelihood": inflated, "method": "gibbs", **FEW}, {"num_samples": 10}),
                ({"model": with_own_function}, {"num_steps": 70}),
                ({"model": variant("smooth_time"), "likelihood": inflated}, {"num_steps": 70}),
            ]
        ),
    ],
)
def test_a_checkpoint_resumes_to_the_same_fit(options, short, tmp_path):
    tensor, path = fitted()[0].tensor, tmp_path / "fit.nc"
    whole = quiet_fit(tensor, 3, **options)
    quiet_fit(tensor, 3, checkpoint=path, **options | short)
    code = {name: options[name] for name in ("model", "likelihood") if name in options}
    longer = {name: options.get(name, 20_000) for name in short}
    resumed = bnbcp.resume(path, progress=False, **code, **longer)
    assert_same_fit(resumed, whole)
    assert abs(resumed.to_arviz().posterior["effect"].mean() - EFFECT) < 0.1
    np.testing.assert_array_equal(resumed.predict(CELLS), whole.predict(CELLS))


@pytest.mark.slow
def test_a_site_that_has_not_mixed_fails_convergence():
    tensor = bnbcp.CountTensor.from_array(dense(world()[0])[..., :3].clip(max=3), MODES)
    fit = quiet_fit(tensor, 1, "gibbs", likelihood=inflated, num_warmup=80, num_samples=400)
    assert fit.converged
    for theta in fit.decomposition.posterior.chains[0].thetas:
        theta["effect"] = theta["effect"] + 3
    del fit.converged, fit.decomposition.posterior.__dict__["thetas"]
    assert not fit.converged and "effect" in fit.diagnose().checks[0].message


def test_the_check_of_zeros_fails_for_a_function_that_lacks_them():
    fit = quiet_fit(world()[0], 1, likelihood=lambda mean, cells: dist.Poisson(mean))
    assert not {check.name: check.passed for check in fit.diagnose().checks}["zeros"]


def test_it_simulates():
    gated = numpyro.handlers.substitute(example_likelihood("zero_inflated"), {"gate": 0.5})
    prior = bnbcp.Prior(concentration=50)
    tensor = bnbcp.simulate((40, 50), 1, weights=[1e5], prior=prior, likelihood=gated).tensor
    assert (tensor.nnz, tensor.total) == pytest.approx((1000, 5e4), rel=0.08)

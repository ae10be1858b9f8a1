"""The Hamiltonian move's density, its tuning, and what a fit says of it."""

import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from oracles import assert_same_fit, quiet_fit, variant
from scipy import stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.compiler.reading import read_model
from bnbcp_ppl.inference.hamiltonian.density import Density, Passes
from bnbcp_ppl.inference.hamiltonian.geometry import geometry_at
from bnbcp_ppl.inference.hamiltonian.parts import Paths
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources.preparation import prepare
from bnbcp_ppl.model.forward import rebind
from bnbcp_ppl.support.hamiltonian import leapfrog

SHAPE, MODES = (5, 5, 12), ["a", "b", "t"]
HOURS = pd.Series(range(1, 6)).rename_axis("b")


def conditioned(tensor, max_rank, likelihood):
    """Stepped weights and concentrations, beside a constant for each label."""
    x = numpyro.sample("x", dist.Normal().expand([max_rank, 5]))
    first = numpyro.sample("first", dist.Dirichlet(jax.numpy.exp(x)))
    second = numpyro.sample("second", dist.Dirichlet(np.full((max_rank, 5), 0.3)))
    third = numpyro.sample("third", dist.Dirichlet(np.ones((max_rank, 12))))
    weights = numpyro.sample("w", dist.Normal(4, 2).expand([max_rank]))
    bnbcp.observe(tensor, [first, second * np.arange(1, 6), third], weights, likelihood)


MODELS = {
    "plain": {},
    "season": {"prior": bnbcp.Prior(dynamic="t", season=4)},
    "stepped": {"model": variant("smooth_time")},
    "conditioned": {"model": conditioned},
    "shared": {"model": variant("symmetric_network")},
    "constants": {"model": functools.partial(variant("exposure"), exposure=HOURS)},
    "gamma": {"model": variant("bayes_ptf")},
}


@functools.cache
def table(likelihood):
    rng = np.random.default_rng(0)
    people = rng.lognormal(0, 1, (5, 1, 12))
    counts = rng.poisson(people * rng.gamma(1, 1, (5, 5, 1)) * rng.gamma(2, 2, (1, 5, 12)))
    counts = np.minimum(counts, 1 if likelihood == "bernoulli" else counts)
    tensor = bnbcp.CountTensor.from_array(counts, MODES).with_exposure(people)
    return tensor.with_missing([[0, 0, 0], [1, 2, 3]], slices={"t": [4]}), counts, people


@pytest.mark.parametrize(
    ("name", "likelihood"),
    [
        *(("plain", x) for x in ("poisson", "bernoulli", "negative_binomial", "overdispersed")),
        *(pytest.param(x, "overdispersed", marks=pytest.mark.slow) for x in list(MODELS)[1:]),
        pytest.param("season", "poisson", marks=pytest.mark.slow),
    ],
)
def test_the_gradient_is_the_densitys_and_a_point_comes_back(name, likelihood):
    tensor, rng = table(likelihood)[0], np.random.default_rng(1)
    lengths = {"num_warmup": 8, "num_samples": 2, "num_chains": 1, "num_steps": 60}
    fit = quiet_fit(tensor, 3, "gibbs", likelihood=likelihood, **lengths, **MODELS[name])
    point, noise = fit.progress.movers[0].reference, getattr(fit.progress.states[0], "noise", None)
    surrogate = read_model(rebind(fit.model, fit.settings), tensor).surrogate
    data = prepare(tensor, point.model, Settings("gibbs", 3), surrogate=surrogate).whole
    passes = Passes(data, noise, SHAPE)
    density = Density(point, passes, geometry_at(point, passes, True), np.full(3, 0.5))
    start = density.start(rng)
    for ours, given in zip(
        *map(jax.tree.leaves, (density.point_at(start).draw, point.draw)), strict=True
    ):
        np.testing.assert_allclose(ours, given, rtol=1e-6, atol=1e-6)
    position = start + 0.2 * density.projected(rng.normal(size=len(start)))
    slopes = density.gradient(position)
    for _ in range(6):
        change = 0.004 * density.projected(rng.normal(size=len(start)))
        rise = density.value(position + change) - density.value(position - change)
        assert rise / 2 == pytest.approx(slopes @ change, abs=2e-4, rel=2e-3)
    # The compiled path has a gradient of its own.
    assert passes.compiled is not None
    path = (position, density.projected(rng.normal(size=len(start))), 0.05, 6)
    np.testing.assert_allclose(
        density.integrate(*path),
        leapfrog(density.gradient, splitting=density.splitting)(*path),
        atol=1e-4,
    )
    assert density.integrate(*path[:2], 50.0, 6) is None


@pytest.mark.parametrize("unobserved", [[4], [0, 1, 9, 10, 11]])
def test_a_paths_concentrations_and_prior_are_the_models(unobserved):
    tensor, rng = (
        table("poisson")[0].with_missing(slices={"t": unobserved}),
        np.random.default_rng(0),
    )
    fit = quiet_fit(tensor, 3, likelihood="poisson", num_steps=40, **MODELS["season"])
    model = fit.decomposition.posterior.conditional.model
    paths, differences = Paths(model, 2, np.ones((22, 3)), np.arange(3)), []
    for position in rng.normal(size=(3, paths.size)):
        log_prior, _, log_a = paths.values(position)
        moved = paths.model_at(position, model).modes[2]
        np.testing.assert_allclose(log_a[2], np.log(moved.prior(3)), atol=1e-8)
        of_walks = moved.walk().log_density(moved.paths - moved.season.shapes)
        differences.append((of_walks + moved.season.log_density(3)).sum() - log_prior)
    assert np.ptp(differences) < 1e-6


@pytest.mark.parametrize("shape", [(700,), (3, 1100), (40, 17, 2), (3, 4, 5, 3, 2)])
def test_a_compiled_path_is_the_interpreted_one_at_any_shape(shape):
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(0.5, 0.2, (*shape, 2))
    tensor, lengths = bnbcp.CountTensor.from_array(counts).split(0.2)[0], {"num_steps": 4}
    fit = quiet_fit(tensor, 3, "gibbs", likelihood="overdispersed", num_chains=1, **lengths)
    point, noise = fit.progress.movers[0].reference, fit.progress.states[0].noise
    passes = Passes(prepare(tensor, point.model, Settings("gibbs", 3)).whole, noise, tensor.shape)
    density = Density(point, passes, geometry_at(point, passes, True), np.full(3, 0.5))
    path = (start := density.start(rng), density.projected(rng.normal(size=len(start))), 0.05, 6)
    interpreted = leapfrog(density.gradient, splitting=density.splitting)(*path)
    assert passes.compiled is not None
    np.testing.assert_allclose(density.integrate(*path), interpreted, atol=1e-4)


@pytest.mark.slow
def test_overlapping_components_mix_where_the_papers_sweep_does_not():
    rng = np.random.default_rng(0)
    profiles = rng.dirichlet(np.full(12, 2.0), 2)
    counts = rng.poisson(2e4 * rng.dirichlet([0.4, 0.4], 30) @ profiles)
    tensor, lengths = bnbcp.CountTensor.from_array(counts), {"num_warmup": 120, "num_samples": 150}
    ours, plain = (
        quiet_fit(tensor, 2, "gibbs", tuning=bnbcp.Tuning(leapfrog_steps=steps), **lengths)
        for steps in (None, 0)
    )
    assert ours.summary()["ess"].min() > 5 * plain.summary()["ess"].min()
    assert 0.6 < ours.to_arviz().sample_stats["acceptance_rate"].mean() < 0.95
    assert plain.to_arviz().sample_stats["acceptance_rate"].isnull().all()


@pytest.mark.parametrize("options", [{"likelihood": "overdispersed"}, MODELS["stepped"]])
def test_the_plain_sampler_refuses_what_has_no_sweep(options):
    with pytest.raises(ValueError, match="leapfrog_steps=0"):
        quiet_fit(table("poisson")[0], 2, "gibbs", tuning=bnbcp.Tuning(leapfrog_steps=0), **options)


@pytest.mark.parametrize("name", ["season", "stepped"])
@pytest.mark.slow
def test_overdispersed_chains_resume_exactly_from_a_file(name, tmp_path):
    options = {"likelihood": "overdispersed", "num_warmup": 12, "num_steps": 80} | MODELS[name]
    options["tuning"] = bnbcp.Tuning(num_threads=2)
    short, whole = (
        quiet_fit(table("poisson")[0], 2, "gibbs", num_samples=n, **options) for n in (3, 6)
    )
    short.save(tmp_path / "fit.nc")
    with pytest.warns(bnbcp.FitWarning):
        resumed = bnbcp.resume(
            tmp_path / "fit.nc", num_samples=6, model=short.model, progress=False
        )
    assert_same_fit(resumed, whole)


def test_a_hyperprior_is_sampled_under_the_overdispersed_likelihood():
    def model(tensor, max_rank):
        c = numpyro.sample("c", dist.LogNormal(0, 2))
        towns = numpyro.sample("towns", dist.Dirichlet(c * np.ones((1, 60))))
        weeks = numpyro.sample("weeks", dist.Dirichlet(np.ones((1, 30))))
        weight = numpyro.sample("weight", dist.Gamma(1, 1e-5).expand([1]))
        bnbcp.observe(tensor, [towns, weeks], jax.numpy.log(weight), "overdispersed")

    rng = np.random.default_rng(0)
    sizes = rng.gamma(3, 10, (60, 1))
    tensor = bnbcp.CountTensor.from_array(rng.poisson(sizes * rng.gamma(10, 0.1, (60, 30))))
    fit = quiet_fit(tensor, 1, "gibbs", model=model, num_warmup=40, num_samples=150, num_chains=1)
    draws, shape = fit.to_arviz().posterior["c"], stats.gamma.fit(sizes, floc=0)[0]
    assert abs(draws.mean() - shape) < 0.4 and 0.3 < draws.std() < 0.8
    verdict = quiet_fit(tensor, 1, model=model).diagnose().predictions.message
    assert "approximate" in verdict and "method='gibbs'" in verdict


@pytest.mark.slow
def test_warm_up_does_not_shrink_the_spread_of_a_hierarchy():
    def model(tensor, max_rank):
        spread = numpyro.sample("spread", dist.HalfNormal(1.0))
        own = numpyro.sample("own", dist.Normal(0, spread).expand([300]))  # most bear on no count
        weeks = numpyro.sample("weeks", dist.Dirichlet(np.ones((1, 8))))
        weight = numpyro.sample("weight", dist.Gamma(1, 1e-5).expand([1]))
        bnbcp.observe(tensor, [jax.nn.softmax(own[None, :60]), weeks], jax.numpy.log(weight))

    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.7, (60, 1))
    tensor = bnbcp.CountTensor.from_array(rng.poisson(np.exp(logs), (60, 8)))
    fit = quiet_fit(tensor, 1, "gibbs", model=model, num_warmup=200, num_samples=30)
    by_chain = fit.to_arviz().posterior["spread"].mean("draw")
    np.testing.assert_allclose(by_chain, logs.std(), atol=0.2)


@pytest.mark.slow
def test_chains_that_each_mix_but_disagree_are_not_asked_for_more_draws():
    tensor = bnbcp.CountTensor.from_array(np.outer([10, 20, 30], [4, 5, 6, 7]))
    found = quiet_fit(tensor, 1, "gibbs", num_warmup=20, num_samples=300).decomposition
    assert bnbcp.Fit(found).converged
    chain = found.posterior.chains[1]
    chain.weights = [1.15 * each for each in chain.weights]
    messages = " ".join(check.message for check in bnbcp.Fit(found).diagnose().checks)
    assert "different solutions" in messages and "num_samples" not in messages


def test_leave_one_out_warns_unless_the_posterior_was_sampled():
    tensor = table("poisson")[0]
    fit = quiet_fit(tensor, 2)
    with pytest.warns(bnbcp.FitWarning, match="optimistic.*method='gibbs'"):
        fit.to_arviz(log_likelihood=True, num_draws=5)
    quiet_fit(tensor, 2, "gibbs", num_warmup=5, num_samples=5).to_arviz(log_likelihood=True)


@pytest.mark.slow
def test_nuts_holds_the_values_that_vb_learned():
    tensor, options = table("poisson")[0], MODELS["season"]
    lengths = {"num_warmup": 1, "num_samples": 1}
    starts = quiet_fit(tensor, 3, "nuts", **lengths, **options).progress["starts"]
    fit = quiet_fit(tensor, 3, **options)
    drifts = fit.decomposition.posterior.conditional.model.time[0].drifts
    for start in starts:
        assert start["params"]["concentration_a"] == pytest.approx(fit.concentrations["a"])
        np.testing.assert_allclose(start["params"]["drift_t"], drifts)

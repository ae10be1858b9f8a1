"""Ordinary NumPyro code gets the posterior that it describes. The right values are from NUTS on a
dense likelihood, or from a closed form."""

import functools
import multiprocessing
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from oracles import all_cells, planted, quiet_fit, variant
from scipy import stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.compiler import probe
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.kernels.cells import fused
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_gamma
from bnbcp_ppl.model.likelihoods import find_likelihood
from bnbcp_ppl.updates.scalars import slice_step

SHORT = {"method": "gibbs", "num_warmup": 100, "num_samples": 200}


def weights(rank, g=1.0, a=4.0, b=1.0):
    with numpyro.plate("component", rank):
        logit_p = numpyro.sample("logit_p", bnbcp.LogitBeta(a, b))
        return numpyro.sample("log_weights", bnbcp.LogGamma(g, logit_p))


def dirichlet(name, rank, size, a=1.0):
    with numpyro.plate("component", rank):
        return numpyro.sample(name, dist.Dirichlet(a * np.ones(size), validate_args=False))


def poisson(rates):
    return bnbcp.CountTensor.from_array(np.random.default_rng(0).poisson(rates))


def expected(fit):
    return fit.predict(all_cells(fit.tensor.shape)).reshape(fit.tensor.shape)


FLAT = poisson(np.full((5, 4), 3))
LOPSIDED = poisson(np.multiply.outer([9, 1.2, 1.2, 1.2, 1.2, 1.2], np.ones((5, 4))))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"method": "nuts", "num_warmup": 60, "num_samples": 40, "num_chains": 1}]
)
def test_a_scanned_walk_follows_the_data(options):
    def model(tensor, rank):
        def step(x, _):
            x = numpyro.sample("x", dist.Normal(x, 0.3).to_event(1))
            return x, x

        path = scan(step, jnp.zeros(rank), None, length=8)[1]
        factors = [dirichlet("u", rank, 4, 0.5), jax.nn.softmax(path.T)]
        bnbcp.observe(tensor, factors, weights(rank, 0.1, 0.5, 0.5))

    fit = quiet_fit(
        poisson(np.outer([1, 2, 3, 1], np.linspace(1, 20, 8))), 2, model=model, **options
    )
    np.testing.assert_allclose(expected(fit).sum(axis=0)[[0, -1]], [14, 131], rtol=0.15)


def capped(tensor, rank):
    factors = [dirichlet(name, rank, n) for name, n in zip("uvw", tensor.shape, strict=True)]
    numpyro.factor("cap", -2000 * jax.nn.relu(factors[0][:, 0] - 0.3).sum())
    bnbcp.observe(tensor, factors, weights(rank))


def test_a_hinge_holds():
    rates = expected(quiet_fit(LOPSIDED, 2, model=capped))
    assert rates[0].sum() / rates.sum() == pytest.approx(0.3, abs=0.01)
    assert "u" not in bnbcp.gibbs_block(capped, LOPSIDED, 2)[1]


def test_a_misreading_is_caught_at_the_fitted_values():
    """JAX cannot trace this cap, and no arbitrary value meets it."""

    def model(tensor, rank):
        factors = [dirichlet(name, rank, n) for name, n in zip("uvw", tensor.shape, strict=True)]
        first = np.asarray(factors[0])
        is_near = np.abs(first[:, 0] - 0.55) < 0.1
        factors[0] = np.where(
            (is_near & (np.ptp(first[:, 1:], axis=1) < 0.1))[:, None], 1 / 6, first
        )
        bnbcp.observe(tensor, factors, weights(rank))

    with pytest.raises(ValueError, match=r"site 'u'.*says otherwise.*nuts"):
        quiet_fit(LOPSIDED, 1, model=model)


def test_an_exact_model_in_plain_numpy_still_runs():
    def model(tensor, rank):
        u = np.concatenate([np.full((1, 5), 0.2), dirichlet("u", rank, 5)[1:]])
        bnbcp.observe(tensor, [u, dirichlet("v", rank, 4)], weights(rank))

    assert "exact" in quiet_fit(FLAT, 2, model=model).updates["u"]


@pytest.mark.slow
def test_a_support_that_depends_on_another_site_is_kept():
    def model(tensor, rank):
        high = numpyro.sample("high", dist.Uniform(0.0, 1.0))
        numpyro.sample("low", dist.Uniform(0.0, high))
        bnbcp.observe(tensor, [dirichlet("u", rank, 5), dirichlet("v", rank, 4)], weights(rank))

    draws = quiet_fit(FLAT, 2, model=model).to_arviz().posterior
    assert (draws["low"] <= draws["high"]).all()
    assert float(draws["low"].mean()) == pytest.approx(0.25, abs=0.06)


def test_shared_rows_leave_each_mode_its_known_ones():
    sends, receives = (
        np.array([[0.7, 0.1, 0.1, 0.05, 0.05]]),
        np.array([[0.05, 0.05, 0.1, 0.1, 0.7]]),
    )

    def model(tensor, rank):
        members = numpyro.sample("members", dist.Dirichlet(np.ones((rank - 1, 5))))
        factors = [jnp.concatenate([known, members]) for known in (sends, receives)]
        bnbcp.observe(tensor, factors, weights(rank), names=["background"])

    group = np.array([0, 0.3, 0.4, 0.3, 0])
    tensor = poisson(600 * sends.T @ receives + 300 * np.outer(group, group))
    assert expected(quiet_fit(tensor, 2, model=model, **SHORT))[0, 4] == pytest.approx(
        306, rel=0.03
    )


def test_a_scaled_site_stays_in_its_own_range():
    def model(tensor, rank):
        g = 0.1 * numpyro.sample("s", dist.Uniform(5.0, 10.0))
        bnbcp.observe(tensor, [dirichlet("u", rank, 5), dirichlet("v", rank, 4)], weights(rank, g))

    draws = quiet_fit(FLAT, 2, model=model, **SHORT).to_arviz().posterior["s"]
    assert 5 <= draws.min() < 5.5 and 9.5 < draws.max() <= 10


def test_a_bounded_base_gets_steps():
    def model(tensor, rank):
        base = numpyro.param("base", np.ones(5), constraint=dist.constraints.interval(0.9, 1.1))
        numpyro.factor("base_prior", 0.5 * jnp.log(base / base.mean()).sum())
        u = dirichlet("u", rank, 5, base / base.mean())
        bnbcp.observe(tensor, [u, dirichlet("v", rank, 4)], weights(rank))

    assert "steps" in quiet_fit(FLAT, 2, model=model).updates["base"]


def with_summaries(tensor, rank):
    log_weights, u = weights(rank, 0.1, 0.2, 0.8), dirichlet("u", rank, 30, 0.3)
    factors = [u, dirichlet("v", rank, 25, 0.3), dirichlet("w", rank, 12, 0.3)]
    numpyro.deterministic("size", jnp.exp(log_weights).sum())
    numpyro.deterministic("first", u[:, 0] * jnp.exp(log_weights))
    with numpyro.plate("who", 30):
        numpyro.deterministic("margin", jnp.exp(log_weights) @ u)
    bnbcp.observe(tensor, factors, log_weights)


@pytest.mark.parametrize("method", ["vb", "svi", "cdf", "gibbs"])
@pytest.mark.slow
def test_deterministic_sites_go_with_the_draws_even_from_a_file(method, tmp_path):
    lengths = {"num_warmup": 20, "num_samples": 20} if method == "gibbs" else {}
    quiet_fit(planted().tensor, 5, method, model=with_summaries, **lengths).save(tmp_path / "f.nc")
    draws = bnbcp.load(tmp_path / "f.nc").to_arviz(num_draws=20).posterior
    np.testing.assert_allclose(draws["size"], draws["weights"].sum("component"), rtol=2e-3)
    first = draws["weights"] * draws["factor_who"].isel(who=0)
    np.testing.assert_allclose(draws["first"], first, rtol=1e-4, atol=1e-20)
    assert draws["margin"].dims == ("chain", "draw", "who")


def test_a_constant_that_was_compiled_in_single_precision_can_be_used_before_and_after():
    sizes = np.linspace(1.0, 2.0, 30)

    def model(tensor, max_rank):
        shapes = [numpyro.sample("a", dist.Gamma(3.0)) * sizes, np.ones(25), np.ones(12)]
        rows = [dist.Dirichlet(a).expand([max_rank]) for a in shapes]
        weights = numpyro.sample("weights", dist.Gamma(1.0, 1e-3).expand([max_rank]))
        bnbcp.observe(tensor, list(map(numpyro.sample, tensor.modes, rows)), jnp.log(weights))

    scaled = jax.jit(lambda x: x * sizes)
    before, fit = scaled(1.0), quiet_fit(planted().tensor, 3, model=model)
    assert fit.rank == 3 and (scaled(1.0) == before).all()


def test_numpyros_mcmc_records_deterministic_sites():
    mcmc = MCMC(bnbcp.GibbsKernel(with_summaries), num_warmup=2, num_samples=3, progress_bar=False)
    mcmc.run(jax.random.key(0), planted().tensor, 5)
    draws = mcmc.get_samples()
    np.testing.assert_allclose(draws["size"], np.exp(draws["log_weights"]).sum(axis=1), rtol=1e-5)


@pytest.mark.slow
def test_effects_have_names_and_the_intervals_of_a_regression():
    """With many events, the log loadings are known, and the effects are those of least squares."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(40, 3)), columns=["rain", "age", "noise"]).rename_axis(
        "mode_0"
    )
    x = (x - x.mean()) / x.std(ddof=0)
    logs = x @ [0.5, -0.3, 0] + 0.4 * rng.normal(size=40)
    tensor = poisson(np.outer(200 * np.exp(logs), np.ones(5)))
    fit = quiet_fit(tensor, 1, model=functools.partial(variant("covariates"), covariates=x))
    effects = fit.to_arviz().posterior["effects"].isel(component=0)
    assert list(effects["covariate"].values) == list(x)
    best, (squares,), *_ = np.linalg.lstsq(x, logs - logs.mean())
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / 36)
    np.testing.assert_allclose(effects.mean(("chain", "draw")), best, atol=0.02)
    np.testing.assert_allclose(effects.std(("chain", "draw")), errors, rtol=0.25)


@pytest.mark.slow
def test_the_weight_of_a_mostly_missing_tensor_has_its_closed_form():
    rng = np.random.default_rng(0)
    cells = np.c_[rng.integers(5, size=100), rng.integers(40, size=100)]
    tensor = bnbcp.CountTensor(cells, np.ones(100), (40, 40))
    tensor = tensor.with_missing(slices={"mode_0": list(range(5, 40))})
    prior = bnbcp.Prior(concentration=0.5)
    fit = quiet_fit(tensor, 1, "gibbs", prior=prior, num_warmup=100, num_samples=3000)
    # The seen share is Beta(2.5, 17.5) beforehand, and a large weight has the density w ** -1.5.
    share = stats.beta(3, 17.5).rvs(10**5, random_state=0)
    right = (rng.gamma(99.5, size=10**5) / share > 1000).mean()
    assert (fit.to_arviz().posterior["weights"] > 1000).mean() == pytest.approx(right, abs=0.06)


@pytest.mark.slow
def test_separate_blocks_are_not_called_stuck():
    blocks = [[np.eye(n)[3 * k : 3 * k + 3].mean(axis=0) for n in (30, 20, 10)] for k in range(3)]
    assert quiet_fit(
        poisson(sum(150 * np.einsum("i,j,k", *b) for b in blocks)), 10, "gibbs"
    ).converged


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_faint_component_is_listed_once(seed):
    rng = np.random.default_rng(seed)
    factors = [rng.dirichlet(np.full(size, 0.3), 3) for size in (30, 20, 10)]
    counts = rng.poisson(np.einsum("r,ri,rj,rk->ijk", [200, 60, 25], *factors))
    assert quiet_fit(bnbcp.CountTensor.from_array(counts), 10, "gibbs").rank <= 3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["svi", "cdf"])
def test_minibatches_do_not_run_away_under_an_exposure(method):
    def model(tensor, rank, likelihood):
        exposure = np.geomspace(1, 30, 8)
        factors = [dirichlet(x, rank, n, 0.5) for x, n in zip("uvw", tensor.shape, strict=True)]
        factors[0] = factors[0] * exposure / exposure.mean()
        bnbcp.observe(tensor, factors, weights(rank, 0.1, 1 / 3, 2 / 3), likelihood)

    rng = np.random.default_rng(0)
    u, w = rng.dirichlet(np.full(8, 0.6), 2), rng.dirichlet(np.full(6, 3.0), 2)
    for seed in range(4):
        counts = np.random.default_rng(seed).poisson(np.einsum("r,ri,rj,rk", [585, 315], u, u, w))
        tensor = bnbcp.CountTensor.from_array(np.minimum(counts, 1), list("ijt"))
        options = {"model": model, "likelihood": "bernoulli", "num_steps": 500}
        fit = quiet_fit(tensor.with_missing(self_pairs=("i", "j")), 3, method, **options)
        assert fit.weights.sum() < 10_000


@pytest.mark.parametrize("bad", [np.nan, np.inf, 200.0])
def test_no_sampler_loops_on_what_is_no_rate(bad):
    data, rng = batches.whole(FLAT, find_likelihood("negative_binomial")), np.random.default_rng(0)
    with pytest.raises(FloatingPointError, match="diverged"):
        data.allocate(Parameters(np.array([bad, 0]), np.zeros((9, 2))), rng)
    with pytest.raises(FloatingPointError, match="diverged"):
        draw_log_gamma(np.array([bad * np.inf]), rng)
    with pytest.raises(FloatingPointError, match="diverged"):
        slice_step(lambda _: bad * np.inf, 0.0, rng)


def test_constant_weights_survive_an_early_interruption():
    def model(tensor, rank):
        factors = [dirichlet("u", rank, 5), dirichlet("v", rank, 4)]
        bnbcp.observe(tensor, factors, np.log([40.0, 20.0]))

    early = quiet_fit(FLAT, 2, model=model, num_steps=2)
    with warnings.catch_warnings(action="ignore", category=bnbcp.FitWarning):
        resumed = bnbcp.resume(early, num_steps=2000, progress=False)
    np.testing.assert_allclose(resumed.weights, [40, 20], rtol=1e-6)


@pytest.mark.slow
def test_the_priors_draws_have_the_learned_base():
    blocks = np.kron(np.eye(3), np.ones((2, 2)))  # three components with one profile
    fit = quiet_fit(poisson(np.multiply.outer([200, 20, 2, 2], blocks)), 4)
    base = fit.decomposition.posterior.conditional.model.modes[0].base
    drawn = fit.to_arviz(prior=True, num_draws=200).prior["factor_mode_0"]
    assert base.max() > 2
    np.testing.assert_allclose(drawn.mean(("chain", "draw", "component")), base / 4, atol=0.04)


def test_a_restart_that_met_its_cap_has_no_vote():
    tensor = planted().tensor
    steps = [search.steps for search in quiet_fit(tensor, 8, num_restarts=4).progress.searches]
    with pytest.warns(bnbcp.FitWarning, match="of the 4 restarts ran into num_steps"):
        fit = bnbcp.fit(tensor, 8, num_restarts=4, num_steps=max(steps) - 1, progress=False)
    assert len(fit.decomposition.posterior.runs) == sum(n < max(steps) - 1 for n in steps)


def _in_child(results):
    results.put(quiet_fit(FLAT, 2, "gibbs", num_warmup=5, num_samples=5).weights.sum())
    try:
        quiet_fit(LOPSIDED, 2, model=capped)
    except RuntimeError as error:
        results.put(str(error))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="It needs fork.")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_fits_the_default_model_and_says_what_else_needs():
    jnp.ones(3).sum().block_until_ready()
    context = multiprocessing.get_context("fork")
    child = context.Process(target=_in_child, args=(results := context.Queue(),), daemon=True)
    child.start()
    try:
        assert results.get(timeout=300) == pytest.approx(FLAT.total, rel=0.4)
        assert "spawn" in results.get(timeout=60)
    finally:
        child.kill()


def test_kernels_run_without_numbas_private_pointers(monkeypatch):
    before = quiet_fit(FLAT, 2).weights
    monkeypatch.delattr(fused.types, "CompileResultWAP")
    monkeypatch.setattr(fused, "pointer", fused.pointer.__wrapped__)
    np.testing.assert_allclose(quiet_fit(FLAT, 2).weights, before)


def test_a_soft_hinge_is_seen_where_it_is_flat():
    def model(tensor, rank):
        u = dirichlet("u", rank, 5)
        numpyro.factor("far", -jnp.exp(-1e6 * (u[:, 0] - 0.123) ** 2).sum())
        bnbcp.observe(tensor, [u, dirichlet("v", rank, 4)], weights(rank))

    assert probe.Probe(model, (FLAT, 2), {}).structure.densities["far"].sites == {"u"}

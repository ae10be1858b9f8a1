import functools

import arviz as az
import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import Predictive
from oracles import ENGINES, SHORT_CHAINS, drawn, planted, planted_fit, quiet_fit, variant
from scipy import stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.diagnostics.arviz_compat import pointwise_loo

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings(
    "ignore:Estimated shape parameter", "ignore:Leave-one-out from"
)


def loo_of(data):
    result = az.loo(data, pointwise=True)
    names = ("elpd", "se", "p") if hasattr(result, "elpd") else ("elpd_loo", "se", "p_loo")
    return [float(getattr(result, name)) for name in names]


@pytest.mark.parametrize("method", ENGINES)
def test_every_engine_converts_with_labelled_dimensions(method):
    fit = planted_fit(method)
    data = fit.to_arviz()
    factor = data.posterior["factor_what"]
    assert factor.dims == ("chain", "draw", "what", "component")
    assert list(factor["what"].values) == list(fit.labels["what"])
    np.testing.assert_allclose(factor.mean(["chain", "draw"]), fit.factors["what"], atol=0.003)
    np.testing.assert_allclose(
        factor.std(["chain", "draw"]), fit.factor_sds["what"], rtol=0.25, atol=2e-4
    )
    assert int(data.observed_data["counts"].sum()) == fit.tensor.total
    summary = az.summary(data, var_names=["weights"], round_to=4)
    np.testing.assert_allclose(summary["mean"], fit.weights, rtol=0.01)
    assert (
        data.posterior.attrs["approximate"] == (method != "gibbs") == summary["r_hat"].isna().all()
    )


def test_chains_agree_and_can_be_plotted():
    data = planted_fit("gibbs").to_arviz()
    assert az.rhat(data, var_names=["weights"])["weights"].max() < 1.05
    assert az.ess(data, var_names=["weights"])["weights"].min() > 100
    assert {"lp", "rank", "data_log_prob"} <= set(data.sample_stats.data_vars)
    for plot in (az.plot_trace, az.plot_rank):
        plot(data, var_names=["weights"])
        assert len(plt.gcf().axes) >= 1
        plt.close("all")


@pytest.mark.slow
def test_pointwise_log_likelihood_and_replicates_cover_zeros_too():
    fit = quiet_fit(planted().tensor.split(0.1)[0], 3)
    data = fit.to_arviz(log_likelihood=True, posterior_predictive=True, prior=True, num_draws=30)
    counts, last = data.observed_data["counts"], data.posterior.isel(chain=0, draw=-1)
    assert len(counts) == 30 * 25 * 12 - fit.tensor.num_missing
    rates = last["weights"].values
    for mode in fit.modes:
        rates = rates * last[f"factor_{mode}"].values[counts[f"cell_{mode}"].values]
    expected = stats.poisson(rates.sum(axis=1)).logpmf(counts)
    np.testing.assert_allclose(data.log_likelihood["counts"][0, -1], expected, rtol=1e-4, atol=1e-5)
    assert float((data.posterior_predictive["counts"] == 0).mean()) == pytest.approx(
        float((counts == 0).mean()), abs=0.02
    )
    assert data.prior_predictive["counts"].shape == (1, 30, len(counts))
    assert data.prior["factor_who"].dims == data.posterior["factor_who"].dims


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_loo_from_a_sample_of_cells_is_arvizs_for_all(likelihood):
    tensor = planted(likelihood, scale=0.3).tensor.with_missing(slices={"when": range(3, 12)})
    fit = quiet_fit(tensor, 4, likelihood=likelihood)
    elpd, se, p_loo = loo_of(fit.to_arviz(log_likelihood=True, num_draws=100))
    assert fit.loo(num_draws=100)[:4] == pytest.approx((elpd, se, 0, p_loo), rel=0.002)
    sampled = fit.loo(num_draws=100, num_cells=250)
    assert 0 < abs(sampled.elpd - elpd) < 3 * sampled.subsampling_se < 3 * se
    assert (sampled.se, sampled.p_loo) == pytest.approx((se, p_loo), rel=0.25)
    with pytest.raises(ValueError, match="Raise num_draws"):
        fit.loo(num_draws=5)


def test_loo_takes_presences_that_every_draw_makes_certain():
    rng = np.random.default_rng(0)
    present = rng.poisson(np.outer(rng.gamma(0.3, size=40), rng.gamma(0.3, size=40)) * 60) > 0
    effort = np.ones(present.shape)
    effort[present.sum(axis=1).argmax(), present.sum(axis=0).argmax()] = 1000  # makes it certain
    fit = quiet_fit(
        bnbcp.CountTensor.from_array(present * 1).with_exposure(effort),
        3,
        "gibbs",
        likelihood="bernoulli",
        num_warmup=30,
        num_samples=100,
        num_chains=1,
    )
    values = fit.to_arviz(log_likelihood=True, num_draws=100).log_likelihood["counts"]
    assert (values.std("draw") == 0).any()
    loo = fit.loo(num_draws=100)
    assert loo.elpd == pytest.approx(
        -np.log(np.exp(-values.values[0]).mean(axis=0)).sum(), rel=0.01
    )
    assert 0 < loo.p_loo < 160


def test_importance_weights_without_a_tail_are_bad_only_if_a_few_outweigh_the_rest():
    certain, stuck = np.full(100, -0.5), np.where(np.arange(100) < 20, -9.0, -1.0)
    elpds, is_bad = pointwise_loo(np.column_stack([certain, stuck])[None])
    assert elpds == pytest.approx([-0.5, -np.log(0.2 * np.exp(9) + 0.8 * np.e)])
    assert is_bad.tolist() == [False, True]


@pytest.mark.parametrize("shape", [(30, 25, 12), (100, 80, 40)])
def test_sampled_cells_can_be_compared_with_their_replicates_unweighted(shape):
    fit = quiet_fit(drawn(shape, [9000, 4000], 0.2), 3)
    data = fit.to_arviz(
        posterior_predictive=True, log_likelihood=True, num_cells=1500, num_draws=60
    )
    counts, replicated = (
        data.observed_data["counts"],
        (data.posterior_predictive["counts"] > 0).sum("cell"),
    )
    assert len(counts) <= 3000 and replicated.mean() > 200
    assert abs((counts > 0).sum() - replicated.mean()) < 3 * replicated.std()
    assert float(data.constant_data["cell_weight"].sum()) == pytest.approx(np.prod(shape), rel=0.1)
    cells = np.column_stack([counts[f"cell_{mode}"] for mode in fit.modes])
    plain = fit.log_prob(cells, counts).sum()
    assert float(data.log_likelihood["counts"].sum("cell").mean()) == pytest.approx(plain, rel=0.05)


@pytest.mark.skipif(not hasattr(az, "loo_subsample"), reason="ArviZ has it from 1.0 on")
def test_arvizs_own_subsampled_loo_agrees():
    fit = planted_fit("vb")
    theirs = az.loo_subsample(fit.to_arviz(log_likelihood=True, num_draws=100), observations=1000)
    ours = fit.loo(num_draws=100, num_cells=500)
    error = np.hypot(theirs.subsampling_se, ours.subsampling_se)
    assert abs(theirs.elpd - ours.elpd) < 3 * error and ours.se == pytest.approx(
        theirs.se, rel=0.15
    )


def test_fits_are_compared_on_the_same_cells():
    tensor = planted("negative_binomial").tensor
    fits = {
        "poisson": quiet_fit(tensor, 8, likelihood="poisson", seed=5),
        "bursts": planted_fit("vb", "negative_binomial"),
    }
    data = {
        name: fit.to_arviz(log_likelihood=True, num_cells=800, num_draws=200)
        for name, fit in fits.items()
    }
    assert data["poisson"].observed_data["counts"].equals(data["bursts"].observed_data["counts"])
    assert az.compare(data).index[0] == "bursts"


def test_thinned_factors_do_not_thin_the_weights():
    fit = quiet_fit(
        planted().tensor, 4, "gibbs", **SHORT_CHAINS, tuning=bnbcp.Tuning(max_draw_bytes=20_000)
    )
    assert fit.to_arviz().posterior.sizes["draw"] == 40
    factors = fit.to_arviz(factors=True).posterior
    assert 0 < sum(factors[f"factor_{mode}"].nbytes for mode in fit.modes) <= 20_000


def test_the_same_cells_pair_up_whatever_the_order_of_modes_and_labels():
    counts = np.random.default_rng(0).poisson(3, (25, 16))
    sites, kinds = [f"s{n}" for n in range(25)], [f"k{n}" for n in range(16)]
    tensors = [
        bnbcp.CountTensor.from_array(counts, labels={"site": sites, "kind": kinds}),
        bnbcp.CountTensor.from_array(counts.T[::-1], labels={"kind": kinds[::-1], "site": sites}),
    ]
    for num_cells in (60, 1000):
        one, other = (quiet_fit(x, 1).to_arviz(num_cells=num_cells).observed_data for x in tensors)
        assert one["counts"].equals(other["counts"])


@functools.cache
def of_a_true_model():
    rng = np.random.default_rng(0)
    means = np.einsum("ir,jr,kr->ijk", *(rng.gamma(0.8, 1.5, (n, 2)) for n in (10, 8, 6)))
    tensor = bnbcp.CountTensor.from_array(rng.poisson(means))
    fit = quiet_fit(tensor, 4, "gibbs", likelihood="poisson", num_warmup=60, num_samples=200)
    return fit, fit.to_arviz(prior=True, log_likelihood=True, posterior_predictive=True)


def test_the_energy_and_the_loo_pit_of_a_true_model_raise_no_alarm():
    _, data = of_a_true_model()
    assert data.sample_stats["diverging"].dtype == bool
    bfmi = az.bfmi(data)
    assert np.min(np.asarray(bfmi if isinstance(bfmi, np.ndarray) else bfmi["energy"])) > 0.3
    pit = az.loo_pit(data, y="counts") if az.__version__ < "1" else az.loo_pit(data)["counts"]
    assert 0.25 < np.mean(np.abs(np.asarray(pit) - 0.5) > 0.3) < 0.5


def test_the_log_prior_is_scipys_and_the_prior_has_the_posteriors_sites():
    _, data = of_a_true_model()
    draw = data.posterior.isel(chain=1, draw=7)
    weights = stats.gamma(0.1, scale=np.exp(draw["logit_p"])).logpdf(draw["weights"])
    assert float(data.log_prior["log_weights"][1, 7]) == pytest.approx(
        float((weights + draw["log_weights"]).sum()), rel=1e-4
    )
    assert set(data.log_prior) == set(data.posterior) - {"weights"}
    assert set(data.prior) == set(data.posterior)


def test_a_variants_sites_have_prior_draws_and_densities():
    rng = np.random.default_rng(0)
    rain = pd.DataFrame({"rain": rng.normal(size=8)}).rename_axis("site")
    tensor = bnbcp.CountTensor.from_array(rng.poisson(9, (8, 5)), ["site", "species"])
    fit = quiet_fit(
        tensor, 2, model=functools.partial(variant("covariates"), covariates=rain), num_steps=20
    )
    data = fit.to_arviz(prior=True, num_draws=40)
    assert data.prior["effects"].dims == data.posterior["effects"].dims
    right = stats.norm.logpdf(data.posterior["effects"]).sum(axis=(2, 3))
    np.testing.assert_allclose(data.log_prior["effects"], right, rtol=1e-4)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_numpyros_predictive_takes_the_posterior(likelihood):
    fit = planted_fit("vb", likelihood)
    draws = fit.to_arviz(num_draws=20).posterior.isel(chain=0)
    samples = {
        n: draws[n].transpose("draw", "component", ..., missing_dims="ignore").values for n in draws
    }
    predictive = Predictive(bnbcp.bnbcp_model, samples, return_sites=["counts", "weights"])
    found = predictive(jax.random.key(0), fit.tensor, fit.rank, likelihood=likelihood)
    np.testing.assert_allclose(found["weights"], draws["weights"], rtol=1e-4)
    assert float(found["counts"].sum(axis=1).mean()) == pytest.approx(fit.tensor.total, rel=0.1)


@pytest.mark.skipif(az.__version__ < "1", reason="the manual's call is ArviZ's from 1.0 on")
@pytest.mark.parametrize(("sd", "matters"), [(1.0, False), (0.02, True)])
def test_prior_sensitivity_finds_a_prior_that_the_data_contradict(sd, matters):
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)

    def model(tensor, max_rank):
        with numpyro.plate("component", max_rank):
            effects = numpyro.sample("effects", dist.Normal(0, sd))
            log_weights = numpyro.sample("log_weights", bnbcp.LogGamma(1.0, log_scale=8.0))
            kinds = numpyro.sample("factor_mode_1", dist.Dirichlet(np.ones(4)))
        bnbcp.observe(tensor, [jax.nn.softmax(effects[:, None] * x), kinds], log_weights)

    tensor = bnbcp.CountTensor.from_array(rng.poisson(20 * np.exp(0.5 * x)[:, None], (40, 4)))
    data = quiet_fit(tensor, 1, "gibbs", model=model).to_arviz(prior=True, log_likelihood=True)
    found = az.psense(data, var_names=["effects"], group="prior", group_var_names=["effects"])
    assert (found["effects"].item() > 0.05) == matters

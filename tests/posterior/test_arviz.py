from dataclasses import replace

import arviz as az
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import ENGINES, SHORT_CHAINS, planted, planted_fit, quiet_fit
from scipy import stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.posterior.representations import SampledPosterior

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


def elpd(data):
    result = az.loo(data)
    return float(result.elpd if hasattr(result, "elpd") else result.elpd_loo)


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


def test_four_chains_agree_and_can_be_plotted():
    data = quiet_fit(planted().tensor, 8, "gibbs", num_chains=4, num_samples=250).to_arviz()
    assert az.rhat(data, var_names=["weights"])["weights"].max() < 1.05
    assert az.ess(data, var_names=["weights"])["weights"].min() > 200
    assert {"lp", "rank", "data_log_prob"} <= set(data.sample_stats.data_vars)
    for plot in (az.plot_trace, az.plot_rank):
        plot(data, var_names=["weights"])
        assert len(plt.gcf().axes) >= 1
        plt.close("all")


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


def test_loo_on_a_sample_of_cells_estimates_loo_on_all():
    fit = planted_fit("gibbs")
    full, sampled = (fit.to_arviz(log_likelihood=True, num_cells=n) for n in (10**4, 1200))
    assert sampled.log_likelihood.sizes["cell"] < 2400
    assert elpd(sampled) == pytest.approx(elpd(full), rel=0.05)


def test_fits_are_compared_on_the_same_cells():
    tensor = planted("negative_binomial").tensor
    fits = {
        "poisson": quiet_fit(tensor, 8, seed=5),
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


def results(fit):
    return {check.name: check for check in fit.diagnose().checks}


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_the_right_model_passes_its_predictive_checks(method, likelihood):
    checks = results(planted_fit(method, likelihood))
    assert all(checks[name].passed for name in ("rank", "zeros", "dispersion", "margins"))
    assert ("R-hat is" in checks["convergence"].message) == (method == "gibbs")


def test_a_good_fit_is_trusted_and_an_unfinished_one_is_not():
    diagnosis = quiet_fit(planted().tensor, 8, num_restarts=3).diagnose()
    assert diagnosis.trustworthy and (diagnosis.recurrence == 1).all()
    assert planted_fit("gibbs").diagnose().trustworthy
    unfinished = quiet_fit(planted().tensor, 8, num_steps=2, num_restarts=3).diagnose()
    assert not unfinished.trustworthy and "convergence, rank, recurrence" in str(unfinished)


@pytest.mark.parametrize("shape", [(30, 25, 12), (3000, 2000, 500)])
def test_overdispersion_is_found_and_the_remedy_named(shape):
    for dispersion in (None, 4.0):
        likelihood = "negative_binomial" if dispersion else "poisson"
        tensor = bnbcp.simulate(
            shape,
            2,
            weights=[3e4, 1e4],
            likelihood=likelihood,
            dispersion=dispersion,
            prior=bnbcp.Prior(concentration=0.1),
        ).tensor
        checks = results(quiet_fit(tensor, 3))
        assert checks["dispersion"].passed == checks["zeros"].passed == (dispersion is None)
    assert "likelihood='negative_binomial'" in checks["dispersion"].message


def test_a_prior_that_is_too_strong_fails_the_margins():
    fit = quiet_fit(planted().tensor, 4, prior=bnbcp.Prior(concentration={"what": 500}))
    assert not results(fit)["margins"].passed and "of what" in results(fit)["margins"].message


def test_chains_in_different_modes_are_reported_and_not_averaged():
    # Rank 2 cannot hold three components of one size, and which it gives up is a matter of chance.
    tensor = bnbcp.simulate(
        (30, 25, 12), 3, weights=[4000] * 3, prior=bnbcp.Prior(concentration=0.1)
    ).tensor
    with pytest.warns(bnbcp.FitWarning) as caught:
        fit = bnbcp.fit(tensor, 2, "gibbs", num_chains=6, **SHORT_CHAINS, progress=False)
    assert any("different decompositions" in str(each.message) for each in caught)
    assert results(fit)["modes"].passed is False and not fit.diagnose().trustworthy
    best = fit.decomposition.posterior.chains[fit.decomposition.posterior.best_chain]
    alone = bnbcp.Fit(replace(fit.decomposition, posterior=SampledPosterior([best])))
    np.testing.assert_allclose(fit.factors["mode_0"], alone.factors["mode_0"], atol=0.01)

"""Exposures and missing cells, beside time, stepped sites and forecasts."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from oracles import all_cells, quiet_fit
from scipy import stats

import bnbcp_ppl as bnbcp

from_array = bnbcp.CountTensor.from_array
MODES, TIME = ["town", "week"], bnbcp.Prior(dynamic="week")


@pytest.mark.parametrize("likelihood", ["poisson", "overdispersed"])
@pytest.mark.parametrize("unevenness", ["exposure", "missing cells"])
@pytest.mark.slow
def test_a_model_of_time_is_no_worse_than_none_on_smooth_series(unevenness, likelihood):
    rng = np.random.default_rng(0)
    people = rng.lognormal(0, unevenness == "exposure", (18, 1))
    waves = np.exp(np.outer([1, -1], np.sin(np.arange(36) / 4)))
    means = people * rng.gamma(1, 25, (18, 2)) @ waves
    counts = rng.poisson(means).astype(float)
    if unevenness == "missing cells":
        counts[:9][rng.random((9, 36)) < 0.7] = np.nan
    tensor = from_array(counts, MODES).with_exposure(people)
    fits = (quiet_fit(tensor, 5, prior=prior, likelihood=likelihood) for prior in (TIME, None))
    with_time, without = (
        np.abs(fit.predict(all_cells(means.shape)) - means.ravel()).sum() for fit in fits
    )
    assert with_time < 1.05 * without


@pytest.mark.parametrize("unevenness", ["exposure", "missing cells"])
@pytest.mark.slow
def test_a_stepped_concentration_has_its_exact_posterior(unevenness):
    def model(tensor, max_rank):
        c = numpyro.sample("c", dist.LogNormal(2, 2))
        towns = numpyro.sample("towns", dist.Dirichlet(c * np.ones((1, 80)) + 1e-3))  # so, steps
        weight = numpyro.sample("weight", dist.Normal(0, 20).expand([1]))
        bnbcp.observe(tensor, [towns, np.ones((1, 10))], weight)

    rng = np.random.default_rng(0)
    people = rng.lognormal(0, 1.2 * (unevenness == "exposure"), (80, 1))
    counts = rng.poisson(3 * people * rng.gamma(5, 1, (80, 1)), (80, 10)).astype(float)
    if unevenness == "missing cells":
        counts[:40, 2:] = np.nan
    fit = quiet_fit(from_array(counts).with_exposure(people), 1, model=model)

    # Each town's total is negative binomial, given `c` and the mean rate, whose log is flat.
    totals, seen = np.nansum(counts, axis=1), (people * ~np.isnan(counts)).sum(axis=1)
    c, rate = np.geomspace(1, 30, 200)[:, None, None], np.geomspace(8, 30, 100)[:, None]
    logs = stats.nbinom.logpmf(totals, c, c / (c + rate * seen)).sum(axis=2)
    chances = np.exp(logs - logs.max()).sum(axis=1) * stats.norm.pdf(np.log(c.ravel()), 2, 2)
    exact = np.interp([0.05, 0.5, 0.95], chances.cumsum() / chances.sum(), c.ravel())
    found = np.quantile(fit.to_arviz().posterior["c"], [0.05, 0.5, 0.95])
    np.testing.assert_allclose(found, exact, rtol=0.12)


def test_the_interval_of_a_forecast_total_knows_that_one_town_holds_most_of_it():
    people, rng = np.r_[200.0, np.ones(39)][:, None], np.random.default_rng(0)
    odds = 0.5 + 20 * people / 10
    truth = stats.nbinom(20 * people / odds, 1 / (1 + odds))
    tensor = from_array(truth.rvs((40, 60), random_state=rng), MODES).with_exposure(people)
    forecast = quiet_fit(tensor, 3, likelihood="overdispersed", prior=TIME).forecast(1).loc[0]
    totals = truth.rvs((40, 4000), random_state=rng).sum(axis=0)
    assert 0.82 < np.mean((forecast["low"] <= totals) & (totals <= forecast["high"])) < 0.97


def test_absent_periods_keep_their_place_in_the_season():
    weeks = np.delete(np.arange(60), np.s_[25:31])
    level = 100 * np.exp(np.cos(np.arange(66) * np.pi / 6))
    counts = np.random.default_rng(0).poisson(level[weeks], (5, len(weeks)))
    tensor, prior = (
        from_array(counts, MODES, {"week": weeks}),
        bnbcp.Prior(dynamic="week", season=12),
    )
    with pytest.warns(bnbcp.FitWarning, match="skips 6 periods, first after '24'"):
        fit = bnbcp.fit(tensor, 3, prior=prior, progress=False)
    np.testing.assert_allclose(fit.forecast(6)["expected"], 5 * level[60:], rtol=0.08)


def test_a_cell_whose_exposure_is_unknown_is_not_predicted(tmp_path):
    tensor = from_array([[50, 60, np.nan], [100, 104, 111]], MODES)
    quiet_fit(tensor.with_exposure([[100, 110, np.nan], [200, 210, 220]]), 1).save(
        tmp_path / "f.nc"
    )
    fit = bnbcp.load(tmp_path / "f.nc")
    for question in (fit.predict, fit.predict_interval):
        with pytest.raises(ValueError, match="has no exposure"):
            question([[0, 2]])
    assert fit.predict([[0, 2]], exposure=120)[0] == pytest.approx(62, rel=0.1)

"""Seasons against dense algebra and a known truth, and forecasts from a user's own model."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracles import quiet_fit, variant
from scipy import special

import bnbcp_ppl as bnbcp
from bnbcp_ppl.model.time import waves
from bnbcp_ppl.updates.random_walk import Walk
from bnbcp_ppl.updates.season import Season

PRIOR = bnbcp.Prior(dynamic="month", season=12)


@functools.cache
def series(amplitude=1.0):
    """Six years of a seasonal and a steady component, and their rates for a seventh too."""
    rng, months = np.random.default_rng(0), np.arange(84)
    levels = np.array([np.exp(amplitude * np.cos(2 * np.pi * months / 12)), np.ones(84)])
    shops, items = rng.dirichlet(np.full(8, 0.3), (2, 2))
    rates = 300 * np.einsum("ri,rj,rt->ijt", shops, items, levels)
    return bnbcp.CountTensor.from_array(
        rng.poisson(rates[..., :72]), ["shop", "item", "month"]
    ), rates


def miss(fit, rates, **options):
    found = fit.forecast(12, {"shop": range(8)}, **options)["expected"].to_numpy().reshape(8, 12)
    return np.abs(found - rates[..., 72:].sum(axis=1)).sum() / rates[..., 72:].sum()


@pytest.mark.parametrize(("length", "size", "reversion"), [(5.5, 12, 0.0), (20, 50, 0.2)])
def test_the_shape_has_the_dense_gaussians_means_and_precisions(length, size, reversion):
    rng, season = np.random.default_rng(0), Season.flat([length], np.arange(size), 3)
    curvature, pull = rng.exponential(size=(2, size, 2))
    walk = Walk(np.array([0.4, 0.1]), np.full(2, reversion), np.ones((size, 1)))
    basis, found = waves([length], np.arange(size)), season
    for _ in range(3):  # each goes on from the last means
        found = replace(found, sds=season.sds).fitted(curvature, pull, walk)
    for r in range(2):
        prior = -walk.columns([r] * size).gradient(np.eye(size))
        left = basis - np.linalg.solve(prior + np.diag(curvature[:, r]), curvature[:, [r]] * basis)
        precision = basis.T @ (curvature[:, [r]] * left) + np.eye(basis.shape[1]) / 0.3**2
        error = found.coefficients[:, r] - np.linalg.solve(precision, left.T @ pull[:, r])
        assert error @ precision @ error < 0.02
        np.testing.assert_allclose(found.variances[:, r], left**2 @ (1 / np.diag(precision)))
    assert not found.coefficients[:, 2].any()


@pytest.mark.parametrize("method", ["vb", "cdf", "gibbs"])
@pytest.mark.slow
def test_the_forecast_has_the_season_of_the_component_that_has_one(method, tmp_path):
    tensor, rates = series()
    lengths = {"num_warmup": 40, "num_samples": 60} if method == "gibbs" else {}
    quiet_fit(tensor, 4, method, prior=PRIOR, **lengths).save(tmp_path / "fit.nc")
    fit = bnbcp.load(tmp_path / "fit.nc")
    assert miss(fit, rates) < 0.06
    table, totals = fit.forecast(12), rates.sum(axis=(0, 1))[72:]
    assert pd.Series(totals).between(table["low"], table["high"]).all()
    assert (table["high"] / table["low"]).max() < 1.6


def test_a_holiday_is_not_taken_for_part_of_the_season():
    """One day of 24 hours has a fifth of the counts; the forecast is for that day of the week."""
    rng, hours = np.random.default_rng(0), np.arange(22 * 24)
    levels = np.exp(np.cos(2 * np.pi * hours / 24 + np.c_[[0, 2, 4]]))
    rates = 3000 * rng.dirichlet(np.full(12, 0.2), 3).T @ levels
    counts = rng.poisson(rates * np.where(hours // 24 == 7, 0.2, 1))[:, :-24]
    tensor = bnbcp.CountTensor.from_array(counts, ["station", "hour"])
    fit = quiet_fit(tensor, 3, prior=bnbcp.Prior(dynamic="hour", season=(24, 168)))
    np.testing.assert_allclose(fit.forecast(24)["expected"], rates[:, -24:].sum(axis=0), rtol=0.03)


def test_a_season_that_is_not_there_shrinks_to_none():
    tensor, rates = series(0.0)
    cells = pd.DataFrame(np.argwhere(np.ones((8, 8))), columns=["shop", "item"])
    future, deviances = np.random.default_rng(1).poisson(rates[..., 72:]).ravel(), []
    for prior in (PRIOR, bnbcp.Prior(dynamic="month")):
        means = quiet_fit(tensor, 4, prior=prior).forecast(12, cells)["expected"]
        deviances.append(special.kl_div(future, means).mean())
    assert deviances[0] < 1.02 * deviances[1]


def test_steady_and_bursty_components_differ_in_their_scatter():
    rng = np.random.default_rng(0)
    levels = np.array([np.ones(80), rng.gamma(0.5, 2, 80)])
    counts = rng.poisson(np.einsum("ri,rt->it", np.kron(np.eye(2), np.full(4, 50)), levels))
    fit = quiet_fit(bnbcp.CountTensor.from_array(counts), 2, prior=bnbcp.Prior(dynamic="mode_1"))
    low, high = np.sort(fit.decomposition.posterior.conditional.model.modes[1].concentrations)
    assert low == pytest.approx(0.5, rel=0.5) and high > 100


def test_a_year_of_dates_is_a_year():
    prior = bnbcp.Prior(dynamic="t", season=(7, 52))
    assert prior.seasons(pd.period_range("2020", periods=9, freq="W")) == pytest.approx(
        [7, 52.1775]
    )
    assert prior.seasons(pd.RangeIndex(9)) == [7, 52]
    assert PRIOR.seasons(pd.period_range("2020", periods=9, freq="M")) == [12]
    with pytest.raises(ValueError, match="needs a mode of time"):
        bnbcp.Prior(season=12)


def test_the_coming_periods_need_their_exposure():
    (_, rates), effort = series(), np.random.default_rng(1).uniform(1, 3, 84)
    counts = np.random.default_rng(0).poisson(rates * effort)[..., :72]
    tensor = bnbcp.CountTensor.from_array(counts, ["shop", "item", "month"]).with_exposure(
        effort[:72]
    )
    fit = quiet_fit(tensor, 4, prior=PRIOR)
    assert miss(fit, rates, exposure=1) < 0.06
    assert miss(fit, rates * effort, exposure=pd.Series(effort).rename_axis("month")) < 0.06
    with pytest.raises(ValueError, match="give that of the coming periods"):
        fit.forecast(3)
    with pytest.raises(ValueError, match="month=84 needs an exposure"):
        fit.forecast(13, exposure=pd.Series(effort).rename_axis("month"))


@pytest.mark.slow
def test_a_users_own_model_of_time_forecasts(tmp_path):
    (tensor, rates), model = series(), functools.partial(variant("seasonal"), season=12)
    quiet_fit(tensor, 3, model=model).save(tmp_path / "fit.nc")
    fit = bnbcp.load(tmp_path / "fit.nc")
    assert miss(fit, rates, model=model) < 0.1
    with pytest.raises(ValueError, match="holds no code"):
        fit.forecast(2)

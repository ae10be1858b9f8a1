"""The model of time: its parts against dense algebra, and its forecasts against a known truth."""

import functools
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from oracles import assert_same_fit, quiet_fit, variant
from scipy import stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import main
from bnbcp_ppl.compiler.built_in import built_in
from bnbcp_ppl.model.distributions import RevertingWalk
from bnbcp_ppl.updates.random_walk import Precision, Walk

PRIOR, WEEKS = bnbcp.Prior(dynamic="week"), pd.period_range("2020-01-06", periods=60, freq="W")


@functools.cache
def series(drift=0.2, concentration=50.0):
    """Two components' counts, and their levels by shop and week."""
    rng = np.random.default_rng(0)
    levels = np.exp(rng.normal(0, drift, (2, 60)).cumsum(axis=1))
    levels /= levels.mean(axis=1, keepdims=True)
    shops, items = rng.dirichlet(np.full(8, 0.3), (2, 2))
    weekly = 400 * rng.gamma(concentration * levels, 1 / concentration)
    counts = rng.poisson(np.einsum("ri,rj,rt->ijt", shops, items, weekly))
    labels = {"shop": list("abcdefgh"), "item": range(8), "week": WEEKS}
    tensor = bnbcp.CountTensor(np.argwhere(counts), counts[counts > 0], counts.shape, labels=labels)
    return tensor, 400 * shops.T @ levels


@functools.cache
def fitted(method):
    lengths = {"num_warmup": 60, "num_samples": 100} if method == "gibbs" else {}
    return quiet_fit(series()[0], 4, method, prior=PRIOR, **lengths)


WALK = Walk(np.array([0.4, 0.2, 0.7]), np.array([0.3, 0.01, 0.8]), np.c_[[1, 1, 3, 0.8, 1, 2]])


def covariance_of(r):
    """Of that column of the walk, about a known mean."""
    kept, sds = 1 - WALK.reversion[r], WALK.drift[r] * WALK.jumps[:, 0]
    sds[0] /= np.sqrt(1 - kept**2)
    roots = np.tril(kept ** np.abs(np.subtract.outer(range(6), range(6)))) * sds
    return roots @ roots.T


def test_the_banded_algebra_is_the_dense_one():
    rng = np.random.default_rng(0)
    curvature, values = rng.exponential(size=(2, 6, 3))
    banded = Precision(curvature, WALK)
    noise = np.array([banded.noise(rng) for _ in range(20_000)])
    for r in range(3):
        own = np.linalg.inv(covariance_of(r))
        of_mean = np.outer(own.sum(axis=0), own.sum(axis=0)) / own.sum()  # integrated out
        dense = own - of_mean + np.diag(curvature[:, r])
        np.testing.assert_allclose(banded.solve(values)[:, r], np.linalg.solve(dense, values[:, r]))
        np.testing.assert_allclose(banded.times(values)[:, r], dense @ values[:, r])
        np.testing.assert_allclose(banded.variances[:, r], np.diag(np.linalg.inv(dense)))
        np.testing.assert_allclose(np.cov(noise[..., r].T), np.linalg.inv(dense), atol=0.04)
        assert banded.log_determinants[r] == pytest.approx(np.linalg.slogdet(dense)[1])

        given_mean = np.linalg.inv(own + np.diag(curvature[:, r]))
        shocks = (np.eye(6)[1:] - (1 - WALK.reversion[r]) * np.eye(6)[:-1]) / WALK.drift[r]
        expected = np.diag(shocks @ given_mean @ shocks.T)
        np.testing.assert_allclose(banded.shock_variances[:, r], expected)


def test_the_walks_density_is_scipys_and_numpyros():
    paths, declared = np.random.default_rng(0).normal(size=(6, 3)), (*WALK[:2], WALK.jumps[1:, 0])
    draws = RevertingWalk(*declared).sample(jax.random.key(0), (20_000,))
    for r in range(3):
        exact = stats.multivariate_normal(cov=(cov := covariance_of(r))).logpdf(paths[:, r])
        assert RevertingWalk(*declared).log_prob(paths.T)[r] == pytest.approx(exact, rel=1e-4)
        np.testing.assert_allclose(np.cov(draws[:, r].T), cov, atol=0.05 * cov.max())
        # A wide normal prior on the mean, less its own constant, stands for the flat one.
        vague = stats.multivariate_normal(cov=cov + 1e5).logpdf(paths[:, r])
        expected = vague + np.log(2 * np.pi * 1e5) / 2
        found = WALK.log_density(paths)[r]
        assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_the_model_declares_the_levels_that_the_engines_use():
    """Also before the first observed period, and after the last."""
    ones = bnbcp.CountTensor.from_array(np.ones((2, 6), int), ["shop", "week"])
    tensor, rng = ones.with_missing(slices={"week": [0, 4, 5]}), np.random.default_rng(0)
    prior = bnbcp.Prior(dynamic="week", season=3, concentration=2.0)
    update, paths = built_in(tensor, 3, prior, None)[0].modes[1], rng.normal(size=(6, 3))
    paths, season = WALK.departures(paths), replace(update.season, coefficients=paths[:2])
    values = {"path": paths.T, "season": season.coefficients.T, "jumps": WALK.jumps[1:, 0]}
    values |= {"drift": WALK.drift, "reversion": WALK.reversion}
    model = handlers.substitute(bnbcp.bnbcp_model, {f"{n}_week": x for n, x in values.items()})
    declared = handlers.trace(handlers.seed(model, 0)).get_trace(tensor, 3, prior)["factor_week"]
    own = {"drifts": WALK.drift, "reversions": WALK.reversion, "jumps": WALK.jumps}
    update = replace(update, paths=paths + season.shapes + 5, season=season, **own)
    np.testing.assert_allclose(declared["fn"].concentration.T, update.prior(3), rtol=1e-4)


def test_a_passing_change_is_forecast_to_pass():
    rng, logs = np.random.default_rng(0), [0.0]
    for _ in range(299):
        logs.append(0.7 * logs[-1] + rng.normal(0, 0.2))
    logs[-1] = 0.6
    counts = rng.poisson(np.outer([500, 1000, 1500], np.exp(logs)))
    fit = quiet_fit(bnbcp.CountTensor.from_array(counts, ["shop", "week"]), 1, prior=PRIOR)
    table = fit.forecast(30)
    assert table["expected"][0] > 1.25 * counts.sum(axis=0).mean()
    assert table["expected"][29] == pytest.approx(counts.sum(axis=0).mean(), rel=0.05)
    stationary = 2 * stats.norm.ppf(0.95) * 0.2 / np.sqrt(1 - 0.7**2)
    assert np.log(table["high"][29] / table["low"][29]) == pytest.approx(stationary, rel=0.2)


@pytest.mark.parametrize(("drift", "concentration"), [(0.2, 50.0), (0.05, 10.0)])
def test_the_drift_and_the_scatter_are_told_apart(drift, concentration):
    fit = quiet_fit(series(drift, concentration)[0], 4, prior=PRIOR)
    found = fit.decomposition.posterior.conditional.model.modes[2]
    assert fit.rank == 2 and abs(found.drifts[:2].mean() - drift) < 0.06
    assert 0.5 < found.concentration / concentration < 2.5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["vb", "svi", "cdf", "gibbs"])
def test_a_forecast_starts_from_the_last_level_and_widens(method):
    table = fitted(method).forecast(12, {"shop": list("abcdefgh")})
    assert table["week"].iloc[0] == WEEKS[-1] + 1 and len(table) == 96
    first = table[table["week"] == WEEKS[-1] + 1]
    np.testing.assert_allclose(first["expected"], series()[1][:, -1], rtol=0.35, atol=2)
    totals = fitted(method).forecast(12)
    assert totals["expected"].iloc[0] == pytest.approx(first["expected"].sum())
    widths = np.log(totals["high"] / totals["low"])
    assert widths.iloc[11] > 1.3 * widths.iloc[2] > 1.3 * widths.iloc[0]


def test_missing_periods_are_filled_in_from_their_neighbours():
    (tensor, levels), gaps = series(), [9, 10, 30, 45, 58, 59]
    train = tensor.with_missing(slices={"week": WEEKS[gaps]})
    errors = [
        np.abs(
            np.log((fit.factors["week"] @ fit.weights).iloc[gaps] / levels.sum(axis=0)[gaps])
        ).mean()
        for fit in (quiet_fit(train, 4, prior=PRIOR), quiet_fit(train, 4))
    ]
    assert errors[0] < min(0.25, errors[1] / 2)


def test_the_written_out_model_gets_the_same_update():
    fit = quiet_fit(series()[0], 4, model=variant("dynamic"))
    assert fit.updates["path"] == fitted("vb").updates["path_week"]
    assert fit.forecast(1)["expected"][0] == pytest.approx(
        fitted("vb").forecast(1)["expected"][0], rel=0.05
    )


@pytest.mark.parametrize("method", ["vb", "gibbs"])
def test_a_saved_fit_forecasts_from_the_command_line(method, tmp_path):
    fitted(method).save(tmp_path / "fit.nc")
    assert_same_fit(bnbcp.load(tmp_path / "fit.nc"), fitted(method))
    assert not main(
        [
            "predict",
            f"{tmp_path}/fit.nc",
            "--forecast",
            "3",
            "--given",
            "shop=b",
            "--out",
            f"{tmp_path}/f.csv",
        ]
    )
    expected = fitted(method).forecast(3, {"shop": "b"})
    assert pd.read_csv(tmp_path / "f.csv")["high"].tolist() == expected["high"].tolist()


def test_what_cannot_be_forecast_is_refused():
    with pytest.raises(ValueError, match=r"Prior\(dynamic"):
        quiet_fit(series()[0], 2).forecast(2)
    with pytest.raises(ValueError, match="at least 1"):
        fitted("vb").forecast(0)
    with pytest.raises(ValueError, match="no mode 'weak'"):
        quiet_fit(series()[0], 2, prior=bnbcp.Prior(dynamic="weak"))
    shuffled = bnbcp.CountTensor([[0, 0]], [1], (1, 3), labels={"a": [0], "week": [2, 1, 3]})
    with pytest.raises(ValueError, match="in order of time"):
        bnbcp.bnbcp_model(shuffled, 2, PRIOR)

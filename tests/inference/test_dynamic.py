"""The model of time: its parts against dense algebra, and its forecasts against a known truth."""

import functools

import numpy as np
import pandas as pd
import pytest
from oracles import assert_same_fit, quiet_fit, variant

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import main
from bnbcp_ppl.model.updates.random_walk import Precision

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


def test_the_banded_algebra_is_the_dense_one():
    rng, steps = np.random.default_rng(0), np.diff(np.eye(6), axis=0)
    curvature, values = rng.exponential(size=(2, 6, 3))
    banded = Precision(curvature, 0.4)
    noise = np.array([banded.noise(rng) for _ in range(3000)])
    for r in range(3):
        dense = steps.T @ steps / 0.16 + np.diag(curvature[:, r])
        np.testing.assert_allclose(banded.solve(values)[:, r], np.linalg.solve(dense, values[:, r]))
        np.testing.assert_allclose(banded.times(values)[:, r], dense @ values[:, r])
        np.testing.assert_allclose(banded.variances[:, r], np.diag(np.linalg.inv(dense)))
        np.testing.assert_allclose(np.cov(noise[..., r].T), np.linalg.inv(dense), atol=0.04)
        assert banded.log_determinants[r] == pytest.approx(np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize(("drift", "concentration"), [(0.2, 50.0), (0.05, 10.0)])
def test_the_drift_and_the_scatter_are_told_apart(drift, concentration):
    fit = quiet_fit(series(drift, concentration)[0], 4, prior=PRIOR)
    found = fit.decomposition.posterior.conditional.model.modes[2]
    assert fit.rank == 2 and abs(found.drifts[:2].mean() - drift) < 0.06
    assert 0.5 < found.concentration / concentration < 2.5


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
        quiet_fit(shuffled, 2, prior=PRIOR)

"""Totals against sums over a dense array, for every kind of unobserved cell and likelihood."""

import functools
import itertools
import tracemalloc

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from oracles import all_cells, planted_fit, quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl import report
from bnbcp_ppl.cli import main
from bnbcp_ppl.data.missing import is_observed

SHAPE, MODES = (7, 6, 5), ["site", "species", "year"]
RNG = np.random.default_rng(0)
EFFORT = RNG.uniform(0.5, 3, (7, 1, 5))
COUNTS = RNG.poisson(
    EFFORT * np.einsum("ir,jr,kr->ijk", *(RNG.gamma(2, 0.7, (n, 2)) for n in SHAPE))
)
FEW_DRAWS = {"num_warmup": 12, "num_samples": 8, "tuning": bnbcp.Tuning(leapfrog_steps=4)}


def uneven(counts=COUNTS):
    labels = {"site": list("abcdefg"), "species": range(6), "year": range(2001, 2006)}
    tensor = bnbcp.CountTensor.from_array(counts, MODES, labels=labels).with_exposure(EFFORT)
    tensor = tensor.with_missing([[0, 0, 0], [3, 2, 1]], slices={"species": [4]})
    return tensor.with_missing({"site": ["b", "c"], "year": [2002, 2005]})


def inflated(mean, cells):
    return dist.ZeroInflatedPoisson(numpyro.sample("gate", dist.Beta(2, 5)), mean)


@functools.cache
def sampled(likelihood):
    counts = COUNTS > 2 if likelihood == "bernoulli" else COUNTS
    return quiet_fit(uneven(counts * 1), 2, "gibbs", likelihood=likelihood, **FEW_DRAWS)


def dense_means(fit, exposure):
    """(chain, draw, site, species, year), from what ArviZ is given."""
    draws = fit.to_arviz(factors=True).posterior
    arrays = [draws[name].to_numpy() for name in ("weights", *(f"factor_{m}" for m in MODES))]
    rates = exposure * np.einsum("cdr,cdir,cdjr,cdkr->cdijk", *arrays)
    if "gate" in draws:
        return rates * (1 - draws["gate"].to_numpy()[..., None, None, None])
    return -np.expm1(-rates) if fit.likelihood == "bernoulli" else rates


@pytest.mark.parametrize(
    "likelihood", ["poisson", "negative_binomial", "overdispersed", "bernoulli", inflated]
)
def test_each_draw_of_each_margin_is_the_dense_sum(likelihood):
    fit = sampled(likelihood)
    has_data = is_observed(fit.tensor, all_cells(SHAPE)).reshape(SHAPE)
    by_year = pd.Series([1.0, 0, 2, 3, 4], pd.Index(range(2001, 2006), name="year"))
    cases = [(None, dense_means(fit, EFFORT) * has_data), (2, dense_means(fit, 2))]
    for exposure, means in [*cases, (by_year, dense_means(fit, by_year.to_numpy()))]:
        for axes in [(), (1,), (2, 0), (0, 1), (1, 2, 0)]:
            found = fit.totals([MODES[k] for k in axes], exposure=exposure)
            assert found.dims == ("chain", "draw", *(MODES[k] for k in axes))
            right = np.einsum(means, [5, 6, 0, 1, 2], [5, 6, *axes])
            np.testing.assert_allclose(found, right, rtol=2e-3, atol=1e-3)
    assert not fit.totals("species").sel(species=4).any()


def test_periods_that_were_observed_in_part_count_in_part():
    days = pd.date_range("2024-01-20", "2024-04-10")
    frame = pd.DataFrame(itertools.product("ab", days), columns=["who", "day"]).assign(n=30)
    fit = quiet_fit(bnbcp.read_tensor(frame, ["who", "day:month"], "n"), 1)
    np.testing.assert_allclose(
        fit.totals("day").mean(["chain", "draw"]), [720, 1740, 1860, 600], 0.02
    )
    whole = fit.totals("day", exposure=1).mean(["chain", "draw"])
    np.testing.assert_allclose(whole, [1860, 1740, 1860, 1800], 0.03)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial", "overdispersed"])
def test_replicates_add_the_likelihoods_variance(likelihood):
    counts = np.random.default_rng(1).negative_binomial(4, 4 / (4 + 8 * COUNTS + 1))
    fit = quiet_fit(uneven(counts), 1, likelihood=likelihood)
    expected, replicates = (fit.totals("site", replicates=x)[0] for x in (False, True))
    means = fit.totals(MODES).mean(["chain", "draw"])
    noise = (means * (fit.dispersion or 1) + means**2 / (fit.k or np.inf)).sum(["species", "year"])
    assert replicates.dtype.kind == "i"
    np.testing.assert_allclose((replicates - expected).var("draw"), noise, rtol=0.2)
    np.testing.assert_allclose(replicates.mean("draw"), expected.mean("draw"), rtol=0.02)


def test_restarts_are_pooled_as_in_predictions():
    counts = np.random.default_rng(0).poisson(np.random.default_rng(1).gamma(2, 10, (9, 8, 7)))
    fit = quiet_fit(bnbcp.CountTensor.from_array(counts), 4, likelihood="poisson", num_restarts=4)
    predicted, best = (x.predict(all_cells((9, 8, 7))) for x in (fit, fit.runs[0]))
    assert np.abs(predicted / best - 1).max() > 0.15
    totals = fit.totals(fit.modes).mean(["chain", "draw"]).to_numpy().ravel()
    np.testing.assert_allclose(totals, predicted, rtol=0.04)


@functools.cache
def huge(likelihood):
    cells = np.random.default_rng(0).integers(2000, size=(3000, 3))
    tensor = bnbcp.CountTensor(cells, np.ones(3000), (2000,) * 3).with_missing(cells[:50])
    return quiet_fit(tensor, 1, likelihood=likelihood, num_steps=5)


def test_a_margin_of_billions_of_cells_needs_no_array_of_them():
    fit = huge("poisson")
    tracemalloc.start()
    totals, peak = fit.totals("mode_1"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8 and float(totals.sum("mode_1").mean()) == pytest.approx(2950, rel=0.02)
    with pytest.raises(ValueError, match="Total by fewer modes"):
        fit.totals(fit.modes)
    with pytest.raises(ValueError, match=r"visit every cell.*Use predict"):
        huge("bernoulli").totals("mode_1")


@pytest.mark.parametrize(
    ("by", "exposure", "message"),
    [
        ("yaer", None, "year"),
        (["year", "year"], None, "twice"),
        ("year", -1, "0 or more"),
        ("site", pd.Series([1.0], pd.Index([2001], name="year")), "2002"),
    ],
)
def test_a_bad_question_is_refused(by, exposure, message):
    with pytest.raises((ValueError, KeyError), match=message):
        sampled("poisson").totals(by, exposure=exposure)
    with pytest.raises(ValueError, match="has no exposure"):
        planted_fit("vb").totals("who", exposure=2)


def test_the_command_and_the_plot_show_them_beside_the_data(tmp_path):
    fit, out = sampled("poisson"), tmp_path / "totals.csv"
    fit.save(path := tmp_path / "fit.nc")
    assert main(["predict", str(path), "--totals", "year", "site", "--out", str(out)]) == 0
    table, totals = pd.read_csv(out).set_index(["year", "site"]), fit.totals(["year", "site"])
    counts = fit.tensor.to_frame().groupby(["year", "site"], observed=True)["count"].sum()
    assert table["count"].to_dict().items() >= counts.to_dict().items()
    np.testing.assert_allclose(table["high"], np.quantile(totals, 0.95, (0, 1)).ravel(), 1e-5)
    assert {"r_hat", "ess_bulk", "ess_tail"} < set(table)

    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("Agg")
    observed, expected = report.plot_totals(fit, "year", {"site": ["a", "d"]}).lines
    np.testing.assert_allclose(observed.get_ydata(), counts.unstack()[["a", "d"]].sum(axis=1))
    right = totals.sel(site=["a", "d"]).sum("site").mean(["chain", "draw"])
    np.testing.assert_allclose(expected.get_ydata(), right)
    assert np.isnan(report.plot_totals(fit, "year", {"site": "b"}).lines[0].get_ydata()[1])
    largest = report.plot_totals(fit, "site").get_yticklabels()[0].get_text()
    assert largest == counts.groupby("site").sum().idxmax()
    plt.close("all")

"""Patterns in residuals, gaps, and what recurs; and that the advice on them can be followed."""

import functools
import re
from dataclasses import replace

import numpy as np
import pytest
from oracles import all_cells, planted, quiet_fit
from scipy import stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl import report
from bnbcp_ppl.cli import main
from bnbcp_ppl.diagnostics.stability import recurrence_by_mode, recurring_groups
from bnbcp_ppl.posterior.alignment import Components

from_array = bnbcp.CountTensor.from_array


def checks(fit, heldout=None):
    return {check.name: check for check in fit.diagnose(heldout).checks}


@functools.cache
def diverging():
    means = 100 * np.exp(np.outer(np.linspace(-0.12, 0.12, 8), np.linspace(-1, 1, 400)))
    return from_array(np.random.default_rng(0).poisson(means), ["age", "t"]).split(0.1)[0]


def test_a_pattern_is_named_and_each_remedy_leads_on():
    fit = quiet_fit(diverging(), 1)
    message = checks(fit)["patterns"].message
    assert re.search(r"For age [07], t (0 to 49|350 to 399).*Raise max_rank", message)
    np.testing.assert_allclose(fit.diagnose().residuals.iloc[[0, 7], -1], [0.9, 1.11], atol=0.04)
    assert "Prior(dynamic='t')" in checks(quiet_fit(diverging(), 5))["patterns"].message
    assert checks(quiet_fit(diverging(), 5, prior=bnbcp.Prior(dynamic="t")))["patterns"].passed


def test_the_plots_show_what_the_checks_found():
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("Agg")
    fit = quiet_fit(diverging(), 1, prior=bnbcp.Prior(dynamic="t"))
    ax = report.plot_residuals(fit)
    np.testing.assert_allclose(ax.images[0].get_array(), 100 * (fit.diagnose().residuals - 1))
    assert "misses" in ax.get_title()
    past = report.plot_forecast(fit, 3, {"age": 0}).lines[0].get_ydata()
    assert np.nanmin(past) > 50 and np.isnan(past).sum() == np.sum(fit.tensor.missing[:, 0] == 0)
    zeros, _, dispersion, *_ = (x.get_color() for x in report.plot_predictive_checks(fit).lines)
    assert checks(fit)["zeros"].passed and (zeros == dispersion) == checks(fit)["dispersion"].passed


def test_real_zeros_between_towns_are_no_gap_and_missed_visits_are():
    rng = np.random.default_rng(0)
    trips = rng.poisson(
        np.kron(np.eye(3), np.ones((6, 6)))[..., None] * rng.gamma(2, 9, (18, 18, 5))
    )
    found = checks(quiet_fit(from_array(trips), 3, likelihood="poisson"))
    assert found["dispersion"].passed is False and "gaps" not in found
    is_missed = rng.random((30, 8)) < 0.15
    visits = from_array(
        rng.poisson(4, (30, 8, 12)) * ~is_missed[..., None], ["who", "visit", "what"]
    )
    assert re.search(
        "who and visit.*Never mark real zeros", checks(quiet_fit(visits, 3))["gaps"].message
    )
    marked = visits.with_missing(dict(zip(["who", "visit"], np.nonzero(is_missed), strict=True)))
    assert "gaps" not in checks(quiet_fit(marked, 3))


def test_no_advice_names_the_likelihood_that_is_in_use():
    counts = np.random.default_rng(0).poisson(np.exp(np.random.default_rng(1).normal(3, 1, (6, 6))))
    train, heldout = from_array(counts).split(0.2)
    diagnosis = quiet_fit(train, 6, likelihood="overdispersed", num_restarts=4).diagnose(heldout)
    assert "likelihood='overdispersed'" not in repr(diagnosis).replace("\n", " ")
    assert all(int(n) > 4 for n in re.findall(r"num_restarts=(\d+)", repr(diagnosis)))


@functools.cache
def restarted():
    return quiet_fit(planted().tensor, 5, num_restarts=3)


def with_runs(runs, worse=()):
    found = restarted().decomposition
    posterior = replace(found.posterior, replicates=runs, shared_thetas={}, worse=list(worse))
    return bnbcp.Fit(replace(found, posterior=posterior))


def test_a_run_that_is_clearly_worse_has_no_vote():
    good = restarted().decomposition.posterior.replicates
    poor = Components(good[0].weights, np.roll(good[0].factors, 1, axis=0))
    assert with_runs([*good, poor]).diagnose().stable == []
    diagnosis = with_runs([*good, poor], [3]).diagnose()
    assert (
        diagnosis.stable == [0, 1, 2]
        and "clearly worse than the best (1)" in diagnosis.checks[-2].message
    )
    assert "num_restarts=10" in with_runs([poor], [1]).diagnose().components.message
    assert "more runs will not help" in with_runs([poor] * 2).diagnose().components.message


def test_sums_and_single_modes_that_recur_are_named():
    """The other run divides the first mode's labels otherwise between two components that differ in
    no other mode."""
    found = restarted().decomposition
    weights, factors = (x.copy() for x in found.posterior.mean)
    rows = found.rows_of(found.modes[0])
    factors[rows.stop :, 2], total = factors[rows.stop :, 1], factors[rows, 1:3] @ weights[1:3]
    runs = []
    for seed in (0, 1):
        events = (
            total[:, None] * np.eye(2)[np.random.default_rng(seed).integers(2, size=len(total))]
        )
        weights[1:3], factors[rows, 1:3] = events.sum(axis=0), events / events.sum(axis=0)
        runs.append(Components(weights.copy(), factors.copy()))
    fit = with_runs(runs[1:]).decomposition
    vars(fit.posterior)["mean"] = runs[0]
    assert recurring_groups(fit) == [[1, 2]]
    assert recurrence_by_mode(fit).to_numpy().tolist() == [[1, 1, 1], [0, 1, 1], [0, 1, 1]]


def test_each_run_is_a_fit_and_together_they_give_the_predictions(tmp_path):
    cells = all_cells(planted().tensor.shape)[::50]
    chains = quiet_fit(planted().tensor, 5, "gibbs", num_warmup=20, num_samples=20)
    for fit in (restarted(), chains):
        fit.save(tmp_path / "fit.nc")
        runs = bnbcp.load(tmp_path / "fit.nc").runs
        np.testing.assert_allclose(
            np.mean([x.predict(cells) for x in runs], 0), fit.predict(cells), 1e-3
        )
        assert all(
            run.runs[0].rank == run.rank == 3 and "stable" not in run.summary() for run in runs
        )
        runs[1].save(tmp_path / "run.nc")
    assert max(run.elbo for run in restarted().runs) == pytest.approx(restarted().elbo)
    with pytest.raises(ValueError, match="Resume the whole fit"):
        bnbcp.resume(tmp_path / "run.nc")


@functools.cache
def disease_map():
    rng = np.random.default_rng(0)
    people = rng.lognormal(8, 1, (40, 6))
    tensor = from_array(
        rng.poisson(0.01 * people * rng.gamma(3, 1 / 3, people.shape)), ["town", "t"]
    )
    tensor = tensor.with_exposure(people).with_missing([[0, 0]], slices={"t": [5]})
    return quiet_fit(tensor, 3, likelihood="overdispersed"), people


def test_a_components_size_is_in_events_of_the_data():
    fit, _ = disease_map()
    observed = all_cells((40, 5))[1:]
    assert fit.summary()["events"].sum() == pytest.approx(fit.predict(observed).sum(), rel=1e-3)
    assert fit.weights.sum() == pytest.approx(fit.predict(all_cells((40, 6)), exposure=1).sum())


def test_a_smoothed_rate_is_its_posterior_mean_by_quadrature(tmp_path, capsys):
    fit, people = disease_map()
    cells, counts = fit.tensor.indices[:5], fit.tensor.counts[:5]
    means, grid = fit.predict(cells), np.linspace(1e-3, 2000, 400_000)[:, None]
    odds = fit.dispersion - 1 + means / fit.k
    density = stats.gamma.pdf(grid, means / odds, scale=odds) * stats.poisson.pmf(counts, grid)
    right = (grid * density).sum(axis=0) / density.sum(axis=0)
    np.testing.assert_allclose(fit.predict(cells, smooth=True), right, rtol=1e-3)
    rates = fit.predict(cells, exposure=1, smooth=True)
    np.testing.assert_allclose(rates * people[tuple(cells.T)], right, rtol=1e-3)
    missing = [[0, 0], [3, 5]]
    np.testing.assert_allclose(fit.predict(missing, smooth=True), fit.predict(missing))
    np.testing.assert_array_equal(
        *(restarted().predict([[0, 0, 0]], smooth=x) for x in (True, False))
    )
    fit.save(path := str(tmp_path / "fit.nc"))
    main(["predict", path, "--smooth", "--cell", f"town={cells[0, 0]}", f"t={cells[0, 1]}"])
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(right[0], rel=0.01)

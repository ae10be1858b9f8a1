"""VB's intervals beside a dense oracle and a known truth; and the learned base at a low rank."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracles import all_cells, component_rates, quiet_fit, variant

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.interface import Parameters


def drawn(rank, dispersion, seed=0, shape=(30, 20, 10), concentration=1.0):
    rng = np.random.default_rng(seed)
    factors = [rng.dirichlet(np.full(size, concentration), rank).T for size in shape]
    means = component_rates(np.linspace(8e4, 4e4, rank), factors).sum(axis=-1)
    odds = dispersion - 1
    counts = rng.negative_binomial(means / odds, 1 / dispersion) if odds else rng.poisson(means)
    return bnbcp.CountTensor.from_array(counts), factors, means


@pytest.mark.parametrize("dispersion", [1, 4])
def test_a_labels_variances_invert_its_information(dispersion):
    fit = quiet_fit(drawn(3, dispersion)[0], 6)
    loadings = fit.factors["mode_0"].to_numpy()
    parts = component_rates(fit.weights, [x.to_numpy() for x in fit.factors.values()])
    variances = (fit.dispersion or 1) * parts.sum(axis=-1, keepdims=True)
    information = np.einsum("ijkr,ijks->irs", parts / variances, parts) + np.eye(3)
    of_logs = np.einsum("irr->ir", np.linalg.inv(information))
    of_logs = (1 - 2 * loadings) * of_logs + (loadings**2 * of_logs).sum(axis=0)
    ratios = (fit.factor_sds["mode_0"].to_numpy() / loadings / np.sqrt(of_logs))[loadings > 0.01]
    assert 0.93 < np.median(ratios) < 1.07 and ratios.min() > 0.8 and ratios.max() < 1.25


@pytest.mark.parametrize("dispersion", [1, 4])
def test_draws_have_those_variances_and_cover_the_rates(dispersion, tmp_path):
    tensor, _, means = drawn(3, dispersion)
    quiet_fit(tensor, 6).save(tmp_path / "fit.nc")
    fit = bnbcp.load(tmp_path / "fit.nc")
    draws = fit.to_arviz(num_draws=400).posterior.isel(chain=0)
    ratios = draws["factor_mode_0"].std("draw").to_numpy() / fit.factor_sds["mode_0"].to_numpy()
    assert abs(np.median(ratios) - 1) < 0.03
    factors = (draws[f"factor_{mode}"] for mode in fit.modes)
    rates = np.einsum("nr,nir,njr,nkr->nijk", draws["weights"], *factors)
    low, high = np.quantile(rates, [0.05, 0.95], axis=0)
    assert 0.84 < np.mean((low <= means) & (means <= high)) < 0.96
    alone = fit.to_arviz(num_draws=400, factors=False).posterior["weights"].std(["chain", "draw"])
    np.testing.assert_allclose(alone, draws["weights"].std("draw"), rtol=0.2)


@pytest.mark.slow
def test_effects_of_pure_noise_seldom_exclude_zero():
    rng, excluded = np.random.default_rng(0), []
    for _ in range(3):
        x = pd.DataFrame(rng.normal(size=(60, 21))).rename_axis("mode_0")
        first = np.exp(np.outer(x[0], [0.6, -0.6]))
        others = [rng.dirichlet(np.full(size, 2.0), 2).T for size in (20, 12)]
        counts = rng.poisson(component_rates([400, 300], [first, *others]).sum(axis=-1))
        model = functools.partial(variant("covariates"), covariates=x, concentration=2.0)
        draws = quiet_fit(bnbcp.CountTensor.from_array(counts), 3, model=model).to_arviz().posterior
        low, high = draws["effects"].quantile([0.05, 0.95], ["chain", "draw"]).to_numpy()[..., 1:]
        excluded += list(((low > 0) | (high < 0)).ravel())
    assert len(excluded) == 120 and np.mean(excluded) < 0.15


@pytest.mark.parametrize("method", ["vb", "gibbs"])
def test_at_rank_one_the_learned_base_is_no_more_certain_than_the_counts(method):
    tensor = drawn(1, 1)[0]
    options = {"num_warmup": 40, "num_samples": 40, "num_chains": 1} if method == "gibbs" else {}
    fit, totals = (
        quiet_fit(tensor, 1, method, **options),
        tensor.to_frame().groupby("mode_0")["count"].sum(),
    )
    shares = totals / tensor.total
    sds = np.sqrt(shares * (1 - shares) / tensor.total)
    np.testing.assert_allclose(
        fit.factor_sds["mode_0"][0][totals > 20], sds[totals > 20], rtol=0.05
    )


def test_two_components_that_share_a_profile_cover_it():
    rng, covered = np.random.default_rng(0), []
    for _ in range(4):
        profile = rng.dirichlet(np.ones(60))
        others = [rng.dirichlet(np.full(size, 0.2), 2).T for size in (12, 10)]
        means = component_rates([3000, 3000], [np.c_[profile, profile], *others]).sum(axis=-1)
        table = quiet_fit(bnbcp.CountTensor.from_array(rng.poisson(means)), 4).top_labels(
            "mode_0", top=60
        )
        covered += list(pd.Series(profile[table["label"]]).between(table["low"], table["high"]))
    assert 0.85 < np.mean(covered) < 0.97


def towns(seed):
    """Of rank one, with exposures from 1 to 10,000."""
    rng, people = np.random.default_rng(seed), np.logspace(0, 4, 8)[:, None, None]
    rates = np.einsum("i,j,k->ijk", *(rng.gamma(6, 0.3, size) for size in (8, 6, 5)))
    counts = rng.poisson(rates * people * rng.gamma(20, 1 / 20, rates.shape))
    return quiet_fit(bnbcp.CountTensor.from_array(counts).with_exposure(people), 4), counts


@pytest.mark.parametrize("seed", [0, 1])
def test_a_small_town_keeps_its_size(seed):
    fit, counts = towns(seed)
    expected = fit.predict(all_cells(counts.shape)).reshape(counts.shape)
    assert expected[0].sum() == pytest.approx(counts[0].sum(), rel=0.1) and fit.dispersion < 2


@pytest.mark.parametrize("times", [1, 6, 1 / 6])
def test_margins_fail_on_one_label_that_is_far_off(times):
    found = towns(0)[0].decomposition
    q = found.posterior.conditional
    shift = np.zeros(q.stats.shape)
    shift[0] = np.log(times)
    wrong = replace(found.posterior, conditional=replace(q, shown=Parameters(np.zeros(1), shift)))
    check = next(
        x
        for x in bnbcp.Fit(replace(found, posterior=wrong)).diagnose().checks
        if x.name == "margins"
    )
    assert check.passed is (times == 1) and ("0, which has 128 events" in check.message) == (
        times != 1
    )

"""The verdict on held-out cells, intervals by refitting, and the scaled prior."""

import functools

import numpy as np
import pandas as pd
import pytest
from oracles import all_cells, component_rates, dense_counts, planted, planted_fit, quiet_fit
from scipy import stats

import bnbcp_ppl as bnbcp

TRAIN, HELDOUT = planted().tensor.split(0.3)


@functools.cache
def fitted():
    return quiet_fit(TRAIN, 6, num_restarts=2)


def checks(diagnosis):
    return {check.name: check for check in diagnosis.checks}


def test_only_held_out_cells_earn_a_yes():
    untested, tested = fitted().diagnose(), fitted().diagnose(HELDOUT)
    assert untested.predictions.passed is None and "not tested" in untested.predictions.message
    assert tested.predictions.passed and tested.trustworthy and not untested.trustworthy
    means = fitted().predict(HELDOUT.indices)
    assert tested.scores["fit"] == pytest.approx(
        stats.poisson.logpmf(HELDOUT.counts, means).mean(), rel=1e-4
    )
    assert tested.scores["rank one"] == pytest.approx(
        quiet_fit(TRAIN, 1, likelihood="poisson").score(HELDOUT)[0] / len(HELDOUT), rel=1e-3
    )
    table = fitted().predict_interval(HELDOUT.indices)
    covered = pd.Series(HELDOUT.counts).between(table["low"], table["high"])[
        (means >= 1) & (means < 10)
    ]
    assert tested.coverage.loc["1 to 10"].tolist() == pytest.approx([len(covered), covered.mean()])
    np.testing.assert_allclose(tested.pit, 0.1, atol=0.02)
    with pytest.raises(ValueError, match="trained on counts"):
        planted_fit("vb").diagnose(HELDOUT)


@pytest.mark.slow
def test_noise_that_grows_with_the_mean_is_seen_in_the_large_counts():
    options = {
        "weights": [2e5, 1e5],
        "prior": bnbcp.Prior(concentration=0.4),
        "dispersion": 1.5,
        "k": 6,
    }
    train, heldout = bnbcp.simulate(
        (25, 20, 12), 2, likelihood="overdispersed", **options
    ).tensor.split(0.3)
    narrow = quiet_fit(train, 2, likelihood="negative_binomial").diagnose(heldout)
    assert narrow.predictions.passed is False and "'overdispersed'" in narrow.predictions.message
    assert checks(narrow)["coverage"].passed is checks(narrow)["dispersion"].passed is False
    assert quiet_fit(train, 5, likelihood="overdispersed").diagnose(heldout).predictions.passed


def test_a_fit_that_copies_the_noise_fails_with_and_without_held_out_cells():
    counts = np.random.default_rng(0).negative_binomial(1, 0.01, (6, 60))
    train, heldout = bnbcp.CountTensor.from_array(counts).split(0.2)
    fit = quiet_fit(train, 12, likelihood="poisson")
    assert "free parameters" in checks(fit.diagnose())["rank"].message
    assert fit.diagnose().predictions.passed is fit.diagnose(heldout).predictions.passed is False


def test_a_fit_that_loses_to_the_rank_one_model_fails():
    flat = quiet_fit(TRAIN, 2, prior=bnbcp.Prior(concentration=1e4)).diagnose(HELDOUT)
    assert checks(flat)["score"].passed is False and "rank-one" in flat.predictions.message


def test_samples_that_were_never_taken_are_named_first():
    rng = np.random.default_rng(0)
    counts, is_taken = rng.poisson(4, (15, 8, 20)), rng.random((15, 8)) < 0.75
    tensor = bnbcp.CountTensor.from_array(
        counts * is_taken[..., None], ["subject", "visit", "taxon"]
    )
    message = quiet_fit(tensor, 4).diagnose().predictions.message
    assert message.startswith(f"No. {np.sum(~is_taken)} of the 120 groups by subject and visit")
    marked = tensor.with_missing(pd.DataFrame(np.argwhere(~is_taken), columns=["subject", "visit"]))
    assert quiet_fit(marked, 4).diagnose().predictions.passed is None


def test_a_tensor_is_never_scored_without_its_zeros_unawares():
    cells = HELDOUT.indices[HELDOUT.counts > 0]
    nonzeros = bnbcp.CountTensor(cells, HELDOUT.counts[HELDOUT.counts > 0], TRAIN.shape)
    with pytest.warns(bnbcp.FitWarning, match="Only this tensor's nonzeros"):
        fitted().score(nonzeros)
    is_trained = np.ones(TRAIN.shape, bool)
    is_trained[tuple(HELDOUT.indices.T)] = False
    assert fitted().score(nonzeros.with_missing(np.argwhere(is_trained))) == pytest.approx(
        fitted().score(HELDOUT)
    )


def test_rows_with_an_unknown_label_are_left_out_with_a_warning():
    frame = pd.DataFrame({"who": [0, 99], "what": [1, 1], "when": [2, 2], "n": [3, 4]})
    with pytest.warns(bnbcp.FitWarning, match="1 of 2 held-out cells .* 99"):
        score = fitted().score(bnbcp.CountTensor.from_frame(frame, list(TRAIN.modes), "n"))
    assert score.log_likelihood == pytest.approx(fitted().log_prob([[0, 1, 2]], [3])[0])


@pytest.mark.slow
def test_vb_and_the_bootstrap_cover_the_rates(tmp_path):
    covered = []
    for seed in range(4):
        options = {
            "weights": [3e4, 2e4, 1e4],
            "prior": bnbcp.Prior(concentration=1.5),
            "seed": seed,
        }
        truth = bnbcp.simulate((25, 20, 15), 3, **options)
        rates = component_rates(truth.weights, truth.factors.values()).sum(axis=-1)
        fit = quiet_fit(truth.tensor, 5)
        bnbcp.bootstrap(fit, progress=False).save(tmp_path / "wide.nc")
        wide, shares = bnbcp.load(tmp_path / "wide.nc"), []
        np.testing.assert_array_equal(wide.weights, fit.weights)
        assert (wide.factor_sds["mode_0"] >= fit.factor_sds["mode_0"]).all(axis=None)
        for each in (fit, wide):
            draws = each.to_arviz(num_draws=200).posterior
            names = ["weights", *(f"factor_{mode}" for mode in fit.modes)]
            drawn = np.einsum("dr,dir,djr,dkr->dijk", *(draws[name][0].values for name in names))
            low, high = np.quantile(drawn, [0.05, 0.95], axis=0)
            shares.append(np.mean((low <= rates) & (rates <= high)))
        covered.append(shares)
    own, widened = np.mean(covered, axis=0)
    assert 0.85 < own < 0.95 and 0.85 < widened < 0.95
    assert "approximate" in fit.diagnose().predictions.message
    assert "approximate" not in wide.diagnose().predictions.message


@pytest.mark.parametrize("likelihood", ["overdispersed", "bernoulli"])
def test_the_bootstrap_takes_any_likelihood_and_keeps_to_its_memory(likelihood):
    counts = dense_counts(planted().tensor).clip(max=1 if likelihood == "bernoulli" else None)
    tensor = bnbcp.CountTensor.from_array(counts).split(0.1)[0]
    fit = quiet_fit(tensor, 4, likelihood=likelihood, tuning=bnbcp.Tuning(max_draw_bytes=5000))
    wide = bnbcp.bootstrap(fit, 8, progress=False)
    assert sum(x.nbytes for x in vars(wide.decomposition.posterior.refits).values()) <= 5000
    before, after = (each.factor_sds["mode_0"].to_numpy().sum() for each in (fit, wide))
    assert before < after < 2.5 * before
    assert (
        wide.predict_interval(all_cells((3, 3, 3)))["high"]
        >= fit.predict_interval(all_cells((3, 3, 3)))["high"]
    ).all()


def test_what_cannot_be_bootstrapped_is_refused():
    with pytest.raises(ValueError, match="Resume it first"):
        bnbcp.bootstrap(quiet_fit(TRAIN, 3, num_steps=2))
    with pytest.raises(ValueError, match="draws of their own"):
        bnbcp.bootstrap(quiet_fit(TRAIN, 3, "gibbs", num_warmup=2, num_samples=2))


@pytest.mark.slow
def test_the_scaled_prior_has_totals_like_the_datas():
    tensor = planted().tensor
    fit = quiet_fit(tensor, 8, prior=bnbcp.Prior(scale=tensor.total))
    totals = fit.to_arviz(prior=True, num_draws=200).prior["weights"].sum("component")
    assert fit.rank == 3 and 0.38 < float((totals > tensor.total).mean()) < 0.62

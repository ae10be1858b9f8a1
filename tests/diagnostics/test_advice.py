"""Each fault is named, and following the advice mends it."""

import copy
import re
from dataclasses import replace

import arviz as az
import numpy as np
import pytest
import xarray as xr
from oracles import ENGINES, drawn, planted, planted_fit, quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.diagnostics.mixing import rhat_and_ess
from bnbcp_ppl.posterior.sampled import SampledPosterior

pytestmark = pytest.mark.slow


def results(fit):
    checks = {check.name: check for check in fit.diagnose().checks}
    assert fit.converged is checks["convergence"].passed
    return checks


def failed(diagnosis):
    return [check.name for check in diagnosis.checks if check.passed is False]


def advised(check):
    """The settings that a failed or omitted check asks for."""
    assert not check.passed
    found = re.findall(r"(\w+)=(\d+|'\w+')", check.message)
    assert found
    return {name: int(value) if value.isdigit() else value.strip("'") for name, value in found}


def with_chains(fit, chains):
    return bnbcp.Fit(replace(fit.decomposition, posterior=SampledPosterior(chains)))


def two_chains():
    return copy.deepcopy(planted_fit("gibbs").decomposition.posterior.chains)


def test_a_variants_own_site_that_drifts_is_named():
    found, rng = planted_fit("gibbs").decomposition, np.random.default_rng(0)
    own = {"model": found.settings["model"] | {"own_model": True}}
    variant, chains = bnbcp.Fit(replace(found, settings=found.settings | own)), two_chains()
    for chain in chains:
        chain.sites["effects"] = list(rng.normal(size=(len(chain), 5)))
    assert with_chains(variant, chains).converged
    for step, effects in enumerate(chains[0].sites["effects"]):
        effects[3] += step / 50
    check = results(with_chains(variant, chains))["convergence"]
    assert not check.passed and "the site effects" in check.message


def test_rhat_and_ess_are_arvizs():
    rng, draws = np.random.default_rng(0), np.zeros((3, 301, 4))
    for step in range(1, 301):
        draws[:, step] = [0, 0.5, 0.9, 0] * draws[:, step - 1] + rng.normal(size=(3, 4))
    draws[0, :, 3] *= 3
    dataset = xr.Dataset({"x": (("chain", "draw", "quantity"), draws)})
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_allclose(rhat, az.rhat(dataset)["x"], rtol=1e-6)
    np.testing.assert_allclose(ess, az.ess(dataset)["x"], rtol=0.1)


@pytest.mark.parametrize(
    ("method", "likelihood"), [*((m, "poisson") for m in ENGINES), ("vb", "negative_binomial")]
)
def test_the_right_model_fails_no_check(method, likelihood):
    fit = planted_fit(method, likelihood)
    assert failed(fit.diagnose()) == [] and fit.diagnose().predictions.passed is None
    train, heldout = planted(likelihood).tensor.split(0.2)
    diagnosis = quiet_fit(train, 8, method, likelihood=likelihood).diagnose(heldout)
    assert diagnosis.predictions.passed and diagnosis.trustworthy == (method == "gibbs")


def test_one_run_vouches_for_no_component_and_restarts_do():
    train, heldout = planted().tensor.split(0.2)
    diagnosis = quiet_fit(train, 5).diagnose(heldout)
    assert diagnosis.verdict == "Not checked: recurrence." and diagnosis.stable == []
    again = quiet_fit(train, 5, **advised(diagnosis.components)).diagnose(heldout)
    assert again.trustworthy and again.stable == [0, 1, 2] and (again.recurrence == 1).all()


def test_one_chain_or_one_start_vouches_for_none_either():
    alone = with_chains(planted_fit("gibbs"), two_chains()[:1])
    assert advised(results(alone)["modes"]) == advised(alone.diagnose().components)
    assert alone.diagnose().verdict.endswith("Not checked: modes, recurrence, held out.")
    copied = quiet_fit(planted().tensor, 5, num_restarts=2, init=planted_fit("vb"))
    assert "init" in results(copied)["recurrence"].message and "stable" not in copied.summary()


def test_an_unfinished_fit_is_resumed():
    fit = quiet_fit(planted().tensor, 5, num_steps=2, num_restarts=2)
    diagnosis = fit.diagnose()
    assert (diagnosis.predictions.passed, diagnosis.components.passed) == (False, None)
    resumed = bnbcp.resume(fit, num_steps=5000, progress=False)
    assert resumed.diagnose().verdict == "Not checked: held out."


def test_too_few_draws_have_not_converged():
    with pytest.warns(bnbcp.FitWarning, match="too few draws"):
        fit = bnbcp.fit(planted().tensor, 5, "gibbs", num_warmup=40, num_samples=15, progress=False)
    assert not fit.converged and fit.diagnose().predictions.passed is False
    assert bnbcp.resume(fit, progress=False, **advised(results(fit)["chains"])).converged


def test_slow_chains_in_one_mode_are_run_longer():
    tensor = drawn((12, 10, 8), [2000, 1500], 0.6)
    # Under the default paths, 60 draws can be enough.
    fit = quiet_fit(
        tensor, 4, "gibbs", num_warmup=60, num_samples=60, tuning=bnbcp.Tuning(leapfrog_steps=6)
    )
    checks = results(fit)
    assert checks["modes"].passed and checks["chains"].passed and not fit.converged
    assert bnbcp.resume(fit, progress=False, **advised(checks["mixing"])).converged


def test_chains_that_still_climb_get_more_warmup():
    prior = bnbcp.Prior(concentration=0.02)
    tensor = drawn((300, 200, 50), [300] * 8, 0.02)
    options = {"num_warmup": 0, "num_samples": 50, "prior": prior}
    options |= advised(results(quiet_fit(tensor, 10, "gibbs", **options))["chains"])
    assert results(quiet_fit(tensor, 10, "gibbs", **options))["chains"].passed


@pytest.mark.parametrize("frozen", [[1], [0, 1]])
def test_frozen_chains_are_named(frozen):
    chains = two_chains()
    for chain in (chains[number] for number in frozen):
        for values in (chain.weights, *chain.stats.values()):
            values[:] = values[:1] * len(values)
    fit = with_chains(planted_fit("gibbs"), chains)
    named = re.findall(r"Chain (\d) is stuck", results(fit)["chains"].message)
    assert list(map(int, named)) == frozen
    assert not fit.converged and fit.diagnose().predictions.passed is False


def test_a_chain_far_below_the_other_is_named():
    chains = two_chains()
    chains[0].stats["data_log_prob"] = [1.05 * each for each in chains[0].stats["data_log_prob"]]
    assert (
        "Chain 0 is stuck" in results(with_chains(planted_fit("gibbs"), chains))["chains"].message
    )


def test_a_rank_that_has_not_mixed_warns():
    chains = two_chains()
    for rank, chain in enumerate(chains, 3):
        chain.stats["rank"] = [rank] * len(chain)
    fit = with_chains(planted_fit("gibbs"), chains)
    with pytest.warns(bnbcp.FitWarning, match="not mixed.* 3.0, 4.0"):
        assert fit.rank_probabilities.to_dict() == {3: 0.5, 4: 0.5}
    assert "not mixed" in results(fit)["rank"].message


def test_too_low_a_rank_is_raised():
    assert "Raise max_rank" in results(quiet_fit(planted().tensor, 2))["rank"].message
    assert results(planted_fit("vb"))["rank"].passed


@pytest.mark.parametrize("shape", [(30, 25, 12), (600, 400, 100)])
def test_overdispersion_is_mended_by_the_likelihood_that_is_named(shape):
    latent, rng = drawn(shape, [1e4, 4e3], 0.1), np.random.default_rng(0)
    counts = [rng.logseries(0.75, count).sum() for count in latent.counts]  # of dispersion 4
    tensor = bnbcp.CountTensor(latent.indices, counts, shape)
    checks = results(quiet_fit(tensor, 3, likelihood="poisson"))
    assert advised(checks["zeros"]) == advised(checks["dispersion"])
    checks = results(quiet_fit(tensor, 3, **advised(checks["dispersion"])))
    assert checks["zeros"].passed and checks["dispersion"].passed


def test_zeros_that_are_really_missing_are_measured_and_marked():
    tensor = planted().tensor
    lost = np.argwhere(np.random.default_rng(0).random(tensor.shape) < 0.2)
    marked = tensor.with_missing(lost)
    fit = quiet_fit(bnbcp.CountTensor(marked.indices, marked.counts, tensor.shape), 5)
    assert "with_missing" in results(fit)["zeros"].message
    share = fit.diagnose().predictive.loc["share of extra zeros", "observed"]
    assert share == pytest.approx(0.2, abs=0.04)
    assert results(quiet_fit(marked, 5))["zeros"].passed


def test_a_prior_that_is_too_strong_is_left_out():
    fit = quiet_fit(planted().tensor, 4, prior=bnbcp.Prior(concentration={"what": 500}))
    assert re.search("of what.*leave out its concentration", results(fit)["margins"].message)
    assert results(planted_fit("vb"))["margins"].passed

"""What a referee would ask: which numbers are settled, and what the checks see."""

import copy
import functools
from dataclasses import replace

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from oracles import planted_fit, quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.diagnostics.mixing import mixing_table

from_array = bnbcp.CountTensor.from_array


def checks(fit):
    return {check.name: check for check in fit.diagnose().checks}


def means_of(shape, scale, seed=0):
    rng = np.random.default_rng(seed)
    return scale * np.einsum("ir,jr,kr->ijk", *(rng.gamma(2, 0.5, (n, 2)) for n in shape)) / 2, rng


def test_the_figures_of_up_to_four_chains_are_arvizs():
    rng, draws = np.random.default_rng(0), np.zeros((4, 300, 3))
    for step in range(1, 300):
        draws[:, step] = [0, 0.5, 0.95] * draws[:, step - 1] + rng.normal(size=(4, 3))
    table, data = mixing_table(draws), xr.Dataset({"x": (("chain", "draw", "n"), draws)})
    np.testing.assert_allclose(table["r_hat"], az.rhat(data)["x"], rtol=1e-6)
    np.testing.assert_allclose(table["ess_tail"], az.ess(data, method="tail")["x"], rtol=0.2)
    assert table["publishable"].tolist() == [True, True, False]


def test_more_solutions_settle_a_number_unless_the_chains_drift():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(400, 60, 5)) + rng.normal(size=(400, 1, 5))
    assert not mixing_table(draws[:12])["publishable"].any()
    assert mixing_table(draws)["publishable"].all()
    assert not mixing_table(draws + np.linspace(0, 3, 60)[:, None])["publishable"].any()


def with_own_sites(**sites):
    found = copy.deepcopy(planted_fit("gibbs").decomposition)
    for number, chain in enumerate(found.posterior.chains):
        chain.sites |= {name: list(make(number, len(chain))) for name, make in sites.items()}
    own = {"model": found.settings["model"] | {"own_model": True}}
    return bnbcp.Fit(replace(found, settings=found.settings | own))


def test_a_settled_effect_is_offered_beside_one_that_is_not():
    rng = np.random.default_rng(0)
    fit = with_own_sites(
        effect=lambda _, size: rng.normal(size=size),
        slow=lambda _, size: rng.normal(size=(size, 2)).cumsum(axis=0),
    )
    diagnosis = fit.diagnose()
    assert not fit.converged and diagnosis.numbers.passed is False
    assert diagnosis.mixing.loc["effect", "publishable"].all()
    assert diagnosis.mixing.loc["slow", "next_step"].str.contains("num_samples=").all()
    assert "remaining slow, resume with num_samples=" in diagnosis.numbers.message
    assert "Which numbers can I publish?" in repr(diagnosis)


def test_only_several_sound_chains_vouch_for_numbers():
    fit = planted_fit("gibbs")
    assert fit.diagnose().mixing.loc["totals by who", "publishable"].all()
    assert "method='gibbs'" in planted_fit("vb").diagnose().numbers.message
    assert fit.runs[0].diagnose().numbers.passed is None
    diverged = copy.deepcopy(fit.decomposition)
    diverged.posterior.chains[0].stats["diverging"][:20] = [True] * 20
    diagnosis = bnbcp.Fit(diverged).diagnose()
    assert diagnosis.mixing is None and "20 of the draws diverged" in diagnosis.numbers.message


def test_a_rank_that_the_chains_could_not_leave_is_not_certain():
    means, rng = means_of((8, 7, 6), 300)
    lengths = {"num_warmup": 20, "num_samples": 20}
    fit = quiet_fit(from_array(rng.poisson(means)), 6, "gibbs", likelihood="poisson", **lengths)
    with pytest.warns(bnbcp.FitWarning, match="cannot split or merge"):
        assert fit.rank_probabilities.to_dict() == pytest.approx({1: 0.125, 2: 0.75, 3: 0.125})
    assert planted_fit("gibbs").rank_probabilities.max() > 0.75


@pytest.mark.parametrize("seed", range(3))
def test_a_shock_to_pairs_and_one_labels_trend_are_seen_and_chance_is_not(seed):
    means, rng = means_of((20, 15, 12), 30, seed)
    names = {
        "site": [f"s{n}" for n in range(20)],
        "bird": list("ABCDEFGHIJKLMNO"),
        "year": range(12),
    }

    def pattern(means):
        tensor = from_array(rng.poisson(means), list(names), labels=names)
        fit = quiet_fit(tensor, 2)
        return checks(fit)["patterns"], fit.diagnose().residuals

    assert pattern(means)[0].passed
    check, ratios = pattern(means * rng.lognormal(0, 0.1, (20, 15, 1)))
    assert check.passed is False and {ratios.index.name, ratios.columns.name} == {"site", "bird"}
    assert not any(" to " in label for label in ratios.columns)
    means[:, 3] *= np.geomspace(1, 16, 12) / 150
    check = pattern(means)[0]
    assert check.passed is False and "bird D" in check.message


def test_gaps_that_a_component_was_made_to_explain_are_named():
    means, rng = means_of((12, 5, 20), 20)
    counts = rng.poisson(means)
    assert "gaps" not in checks(quiet_fit(from_array(counts), 10))
    counts[[1, 2, 3], [2, 2, 4]] = 0
    assert "with_missing" in checks(quiet_fit(from_array(counts), 10))["gaps"].message


def test_the_rank_check_counts_a_variants_own_parameters():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)

    def model(tensor, max_rank):
        with numpyro.plate("component", max_rank):
            log_weights = numpyro.sample("log_weights", dist.Normal(8.0, 3.0))
            slopes = numpyro.sample("slopes", dist.Normal())
        bnbcp.observe(tensor, [jax.nn.softmax(slopes[:, None] * x), np.eye(2)], log_weights)

    tensor = from_array(rng.poisson(50 * np.exp(np.outer(x, [0.5, -0.5]))))
    assert checks(quiet_fit(tensor, 2, model=model))["rank"].passed is not False
    assert checks(quiet_fit(tensor, 2, likelihood="poisson"))["rank"].passed is False


@functools.cache
def hierarchy(is_centred):
    def model(tensor, max_rank):
        spread = numpyro.sample("spread", dist.HalfNormal(1.0))
        with numpyro.plate("site", 8):
            own = numpyro.sample("own", dist.Normal(0, spread if is_centred else 1.0))
        with numpyro.plate("component", max_rank):
            log_weights = numpyro.sample("log_weights", bnbcp.LogGamma(1.0, log_scale=3.0))
            species = numpyro.sample("factor_species", dist.Dirichlet(np.ones(4)))
        sites = jnp.exp(own if is_centred else own * spread)
        bnbcp.observe(tensor, [sites[None], species], log_weights)

    counts = np.random.default_rng(0).poisson(2, (8, 4))
    return quiet_fit(from_array(counts, ["site", "species"]), 1, "gibbs", model=model)


@pytest.mark.slow
def test_a_funnel_diverges_and_the_remedy_mends_it():
    assert "multiply them by its spread" in checks(hierarchy(True))["chains"].message
    assert hierarchy(True).to_arviz().sample_stats["diverging"].any()
    assert hierarchy(False).converged

"""Chains that are added, by default or on request, and those that are left out."""

import copy
import functools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from oracles import assert_same_fit, planted, planted_fit, press_ctrl_c, quiet_fit, variant

import bnbcp_ppl as bnbcp
from bnbcp_ppl.inference.mcmc import starts
from bnbcp_ppl.posterior.sampled import SampledPosterior

pytestmark = pytest.mark.filterwarnings("ignore::bnbcp_ppl.FitWarning")
TENSOR = planted("negative_binomial", scale=0.2).tensor.split(0.1)[0]
SHORT = {"num_warmup": 12, "num_samples": 16, "tuning": bnbcp.Tuning(leapfrog_steps=4)}


def resumed(fit, **totals):
    return bnbcp.resume(fit, progress=False, **totals)


def all_weights(fit):
    progress = fit.progress
    return np.array([x.weights for x in (getattr(progress, "chains", None) or progress["chains"])])


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "negative_binomial", "max_rank": 4},
        {"likelihood": "overdispersed", "max_rank": 12},
        {"likelihood": "poisson", "max_rank": 60},  # which makes the data thin
        {"likelihood": "poisson", "max_rank": 60, "prior": bnbcp.Prior(dynamic="when")},
        {"likelihood": "poisson", "max_rank": 3, "prior": bnbcp.Prior(dynamic="when")},
        pytest.param({"max_rank": 2, "model": variant("smooth_time")}, marks=pytest.mark.slow),
        pytest.param(
            {"max_rank": 2, "method": "nuts", "likelihood": "poisson"}, marks=pytest.mark.slow
        ),
    ],
)
def test_added_chains_are_new_and_the_first_keep_their_draws(options, tmp_path):
    first = quiet_fit(TENSOR, **{"method": "gibbs"} | SHORT | options)
    first.save(tmp_path / "fit.nc")
    more = resumed(tmp_path / "fit.nc", num_chains=4, model=options.get("model"))
    weights = all_weights(more)
    np.testing.assert_array_equal(weights[:2], all_weights(first))
    assert len(np.unique(weights.sum(axis=(1, 2)))) == 4 == more.settings["num_chains"]
    assert more.concentrations == first.concentrations
    totals = more.totals([])
    assert totals.sizes == {"chain": len(more.runs), "draw": 16}
    np.testing.assert_allclose(totals.mean("draw"), TENSOR.total, rtol=0.12)
    longer = resumed(more, num_samples=20)
    np.testing.assert_array_equal(all_weights(longer)[:, :16], weights)


def test_all_chains_share_the_memory_for_draws():
    tuning = bnbcp.Tuning(leapfrog_steps=4, max_draw_bytes=30_000)
    first = quiet_fit(TENSOR, 4, "gibbs", **SHORT | {"tuning": tuning})
    chains = resumed(first, num_chains=6).progress.chains
    assert sum(x.nbytes for chain in chains for x in chain.factors) <= 30_000
    assert len({chain.stride for chain in chains}) == 1


def test_an_interruption_loses_neither_the_first_chains_nor_the_added_ones(monkeypatch, tmp_path):
    first, path = quiet_fit(TENSOR, 4, "gibbs", **SHORT), tmp_path / "fit.nc"
    expected = resumed(first, num_chains=4)
    press_ctrl_c(monkeypatch, every=23)
    fit = resumed(first, num_chains=4, checkpoint=path)
    assert fit.was_interrupted and not fit.converged
    np.testing.assert_array_equal(fit.weights, first.weights)
    while fit.was_interrupted:
        fit = resumed(path, checkpoint=path)
    assert_same_fit(fit, expected)


@pytest.mark.parametrize(
    ("name", "has"), [("num_samples", 16), ("num_chains", 2), ("num_steps", 28)]
)
def test_a_total_below_what_the_fit_has_is_named(name, has):
    first = quiet_fit(TENSOR, 4, "gibbs", **SHORT)
    with pytest.warns(
        bnbcp.FitWarning, match=f"{name}=1 is a total, and the fit already has {has}"
    ):
        again = resumed(first, **{name: 1})
    assert again.settings[name] == has
    np.testing.assert_array_equal(all_weights(again), all_weights(first))
    with pytest.warns(bnbcp.FitWarning, match="does not use num_chains"):
        resumed(planted_fit("vb"), num_chains=4)


def test_starts_differ_where_that_is_plausible():
    def chosen(*found):
        """Each search has an ELBO, and a component on each of some labels."""
        searches = []
        for number, (elbo, labels) in enumerate(found):
            stats = np.tile(500 * np.eye(6)[:, labels], (2, 1))
            model = SimpleNamespace(shape=(6, 6))
            result = SimpleNamespace(totals=stats.sum(axis=0) / 2, stats=stats, model=model)
            searches.append(
                SimpleNamespace(number=number, ascent=SimpleNamespace(elbo=elbo), result=result)
            )
        return [each.number for each in starts.chosen(searches, 2)]

    first = [(-1000, [0, 1]), (-1001, [1, 0])]
    assert chosen(*first, (-1002, [0]), (-1004, [0, 1, 2])) == [0, 3]
    assert chosen(*first, (-1003, [0, 2]), (-1100, [0, 1, 2])) == [0, 2]
    assert chosen(*first, (-1002, [0, 1]), (-1100, [0, 1, 2])) == [0, 1]


@pytest.mark.parametrize(
    ("shortfalls", "num_worse"),
    [([0, 500], 0), ([0, 0, 0, 500], 1), ([0, 5, 500, 500], 2), ([0] + [500] * 7, 0)],
)
def test_clearly_worse_chains_are_left_out_but_one_alone_sets_no_bar(shortfalls, num_worse):
    chains = [copy.copy(planted_fit("gibbs").progress.chains[0]) for _ in shortfalls]
    for chain, shortfall in zip(chains, shortfalls, strict=True):
        chain.stats = {"data_log_prob": np.array(chain.stats["data_log_prob"]) - shortfall}
    posterior = SampledPosterior.of(chains, False)
    assert (posterior.num_worse, len(posterior.chains)) == (num_worse, len(chains) - num_worse)
    fit = bnbcp.Fit(replace(planted_fit("gibbs").decomposition, posterior=posterior))
    assert not fit.converged


@functools.cache
def with_several_solutions(seed):
    """Of five like components, three can be had. Which are joined is open."""
    means = np.einsum("ir,jr,kr->ijk", *[np.kron(np.eye(5), np.ones((2, 1))) + 0.05] * 3) * 60
    tensor = bnbcp.CountTensor.from_array(means.round().astype(int))  # noise would favour one
    return quiet_fit(tensor, 3, "gibbs", likelihood="poisson", seed=seed)


@pytest.mark.slow
def test_chains_that_part_become_many_short_ones_which_another_seed_confirms():
    fits = [with_several_solutions(seed) for seed in (0, 1)]
    for fit in fits:
        assert fit.settings["num_chains"] >= 10 and fit.settings["num_samples"] == 64
    own, other = (fit.totals(["mode_0", "mode_1"]).to_numpy() for fit in fits)

    def held(draws):
        low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        return ((low <= other) & (other <= high)).mean()

    assert held(own[:1]) < 0.85 < held(own)
    assert planted_fit("gibbs").settings["num_chains"] is None


@pytest.mark.slow
def test_the_verdict_offers_what_is_settled_and_its_next_step_settles_more():
    fit = with_several_solutions(0)
    diagnosis = fit.diagnose()
    table = diagnosis.mixing
    assert diagnosis.numbers.passed is False and not fit.converged
    assert table.loc["totals by mode_0", "publishable"].all()
    assert not table.loc["top loadings", "publishable"].any()
    steps = table["next_step"].str.extract(r"num_chains=(\d+)")[0].dropna().astype(int)
    count = steps.min()
    again = resumed(fit, num_chains=int(count)).diagnose().mixing
    assert again.loc[steps.index[steps == count], "publishable"].mean() > 0.8


def test_missing_cells_among_large_counts_do_not_shorten_the_steps():
    rng = np.random.default_rng(0)
    means = 3000 * np.einsum("i,j,k->ijk", *(rng.gamma(2, 0.5, n) for n in (9, 12, 10)))
    counts = rng.poisson(means * rng.gamma(500, 1 / 500, means.shape))
    train = bnbcp.CountTensor.from_array(counts).split(0.2)[0]
    lengths = {"num_warmup": 60, "num_samples": 4, "tuning": bnbcp.Tuning(leapfrog_steps=40)}
    fit = quiet_fit(train, 1, "gibbs", likelihood="overdispersed", **lengths)
    assert min(mover.step_size.average for mover in fit.progress.movers) > 0.1

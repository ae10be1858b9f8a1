"""Missing labels, the learned base, and the average over restarts."""

import functools

import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from oracles import ENGINES, all_cells, planted, quiet_fit, small_problem
from scipy import stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.compiler.bnbcp_sites import read_bnbcp
from bnbcp_ppl.compiler.reading import STEPS, read_model
from bnbcp_ppl.data.scanned import unobserved_labels
from bnbcp_ppl.inference.algorithms import gibbs
from bnbcp_ppl.inference.search import restarts
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.inference.steps import observed
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.model.simulation import draw_counts
from bnbcp_ppl.updates.conditional import starting_point

CELLS = all_cells((30, 25, 12))


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.slow
def test_a_label_with_nothing_observed_gets_its_prior_share_and_a_wide_interval(method, listed):
    tensor, cells = planted().tensor, CELLS[CELLS[:, 2] == 4]
    train = tensor.with_missing(cells) if listed else tensor.with_missing(slices={"when": [4]})
    lengths = {"num_warmup": 40, "num_samples": 300} if method == "gibbs" else {}
    fit = quiet_fit(train, 4, method, prior=bnbcp.Prior(concentration={"when": 1.0}), **lengths)
    table = fit.predict_interval(cells)
    assert table["expected"].sum() == pytest.approx(train.total / 11, rel=0.1)
    busiest = table.loc[table["expected"].idxmax()]
    assert busiest.high > 1.8 * busiest.expected and busiest.low < 0.3 * busiest.expected


@pytest.mark.slow
@pytest.mark.parametrize("method", ["vb", "gibbs"])
def test_the_busiest_pair_is_filled_in_from_the_others(method):
    tensor = planted(scale=3).tensor
    totals = tensor.to_frame().groupby(["who", "what"])["count"].sum()
    cells = CELLS[(CELLS[:, :2] == totals.idxmax()).all(axis=1)]
    fit = quiet_fit(
        tensor.with_missing(cells), 4, method, **({"num_steps": 200} if method == "gibbs" else {})
    )
    assert fit.predict(cells).sum() == pytest.approx(totals.max(), rel=0.15)


@pytest.mark.parametrize("is_broken", [False, True])
def test_gibbs_draws_an_unseen_labels_loading_from_its_exact_posterior(is_broken, monkeypatch):
    """That is its prior, but for the weight's prior, whose tail goes as lambda ** -(1 + p_b)."""
    if is_broken:  # without the auxiliary variable
        right = observed.draw_log_gamma
        monkeypatch.setattr(
            observed, "draw_log_gamma", lambda x, rng: right(x, rng) - 50 * (x.ndim == 1)
        )
    tensor = bnbcp.CountTensor.from_array(np.full((4, 3), 1000)).with_missing(
        slices={"mode_0": [0]}
    )
    model, _ = read_bnbcp(bnbcp.bnbcp_model, tensor, 1, bnbcp.Prior(c=2.0, concentration=0.7))
    data, rng = batches.whole(tensor, model.likelihood), np.random.default_rng(0)
    state, loadings = State.at(starting_point(model, tensor, rng)), []
    for _ in range(1500):
        state, sample = gibbs.sweep(state, data, rng)
        loadings.append(np.exp(sample.parameters.log_factors[0, 0]))
    assert (stats.kstest(loadings[20::4], stats.beta(0.7, 2.1 + 1).cdf).pvalue < 0.001) == is_broken


def test_unseen_labels_are_those_of_the_dense_mask():
    tensor, observed = small_problem(missing=True)
    tensor, observed[:, 3] = (
        tensor.with_missing(all_cells((4, 4, 3))[np.tile(np.arange(12) // 3 == 3, 4)]),
        False,
    )
    expected = [
        tuple(np.flatnonzero(~np.moveaxis(observed, k, 0).any(axis=(1, 2)))) for k in range(3)
    ]
    assert [unobserved_labels(tensor, mode) for mode in tensor.modes] == expected and all(expected)


def popular(likeness=40):
    """Components that all follow the same uneven popularity of the items."""
    rng, base = np.random.default_rng(0), stats.zipfian(1.1, 150).pmf(np.arange(1, 151))
    factors = [
        rng.dirichlet(a, 8).T for a in (np.full(60, 0.05), likeness * base, np.full(20, 0.1))
    ]
    train, new = (draw_counts(np.full(8, 600.0), factors, rng) for _ in range(2))
    return base, *(bnbcp.CountTensor(*each, (60, 150, 20)) for each in (train, new))


@functools.cache
def start_without_a_base():
    train, prior = popular(likeness=200)[1], bnbcp.Prior(base="uniform")
    return quiet_fit(train, 10, "gibbs", num_steps=100, num_chains=1, prior=prior)


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.slow
def test_every_engine_learns_the_base_and_predicts_better_for_it(method):
    # Where the components are less alike, the base gains no more than a chain's score varies.
    base, train, new = popular(likeness=200)
    lengths = {"num_steps": 400, "tuning": bnbcp.Tuning(rank_moves=False)}
    lengths["init"] = start_without_a_base()
    fit, plain = (
        quiet_fit(train, 8, method, prior=bnbcp.Prior(base=each), **lengths)
        for each in (None, "uniform")
    )
    state = fit.progress.states[0] if method == "gibbs" else fit.progress.searches[0].state
    assert np.corrcoef(np.log(state.model.modes[1].base), np.log(base))[0, 1] > 0.6
    cells = new.split(0.9)[1]
    assert fit.score(cells).log_likelihood > plain.score(cells).log_likelihood


@pytest.mark.slow
def test_the_engines_base_has_the_models_density():
    tensor, rng = small_problem()[0], np.random.default_rng(0)
    posterior = quiet_fit(
        tensor, 2, likelihood="poisson", num_steps=60, init=quiet_fit(tensor, 1)
    ).decomposition.posterior
    (draw, other), model = posterior.conditional.draw(rng), posterior.conditional.model
    assert np.ptp(model.modes[0].base) > 0.01
    parts = np.split(np.exp(draw.log_factors), [4, 8])
    rank, (_, sites) = len(draw.log_weights), read_bnbcp(bnbcp.bnbcp_model, tensor, 2)
    values = {f"factor_{mode}": part.T for mode, part in zip(tensor.modes, parts, strict=True)}
    values |= other | {"log_weights": draw.log_weights} | sites.parameters(model)
    without_data = handlers.block(bnbcp.bnbcp_model, hide=["total", "counts"])
    expected, _ = log_density(without_data, (tensor, rank, bnbcp.Prior(eps=0.5)), {}, values)
    assert model.log_prior(draw, other) == pytest.approx(float(expected), abs=0.01)


def test_a_base_without_its_prior_is_not_taken_for_ours():
    model = handlers.block(bnbcp.bnbcp_model, hide=["base_prior_mode_0"])
    assert read_model(model, small_problem()[0], 2).sites["base_mode_0"] == STEPS
    with pytest.raises(ValueError, match="must be 'uniform' or 'learned'"):
        bnbcp.Prior(base="flat")


def test_predictions_average_the_restarts_and_components_are_the_best_ones(tmp_path):
    _, train, new = popular()
    fit = quiet_fit(train, 12, num_restarts=3)
    runs = [search.state.conditional().mean() for search in fit.progress.searches]
    rows = new.indices + np.array([0, 60, 210])
    rates = [
        np.exp(weights + factors[rows].sum(axis=1)).sum(axis=1) for weights, factors, _ in runs
    ]
    np.testing.assert_allclose(fit.predict(new.indices), np.mean(rates, axis=0), rtol=1e-4)
    best = np.argmax([search.history["elbo"][-1] for search in fit.progress.searches])
    np.testing.assert_allclose(fit.weights, -np.sort(-np.exp(runs[best].log_weights))[: fit.rank])
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        bnbcp.load(tmp_path / "fit.nc").predict(new.indices), fit.predict(new.indices)
    )


def test_a_failed_restart_takes_no_part_in_predictions(monkeypatch):
    start, tensor = restarts.Searcher.start, planted().tensor

    def with_one_component(searcher, number, init):
        search = start(searcher, number, init)
        if number == 1:
            search.ascent = type(search.ascent)(search.state.columns(np.array([0])))
            search.phase = type(search.phase).POLISH
        return search

    monkeypatch.setattr(restarts.Searcher, "start", with_one_component)
    one, two = (quiet_fit(tensor, 5, num_restarts=n) for n in (1, 2))
    np.testing.assert_array_equal(two.predict(CELLS), one.predict(CELLS))


def test_gibbs_keeps_a_base_only_where_the_labels_differ():
    rng, popularity = np.random.default_rng(0), np.geomspace(0.01, 1, 80)
    even, uneven = rng.dirichlet(np.full(80, 0.3), 12), rng.dirichlet(popularity, 12)
    counts = rng.poisson(400 * np.einsum("ri,rj,rk->ijk", even, uneven, np.eye(12)))
    lengths = {"num_warmup": 100, "num_samples": 2, "num_chains": 1}
    fit = quiet_fit(bnbcp.CountTensor.from_array(counts), 14, "gibbs", **lengths)
    first, second, _ = fit.progress.states[0].model.modes
    assert first.base is None
    assert np.corrcoef(second.base, popularity)[0, 1] > 0.7

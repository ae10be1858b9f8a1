"""Dense tables with large counts, where plain VB stalls on the likelihood's ridges."""

import numpy as np
import pytest
from oracles import (
    ENGINES,
    SHORT_CHAINS,
    component_rates,
    factor_match,
    planted,
    planted_fit,
    quiet_fit,
)

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import main
from bnbcp_ppl.compiler.bnbcp_sites import read_bnbcp
from bnbcp_ppl.inference.algorithms import vb
from bnbcp_ppl.inference.search import moves, online, ridges, searcher, trials
from bnbcp_ppl.inference.search.ascent import Ascent, climb
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.updates.conditional import starting_point
from bnbcp_ppl.updates.tally import Tally


def exact_table(total, shape=(12, 10, 8)):
    rng = np.random.default_rng(0)
    factors = [rng.dirichlet(np.ones(size), 2).T for size in shape]
    rates = component_rates(total * np.array([0.6, 0.4]), factors).sum(axis=-1)
    return bnbcp.CountTensor.from_array(rng.poisson(rates))


@pytest.mark.parametrize(
    ("method", "total"),
    [
        *[("vb", 1e4), ("vb", 1e8), ("vb", 1e12), ("svi", 1e7), ("cdf", 1e7)],
        pytest.param("gibbs", 1e9, marks=pytest.mark.slow),
    ],
)
def test_an_exact_table_gets_its_rank_at_any_total(method, total):
    fit = quiet_fit(exact_table(total), 6, method)
    assert fit.rank == 2 and fit.converged
    assert {check.name: check.passed for check in fit.diagnose().checks}["dispersion"]
    assert method != "vb" or np.diff(fit.history["elbo"]).min() > -0.05


@pytest.mark.parametrize("method", ENGINES)
def test_a_huge_count_beside_a_single_event_is_predicted(method):
    tensor = bnbcp.CountTensor([[0, 0, 0], [1, 1, 1]], [3 * 10**9, 1], (2, 2, 2))
    fit = quiet_fit(tensor, 5, method, **(SHORT_CHAINS if method == "gibbs" else {}))
    assert fit.predict([[0, 0, 0]]) == pytest.approx(3e9, rel=0.01)


def test_momentum_goes_further_than_three_times_as_many_plain_steps():
    tensor = exact_table(1e7, (30, 40))
    model, _ = read_bnbcp(bnbcp.bnbcp_model, tensor, 4, bnbcp.Prior(concentration=0.3))
    data = batches.whole(tensor, model.likelihood)
    state = State.at(starting_point(model, tensor, np.random.default_rng(0)))
    ascent = Ascent(state)
    for _ in range(200):
        ascent = climb(ascent, data)
    for _ in range(600):
        state, elbo = vb.step(state, data)
    assert ascent.elbo > elbo + 10


def test_newtons_step_gets_there_in_a_third_of_the_steps_of_momentum_alone():
    tensor = exact_table(1e8)
    model, _ = read_bnbcp(bnbcp.bnbcp_model, tensor, 10, bnbcp.Prior(concentration=1.0))
    data = batches.whole(tensor, model.likelihood)
    start = State.at(starting_point(model, tensor, np.random.default_rng(0)))
    bold, timid = Ascent(start), Ascent(start, trust=0.0)
    for _ in range(30):
        bold = climb(bold, data)
    for _ in range(90):
        timid = climb(timid, data)
    assert bold.elbo > timid.elbo


@pytest.mark.parametrize("missing", [False, True])
def test_the_search_ends_at_a_fixed_point_of_the_papers_step(missing):
    tensor = planted().tensor.split(0.2)[0] if missing else planted().tensor
    state = quiet_fit(tensor, 6, tuning=bnbcp.Tuning(tolerance=1e-8)).progress.searches[0].state
    after, _ = vb.step(state, batches.whole(tensor, state.model.likelihood))
    np.testing.assert_allclose(after.stats, state.stats, rtol=1e-3, atol=0.02)


def test_steps_do_not_overshoot_where_only_a_few_blocks_are_observed():
    """There all three modes make up for the same missing cells at once."""
    blocks, rng = np.indices((12, 12, 12)) // 3, np.random.default_rng(0)
    is_seen = (blocks == blocks[0]).all(axis=0)
    counts = rng.poisson(200.0 * 3.0 ** blocks[0]) * is_seen
    tensor = bnbcp.CountTensor.from_array(counts).with_missing(np.argwhere(~is_seen))
    fit = quiet_fit(tensor, 1)
    assert fit.converged
    np.testing.assert_allclose(fit.predict(tensor.indices), tensor.counts, rtol=0.3)


@pytest.mark.slow
def test_the_rank_and_the_score_ignore_the_cap():
    """At the highest cap there are fewer events than loadings."""
    train, heldout = planted("negative_binomial", scale=0.5).tensor.split(0.2)
    fits = [quiet_fit(train, cap, likelihood="negative_binomial") for cap in (8, 50, 400)]
    scores = [fit.score(heldout).log_likelihood for fit in fits]
    assert [fit.rank for fit in fits] == [3, 3, 3]
    assert np.ptp(scores) < 0.005 * -max(scores)


def test_splits_go_beyond_the_rank_of_the_start(monkeypatch):
    monkeypatch.setattr(searcher, "START_RANK", 1)
    fit = quiet_fit(planted().tensor, 8)
    assert fit.history["components"][0] == 1 and fit.rank == 3


def test_a_move_that_is_undone_each_time_is_not_made_again(monkeypatch):
    """As under a model of time, where learning can lower the ELBO and a move win it back."""
    monkeypatch.setitem(trials.KINDS, "idle", lambda _: [moves.Move((0,), lambda _: None)])
    state = planted_fit("vb").progress.searches[0].state
    data = batches.whole(planted().tensor, state.model.likelihood)
    round_, fallen = trials.Round(), Ascent(state, vb.step(state, data)[1] - 10)
    won = round_.attempt("idle", fallen, data, 1.0, 0.0)
    assert won is not None and round_.attempt("idle", fallen, data, 1.0, 0.0) is None


def test_halves_are_merged_however_small_their_cost_beside_the_elbo():
    """As with hundreds of millions of events, where a negligible gain exceeds that cost."""
    state = planted_fit("vb").progress.searches[0].state
    data = batches.whole(planted().tensor, state.model.likelihood)
    halved = climb(Ascent(moves.split(state, np.random.default_rng(0), 1)[0]), data)
    merged = trials.Round().attempt("merge", halved, data, abs(halved.elbo), 0.0)
    assert len(halved.state.totals) == len(state.totals) + 1
    assert np.sort(merged.state.totals) == pytest.approx(np.sort(state.totals), rel=0.02)


def state_of(profiles, loadings):
    """The statistics of a matrix with these profiles, which sum to one, and these events."""
    tensor = bnbcp.CountTensor([[0, 0]], [1], (len(profiles), len(loadings)))
    model, _ = read_bnbcp(bnbcp.bnbcp_model, tensor, 5, bnbcp.Prior(concentration=0.1))
    stats = np.vstack([profiles * loadings.sum(axis=0), loadings])
    return State(model, Tally(stats, loadings.sum(axis=0)))


def rates_of(state):
    profiles, loadings = np.split(state.stats, [state.model.shape[0]])
    return profiles / state.totals @ loadings.T


def sparse_truth():
    rng = np.random.default_rng(0)
    profiles = rng.dirichlet(np.ones(20), 2).T
    return profiles, 1e5 * rng.random((60, 2)) * np.tile([[1, 0], [0, 1], [1, 0]], (20, 1))


def test_a_shear_takes_a_ridge_to_its_sparse_end_and_keeps_the_rates():
    profiles, loadings = sparse_truth()
    # The first profile, less a share of the second, with the second's loadings making up for it.
    first = profiles[:, 0] * 0.7 + profiles[:, 1] * 0.3
    truth = state_of(np.column_stack([first, profiles[:, 1]]), loadings)
    stalled = state_of(profiles, loadings @ np.array([[0.7, 0.3], [0, 1]]))
    sheared = moves.made(stalled, ridges.shears(stalled)[:1])
    np.testing.assert_allclose(rates_of(sheared), rates_of(stalled), rtol=1e-6)
    np.testing.assert_allclose(sheared.stats, truth.stats, atol=1e-3)


def test_re_expression_removes_a_mix_of_others_and_keeps_the_rates():
    profiles, loadings = sparse_truth()
    mix, own = profiles @ [0.25, 0.75], 1e4 * np.random.default_rng(1).random(60)
    state = state_of(np.column_stack([profiles, mix]), np.column_stack([loadings, own]))
    fewer = moves.drop_dead(moves.made(state, ridges.re_expressions(state)[:1]))
    assert len(fewer.totals) == 2
    np.testing.assert_allclose(rates_of(fewer), rates_of(state), rtol=0.01)


def test_an_update_of_large_counts_adds_no_duplicates():
    tensor = exact_table(1e8)
    assert bnbcp.update(quiet_fit(tensor, 6), tensor, append=False).rank == 2


@pytest.mark.parametrize("method", ENGINES)
def test_every_engine_starts_from_another_fit(method):
    earlier = planted_fit("vb")
    lengths = {"num_warmup": 0, "num_samples": 3, "num_chains": 1} if method == "gibbs" else {}
    fit = quiet_fit(earlier.tensor, 8, method, init=earlier, num_steps=3, **lengths)
    assert factor_match(earlier, fit) > 0.99
    lengths["tuning"] = bnbcp.Tuning(leapfrog_steps=0)  # paths alone would get most of the way
    assert (
        factor_match(earlier, quiet_fit(earlier.tensor, 8, method, num_steps=3, **lengths)) < 0.98
    )


def test_a_start_may_have_a_lower_rank_another_likelihood_and_other_labels():
    truth = planted("negative_binomial")
    frame = truth.tensor.to_frame()
    part = bnbcp.CountTensor.from_frame(frame[frame["who"] > 3], ["when", "who", "what"], "count")
    fit = quiet_fit(truth.tensor, 8, likelihood="negative_binomial", init=quiet_fit(part, 2))
    assert fit.rank == 3 and factor_match(truth, fit) > 0.97
    assert fit.dispersion == pytest.approx(4, rel=0.1)
    with pytest.raises(ValueError, match="init must be a fit with the modes"):
        bnbcp.fit(exact_table(100), init=fit)
    with pytest.raises(TypeError, match="Give a Fit"):
        bnbcp.fit(part, init=part)


def test_the_command_takes_a_start_and_a_base(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    planted_fit("vb").save("earlier.nc")
    planted().tensor.to_frame().to_csv("events.csv", index=False)
    flags = "--modes who,what,when --count count --init earlier.nc --base uniform --num-steps 2"
    assert main(["fit", "events.csv", *flags.split()]) == 0
    fit = bnbcp.load("fit.nc")
    assert (
        factor_match(planted_fit("vb"), fit) > 0.99
        and fit.settings["model"]["prior"]["base"] == "uniform"
    )


@pytest.mark.parametrize(("size", "is_brief"), [(1000, True), (20, False)])
def test_minibatches_that_touch_most_rows_last_one_epoch_a_phase(size, is_brief, monkeypatch):
    cells = np.unique(np.random.default_rng(0).integers(size, size=(20_000, 4)), axis=0)
    tensor, steps = bnbcp.CountTensor(cells, np.ones(len(cells), int), [size] * 4), []
    online_step = online.step

    def noting(search, *rest):
        steps.append(search.pace.phase_steps + 1)
        return online_step(search, *rest)

    monkeypatch.setattr(online, "step", noting)
    quiet_fit(tensor, 4, "svi", likelihood="poisson", batch_size=2000)
    assert (max(steps) == 10) == is_brief

"""Top labels, groups, mixtures, similar labels and bursts."""

import numpy as np
import pandas as pd
import pytest
from example_fits import KINDS, LABELS, awkward, example, large, relabelled
from oracles import dense_counts, quiet_fit
from scipy import stats

from bnbcp_ppl import CountTensor


@pytest.mark.parametrize("kind", KINDS)
def test_top_labels_are_the_largest_loadings(kind):
    fit = example(kind)
    table = fit.top_labels(top=3)
    assert len(table) == fit.rank * 3 * 3
    for (component, mode), rows in table.groupby(["component", "mode"]):
        wanted = fit.factors[mode][component].nlargest(3)
        assert rows["label"].tolist() == wanted.index.tolist()
        np.testing.assert_allclose(rows["loading"], wanted)
    assert ((table.low < table.loading) & (table.loading < table.high)).all()


def test_distinctive_labels_are_those_that_the_component_has_more_of():
    fit = example()
    loadings, totals = fit.factors["item"][0], fit.tensor.to_frame().groupby("item")["count"].sum()
    lifts = loadings / (totals / totals.sum())
    table = fit.top_labels("item", component=0, top=4, by="distinctiveness")
    assert table.label.tolist() == (loadings * np.log(lifts)).nlargest(4).index.tolist()
    np.testing.assert_allclose(table.lift, lifts[table.label], rtol=0.02)
    with pytest.raises(ValueError, match="'share' or 'distinctiveness'"):
        fit.top_labels(by="lift")


def test_a_lone_components_intervals_are_the_dirichlets_marginals():
    fit = quiet_fit(example().tensor, 1, likelihood="poisson")
    q = fit.decomposition.posterior.conditional
    shapes = q.stats[:14, q.totals.argmax()] + q.model.modes[0].a
    marginals = stats.beta(np.sort(shapes)[::-1], shapes.sum() - np.sort(shapes)[::-1])
    table = fit.top_labels("user", component=0, top=99, prob=0.8)
    np.testing.assert_allclose(
        [table.low, table.high], marginals.interval(0.8), rtol=1e-5, atol=1e-12
    )


@pytest.mark.parametrize("kind", ["gibbs", "thinned"])
def test_sampled_intervals_match_the_draws_even_if_few_are_stored(kind):
    draws = (
        example("gibbs").decomposition.posterior.draws(0, None).factors[..., :14, 0].reshape(-1, 14)
    )
    table = example(kind).top_labels("user", component=0, top=4)
    rows = pd.Index(LABELS["user"]).get_indexer(table.label)
    low, high = np.quantile(draws[:, rows], [0.05, 0.95], axis=0)
    assert (np.abs([table.low - low, table.high - high]) < 0.2 * (high - low)).all()


def test_a_mode_of_one_label_has_no_uncertainty():
    fit = quiet_fit(CountTensor([[0, 0], [1, 0]], [30, 10], (2, 1)), 1)
    assert fit.top_labels("mode_1")[["loading", "low", "high"]].to_numpy() == pytest.approx(1)
    assert fit.similar_labels("mode_1", 0).empty
    assert fit.bursts("mode_1").score.tolist() == pytest.approx([0])


def test_groups_count_the_top_labels():
    groups = pd.Series({f"item {i}": "odd" if i % 2 else "even" for i in range(1, 11)})
    table = example().top_groups("item", groups, component=1, top=11).set_index("group")
    wanted = (
        example().factors["item"][1].groupby(groups.reindex(LABELS["item"]).fillna("(no group)"))
    )
    assert table.num_labels.to_dict() == wanted.size().to_dict()
    assert table.loading.to_dict() == pytest.approx(wanted.sum().to_dict())
    assert example().top_groups("item", groups, top=4).num_labels.sum() == 4 * example().rank


@pytest.mark.parametrize("kind", KINDS)
def test_mixtures_and_similarities_match_the_dense_components(kind):
    fit = example(kind)
    events = np.einsum("r,ir,jr,kr->ijkr", fit.weights, *fit.factors.values())
    if kind == "bernoulli":  # a presence is one event, however high its rate
        events *= (dense_counts(fit.tensor) / events.sum(axis=-1))[..., None]
    events = events.sum(axis=(1, 2))
    shares = events / events.sum(axis=1, keepdims=True)
    mixture = fit.mixture("user", "user 3")
    np.testing.assert_allclose(mixture.share, shares[3, mixture.component], rtol=1e-5)
    assert mixture.share.is_monotonic_decreasing
    overlap = pd.Series(np.sqrt(shares * shares[3]).sum(axis=1), LABELS["user"]).drop("user 3")
    similar = fit.similar_labels("user", "user 3", top=4)
    assert similar.label.tolist() == overlap.nlargest(4).index.tolist()
    np.testing.assert_allclose(similar.similarity, overlap.nlargest(4), rtol=1e-5)


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_planted_burst_comes_first_with_its_dates(shuffle):
    rng, days = np.random.default_rng(0), pd.period_range("2024-03-01", periods=60, freq="D")
    rates = np.full((6, 5, 60), 0.5)
    rates[4, 2, 20:23] += [100, 300, 100]
    order = rng.permutation(60) if shuffle else np.arange(60)
    counts = rng.poisson(rates)[..., order]
    cells = np.argwhere(counts)
    labels = {"who": list("abcdef"), "what": list("vwxyz"), "day": days[order]}
    fit = quiet_fit(CountTensor(cells, counts[counts > 0], counts.shape, labels=labels), 5)
    first = fit.bursts().iloc[0]
    assert (first.who, first.what, first.start, first.peak, first.end) == ("e", "x", *days[20:23])
    divergence = stats.entropy([first.share, 1 - first.share], [3 / 60, 57 / 60], base=2)
    assert first.score == pytest.approx(divergence)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.mixture("user", "usr 3"), "Did you mean 'user 3'"),
        (lambda fit: fit.mixture("user", ["user 3"]), "one label"),
        (lambda fit: fit.similar_labels("items", "item 1"), "Did you mean 'item'"),
        (lambda fit: fit.top_labels(component=-1), "no component -1"),
        (lambda fit: fit.top_labels(component=[]), "no component"),
        (lambda fit: fit.top_labels(top=0), "at least 1"),
        (lambda fit: fit.top_labels(top=2.5), "whole number"),
        (lambda fit: fit.top_labels(prob=90), "between 0 and 1"),
        (lambda fit: fit.top_groups("item", {"other": 1}), "such as 'item 0'"),
        (lambda fit: fit.top_groups("item", {}), "such as 'item 0'"),
        (lambda fit: fit.top_groups("item", pd.Series([1, 2], ["item 1"] * 2)), "two groups"),
        (lambda fit: fit.top_groups("item", pd.DataFrame()), "set_index"),
        (lambda fit: relabelled(fit, {}).bursts(), "name the one that is time"),
        (lambda fit: fit.completions("item", {"item": "item 1"}), "one or more of"),
        (lambda fit: fit.completions("item", {"users": "user 1"}), "Did you mean 'user'"),
    ],
)
def test_bad_questions_say_what_to_do(ask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ask(example())


def test_a_notebook_shows_labels_as_text():
    page = awkward()._repr_html_()
    assert "&lt;b&gt;user" in page
    assert "<script" not in page and "<img" not in page


def test_queries_need_no_dense_tensor():
    fit = large(100_000, 10)  # of ten billion cells
    assert len(fit.top_labels()) == 300
    assert len(fit.similar_labels("item", "item 7.")) == len(fit.surprises()) == 10
    assert len(fit.completions("item", {"user": ["user 1", "user 2"]}, exclude_seen=True)) == 20
    assert len(fit.bursts("item")) == 10

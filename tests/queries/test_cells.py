"""Predictive intervals, completions and surprises, against dense tensors."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from example_fits import KINDS, LABELS, SHAPE, example, relabelled
from oracles import all_cells, dense_counts, quiet_fit
from scipy import special, stats

from bnbcp_ppl import CountTensor
from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.data.selection import locate
from bnbcp_ppl.posterior.alignment import Components

CELLS = all_cells(SHAPE)


def counts_given(fit, means):
    if fit.likelihood == "negative_binomial":
        return stats.nbinom(means / (fit.dispersion - 1), 1 / fit.dispersion)
    return {"poisson": stats.poisson, "bernoulli": stats.bernoulli}[fit.likelihood](means)


def expected_by_draw(fit):
    draws = fit.decomposition.posterior.draws(150, np.random.default_rng(1))
    factors = np.split(draws.factors.astype(float), np.cumsum(SHAPE)[:-1], axis=2)
    rates = np.einsum("cdr,cdir,cdjr,cdkr->cdijk", draws.weights, *factors).reshape(-1, len(CELLS))
    if fit.likelihood == "bernoulli":
        return -np.expm1(-rates)
    return rates * ((fit.dispersion - 1) / np.log(fit.dispersion) if fit.dispersion else 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_match_the_mixture_over_draws(kind):
    fit = example(kind)
    table = fit.predict_interval(CELLS, prob=0.8)
    np.testing.assert_allclose(table.expected, fit.predict(CELLS), rtol=1e-6)
    mixture = counts_given(fit, expected_by_draw(example("gibbs" if kind == "thinned" else kind)))
    slack = 0.05 if kind == "bernoulli" else 0.03  # VB's chance is that at the mean rate
    for end, level in ((table.low.to_numpy(), 0.1), (table.high.to_numpy(), 0.9)):
        assert mixture.cdf(end).mean(axis=0).min() > level - slack
        assert mixture.cdf(end - 1).mean(axis=0).max() < level + slack


def test_intervals_include_the_rates_uncertainty_at_any_scale():
    # A rate known from one count is as uncertain as the next count, which doubles the variance.
    for count in (400, 10**10):
        fit = quiet_fit(CountTensor([[0, 0]], [count], (1, 1)), 1)
        row = fit.predict_interval([[0, 0]]).iloc[0]
        assert row.high - row.low == pytest.approx(2 * 1.645 * np.sqrt(2 * count), rel=0.07)


def test_a_restart_with_other_components_but_the_same_rates_widens_no_interval():
    rows, columns = np.array([[9, 1], [5, 5], [1, 9]]), np.array([[8, 1], [4, 4], [1, 8]])
    one = quiet_fit(
        CountTensor.from_array(100 * rows @ columns.T), 2, likelihood="poisson"
    ).decomposition
    truth = Components(np.full(2, 100.0 * 15 * 13), np.vstack([rows / 15, columns / 13]))
    shared = {"replicates": [truth], "shared_thetas": {0: one.theta}}
    both = replace(one, posterior=replace(one.posterior, **shared))
    assert both.posterior.factor_sds.max() > 3 * one.posterior.factor_sds.max()
    alone, pooled = (Fit(x).predict_interval(all_cells((3, 3))) for x in (one, both))
    np.testing.assert_allclose(pooled.high - pooled.low, alone.high - alone.low, rtol=0.03)


def test_no_cells_give_an_empty_table():
    assert example().predict_interval([]).empty
    assert example().completions("item", pd.DataFrame({"user": []})).empty


def test_a_mode_keeps_its_name_if_a_column_wants_it():
    fit = relabelled(example(), dict(zip(["count", "item", "low"], LABELS.values(), strict=True)))
    assert list(fit.surprises()) == ["count", "item", "low", "count_", "expected", "surprise"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("exclude_seen", [False, True])
def test_completions_are_the_largest_expected_counts(kind, exclude_seen):
    fit = example(kind)
    expected, counts = fit.predict(CELLS).reshape(SHAPE), dense_counts(fit.tensor)
    pairs = [(9, 2), (0, 5), (3, 3)]
    given = {"week": [LABELS["week"][k] for _, k in pairs], "user": [f"user {i}" for i, _ in pairs]}
    table = fit.completions("item", pd.DataFrame(given), top=4, exclude_seen=exclude_seen)
    wanted = [
        (i, j, k)
        for i, k in pairs
        for j in [
            j for j in np.argsort(-expected[i, :, k]) if not (exclude_seen and counts[i, j, k])
        ][:4]
    ]
    assert list(map(tuple, locate(table, fit.labels))) == wanted
    np.testing.assert_allclose(table.expected, [expected[cell] for cell in wanted], rtol=1e-5)


@pytest.mark.parametrize("kind", ["vb", "gibbs", "negative_binomial"])
def test_completions_sum_over_the_other_modes(kind):
    fit = example(kind)
    sums = fit.predict(CELLS).reshape(SHAPE).sum(axis=2)[5]
    np.testing.assert_allclose(
        fit.completions("item", {"user": "user 5"}, top=99).expected, np.sort(sums)[::-1], rtol=1e-4
    )
    unseen = fit.completions("item", {"user": "user 5"}, top=99, exclude_seen=True)["item"]
    assert set(unseen) == {
        f"item {j}" for j in np.flatnonzero(~dense_counts(fit.tensor)[5].any(axis=1))
    }


@pytest.mark.parametrize("kind", KINDS)
def test_surprises_are_the_smallest_tails_of_all_cells(kind):
    fit = example(kind)
    counts, distribution = dense_counts(fit.tensor).ravel(), counts_given(fit, fit.predict(CELLS))
    scores = -np.log10(np.minimum(distribution.sf(counts - 1), distribution.cdf(counts)))
    table = fit.surprises(top=40)
    np.testing.assert_allclose(table.surprise, np.sort(scores)[::-1][:40], rtol=1e-4)
    found = np.ravel_multi_index(locate(table, fit.labels).T, SHAPE)
    np.testing.assert_allclose(table.surprise, scores[found], rtol=1e-4)
    assert table["count"].tolist() == counts[found].tolist()


def with_counts(fit, changes, **missing):
    counts = dense_counts(fit.tensor)
    for cell, count in changes.items():
        counts[cell] = count
    tensor = CountTensor(CELLS, counts.ravel(), SHAPE, labels=LABELS).with_missing(**missing)
    return Fit(replace(fit.decomposition, tensor=tensor))


def test_a_zero_surprises_unless_it_is_missing():
    fit = example()
    busiest = tuple(CELLS[fit.predict(CELLS).argmax()])
    first = with_counts(fit, {busiest: 0}).surprises(top=1)
    assert tuple(locate(first, fit.labels)[0]) == busiest
    assert first.surprise[0] == pytest.approx(first.expected[0] / np.log(10))
    for missing in ({"cells": [busiest]}, {"slices": {"user": f"user {busiest[0]}"}}):
        table = with_counts(fit, {}, **missing).surprises(top=50)
        assert busiest not in map(tuple, locate(table, fit.labels))


def test_tails_too_small_for_a_float_are_still_ranked():
    table = with_counts(example(), {(1, 1, 1): 5000, (2, 2, 2): 50_000}).surprises(top=2)
    assert table["count"].tolist() == [50_000, 5000]
    for count, expected, surprise in table[["count", "expected", "surprise"]].to_numpy():
        log_tail = special.logsumexp(stats.poisson.logpmf(count + np.arange(200), expected))
        assert surprise == pytest.approx(-log_tail / np.log(10), rel=1e-6)

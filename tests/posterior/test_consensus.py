"""Runs that are made by hand, so that what they share is known."""

import tracemalloc
from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from oracles import component_rates, planted_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.posterior.alignment import Components, best_order
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.consensus import Consensus, match
from bnbcp_ppl.posterior.sampled import SampledPosterior
from bnbcp_ppl.queries.loadings import weight_table

SHAPE = (30, 25, 12)


def random_run(weights, seed):
    rng = np.random.default_rng(seed)
    factors = [rng.dirichlet(np.full(size, 0.3), len(weights)).T + 1e-9 for size in SHAPE]
    return Components(np.array(weights, float), np.vstack(factors))


def joined(*runs):
    return Components(*map(np.hstack, zip(*runs, strict=True)))


def halves(whole):
    """One component as two, which divide the first mode's labels between them."""
    factors, is_odd = (
        whole.factors.repeat(2, axis=1),
        np.argsort(np.argsort(whole.factors[:30, 0])) % 2,
    )
    factors[:30] *= np.column_stack([is_odd, 1 - is_odd]) + 1e-9
    sums = factors[:30].sum(axis=0)
    factors[:30] /= sums
    return Components(whole.weights * sums, factors)


A, B, C, D, E = (random_run([w], seed) for seed, w in enumerate([9000, 5000, 600, 300, 500]))


def test_similarity_is_the_cosine_of_the_dense_rates_less_a_difference_in_weight():
    other = Components(1.5 * A.weights, 0.8 * A.factors + 0.2 * B.factors)
    x, y = (component_rates(w, np.split(f, [30, 55])).ravel() for w, f in (A, other))
    cosine = x @ y / np.linalg.norm(x) / np.linalg.norm(y)
    assert match(A, other, SHAPE).similarity == pytest.approx(cosine * 3 / 3.25, rel=1e-5)


def test_a_split_component_is_matched_by_both_its_halves():
    run = joined(C, halves(A), B)
    found = match(joined(A, B, C), run, SHAPE)
    assert {found.first[0], found.second[0]} == {1, 2} and not found.agrees
    np.testing.assert_allclose(found.similarity, 1, atol=1e-5)
    np.testing.assert_allclose(found.weights(run.weights), joined(A, B, C).weights)
    np.testing.assert_allclose(found.loadings(*run), joined(A, B, C).factors, atol=1e-8)
    assert (match(run, joined(A, B, C), SHAPE).similarity > 0.9).tolist() == [
        True,
        False,
        False,
        True,
    ]


def test_where_runs_share_little_it_takes_more_of_them_to_make_a_component_stable():
    runs = [joined(C, random_run([3000, 2000], 10 + seed)) for seed in range(10)]
    few, many = (Consensus.of(runs[:count], 0, SHAPE).stability for count in (2, 10))
    assert few[0] == pytest.approx((1 + 600 / 5600) / 2) and many[0] > 0.9 > 0.1 > many[1:].max()


def chain_at(run, rng, log_prob):
    chain = Chain(SHAPE, 10**8)
    for _ in range(100):
        weights = run.weights * rng.lognormal(0, 0.005, len(run.weights))
        stats = {"data_log_prob": log_prob + rng.normal()}
        chain.add(Parameters(np.log(weights), np.log(run.factors)), stats, {})
    return chain


@pytest.fixture(scope="module")
def two_modes():
    """The second chain splits A, has B heavier and blurred, and has E in place of C and D."""
    rng, heavier = (
        np.random.default_rng(0),
        Components(1.1 * B.weights, 0.9 * B.factors + 0.1 * A.factors),
    )
    chains = [
        chain_at(joined(A, B, C, D), rng, -9000),
        chain_at(joined(E, halves(A), heavier), rng, -9020),
    ]
    return bnbcp.Fit(
        replace(planted_fit("gibbs").decomposition, posterior=SampledPosterior(chains))
    )


@pytest.mark.slow
def test_stable_components_pool_all_chains_and_the_others_do_not(two_modes):
    table = weight_table(two_modes.decomposition, 0.9)
    assert (table.stability > 0.9).tolist() == [True, True, False, False]
    assert table.stable.tolist() == [True, False, False, False]  # B's weight has not mixed
    np.testing.assert_allclose(table.weight, [9000, 5250, 600, 300], rtol=0.002)
    assert table.low[1] < 5000 and table.high[1] > 5500 and table.high[2] - table.low[2] < 15
    assert table.r_hat[0] < 1.1 < 1.5 < table.r_hat[1]
    gaps = 0.05 * np.abs(A.factors - B.factors)[:30, 0]
    np.testing.assert_allclose(two_modes.factor_sds["who"][1], gaps, atol=1e-6)


def test_arviz_agrees_on_the_stable_components(two_modes):
    data, own = two_modes.to_arviz(stable=True), two_modes.summary().query("stable")
    summary = az.summary(data, var_names=["weights"], round_to=6)
    np.testing.assert_allclose(summary[["mean", "r_hat"]], own[["weight", "r_hat"]], rtol=1e-5)
    means = data.posterior["factor_who"].mean(["chain", "draw"])
    np.testing.assert_allclose(means, two_modes.factors["who"][[0]], atol=1e-3)
    with pytest.raises(ValueError, match="num_restarts"):
        planted_fit("vb").to_arviz(stable=True)


def test_different_modes_are_told_from_slow_mixing(two_modes):
    diagnosis = two_modes.diagnose()
    results = {name: passed for name, passed, _ in diagnosis.checks}
    assert (results["chains"], results["mixing"], results["modes"]) == (True, True, False)
    assert diagnosis.stable == [0] and not two_modes.converged
    assert "num_samples" not in str(diagnosis)


def test_restarts_widen_the_intervals_of_stable_components():
    single = planted_fit("vb").decomposition
    weights, factors = single.posterior.mean
    other = Components(weights * 1.1, 0.95 * factors + 0.05 * factors[:, ::-1])
    both = replace(single, posterior=replace(single.posterior, replicates=[other]))
    variances = single.posterior.factor_sds**2 + (other.factors - factors) ** 2 / 2
    np.testing.assert_allclose(both.posterior.factor_sds**2, variances)
    assert (weight_table(both, 0.9).high > 1.1 * weights).all()


def test_thousands_of_empty_components_pair_off_behind_those_that_matter():
    rng, weights = np.random.default_rng(0), np.r_[50.0, 30.0, 20.0, np.full(1997, 1e-4)]
    factors = np.vstack([rng.dirichlet([1] * 5, 2000).T for _ in range(2)])
    shuffle = rng.permutation(2000)
    other = Components(weights[shuffle], factors[:, shuffle])
    order = best_order(Components(weights, factors), other, (5, 5))
    assert shuffle[order[:3]].tolist() == [0, 1, 2] and sorted(order) == list(range(2000))


def test_thousands_of_empty_components_are_matched_without_a_table_of_all_pairs():
    rng, weights = np.random.default_rng(0), np.r_[600, 400, np.full(9998, 1e-6)]
    factors = np.vstack([rng.dirichlet(np.ones(size), len(weights)).T for size in SHAPE])
    halved = np.r_[300, 400, 300, weights[3:]], factors[:, np.r_[0, 1, 0, 3 : len(weights)]]
    tracemalloc.start()
    try:
        found = match(Components(weights, factors), Components(*halved), SHAPE)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert {found.first[0], found.second[0]} == {0, 2} and found.first[1] == 1
    assert peak < len(weights) ** 2  # in bytes

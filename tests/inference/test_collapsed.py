"""The collapsed sampler against the exact posterior of a tensor small enough to enumerate."""

import itertools
from collections import Counter

import numpy as np
import pytest
from oracles import factor_match, planted, quiet_fit
from scipy import special, stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.compiler.bnbcp_sites import read_bnbcp
from bnbcp_ppl.diagnostics.stability import rank_probabilities
from bnbcp_ppl.inference.algorithms import collapsed
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.kernels.collapsed import urns as kernel
from bnbcp_ppl.posterior.count_chain import CountChain

TENSOR = bnbcp.CountTensor([[0, 0, 0], [0, 1, 0], [1, 1, 1], [2, 0, 1]], [2, 1, 1, 1], (3, 2, 2))
RANK, A, P_A, P_B, G = 4, 0.4, 0.9, 2.1, 0.8
PRIOR = bnbcp.Prior(c=3.0, eps=0.3, g=G, concentration=A)


def partition(components):
    first_seen = {}
    return tuple(first_seen.setdefault(each, len(first_seen)) for each in components)


def exact_posterior(rows):
    """Of the partitions of the events, with each component's weight and factors integrated out."""
    found = Counter()
    for components in itertools.product(range(RANK), repeat=len(rows)):
        log_prob = 0.0
        for own in (rows[np.equal(components, r)] for r in range(RANK)):
            log_prob += special.gammaln(G + len(own)) + special.betaln(P_A + len(own), P_B + G)
            log_prob += special.gammaln(A + np.bincount(own.ravel(), minlength=7)).sum()
            log_prob -= special.gammaln(A * np.array(TENSOR.shape) + len(own)).sum()
        found[partition(components)] += np.exp(log_prob)
    return {key: value / found.total() for key, value in found.items()}


def sampled_posterior(thinning):
    model, rng = read_bnbcp(bnbcp.bnbcp_model, TENSOR, RANK, PRIOR)[0], np.random.default_rng(0)
    events, found = (
        collapsed.at_random(model, batches.whole(TENSOR, model.likelihood), rng),
        Counter(),
    )
    for number in range(4000 * thinning):
        collapsed.sweep(events, rng)
        found[partition(events.components.tolist())] += number % thinning == 0
    return found, exact_posterior(events.rows)


def p_value(found, exact, key=lambda each: each):
    observed, expected = Counter(), Counter()
    for each, probability in exact.items():
        observed[key(each)] += found[each]
        expected[key(each)] += probability * found.total()
    return stats.chisquare([observed[k] for k in expected], list(expected.values())).pvalue


@pytest.mark.parametrize("moves", ["both", "splits and merges alone"])
@pytest.mark.slow
def test_partitions_and_ranks_have_their_exact_posterior(moves, monkeypatch):
    if moves != "both":
        monkeypatch.setattr(kernel, "sweep", lambda *_: 0.0)
    found, exact = sampled_posterior(4 if moves == "both" else 25)
    assert p_value(found, exact) > 0.001 and p_value(found, exact, max) > 0.001


@pytest.mark.slow
def test_that_fails_if_the_pairs_are_chosen_by_their_weights(monkeypatch):
    right = collapsed.split_or_merge

    def heaviest(urns, priors, pairs, rng):
        right(urns, priors, np.argsort(-urns.totals)[None, :2].copy(), rng)

    monkeypatch.setattr(collapsed, "split_or_merge", heaviest)
    assert p_value(*sampled_posterior(2), max) < 1e-6


def test_an_event_whose_odds_underflow_is_drawn_by_them_all_the_same():
    rows, a = np.array([[0, 1, 2, 3, 4]], np.int32), np.full(5, 1e-8, np.float32)
    priors, rng = kernel.Priors(a, np.ones((3, 5)), 1.0, 1.0, 1.0), np.random.default_rng(0)
    urns = kernel.Urns(rows, np.zeros(1, np.uint16), np.zeros((5, 8), np.float32), np.zeros(3))
    kernel.count_all(urns)
    drawn = [(kernel.sweep(urns, priors, rng), urns.components[0]) for _ in range(600)]
    log_rates, components = np.transpose(drawn)
    np.testing.assert_allclose(log_rates, np.log(1e-40), rtol=1e-5)
    assert stats.chisquare(np.bincount(components.astype(int))).pvalue > 0.001


def test_chains_split_their_way_to_the_rank_from_a_single_component():
    tensor = planted().tensor
    start, options = quiet_fit(tensor, 1), {"num_warmup": 200, "num_samples": 50}
    tuning = bnbcp.Tuning(rank_moves=False)  # so VB hands the chains one component
    fit = quiet_fit(tensor, 8, "gibbs", likelihood="poisson", init=start, tuning=tuning, **options)
    assert fit.progress.is_collapsed and fit.rank_probabilities.idxmax() == 3
    assert factor_match(planted(), fit) > 0.97


def thin(likelihood="poisson"):
    options = {"dispersion": 1.5} if likelihood == "negative_binomial" else {}
    prior = bnbcp.Prior(concentration=0.1)
    weights = [2500, 1500, 1000]
    return bnbcp.simulate(
        (300, 200, 40), 3, weights=weights, prior=prior, likelihood=likelihood, **options
    )


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial", "bernoulli"])
@pytest.mark.slow
def test_thin_data_are_sampled_from_a_random_start_and_resume_exactly(likelihood, tmp_path):
    truth, options = thin(likelihood), {"likelihood": likelihood, "num_warmup": 160}
    train = truth.tensor.with_missing([[0, 0, 0]], slices={"mode_2": [3]})
    fit = quiet_fit(train, 10, "gibbs", num_samples=40, **options)
    assert isinstance(fit.decomposition.posterior.chains[0], CountChain)
    assert rank_probabilities(fit.decomposition).index.min() >= 3
    assert factor_match(truth, fit) > 0.85
    quiet_fit(train, 10, "gibbs", num_samples=15, **options).save(tmp_path / "fit.nc")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        resumed = bnbcp.resume(tmp_path / "fit.nc", num_samples=40, progress=False)
    np.testing.assert_array_equal(resumed.predict(train.indices), fit.predict(train.indices))


@pytest.mark.slow
def test_a_record_of_sparse_counts_has_the_moments_of_its_draws():
    fit = quiet_fit(thin().tensor, 10, "gibbs", num_chains=1, num_warmup=200, num_samples=300)
    draws = fit.decomposition.posterior.draws(0, None)
    loadings = draws.factors[0, :, 500:, :3]
    np.testing.assert_allclose(fit.factors["mode_2"].iloc[:, :3], loadings.mean(axis=0), atol=0.003)
    np.testing.assert_allclose(
        fit.factor_sds["mode_2"].iloc[:, :3], loadings.std(axis=0), rtol=0.25, atol=3e-4
    )
    cells = fit.tensor.indices[:200]
    rates = (
        np.einsum(
            "dr,dnr->n",
            draws.weights[0],
            draws.factors[0][:, cells + np.array([0, 300, 500])].prod(axis=2),
        )
        / 300
    )
    np.testing.assert_allclose(fit.predict(cells), rates, rtol=0.25)
    assert fit.predict(cells).sum() == pytest.approx(rates.sum(), rel=0.02)


@pytest.mark.slow
def test_each_chain_has_the_same_draws_on_any_number_of_threads():
    fits = [
        quiet_fit(
            thin().tensor,
            10,
            "gibbs",
            num_steps=30,
            num_chains=3,
            tuning=bnbcp.Tuning(num_threads=n),
        )
        for n in (1, 2)
    ]
    np.testing.assert_array_equal(fits[0].weights, fits[1].weights)

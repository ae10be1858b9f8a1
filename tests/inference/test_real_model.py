"""Components that only the real model can see."""

import numpy as np
import pytest
from oracles import quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.compiler.built_in import built_in
from bnbcp_ppl.inference.search.halves import merge_losses
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.updates.tally import Tally

from_array = bnbcp.CountTensor.from_array


@pytest.mark.parametrize("likelihood", ["poisson", "overdispersed"])
@pytest.mark.slow
def test_series_that_drift_apart_slowly(likelihood):
    means = 100 * np.exp(np.outer(np.linspace(-0.12, 0.12, 8), np.linspace(-1, 1, 780)))
    train, heldout = from_array(np.random.default_rng(0).poisson(means), ["age", "t"]).split(0.1)
    fit = quiet_fit(train, 10, likelihood=likelihood, prior=bnbcp.Prior(dynamic="t"))
    assert fit.rank == 2 and fit.diagnose(heldout).predictions.passed
    np.testing.assert_allclose(fit.forecast(1, {"age": [0, 7]})["expected"], [89, 113], rtol=0.02)


def test_a_series_that_starts_or_stops_leaves_the_others_their_season():
    winter = 30 * np.exp(np.cos(np.arange(60) * np.pi / 6))
    counts = np.random.default_rng(0).poisson(winter, (8, 60))
    counts[0, :54] = counts[1, 50:] = 0
    prior = bnbcp.Prior(dynamic="t", season=12)
    fit = quiet_fit(from_array(counts, ["s", "t"]), 10, prior=prior, likelihood="overdispersed")
    np.testing.assert_allclose(fit.forecast(7, {"s": 2})["expected"], winter[:7], rtol=0.12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_full_rank_goes_to_the_blocks_that_the_real_likelihood_prefers(seed):
    """Poisson would spend all three components on the noise of the busiest of three towns."""
    rng, means = np.random.default_rng(0), np.kron(np.diag([400, 6, 6]), np.ones((8, 8)))
    counts = rng.poisson(means * rng.gamma(2, 0.5, means.shape))
    fit = quiet_fit(from_array(counts), 3, likelihood="overdispersed", seed=seed)
    by_town = fit.factors["mode_0"].to_numpy().reshape(3, 8, 3).sum(axis=1)
    assert by_town.max(axis=1).min() > 0.9


def test_the_loss_of_a_merge_is_the_dense_divergence():
    rng, weights = np.random.default_rng(0), np.array([300.0, 700])
    rows, columns = (rng.dirichlet(np.ones(n), 2).T for n in (7, 9))
    model = built_in(from_array(np.ones((7, 9))), 2, None, None)[0]
    state = State(model, Tally.of(np.vstack([rows, columns]) * weights, 2))
    apart, merged = rows * weights @ columns.T, np.outer(rows @ weights, columns @ weights) / 1000
    found = np.mean([merge_losses(state, rng)[0, 1] for _ in range(20)])
    assert found == pytest.approx((apart * np.log(apart / merged)).sum(), rel=0.05)

import numpy as np
import pytest
from oracles import (
    ENGINES,
    LIKELIHOODS,
    SHORT_CHAINS,
    all_cells,
    assert_same_fit,
    component_rates,
    factor_match,
    planted,
    planted_fit,
    quiet_fit,
)

import bnbcp_ppl as bnbcp
from bnbcp_ppl import CountTensor
from bnbcp_ppl.model.simulation import draw_counts


def short(method):
    return SHORT_CHAINS if method == "gibbs" else {"num_steps": 60}


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize(
    "likelihood", ["poisson", pytest.param("negative_binomial", marks=pytest.mark.slow)]
)
def test_every_engine_recovers_a_planted_decomposition(method, likelihood):
    fit, truth = planted_fit(method, likelihood), planted(likelihood)
    assert (fit.rank, fit.method) == (3, method)
    assert fit.converged
    assert factor_match(truth, fit) > 0.97
    np.testing.assert_allclose(fit.weights, truth.weights, rtol=0.15)
    assert all(0.15 < a < 0.75 for a in fit.concentrations.values())  # the truth is 0.3
    assert fit.dispersion == (None if likelihood == "poisson" else pytest.approx(4.0, rel=0.1))


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.slow
def test_every_engine_fits_presence_and_absence(method):
    truth = planted("bernoulli", scale=0.5)
    fit = quiet_fit(
        truth.tensor,
        6,
        method,
        likelihood="bernoulli",
        **(SHORT_CHAINS if method == "gibbs" else {}),
    )
    probabilities = -np.expm1(-component_rates(truth.weights, truth.factors.values()).sum(axis=-1))
    assert np.abs(fit.predict(all_cells(truth.tensor.shape)) - probabilities.ravel()).mean() < 0.04


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.slow
def test_missing_is_not_zero(method):
    train, heldout = planted().tensor.split(0.4, seed=1)
    options = SHORT_CHAINS if method == "gibbs" else {}
    as_zeros = CountTensor(train.indices, train.counts, train.shape, labels=train.labels)
    right, wrong = (
        quiet_fit(each, 6, method, **options).predict(heldout.indices).sum()
        for each in (train, as_zeros)
    )
    assert right == pytest.approx(heldout.counts.sum(), rel=0.07)
    assert wrong < 0.8 * heldout.counts.sum()


def test_missing_blocks_give_the_fit_of_their_listed_cells(monkeypatch):
    monkeypatch.setattr(
        "bnbcp_ppl.allocators.pseudo_counts._WEIGHT", 0
    )  # its events fall differently
    tensor, cells = planted().tensor, all_cells(planted().tensor.shape)
    in_blocks = tensor.with_missing(slices={"when": [2, 5]}, self_pairs=("who", "what"))
    listed = tensor.with_missing(cells[np.isin(cells[:, 2], [2, 5]) | (cells[:, 0] == cells[:, 1])])
    first, second = (quiet_fit(each, 4, num_steps=15) for each in (in_blocks, listed))
    np.testing.assert_allclose(first.weights, second.weights, rtol=1e-4)


@pytest.mark.slow
def test_splits_find_components_that_the_start_lost():
    truth = bnbcp.simulate(
        (2000, 50, 200),
        8,
        weights=np.geomspace(6000, 400, 8),
        prior=bnbcp.Prior(concentration=0.03),
        seed=1,
    )
    start = quiet_fit(truth.tensor, 3)
    plain = quiet_fit(truth.tensor, 12, init=start, tuning=bnbcp.Tuning(rank_moves=False))
    moved = quiet_fit(truth.tensor, 12, init=start)
    assert plain.rank < 8 == moved.rank
    assert moved.elbo > plain.elbo + 100


def test_merges_remove_duplicates():
    tensor = planted(scale=3000).tensor
    plain = quiet_fit(tensor, 20, tuning=bnbcp.Tuning(rank_moves=False))
    assert plain.rank > 3 == quiet_fit(tensor, 20).rank


def test_restarts_keep_the_best_elbo():
    options = [{"seed": seed, "num_restarts": n} for seed in range(4) for n in (1, 2, 6)]
    elbos = [quiet_fit(planted().tensor, 3, num_steps=6, **each).elbo for each in options]
    gains = np.diff(np.reshape(elbos, (4, 3)))
    assert gains.min() >= 0 < gains.max()


@pytest.mark.parametrize("method", ENGINES)
def test_the_seed_decides_the_result(method):
    tensor = bnbcp.simulate(
        (60, 50, 40), 3, weights=[3e4, 2e4, 1e4]
    ).tensor  # enough for two threads
    options = short(method) | {"tuning": bnbcp.Tuning(num_threads=2, leapfrog_steps=8)}
    first, again, other = (quiet_fit(tensor, 5, method, seed=seed, **options) for seed in (1, 1, 2))
    assert_same_fit(first, again)
    assert not np.array_equal(first.weights, other.weights)


def test_the_jax_backend_agrees_with_numba():
    fused, chunked = (
        quiet_fit(planted().tensor, 5, num_steps=20, backend=each) for each in ("numba", "jax")
    )
    np.testing.assert_allclose(chunked.weights, fused.weights, rtol=1e-3)
    np.testing.assert_allclose(chunked.history["elbo"], fused.history["elbo"], rtol=1e-5)


@pytest.mark.parametrize("method", ["svi", "cdf", "gibbs"])
@pytest.mark.slow
def test_the_other_engines_run_on_jax(method):
    options = (
        {"num_warmup": 5, "num_samples": 5, "num_chains": 1}
        if method == "gibbs"
        else {"batch_size": 2000, "num_steps": 60}
    )
    assert (
        factor_match(planted(), quiet_fit(planted().tensor, 5, method, backend="jax", **options))
        > 0.9
    )


@pytest.mark.slow
def test_cdf_can_carry_the_mean_of_draws():
    fit = quiet_fit(planted().tensor, 8, "cdf", tuning=bnbcp.Tuning(cdf_draws=3))
    assert fit.rank == 3 and factor_match(planted(), fit) > 0.97
    assert not np.array_equal(fit.weights, planted_fit("cdf").weights)


def test_warnings_and_the_progress_bar(capsys):
    tensor = planted().tensor
    with pytest.warns(bnbcp.FitWarning, match="not converged after 30 steps"):
        bnbcp.fit(tensor, 30, num_steps=30)
    assert "components, ELBO" in capsys.readouterr().err
    with pytest.warns(bnbcp.FitWarning, match="max_rank was the limit"):
        bnbcp.fit(tensor, 2, progress=False)
    with pytest.warns(bnbcp.FitWarning, match="does not use num_chains"):
        bnbcp.fit(tensor, 5, num_chains=4, progress=False)
    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_a_fit_of_thin_data_says_that_gibbs_predicts_better_and_is_right():
    prior, weights = bnbcp.Prior(concentration=0.02), np.geomspace(300, 30, 20)
    truth = bnbcp.simulate((300, 300, 30), 20, weights=weights, prior=prior)
    new = bnbcp.CountTensor(
        *draw_counts(truth.weights, list(truth.factors.values()), np.random.default_rng(1)),
        truth.tensor.shape,
    ).split(0.9)[1]
    with pytest.warns(bnbcp.FitWarning, match="method='gibbs' predicts better"):
        variational = bnbcp.fit(truth.tensor, 30, progress=False)
    sampled = quiet_fit(truth.tensor, 30, "gibbs", num_samples=100)
    assert sampled.score(new).log_likelihood > variational.score(new).log_likelihood + 50


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"method": "gibs"}, ValueError, "Did you mean 'gibbs'"),
        ({"likelihood": "negative-binomial"}, ValueError, "Did you mean 'negative_binomial'"),
        ({"likelihood": "bernoulli"}, ValueError, "counts up to 1"),
        ({"backend": "cuda"}, ValueError, "Choose from 'numba', 'jax'"),
        ({"max_rank": 0}, ValueError, "max_rank must be"),
        ({"max_rank": 2.5}, TypeError, "max_rank must be a whole number"),
        ({"seed": -1}, ValueError, "seed must be"),
        ({"num_steps": 0}, ValueError, "num_steps must be"),
        ({"prior": {"g": 1}}, TypeError, "must be a bnbcp_ppl.Prior"),
        ({"tensor": np.ones((2, 2))}, TypeError, "takes a CountTensor"),
        ({"tensor": CountTensor([], [], (3, 3))}, ValueError, "no nonzero"),
        (
            {"tensor": CountTensor([[0, 0]], [1], (10**9, 2)), "max_rank": 5000},
            ValueError,
            "needs about .* Lower max_rank",
        ),
    ],
)
def test_invalid_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        bnbcp.fit(**{"tensor": planted().tensor} | arguments)


def test_kappa_runs_from_a_half_to_one():
    for kappa in (0.5, 1):
        assert quiet_fit(
            planted().tensor, 3, "svi", num_steps=300, tuning=bnbcp.Tuning(kappa=kappa, t0=0)
        ).weights.sum() == pytest.approx(planted().tensor.total, rel=0.05)
    with pytest.raises(ValueError, match="kappa must be a number from"):
        bnbcp.Tuning(kappa=0.4)


def scattered(shape, size=40):
    rng = np.random.default_rng(0)
    return CountTensor(
        rng.integers(shape, size=(size, len(shape))), rng.integers(1, 9, size), shape
    )


AWKWARD = {
    "more cells than int64 holds": (scattered((700,) * 7), 3),
    "a mode of size 1": (scattered((5, 1, 4)), 3),
    "empty slices": (CountTensor([[0, 0, 0], [8, 5, 2]], [3, 4], (9, 9, 9)), 3),
    "one nonzero": (CountTensor([[1, 1]], [1], (2, 2)), 3),
    "one cell": (CountTensor([[0, 0]], [5], (1, 1)), 2),
    "a matrix": (scattered((8, 9)), 3),
    "eight modes": (scattered((3,) * 8), 3),
    "rank 1": (scattered((4, 5, 6)), 1),
    "rank 2": (scattered((4, 5, 6)), 2),
    "more components than nonzeros": (scattered((4, 5, 6), 5), 60),
    "all ones": (CountTensor(all_cells((4, 4, 4)), np.ones(64), (4, 4, 4)), 3),
    "a huge count": (CountTensor([[0, 0, 0], [1, 1, 1], [2, 0, 1]], [10**10, 1, 1], (3, 2, 2)), 3),
}


def assert_sound(fit):
    tensor = fit.tensor
    assert fit.rank >= 1 and np.isfinite(fit.weights).all()
    for factor in fit.factors.values():
        np.testing.assert_allclose(factor.sum(), 1, rtol=1e-5)
    assert (fit.predict(tensor.indices) > 0).all()
    assert np.isfinite(fit.log_prob(tensor.indices, tensor.counts)).all()


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize(
    "case", [pytest.param(x, marks=[pytest.mark.slow] * ("int64" in x)) for x in AWKWARD]
)
def test_awkward_shapes_fit_to_finite_numbers(case, method):
    fit = quiet_fit(*AWKWARD[case], method, **(SHORT_CHAINS if method == "gibbs" else {}))
    assert_sound(fit)
    assert np.isfinite(fit.diagnose().predictive.to_numpy()).all()


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", LIKELIHOODS[1:])
@pytest.mark.parametrize("method", ENGINES)
def test_extreme_counts_under_the_other_likelihoods(likelihood, method):
    tensor, rank = AWKWARD["all ones" if likelihood == "bernoulli" else "a huge count"]
    assert_sound(quiet_fit(tensor, rank, method, likelihood=likelihood, **short(method)))


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.slow
def test_a_quarter_of_a_million_labels_do_not_underflow(method):
    options = {"num_chains": 1, "num_warmup": 0, "num_samples": 1} if method == "gibbs" else {}
    assert_sound(quiet_fit(scattered((250_000, 6, 5), 3000), 100, method, num_steps=2, **options))

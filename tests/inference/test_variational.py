from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO
from numpyro.optim import Adam, RMSProp
from oracles import (
    LIKELIHOODS,
    component_rates,
    dense_counts,
    planted,
    planted_fit,
    quiet_fit,
    small_problem,
    unstack,
)
from scipy import optimize, special, stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.compiler.bnbcp_sites import read_bnbcp
from bnbcp_ppl.compiler.reading import read_model
from bnbcp_ppl.inference.adapters.guide import guide_params
from bnbcp_ppl.inference.algorithms import svi, vb
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.overlap import neighbours
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.model.likelihoods import find_likelihood
from bnbcp_ppl.updates.conditional import starting_point
from bnbcp_ppl.updates.dirichlet import Dirichlet
from bnbcp_ppl.updates.interface import Statistics
from bnbcp_ppl.updates.scalars import best_theta
from bnbcp_ppl.updates.tally import Tally

PRIOR = bnbcp.Prior(c=3.0, eps=0.3, g=0.7, concentration=0.6)
MODEL = bnbcp.bnbcp_model


def after_steps(tensor, num_steps, likelihood="poisson", rank=3):
    updates, _ = read_bnbcp(MODEL, tensor, rank, PRIOR, likelihood)
    data = batches.whole(tensor, updates.likelihood)
    state = State.at(starting_point(updates, tensor, np.random.default_rng(0)))
    for _ in range(num_steps):
        state, _ = vb.step(state, data)
    return state, data


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("missing", [False, True])
def test_the_elbo_never_falls(likelihood, missing):
    tensor = planted(likelihood, scale=0.2).tensor
    if missing:
        tensor = tensor.split(0.2)[0].with_missing(slices={"when": [3]})
    fit = quiet_fit(
        tensor, 4 if likelihood == "bernoulli" else 8, likelihood=likelihood
    )  # not thin
    elbo = np.append(fit.history["elbo"], fit.elbo)
    assert len(elbo) > 20 and elbo[-1] > elbo[0] + 100
    assert np.diff(elbo).min() > -1e-3  # the rates are float32


@pytest.mark.slow
def test_the_elbo_matches_monte_carlo_with_the_allocations_written_out():
    tensor, observed = small_problem()
    state, data = after_steps(tensor, 2)
    guide = handlers.substitute(
        bnbcp.ConjugateGuide(MODEL), guide_params(state.conditional(), tensor.modes)
    )

    def draw(key):
        proposal = handlers.trace(handlers.seed(guide, key)).get_trace(tensor, 3, PRIOR)
        prior = handlers.trace(handlers.replay(MODEL, proposal)).get_trace(tensor, 3, PRIOR)
        values = {
            name: site["value"] for name, site in proposal.items() if site["type"] == "sample"
        }
        ratios = [
            prior[name]["fn"].log_prob(x) - proposal[name]["fn"].log_prob(x)
            for name, x in values.items()
        ]
        return values, sum(ratios).sum()

    values, ratios = jax.device_get(
        jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 6000))
    )
    typical = component_rates(*unstack(state.conditional().geometric_mean()[0], tensor.shape))
    shares, counts = (
        (typical / typical.sum(-1, keepdims=True))[observed],
        dense_counts(tensor)[observed],
    )
    rng, terms = np.random.default_rng(0), ratios.astype(float)
    for i in range(len(terms)):
        factors = [values[f"factor_{mode}"][i].T.astype(float) for mode in tensor.modes]
        rates = component_rates(np.exp(values["log_weights"][i].astype(float)), factors)
        split = rng.multinomial(counts, shares)
        terms[i] += stats.poisson.logpmf(split, rates[observed]).sum()
        terms[i] -= (
            special.xlogy(split, shares) - special.gammaln(split + 1)
        ).sum() + special.gammaln(counts + 1).sum()
    error = terms.std() / np.sqrt(len(terms))
    assert error < 0.15
    assert vb.step(state, data)[1] == pytest.approx(terms.mean(), abs=4 * error)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.slow
def test_numpyro_sees_the_same_elbo_and_no_gradient_where_vb_ends(likelihood):
    tensor, _ = small_problem(likelihood)
    state, data = after_steps(tensor, 600, likelihood)
    params, guide = guide_params(state.conditional(), tensor.modes), bnbcp.ConjugateGuide(MODEL)

    def loss(params):
        return bnbcp.ConjugateELBO().loss(
            jax.random.key(0), params, MODEL, guide, tensor, 3, PRIOR, likelihood
        )

    value, gradient = jax.jit(jax.value_and_grad(loss))(params)
    assert -value == pytest.approx(vb.step(state, data)[1], abs=2e-3)
    assert max(np.abs(each).max() for each in gradient.values()) < 2e-3


@pytest.mark.parametrize("objective", [bnbcp.ConjugateELBO(), Trace_ELBO()])
@pytest.mark.slow
def test_subsampled_elbos_average_to_the_full_one(objective):
    cells = np.random.default_rng(0).permutation(np.argwhere(np.ones((4, 4, 3))))
    tensor = bnbcp.CountTensor(cells[:24], np.arange(1, 25), (4, 4, 3), missing=cells[24:36])
    guide, stream = bnbcp.ConjugateGuide(MODEL), bnbcp.minibatches(tensor, 6)
    params = guide_params(after_steps(tensor, 2)[0].conditional(), tensor.modes)

    def loss(cells):
        return objective.loss(jax.random.key(0), params, MODEL, guide, cells, 3, PRIOR)

    losses = [jax.jit(loss)(next(stream)) for _ in range(4)]
    assert np.ptp(losses) > 5
    assert np.mean(losses) == pytest.approx(float(jax.jit(lambda: loss(tensor))()), rel=1e-5)


@pytest.mark.parametrize("start", [-12.0, 0.0, 25.0])
@pytest.mark.parametrize(
    ("total", "latent"), [(3.0, 3.0), (500.0, 499.0), (900.0, 70.0), (1e10, 40.0)]
)
def test_the_dispersion_goes_to_its_mode_from_anywhere(total, latent, start):
    likelihood = find_likelihood("negative_binomial")

    def loss(theta):
        prior = likelihood.theta_log_prior({"logit_pi": theta})
        return -prior - likelihood.theta_log_likelihood({"logit_pi": theta}, total, latent)

    expected = optimize.minimize_scalar(loss, bounds=(-12, 25), options={"xatol": 1e-8}).x
    assert best_theta(likelihood, total, latent, {"logit_pi": start})["logit_pi"] == pytest.approx(
        expected, abs=1e-4
    )


def test_a_high_concentration_is_learned_in_a_few_steps():
    rng = np.random.default_rng(0)
    counts = np.column_stack(
        [rng.multinomial(600, p) for p in rng.dirichlet(np.full(200, 20.0), 30)]
    )
    update, run = Dirichlet(200, 1.0, True), Statistics(counts.astype(float), np.full(30, 600.0))
    for _ in range(15):
        update = update.learn([run])

    def loss(a):
        return -stats.dirichlet_multinomial.logpmf(counts.T, np.full(200, a), 600).sum()

    expected = optimize.minimize_scalar(loss, bounds=(1, 100)).x
    assert update.concentration == pytest.approx(expected, rel=0.01)


def test_a_full_batch_svi_step_at_rate_one_is_a_vb_step():
    tensor = small_problem(shape=(6, 5, 4))[0]
    state, data = after_steps(tensor, 2)
    expected, _ = vb.step(state, data)
    (batch,) = batches.deal(
        tensor, state.model.likelihood, "numba", tensor.nnz, np.random.default_rng(0)
    )
    found = svi.step(state, batch, 1.0)
    np.testing.assert_allclose(found.stats, expected.stats, rtol=1e-6)
    np.testing.assert_allclose(found.totals, expected.totals, rtol=1e-6)


def test_lazy_decay_equals_blending_every_row():
    tensor, _ = small_problem(shape=(20, 5, 4))
    state, _ = after_steps(tensor, 1)
    expected = state.stats.copy()
    for batch in batches.deal(tensor, state.model.likelihood, "numba", 2, np.random.default_rng(0)):
        full, _ = (
            replace(state, tally=state.tally.with_counts(expected, state.totals))
            .conditional()
            .geometric_mean()
        )
        fresh = batch.allocate(full._replace(log_factors=full.log_factors[batch.rows])).stats
        expected *= 0.02
        expected[batch.rows] += 0.98 * fresh
        state = svi.step(state, batch, 0.98)  # so fast that the decay is reset
        np.testing.assert_allclose(state.stats, expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("optimiser", "objective"), [(Adam(0.05), bnbcp.ConjugateELBO()), (RMSProp(0.03), Trace_ELBO())]
)
@pytest.mark.slow
def test_the_guide_runs_under_numpyro_svi_and_compiles_once(optimiser, objective):
    tensor, traces = planted().tensor, []
    driver, stream = (
        SVI(MODEL, bnbcp.ConjugateGuide(MODEL), optimiser, objective),
        bnbcp.minibatches(tensor, 500),
    )
    state = driver.init(jax.random.key(0), next(stream), 3)
    update = jax.jit(lambda state, batch: traces.append(1) or driver.update(state, batch, 3))
    for _ in range(600):
        state, _ = update(state, next(stream))
    weights = np.sort(driver.get_params(state)["lambda_a"])[::-1]
    np.testing.assert_allclose(weights, planted_fit("vb").weights, rtol=0.15)
    assert len(traces) <= 2  # once more when weak types become strong


@pytest.mark.parametrize("seed", range(3))
def test_the_certain_gain_of_a_merge_is_a_lower_bound(seed):
    tensor = planted(seed=seed).tensor
    before, data = after_steps(tensor, 15, rank=8)
    state, _ = vb.step(before, data)
    # The ELBO at the allocation that made `state` lies between those of the two states.
    floor = vb.step(before, data)[1]
    pairs = neighbours(state)
    gains = moves.certain_gains(state, pairs)
    assert max(gains) > 0
    for pair, gain in zip(pairs, gains, strict=True):
        assert vb.step(moves.made(state, [moves.merge(*pair)]), data)[1] >= floor + gain


@pytest.mark.parametrize(("dynamic", "rank"), [(None, 1), ("mode_1", 2)])
def test_a_merge_needs_no_trial_only_where_the_bound_is_the_models_own(dynamic, rank):
    """Two components that take turns, with too few events a period for BNBCP to afford both."""
    waves = np.exp(np.sin(2 * np.pi * (np.arange(300)[:, None] / 100 + [0, 0.5])))
    rates = np.array([[4, 1], [3, 2], [2, 3], [1, 4]])[:, None] * waves / 4
    tensor = bnbcp.CountTensor.from_array(np.round(rates.sum(axis=2)))
    updates = read_model(MODEL, tensor, 2, bnbcp.Prior(dynamic=dynamic)).updates
    latent = np.vstack([rates.sum(axis=1), rates.sum(axis=0)])
    state = State(updates, Tally(latent, rates.sum(axis=(0, 1))))
    assert len(moves.merge_duplicates(state).totals) == rank

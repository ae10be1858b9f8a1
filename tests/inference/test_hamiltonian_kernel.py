"""The Hamiltonian kernel, on densities that are known."""

import numpy as np
import pytest
from scipy import stats

from bnbcp_ppl.support.hamiltonian import (
    EVEN,
    THREE_STAGE,
    leapfrog,
    transition,
    transition_with_retry,
)

SDS = np.array([[1.0], [3.0]])


def log_density(position):
    return -((position / SDS) ** 2).sum(axis=0) / 2


def gradient(position):
    return -position / SDS**2


@pytest.mark.parametrize("inverse_mass", [np.ones((2, 1)), SDS**2])
def test_a_column_is_a_chain_that_keeps_its_normal(inverse_mass):
    rng = np.random.default_rng(0)
    position = SDS * rng.standard_normal((2, 20_000))
    for _ in range(5):
        momentum = rng.standard_normal(position.shape) / np.sqrt(inverse_mass)
        start, sizes = position, rng.uniform(1, 1.7, 20_000)
        integrate = leapfrog(gradient, inverse_mass.__mul__)
        position, info = transition(
            log_density, integrate, start, momentum, sizes, 3, rng, inverse_mass.__mul__
        )
    assert 0.4 < info.is_accepted.mean() < 0.9 and not info.is_divergent.any()
    np.testing.assert_array_equal((position != start).any(axis=0), info.is_accepted)
    np.testing.assert_allclose(position.std(axis=1), SDS[:, 0], rtol=0.02)
    assert info.energy.mean() == pytest.approx(2, rel=0.03)  # a half for each of four normals


def test_only_the_chain_whose_step_is_too_long_diverges():
    rng, start = np.random.default_rng(0), np.ones((2, 2))
    end, info = transition(
        log_density, leapfrog(gradient), start, start, np.array([0.1, 5]), 9, rng
    )
    assert info.is_divergent.tolist() == [False, True] and info.acceptance_rate[1] == 0
    assert (end[:, 1] == 1).all() and info.energy[1] == pytest.approx(1 + (1 + 1 / 9) / 2)


def test_a_path_that_leaves_the_support_diverges():
    rng, start = np.random.default_rng(0), np.ones(2)
    end, info = transition(lambda _: 0.0, leapfrog(lambda _: None), start, start, 0.1, 3, rng)
    assert info.is_divergent and not info.is_accepted and end is start


def test_retrying_a_divergent_path_keeps_the_distribution():
    """The log of a Gamma has a wall on one side, at which a long step diverges."""
    rng, shape = np.random.default_rng(0), 0.5
    starts = np.log(rng.gamma(shape, size=(12_000, 1)))
    target = (lambda x: float(shape * x[0] - np.exp(x[0])), leapfrog(lambda x: shape - np.exp(x)))
    with np.errstate(all="ignore"):
        steps = [
            [
                move(*target, x, np.array([push]), 2.5, 6, rng)
                for move in (transition, transition_with_retry)
            ]
            for x, push in zip(starts, rng.standard_normal(len(starts)), strict=True)
        ]
    before, after = np.mean([[info.is_divergent for _, info in pair] for pair in steps], axis=0)
    assert before > 0.15 and after < before / 20
    ends = np.array([pair[1][0] for pair in steps])
    is_retried = np.array([pair[0][1].is_divergent for pair in steps])
    assert (ends != starts)[is_retried].mean() > 0.3
    assert stats.kstest(np.exp(ends[:, 0]), stats.gamma(shape).cdf).pvalue > 0.01


def test_three_uneven_steps_are_reversible_and_keep_the_energy_better_than_even_ones():
    start, push = np.random.default_rng(0).standard_normal((2, 2, 1000))
    errors = []
    for splitting in (EVEN, THREE_STAGE):
        end, momentum = (integrate := leapfrog(gradient, splitting=splitting))(start, push, 0.5, 9)
        np.testing.assert_allclose(integrate(end, -momentum, 0.5, 9), [start, -push], atol=1e-12)
        np.testing.assert_allclose(end[0], np.cos(4.5) * start[0] + np.sin(4.5) * push[0], atol=0.3)
        kinetic = (momentum**2 - push**2).sum(axis=0) / 2
        errors.append(np.std(kinetic - log_density(end) + log_density(start)))
    assert errors[1] < errors[0] / 5

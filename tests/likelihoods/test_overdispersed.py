"""`Overdispersed`, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from bnbcp_ppl import Overdispersed

COUNTS = np.array([0, 1, 2, 7, 40, 3000, 10**6])[:, None]
MEANS = np.array([1e-8, 0.02, 1.0, 35.0, 2e3, 1e6])


def reference(means, d, k):
    odds = d - 1 + means / k
    return stats.nbinom(means / odds, 1 / (1 + odds))


@pytest.mark.parametrize(("d", "k"), [(1.01, 1e3), (3.0, np.inf), (800.0, 0.2), (1.5, 4.0)])
def test_it_is_the_negative_binomial_with_that_variance(d, k):
    with jax.enable_x64():
        ours, right = Overdispersed(MEANS, d, k), reference(MEANS, d, k)
        np.testing.assert_allclose(ours.log_prob(COUNTS), right.logpmf(COUNTS), 1e-8, 1e-7)
        np.testing.assert_allclose(ours.cdf(COUNTS[:5]), right.cdf(COUNTS[:5]), atol=1e-6)
        np.testing.assert_allclose([ours.mean, ours.variance], right.stats())
    single = Overdispersed(MEANS[:4], d, k).log_prob(COUNTS[:5])
    np.testing.assert_allclose(single, right.logpmf(COUNTS)[:5, :4], 1e-4, 1e-4)


def test_its_limit_is_poisson_and_its_gradient_holds_on_the_way():
    with jax.enable_x64():
        limit = Overdispersed(MEANS[1:], 1.0, np.inf).log_prob(COUNTS[:5])
        np.testing.assert_allclose(limit, stats.poisson(MEANS[1:]).logpmf(COUNTS[:5]), 1e-8, 1e-7)
        gradient = jax.grad(lambda *x: Overdispersed(*x).log_prob(7), (0, 1))
        of_mean, of_d = gradient(5.0, 1 + 1e-7, np.inf)
        assert (of_mean, of_d) == pytest.approx((7 / 5 - 1, ((7 - 5) ** 2 - 7) / 10), rel=1e-5)
        right = (special.digamma(9.5) - special.digamma(2.5) - np.log(3)) / 2
        assert gradient(5.0, 3.0, np.inf)[0] == pytest.approx(right)


def test_its_draws_have_its_moments_and_its_arguments_broadcast():
    own = Overdispersed(np.array([0.5, 20.0]), np.array([[1.0], [4.0]]), 3.0)
    draws = np.asarray(jax.jit(lambda x: x.sample(jax.random.key(0), (40_000,)))(own))
    assert draws.shape == (40_000, 2, 2)
    np.testing.assert_allclose(draws.mean(axis=0), own.mean, rtol=0.04)
    np.testing.assert_allclose(draws.var(axis=0), own.variance, rtol=0.1)

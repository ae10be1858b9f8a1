import numpy as np
import pytest
from numba import njit
from scipy import special as reference
from scipy import stats

from bnbcp_ppl.kernels.factors import dirichlet
from bnbcp_ppl.kernels.support import special, threads


def values_of(function, points, *rest):
    """Only compiled code can call these functions."""
    caller = njit(lambda *args: function(*args))
    return np.array([caller(x, *rest) for x in points]).T


def test_log_and_exp_match_numpy():
    points = np.geomspace(1e-300, 1e300, 500)
    np.testing.assert_allclose(values_of(special.log, points), np.log(points), rtol=1e-14)
    points = np.linspace(-699, 699, 500)
    np.testing.assert_allclose(values_of(special.exp, points), np.exp(points), rtol=1e-12)
    assert values_of(special.exp, [-1e30, -np.inf]).tolist() == [0, 0]


def test_digamma_and_gammaln_match_scipy():
    points = np.geomspace(1e-12, 1e16, 500)
    found = values_of(special.digamma_gammaln, points)
    expected = [reference.digamma(points), reference.gammaln(points)]
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=2e-11)


@pytest.mark.parametrize("n", [1.0, 2.0, 17.0, 1e10])
def test_the_rising_factorial_matches_scipy(n):
    points = np.geomspace(1e-280, 1e5, 200)
    found = values_of(special.rising, points, n)
    logs = reference.gammaln(points + n) - reference.gammaln(points)
    slopes = 1 + points * (reference.digamma(points + n) - reference.digamma(points + 1))
    np.testing.assert_allclose(found, [logs, slopes], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("shape", [0.002, 0.3, 1.0, 1.5, 1e6])
def test_log_gamma_variates_have_their_distribution(shape):
    with threads.limit(3):
        logs = dirichlet.draw_log_gamma(np.full(60_000, shape), np.random.default_rng(0))
    assert len(np.unique(logs)) == len(logs)  # no two threads share a stream
    assert stats.kstest(logs, stats.loggamma(shape).cdf).pvalue > 1e-3


def test_tiny_dirichlet_draws_stay_finite_and_sum_to_one():
    logs = dirichlet.draw_log_dirichlet(np.full((5, 40), 1e-6), np.random.default_rng(0))
    assert np.isfinite(logs).all()
    np.testing.assert_allclose(np.exp(logs).sum(axis=0), 1)

"""The rules of the negative binomial whose variance is `d mean + mean^2 / k`.

With `x = d - 1 + mean / k`, a count is NB(size `mean / x`, odds `x`). Write its log-probability as
`B - A`, where `A = -log P(0)`. Their derivatives in the log of the rate are both positive: that of
`B` is the cell's latent count, and that of `A` is its rate times its weight. At `kappa = 1 / k = 0`
they are those of the plain negative binomial, and the weight is 1.
"""

import math

import numpy as np

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.support.special import (
    compiled,
    inlined,
    log,
    reordered,
    rising,
    single,
    single_digamma_rise,
    single_log1p,
)


@inlined
def _parts(
    rate: float, clump: float, odds: float, kappa: float
) -> tuple[float, float, float, float]:
    """The mean, `x`, the share of `x` that grows with the mean, and `log(1 + x)`."""
    mean = rate * clump
    x = odds + mean * kappa
    whole = 1 + x
    return mean, x, mean * kappa / x, log(whole) + (x - (whole - 1)) / whole


@compiled
def expect_count(
    counts: Floats, rates: Floats, theta: float, kappa: float, latent: Floats, excess: Floats
) -> tuple[float, float]:
    odds = math.exp(theta)
    clump = odds / math.log1p(odds)
    for i in range(len(counts)):
        mean, x, share, log_whole = _parts(rates[i], clump, odds, kappa)
        log_rising, tables = rising(mean / x, counts[i])
        latent[i] = (1 - share) * tables + share * counts[i] / (1 + x)
        excess[i] = log_rising + counts[i] * (log(x) - log_whole)
    return 0.0, 0.0


@compiled
def expect_downweighted(
    counts: Floats, rates: Floats, theta: float, kappa: float, latent: Floats, excess: Floats
) -> tuple[float, float]:
    """What a cell's weight takes off its rate, and what `A` falls short of the rate."""
    odds = math.exp(theta)
    clump = odds / math.log1p(odds)
    for i in range(len(rates)):
        mean, x, share, log_whole = _parts(rates[i], clump, odds, kappa)
        cost = mean / x * log_whole
        latent[i] = rates[i] - (1 - share) * cost - share * mean / (1 + x)
        excess[i] = rates[i] - cost
    return 0.0, 0.0


@compiled
def expect_all(
    counts: Floats, rates: Floats, theta: float, kappa: float, latent: Floats, excess: Floats
) -> tuple[float, float]:
    """Both of those at once, for zeros too, but only their excess."""
    odds = math.exp(theta)
    clump = odds / math.log1p(odds)
    for i in range(len(counts)):
        mean, x, _, log_whole = _parts(rates[i], clump, odds, kappa)
        log_rising = rising(mean / x, max(counts[i], 1.0))[0] * (counts[i] > 0)
        latent[i] = min(counts[i], 1.0)  # the power of a rate near zero
        excess[i] = rates[i] - mean / x * log_whole + log_rising + counts[i] * (log(x) - log_whole)
    return 0.0, 0.0


@reordered
def expect_gradient(
    counts: Floats, rates: Floats, theta: float, kappa: float, latent: Floats, excess: Floats
) -> tuple[float, float]:
    """The derivatives of that excess, in single precision, which is enough to steer a path.
    It leaves rubbish in `excess`."""
    odds, inverse_k, one = single(max(math.exp(theta), 1e-12)), single(kappa), single(1)
    clump = single(odds / math.log1p(np.float64(odds)))
    of_odds = of_kappa = of_means = single(0)
    # A loop that meets no double takes twice as many cells at once.
    values, means = excess.view(np.float32)[: len(counts)], excess.view(np.float32)[len(counts) :]
    for i in range(len(counts)):
        values[i], means[i] = counts[i], single(rates[i]) * clump
    for i in range(len(counts)):
        count, mean = values[i], means[i]
        x = odds + mean * inverse_k
        size = mean / x
        tables = one + size * single_digamma_rise(size + one, max(count - one, single(0)))
        of_size = (tables if count > 0 else single(0)) - size * single_log1p(x)
        derivative = (count - mean) / (one + x) - of_size  # in `log(x)`, at a fixed mean
        grown = size * inverse_k * derivative
        values[i] = of_size + grown
        of_odds, of_kappa, of_means = (
            of_odds + derivative,
            of_kappa + grown,
            of_means + of_size + grown,
        )
    for i in range(len(counts)):
        latent[i] = rates[i] + values[i]
    return of_odds - of_kappa + of_means * (1 - clump / (1 + odds)), float(of_kappa)


@reordered
def scores(counts: Floats, rates: Floats, theta: float, kappa: float) -> Floats:
    """The log-likelihood's derivatives in `theta` and `log(kappa)` at fixed means, and the three
    sums of their products."""
    odds = math.exp(theta)
    clump = odds / math.log1p(odds)
    first = second = firsts = mixed = seconds = 0.0
    for i in range(len(counts)):
        mean, x, share, log_whole = _parts(rates[i], clump, odds, kappa)
        tables = rising(mean / x, max(counts[i], 1.0))[1] * (counts[i] > 0)
        derivative = mean / x * log_whole - tables + (counts[i] - mean) / (1 + x)
        of_theta, of_kappa = (1 - share) * derivative, share * derivative
        first, second = first + of_theta, second + of_kappa
        firsts, seconds = firsts + of_theta * of_theta, seconds + of_kappa * of_kappa
        mixed += of_theta * of_kappa
    return np.array([first, second, firsts, mixed, seconds])

"""Latent-count rules: how a cell's Poisson count follows from its observed count and its rate.

A rule is two compiled loops over a block of cells; `theta` and `kappa` are the likelihood's own
parameters, `log(d - 1)` and `1 / k`.

- `expect` fills `latent` with the mean latent count, and `excess` with
  `log p(count | rate) - log p(0 | rate) + log(count!)`. It returns any derivatives in the two
  parameters that do not follow from the sum of the latent counts.
- `draw` fills `latent` with a draw of it. It follows `expect`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells.overdispersed import (
    expect_all,
    expect_count,
    expect_downweighted,
    expect_gradient,
)
from bnbcp_ppl.kernels.support.special import compiled, log, rising

Sites = dict[str, Any]  # values by name
VECTOR = types.float64[::1]
GENERATOR = typeof(np.random.default_rng(0))
EXPECT = types.FunctionType(
    types.UniTuple(types.float64, 2)(VECTOR, VECTOR, types.float64, types.float64, VECTOR, VECTOR)
)
DRAW = types.FunctionType(types.void(VECTOR, VECTOR, types.float64, VECTOR, GENERATOR))

PSEUDO_COUNT_FLOOR = 0.1
PSEUDO_COUNT_PEAK = (
    math.e * PSEUDO_COUNT_FLOOR / (1 + PSEUDO_COUNT_FLOOR)
)  # so that its log peaks at 0
_ONE_BY_ONE = 24  # customers; beyond them, seating whole stretches is quicker


class Rule(NamedTuple):
    expect: Any
    draw: Any
    steer: Any = None  # a quicker `expect` that gives no excess
    arguments: Callable[[Sites], tuple[float, float]] = lambda _: (0.0, 0.0)  # `theta`, `kappa`
    keeps_counts: bool = False  # whether the expected latent count is the count, whatever the rate


def _dispersions(sites: Sites) -> tuple[float, float]:
    return float(sites.get("logit_pi", 0.0)), math.exp(-sites.get("log_k", math.inf))


@compiled
def _expect_poisson(
    counts: Floats, rates: Floats, theta: float, kappa: float, latent: Floats, excess: Floats
) -> tuple[float, float]:
    for i in range(len(counts)):
        latent[i] = counts[i]
        excess[i] = counts[i] * log(rates[i])
    return 0.0, 0.0


@compiled
def _steer_poisson(
    counts: Floats, rates: Floats, theta: float, kappa: float, latent: Floats, excess: Floats
) -> tuple[float, float]:
    for i in range(len(counts)):
        latent[i] = counts[i]
    return 0.0, 0.0


@compiled
def _draw_poisson(
    counts: Floats, rates: Floats, theta: float, latent: Floats, rng: Generator
) -> None:
    for i in range(len(counts)):
        latent[i] = counts[i]


@compiled
def _expect_missing(
    counts: Floats, rates: Floats, theta: float, kappa: float, latent: Floats, excess: Floats
) -> tuple[float, float]:
    for i in range(len(counts)):
        latent[i] = excess[i] = rates[i]
    return 0.0, 0.0


@compiled
def _draw_missing(
    counts: Floats, rates: Floats, theta: float, latent: Floats, rng: Generator
) -> None:
    for i in range(len(counts)):
        latent[i] = rng.poisson(rates[i])


@compiled
def _expect_bernoulli(
    counts: Floats, rates: Floats, theta: float, kappa: float, latent: Floats, excess: Floats
) -> tuple[float, float]:
    for i in range(len(counts)):
        present = -math.expm1(-rates[i])
        latent[i] = rates[i] / present
        excess[i] = math.log(present) + rates[i]
    return 0.0, 0.0


@compiled
def _draw_bernoulli(
    counts: Floats, rates: Floats, theta: float, latent: Floats, rng: Generator
) -> None:
    """A Poisson process with at least one arrival: draw the first, then count the rest."""
    for i in range(len(counts)):
        first = -math.log1p(rng.random() * math.expm1(-rates[i]))
        latent[i] = 1 + rng.poisson(max(rates[i] - first, 0.0))


@compiled
def _expect_negative_binomial(
    counts: Floats, rates: Floats, theta: float, kappa: float, latent: Floats, excess: Floats
) -> tuple[float, float]:
    q = math.log1p(math.exp(theta))
    for i in range(len(counts)):
        log_rising, latent[i] = rising(rates[i] * (1 / q), counts[i])
        excess[i] = log_rising + counts[i] * (theta - q)
    return 0.0, 0.0


@compiled
def _draw_negative_binomial(
    counts: Floats, rates: Floats, theta: float, latent: Floats, rng: Generator
) -> None:
    """Tables of a Chinese restaurant: customer `n` opens one if a uniform is below `r / (r + n)`.

    Over a stretch of customers that threshold falls from `high` to `low`. Only the few whose
    uniform lies between the two are visited, and one binomial settles the rest, so a cell costs
    O(sqrt(r) log(count)).
    """
    q = math.log1p(math.exp(theta))
    for i in range(len(counts)):
        r, tables, n = rates[i] / q, 1.0, 1.0
        while n < min(counts[i], _ONE_BY_ONE):
            tables += rng.random() * (r + n) < r
            n += 1
        while n < counts[i]:
            end = min(counts[i], n + np.ceil((r + n) * math.sqrt(10 / r)))
            high, low, others = r / (r + n), r / (r + end), end - n
            while True:
                n += np.floor(rng.standard_exponential() / -math.log1p(min(low - high, -1e-300)))
                if not n < end:
                    break
                tables += low + (high - low) * rng.random() < r / (r + n)
                n, others = n + 1, others - 1
            tables, n = tables + rng.binomial(int(others), min(low / (1 - high + low), 1.0)), end
        latent[i] = tables


@compiled
def _expect_pseudo_counts(
    counts: Floats, rates: Floats, theta: float, kappa: float, latent: Floats, excess: Floats
) -> tuple[float, float]:
    """Pseudo-events, of which the share `theta` counts. A floor with the rate 1 takes its part."""
    for i in range(len(counts)):
        latent[i] = theta * counts[i] * rates[i] / (1 + rates[i])
        excess[i] = theta * counts[i] * log((1 + rates[i]) * PSEUDO_COUNT_PEAK)
    return 0.0, 0.0


@compiled
def _draw_pseudo_counts(
    counts: Floats, rates: Floats, theta: float, latent: Floats, rng: Generator
) -> None:
    for i in range(len(counts)):
        latent[i] = rng.binomial(int(counts[i]), theta * rates[i] / (1 + rates[i]))


@compiled
def _draw_rounded(
    counts: Floats, rates: Floats, theta: float, latent: Floats, rng: Generator
) -> None:
    for i in range(len(counts)):
        latent[i] = np.floor(latent[i] + rng.random())


PSEUDO_COUNTS = Rule(
    _expect_pseudo_counts, _draw_pseudo_counts, arguments=lambda own: (own["share"], 0.0)
)
OVERDISPERSED = Rule(expect_count, _draw_rounded, arguments=_dispersions)
DOWNWEIGHTED = Rule(expect_downweighted, None, arguments=_dispersions)
AT_ONCE = Rule(expect_all, None, expect_gradient, _dispersions)
POISSON = Rule(_expect_poisson, _draw_poisson, _steer_poisson, keeps_counts=True)
FRACTIONAL = POISSON._replace(draw=_draw_rounded)  # with counts that need not be whole
MISSING = Rule(_expect_missing, _draw_missing)
BERNOULLI = Rule(_expect_bernoulli, _draw_bernoulli)
NEGATIVE_BINOMIAL = Rule(
    _expect_negative_binomial, _draw_negative_binomial, expect_gradient, _dispersions
)

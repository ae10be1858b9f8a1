"""Coordinates for `d` and `k`: `log(d)` and `log(1 + 1 / k)` are each `unit * softplus(t)`.

The counts tell about as much of those two wherever they lie, even near the Poisson limit, where
they tell nothing of `log(d - 1)` or `log(k)`. A unit is about a standard error.
"""

import math

import numpy as np

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.kernels.support.special import compiled, inlined

MOST_LOGIT, LEAST_LOG_K = 200.0, -46.0  # beyond these, the likelihood cannot be worked out


def coordinates_of(theta: Sites, units: Floats) -> Floats:
    sizes = (
        np.logaddexp(0, [theta.get("logit_pi", 0), -theta.get("log_k", 0)][: len(units)]) / units
    )
    return sizes + np.log(-np.expm1(-sizes))


def theta_at(position: Floats, units: Floats) -> Sites:
    return dict(zip(("logit_pi", "log_k")[: len(units)], logs_at(position, units), strict=False))


@compiled
def logs_at(position: Floats, units: Floats) -> tuple[float, float]:
    """Returns `log(d - 1)` and `log(k)`. The latter is infinite if it has no coordinate."""
    logit_pi = min(_log_odds(position[0], units[0]), MOST_LOGIT) if len(units) else 0.0
    return logit_pi, -_log_odds(position[1], units[1]) if len(units) > 1 else math.inf


@compiled
def pulled_back(
    position: Floats, units: Floats, of_logs: tuple[float, float], of_clump: float
) -> tuple[float, Floats]:
    """Returns the log prior, and the gradient given the likelihood's: in `log(d - 1)` and `-log(k)`
    at a fixed clump, and in the log of the clump."""
    odds, log_prior, gradient = math.exp(logs_at(position, units)[0]), 0.0, np.empty(len(units))
    derivatives = (of_logs[0] + of_clump * (1 - odds / math.log1p(odds) / (1 + odds)), of_logs[1])
    for i in range(len(units)):
        t, unit, size = position[i], units[i], _softplus(position[i])
        rise, share = math.exp(t - size), max(-math.expm1(-unit * size), 1e-80)
        gradient[i] = unit * rise * (derivatives[i] / share - 1) + 1 - rise
        log_prior += t - size - unit * size
    return log_prior, gradient


@inlined
def _log_odds(t: float, unit: float) -> float:
    size = max(unit * _softplus(t), 1e-80)
    return size + math.log(-math.expm1(-size))


@inlined
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))

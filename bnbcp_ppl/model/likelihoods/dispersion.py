"""Coordinates for `d` and `k`: `log(d)` and `log(1 + 1 / k)` are each `unit * softplus(t)`.

The counts tell about as much of those two wherever they lie, even near the Poisson limit, where
they tell nothing of `log(d - 1)` or `log(k)`. A unit is about a standard error.
"""

import math

import numpy as np

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells.latent import Sites


def coordinates_of(theta: Sites, units: Floats) -> Floats:
    sizes = (
        np.logaddexp(0, [theta.get("logit_pi", 0), -theta.get("log_k", 0)][: len(units)]) / units
    )
    return sizes + np.log(-np.expm1(-sizes))


def theta_at(position: Floats, units: Floats) -> Sites:
    pairs = zip(position.tolist(), units.tolist(), strict=True)
    sizes = (max(unit * _softplus(t), 1e-80) for t, unit in pairs)
    logit_pi, *others = (size + math.log(-math.expm1(-size)) for size in sizes)
    return {"logit_pi": min(logit_pi, 200)} | ({"log_k": -others[0]} if others else {})


def pulled_back(position: Floats, units: Floats, of_logs: Floats) -> tuple[float, list[float]]:
    """The log prior, and the gradient given the likelihood's in `log(d - 1)` and `-log(k)`."""
    log_prior, gradient = 0.0, []
    for t, unit, derivative in zip(
        position.tolist(), units.tolist(), of_logs.tolist(), strict=True
    ):
        size = _softplus(t)
        rise, share = math.exp(t - size), max(-math.expm1(-unit * size), 1e-80)
        gradient.append(unit * rise * (derivative / share - 1) + 1 - rise)
        log_prior += t - size - unit * size
    return log_prior, gradient


def _softplus(x: float) -> float:
    return max(x, 0) + math.log1p(math.exp(-abs(x)))

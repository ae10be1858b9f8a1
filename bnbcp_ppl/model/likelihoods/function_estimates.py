"""The sites of a likelihood function at given rates, as independent unconstrained normals.

Their centres are found by L-BFGS, together with one factor on all rates, for which a site may stand
in. Their variances are the inverses of the curvatures there. The density is averaged over them:
at its mode, a centred hierarchy has no spread, and one that is not centred has far too much.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bnbcp_ppl.allocators.dense import ObservedCells
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells.latent import Sites

_NUM_PAIRS = 8  # of antithetic draws, for the prior
_NUM_PROBES = 16  # of the curvature; beyond so many entries, each probe moves several
_FIRST_SD, _NUDGE = 1e-4, 0.01
_FACTOR_SD = 10.0  # of the log of the factor
_MOST_ITERATIONS = 30
Objective = Callable[[Floats], tuple[float, Floats]]


class Estimate(NamedTuple):
    theta: Sites
    sds: Floats
    log_factor: float = 0.0  # by which the rates make up for the change of the sites
    gain: float = 0.0  # in nats, beyond what that factor would gain alone


@np.errstate(all="ignore")
def estimate(
    likelihood: Any, cells: ObservedCells, rates: Floats, last: Estimate | None = None
) -> Estimate:
    """Returns a better estimate than the last. The first starts with all sites at zero."""
    ones, (_, counts, function) = np.ones(likelihood.size), cells
    theta, sds = last[:2] if last else (likelihood.theta_at(0 * ones, ones), _FIRST_SD * ones)
    if last is None:
        function.check(counts, rates, theta)
    if not likelihood.size:
        return Estimate(likelihood.completed(theta), sds)
    normals = np.random.default_rng(0).standard_normal((_NUM_PAIRS, likelihood.size))
    normals = np.vstack([normals, -normals]) / np.sqrt((normals**2).mean(axis=0))

    signs = np.sign(normals[0])  # one pair must do for the likelihood, which is dear

    def objective(point: Floats) -> tuple[float, Floats]:
        """Of the vector of sites, followed by the log of the factor."""
        pair = (likelihood.theta_at(point[:-1] + sds * x, ones) for x in (signs, -signs))
        both = [function.value_and_gradient(counts, rates * np.exp(point[-1]), x) for x in pair]
        value, of_cells, of_sites = ((x + y) / 2 for x, y in zip(*both, strict=True))
        log_priors, of_priors = likelihood.log_priors(point[:-1] + sds * normals)
        gradient = np.r_[
            of_sites + of_priors.mean(axis=0), of_cells.sum() - point[-1] / _FACTOR_SD**2
        ]
        return float(value + log_priors.mean() - (point[-1] / _FACTOR_SD) ** 2 / 2), gradient

    point = np.r_[likelihood.coordinates_of(theta, ones), 0]
    units = np.r_[sds, (1 + cells.weights(rates, theta)[2].sum()) ** -0.5]
    if last is None:
        sds = units[:-1] = _sds(objective, point, units, 0.4 / _FIRST_SD)
    else:
        point = _maximised(objective, point, np.r_[0 * sds, units[-1]], 1e-3)[0]
    # The first must follow even the narrow ridge of a covariate that is far from centred.
    best, gain = _maximised(objective, point, units, 1e-3 if last else 1e-8)
    likelihood.check_scale(rates.sum() * np.exp(best[-1]))
    theta = likelihood.completed(likelihood.theta_at(best[:-1], ones))
    return Estimate(theta, _sds(objective, best, units), float(best[-1] - point[-1]), gain)


def _maximised(
    objective: Objective, start: Floats, units: Floats, tolerance: float
) -> tuple[Floats, float]:
    """Returns the best point that was found, and what it gains."""
    from scipy.optimize import minimize  # slow to import

    first = objective(start)

    def loss(change: Floats) -> tuple[float, Floats]:
        value, gradient = objective(start + units * change) if change.any() else first
        if not np.isfinite(value + gradient.sum()):
            return 1e3 + abs(first[0]), np.zeros(len(change))
        return first[0] - value, -units * gradient

    options = {"maxiter": _MOST_ITERATIONS, "ftol": tolerance, "gtol": 20 * tolerance}
    found = minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return (start + units * found.x, -found.fun) if found.fun < 0 else (start, 0.0)


def _sds(objective: Objective, point: Floats, units: Floats, reach: float = 4) -> Floats:
    """Returns the curvatures' inverse roots, each at most `reach` times its last value."""
    size, before = len(point) - 1, objective(point)[1]
    signs, curvatures = np.random.default_rng(0).choice([-_NUDGE, _NUDGE], size), np.ones(size)
    for probe in range(min(size, _NUM_PROBES)):
        own, change = slice(probe, size, _NUM_PROBES), np.zeros(size + 1)
        change[own] = signs[own]
        after = objective(point + units * change)[1]
        curvatures[own] = ((before - after) * units)[own] / signs[own]
    return units[:-1] / np.sqrt(np.clip(np.abs(np.nan_to_num(curvatures, nan=1)), reach**-2, 1e4))

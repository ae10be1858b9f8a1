"""The scales of the coordinates, from one point of a chain."""

from dataclasses import replace

import numpy as np

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.gradients.joint import Metric
from bnbcp_ppl.inference.hamiltonian.density import Density, Geometry, Passes, Point, concentrations

_SLIGHT = 1e-3  # of a weight, and of an even loading: added, so that empty ones can be measured
_NUDGE = 0.02  # in standard errors
_LEAST_CURVATURE = 0.01  # the sites' ridges bend, so they are stretched tenfold at most


def geometry_at(
    point: Point, passes: Passes, is_final: bool, theta_units: Floats | None = None
) -> Geometry:
    """Only the final one follows the ridges of the stepped sites. Those run through the point, and
    a metric that found them anew at each move would shrink the spread of a hierarchy.
    The units of the likelihood's parameters are measured unless they are given."""
    (model, draw, _), rng = point, np.random.default_rng(0)
    weights, width = np.exp(draw.log_weights) + _SLIGHT, len(draw.log_weights)
    loadings = np.exp(draw.log_factors) + model.by_row(_SLIGHT / np.array(model.shape)[:, None])
    loadings /= model.by_row(model.sums_by_mode(loadings))
    events = weights * loadings
    at = Parameters(np.log(weights), np.log(loadings), draw.theta)
    if (unobserved := passes.whole.under(passes.noise, lambda: at).unobserved) is not None:
        lost = unobserved.allocate(at).stats
        events = model.pooled(np.maximum(events - lost, 1e-9 * events))
    a, totals = concentrations(model, width), events[model.parts[0]].sum(axis=0)
    scales, shares = model.by_row(model.sums_by_mode(a)) + events / loadings, totals / weights
    if model.weights.is_nonconjugate:  # they cannot make up for a change of the observed fraction
        scales, shares = np.ones_like(scales), totals
    scales /= model.by_row(model.sums_by_mode(scales * loadings))
    follows = [[mode.is_nonconjugate and mode.is_free(1)[0]] for mode in model.modes]
    powers = model.by_row(np.array(follows)) * a / (a + events)
    known = theta_units
    if (
        passes.noise and passes.noise.sds is not None
    ):  # a function may have too many sites to measure
        known = passes.noise.sds
    units = np.full(len(model.likelihood.sites), (1 + totals.sum()) ** -0.5)
    units = units if known is None else known
    sites, clump = model.others, model.likelihood.clump(draw.theta)
    is_stepped = sites is not None and sites.is_random.any()
    metric = Metric(np.exp(sites.log_sds) * sites.is_random) if sites and is_stepped else None
    found = Geometry(
        np.log(scales), np.log(shares), a, powers, 1 + powers * events, clump, units, metric
    )

    def bend(change: Floats, own: slice) -> Floats:
        """The curvature times this change of some coordinates."""
        moved = position.copy()
        moved[own] += _NUDGE * change
        after = density.gradient(moved)
        return change if gradient is None or after is None else (gradient - after)[own] / _NUDGE

    for _ in range(3 if known is None and len(units) else 0):
        density = Density(point, passes, found, np.full(width, 0.5))
        position = density.start(rng)
        position[density.of_theta] = np.maximum(position[density.of_theta], 2)  # out of the tail
        gradient = density.gradient(position)
        curvatures = np.diag([bend(each, density.of_theta) for each in np.eye(len(units))])
        units = np.minimum(units / np.sqrt(np.clip(np.nan_to_num(curvatures), 0.04, 1e4)), 1)
        found = replace(found, theta_units=units)
    if sites and metric and is_final:
        density = Density(point, passes, found, np.full(width, 0.5))
        gradient, refined = density.gradient(position := density.start(rng)), Metric(metric.sds)
        sds = np.exp(sites.log_sds)
        refined.refine(
            sites, lambda x: bend(x[0] / sds, density.of_parts[0]) / sds, rng, _LEAST_CURVATURE
        )
        found = replace(found, metric=refined)
    return found

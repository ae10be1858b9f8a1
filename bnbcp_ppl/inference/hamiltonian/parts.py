"""What moves beside the loadings, and decides their priors or their values: paths, and sites.

A part's coordinates start at zero in each move, and are scaled to about a standard error.
"""

from dataclasses import replace
from typing import Any, Protocol, cast

import numpy as np

from bnbcp_ppl.compiler.surrogate import Surrogate
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.inference.gradients.joint import Metric
from bnbcp_ppl.inference.gradients.other_sites import given_at_centres
from bnbcp_ppl.kernels.path import walks
from bnbcp_ppl.model.time import nearest_observed, periods_beyond, variance_after
from bnbcp_ppl.updates.dynamic import Dynamic
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.random_walk import Precision

Values = tuple[float, Any, dict[int, Floats]]


class Part(Protocol):
    size: int
    conditioned: dict[int, slice]  # the modes whose concentrations it decides, and their rows

    def values(self, position: Floats) -> Values:
        """Its log prior, any log weights, and by mode the logs of concentrations or loadings."""

    def pulled_back(self, position: Floats, by_row: Floats, of_weights: Floats) -> Floats:
        """The gradient, given that in those logs. `values` was last called at this position."""

    def model_at(self, position: Floats, model: Updates) -> Updates: ...


class Paths:
    """The walks and the seasonal shapes of a dynamic mode."""

    def __init__(self, model: Updates, axis: int, curvature: Floats, columns: Ints) -> None:
        self._axis, self._columns, rows = axis, columns, model.parts[axis]
        own = cast(Dynamic, model.modes[axis]).reorder(columns)
        curvature, walk = curvature[rows].take(columns, axis=1), own.walk()
        waves, variances = np.zeros((own.size, 0)), np.ones((0, len(columns)))
        coefficients = variances
        if season := own.season:
            waves, variances, coefficients = (
                season.waves,
                season.prior_variances,
                season.coefficients,
            )
        precision, (diagonal, links) = Precision(curvature, walk), walk.bands()
        beyond, weights = periods_beyond(own.has_data)[:, None], walk.mean_weights()
        self.walks = walks.Walks(
            rows.start,
            np.array(own.has_data),
            nearest_observed(own.has_data),
            np.log(own.concentrations * own.has_data.sum()),
            np.vstack([own.paths - waves @ coefficients, coefficients]),
            np.vstack([precision.pivots, (waves**2).T @ curvature + 1 / variances]) ** -0.5,
            precision.multipliers,
            np.vstack([diagonal, 1 / variances]),
            links,
            weights / weights.sum(axis=0),
            waves,
            (1 - walk.reversion) ** beyond,
            variance_after(beyond, walk.drift, walk.reversion),
        )
        self.size, self.conditioned = self.walks.start.size, {axis: rows}

    def values(self, position: Floats) -> Values:
        self._levels = walks.levels_at(position, self.walks)
        return self._levels.log_prior, None, {self._axis: self._levels.log_a}

    def pulled_back(self, position: Floats, by_row: Floats, of_weights: Floats) -> Floats:
        gradient, a = np.empty(self.size), np.zeros(by_row.T.shape)
        a[:, self.conditioned[self._axis]] = np.exp(self._levels.log_a.T)
        walks.pulled_back(self._levels, a, by_row.T, self.walks, gradient)
        return gradient

    def model_at(self, position: Floats, model: Updates) -> Updates:
        old = cast(Dynamic, model.modes[self._axis])
        levels, coefficients = np.split(walks.levels_at(position, self.walks).values, [old.size])
        new = replace(old, paths=old.paths.copy(), curvature=None)
        new.paths[:, self._columns] = levels - levels.mean(axis=0) + self.walks.waves @ coefficients
        if old.season:
            season = replace(old.season, coefficients=old.season.coefficients.copy())
            season.coefficients[:, self._columns], new = coefficients, replace(new, season=season)
        return replace(model, modes=tuple(new if x is old else x for x in model.modes))


class SteppedSites:
    """A variant's stepped sites. The components beyond `width` are taken to have no events."""

    def __init__(self, model: Updates, surrogate: Surrogate, metric: Metric, width: int) -> None:
        assert model.others is not None
        self._sites, self._surrogate, self._metric = model.others, surrogate, metric
        self._rows = {
            k: model.parts[k] for k in (*surrogate.roles.factors, *surrogate.roles.conditioned)
        }
        self.conditioned = {k: model.parts[k] for k in surrogate.roles.conditioned}
        self.size, self._width = len(model.others.centres), width

    def values(self, position: Floats) -> Values:
        log_prior, self._logs = self._surrogate.logs(self._at(position))
        ends = np.cumsum([1, *(rows.stop - rows.start for rows in self._rows.values())])
        log_weights, *by_mode, _ = np.split(self._logs[:, : self._width], ends)
        self._spare = np.exp(self._logs[0, self._width :]) * self._surrogate.roles.has_weights
        by_axis = dict(zip(self._rows, by_mode, strict=True))
        return log_prior - self._spare.sum(), log_weights[0], by_axis

    def pulled_back(self, position: Floats, by_row: Floats, of_weights: Floats) -> Floats:
        gradient = np.zeros(self._logs.shape)
        gradient[:, : self._width] = np.vstack(
            [of_weights, *(by_row[x] for x in self._rows.values())]
        )
        gradient[0, self._width :] = -self._spare
        of_sites = self._surrogate.pulled_back(self._at(position), gradient)
        return self._metric.backward(of_sites[None])[0]

    def model_at(self, position: Floats, model: Updates) -> Updates:
        moved = replace(model, others=replace(self._sites, centres=self._at(position)))
        return given_at_centres(moved, self._surrogate)

    def _at(self, position: Floats) -> Floats:
        return self._sites.centres + self._metric.forward(position[None])[0]

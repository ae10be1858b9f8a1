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
        self._own = own = cast(Dynamic, model.modes[axis]).reorder(columns)
        curvature, self._walk = curvature[rows].take(columns, axis=1), own.walk()
        self._precision, self.conditioned = Precision(curvature, self._walk), {axis: rows}
        self._waves, self._variances = np.zeros((own.size, 0)), np.ones((0, len(columns)))
        self._coefficients = self._variances
        if season := own.season:
            self._waves, self._variances = season.waves, season.prior_variances
            self._coefficients = season.coefficients
        self._sds = ((self._waves**2).T @ curvature + 1 / self._variances) ** -0.5
        self._walks = own.paths - self._waves @ self._coefficients
        self.size = self._walks.size + self._sds.size

    def values(self, position: Floats) -> Values:
        walks, coefficients = self._at(position)
        self._pulls = self._walk.gradient(walks), -coefficients / self._variances
        self._a = self._own.concentrations_at(walks + self._waves @ coefficients, walks)
        log_prior = (np.vdot(walks, self._pulls[0]) + np.vdot(coefficients, self._pulls[1])) / 2
        return float(log_prior), None, {self._axis: np.log(np.maximum(self._a, 1e-90))}

    def pulled_back(self, position: Floats, by_row: Floats, of_weights: Floats) -> Floats:
        """Beyond the observed periods it leaves out the reversion, which only costs acceptances."""
        gradient, observed = (
            by_row[self.conditioned[self._axis]],
            self._a * self._own.has_data[:, None],
        )
        gradient = gradient - observed * (gradient.sum(axis=0) / observed.sum(axis=0))
        of_walks = self._precision.root_transposed(gradient + self._pulls[0])
        of_season = self._sds * (self._waves.T @ gradient + self._pulls[1])
        return np.concatenate([of_walks, of_season]).ravel()

    def model_at(self, position: Floats, model: Updates) -> Updates:
        old, (walks, coefficients) = cast(Dynamic, model.modes[self._axis]), self._at(position)
        new = replace(old, paths=old.paths.copy(), curvature=None)
        new.paths[:, self._columns] = walks - walks.mean(axis=0) + self._waves @ coefficients
        if old.season:
            season = replace(old.season, coefficients=old.season.coefficients.copy())
            season.coefficients[:, self._columns], new = coefficients, replace(new, season=season)
        return replace(model, modes=tuple(new if x is old else x for x in model.modes))

    def _at(self, position: Floats) -> tuple[Floats, Floats]:
        rows, size = position.reshape(-1, len(self._columns)), len(self._walks)
        walks = self._walks + self._precision.root(rows[:size])
        return walks, self._coefficients + self._sds * rows[size:]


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

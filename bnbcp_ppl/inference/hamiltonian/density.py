"""The posterior's log-density and its gradient, in coordinates that need no mass matrix.

In the logs of the parameters, the gradient is the expected allocation less the expected events. So
it is VB's pass over the cells, and serves every allocator and likelihood.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, gammaln

from bnbcp_ppl.allocators.interface import Parameters, first_rows, log_column_sums
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.inference.gradients.joint import Metric
from bnbcp_ppl.inference.hamiltonian.parts import Part, Paths, SteppedSites
from bnbcp_ppl.inference.sources.batches import Batch, Noise
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.kernels.factors import roots
from bnbcp_ppl.updates.dynamic import Dynamic
from bnbcp_ppl.updates.listing import Updates

_NEGLIGIBLE = 1e-6  # events; a component with fewer is left out of the passes


class Point(NamedTuple):
    """Where a chain stands. The model holds the paths in time, and the stepped sites."""

    model: Updates
    draw: Parameters
    sites: dict[str, Floats]


@dataclass(frozen=True)
class Geometry:
    """What the coordinates are scaled by. Any values are right, and good ones are quick."""

    log_scales: Floats  # (rows, rank): a label's size for a unit of loading, on average 1
    log_shares: Floats  # (rank,): a component's events for a unit of weight
    a: Floats  # (rows, rank): the concentrations that these were worked out at
    shears: Floats  # likewise: how far a loading follows its concentration, from 0 to 1
    curvature: Floats  # likewise: what the counts tell of the log of a concentration
    clump: float
    theta_units: Floats  # about the standard errors of the likelihood's coordinates
    metric: Metric | None  # of the stepped sites


class Density:
    """Of the components that join one move. The others are held."""

    def __init__(
        self, point: Point, data: Batch, noise: Noise | None, geometry: Geometry, chances: Floats
    ) -> None:
        """A weight joins if its uniform number in `chances` is below `events / (1 + events)`."""
        (model, draw, sites), self._point, self._geometry = point, point, geometry
        self._data, self._is_exact = data.at_once(noise), not model.weights.is_nonconjugate
        self._steering, self._units = self._data.steering(), geometry.theta_units
        log_observed = draw.log_factors + geometry.log_scales
        log_sums = np.array([log_column_sums(log_observed[part]) for part in model.parts])
        offsets = self._offsets(draw.theta, slice(None))
        log_events = draw.log_weights + log_sums.sum(axis=0) - offsets
        if not self._is_exact:  # then the sites decide the weights, and these only set a scale
            log_events = geometry.log_shares
        events = np.exp(log_events)
        is_moving = (chances < events / (1 + events)) & self._is_exact
        is_in = is_moving | (events > _NEGLIGIBLE) | bool(model.others)
        self.columns = columns = np.flatnonzero(is_in)

        def own(values: NDArray) -> NDArray:
            return values.take(columns, axis=-1)

        width = len(events)
        is_free = own(np.array([mode.is_free(width) for mode in model.modes]))
        has_prior = is_free / np.array([[len(ties)] for ties in model.ties])
        log_scales, self._a = own(geometry.log_scales), own(concentrations(model, width))
        self._layout = roots.Layout(
            np.r_[first_rows(model.shape), len(log_scales)],
            log_scales,
            np.exp(-log_scales),
            model.sums_by_mode(own(geometry.a)),
            has_prior,
            own(is_moving),
            model.weights.g if self._is_exact else 0.0,
            own(sites[model.weights.scale_site or ""] if self._is_exact else events + np.inf),
        )
        self._log_events, self._is_free = own(log_events), model.by_row(is_free)
        self._shears, self._log_a = own(geometry.shears), np.log(own(geometry.a))
        self._shifts = np.where(self._is_free, 0, own(log_observed))
        self._shifts += self._shears * (np.log(self._a) - self._log_a)
        self._log_sizes = own(log_observed) - self._shifts
        self._parts = _parts(model, data, geometry, columns)
        sizes = [self._a.size + len(columns), len(geometry.theta_units)]
        ends = np.cumsum([0, *sizes, *(part.size for part in self._parts)])
        self._of_roots, self.of_theta, *self.of_parts = map(slice, ends, ends[1:])
        self._moves = np.ones(ends[-1])
        self._moves[self._of_roots] = np.vstack([own(is_moving), self._is_free]).ravel()

    def start(self, rng: np.random.Generator) -> Floats:
        """The point's coordinates, with a new draw of each mode's free sum."""
        model, layout, position = self._point.model, self._layout, np.zeros(len(self._moves))
        log_sums = np.log(rng.gamma(1 + layout.masses + np.exp(self._log_events)))
        log_sums -= [log_column_sums(self._log_sizes[part]) for part in model.parts]
        owners = [ties[0] for ties in model.ties]
        logs = (self._log_sizes + model.by_row(log_sums[owners])) * self._is_free
        position[self._of_roots] = roots.coordinates_of(np.vstack([self._log_events, logs])).ravel()
        position[self.of_theta] = model.likelihood.coordinates_of(
            self._point.draw.theta, self._units
        )
        return position

    def projected(self, vector: Floats) -> Floats:
        """In place: nothing along what is held, and alike in the modes that share a factor."""
        if self._point.model.shared:
            rows = self._matrix(vector)[1:]
            rows[:] = self._point.model.pooled(rows)
        vector *= self._moves
        return vector

    def value(self, position: Floats) -> float:
        """Up to a constant."""
        return self._evaluate(position, self._data)[0]

    def gradient(self, position: Floats) -> Floats | None:
        """None where the density is nothing."""
        return self._evaluate(position, self._steering)[1]

    def _evaluate(self, position: Floats, data: Batch) -> tuple[float, Floats | None]:
        gradient, layout = np.zeros(len(position)), self._layout
        theta, found, value = self._parameters(position)
        if not (found[0].max() < 80 and self._point.model.likelihood.is_valid(theta)):
            return -math.inf, None
        parameters = Parameters(found[0], found[1], theta)
        stats, excess = (allocation := data.allocate(parameters))[:2]
        if data.unobserved is not None:
            unobserved = data.unobserved.allocate(parameters)
            stats, excess = stats + unobserved.stats, excess + unobserved.excess
        of_priors, of_weights = roots.pulled_back(
            self._matrix(position), found, stats, self._a, layout, self._matrix(gradient)
        )
        for part, own in zip(self._parts, self.of_parts, strict=True):
            for k, rows in part.conditioned.items():
                a, shears = self._a[rows], self._shears[rows]
                masses = a.sum(axis=0)
                value += gammaln(masses).sum() - gammaln(a).sum() if data is self._data else 0
                of_a = a * (found[1][rows] - digamma(a) + digamma(masses))
                stats[rows] = layout.has_prior[k] * of_a + shears * stats[rows]
            gradient[own] = part.pulled_back(position[own], stats, of_weights)
        if (likelihood := self._point.model.likelihood).sites:
            own, of_scale = self.of_theta, of_weights.sum() * self._is_exact
            log_prior, gradient[own] = likelihood.pulled_back(
                position[own], self._units, allocation, data.total, of_scale
            )
            value += log_prior
        return value + of_priors + excess, self.projected(gradient)

    def point_at(self, position: Floats) -> Point:
        model, draw, sites = self._point
        theta, (log_weights, log_factors, *_), _ = self._parameters(position)
        draw = Parameters(
            draw.log_weights.copy(), draw.log_factors.copy(), model.likelihood.completed(theta)
        )
        draw.log_weights[self.columns], draw.log_factors[:, self.columns] = log_weights, log_factors
        for part, own in zip(self._parts, self.of_parts, strict=True):
            model = part.model_at(position[own], model)
        others = model.others.sites_at(0, len(draw.log_weights)) if model.others else {}
        return Point(model, draw, sites | others)

    def _matrix(self, vector: Floats) -> Floats:
        return vector[self._of_roots].reshape(-1, len(self.columns))

    def _offsets(self, theta: Sites, columns: Ints | slice) -> Floats:
        """Exact weights make up for the size of a clump, so that `d` moves no mean."""
        geometry, clump = self._geometry, self._point.model.likelihood.clump(theta)
        return math.log(geometry.clump / clump) - geometry.log_shares[columns]

    def _parameters(self, position: Floats) -> tuple[Sites, tuple, float]:
        """Also the log prior of the paths and the stepped sites."""
        theta, value = self._point.draw.theta, 0.0
        if len(self._units):
            theta = self._point.model.likelihood.theta_at(position[self.of_theta], self._units)
        if self._is_exact:
            offsets = self._offsets(theta, self.columns)
        else:
            offsets = self._point.draw.log_weights[self.columns] - self._log_events
        for part, own in zip(self._parts, self.of_parts, strict=True):
            log_prior, log_weights, by_mode = part.values(position[own])
            for k, logs in by_mode.items():
                if (rows := self._point.model.parts[k]) in part.conditioned.values():
                    self._a[rows] = np.exp(logs)
                    self._shifts[rows] = self._shears[rows] * (logs - self._log_a[rows])
                else:
                    self._shifts[rows] = logs + self._layout.log_scales[rows]
            value += log_prior
            offsets = offsets if self._is_exact else log_weights - self._log_events
        found = roots.parameters_at(self._matrix(position), self._shifts, offsets, self._layout)
        return theta, found, value


def concentrations(model: Updates, width: int) -> Floats:
    """(rows, width)."""
    priors = (np.broadcast_to(mode.prior(width), (mode.size, width)) for mode in model.modes)
    return np.maximum(np.concatenate(list(priors)), 1e-90)


def _parts(model: Updates, data: Batch, geometry: Geometry, columns: Ints) -> list[Part]:
    if geometry.metric is not None:
        assert data.stepper is not None
        return [SteppedSites(model, data.stepper.surrogate, geometry.metric, len(columns))]
    timed = [k for k, mode in enumerate(model.modes) if isinstance(mode, Dynamic)]
    return [Paths(model, k, geometry.curvature, columns) for k in timed]

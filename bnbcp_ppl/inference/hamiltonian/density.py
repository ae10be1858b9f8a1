"""The posterior's log-density and its gradient, in coordinates that need no mass matrix.

In the logs of the parameters, the gradient is the expected allocation less the expected events. So
it is VB's pass over the cells, and serves every allocator and likelihood.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from bnbcp_ppl.allocators.interface import Parameters, first_rows, log_column_sums
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.inference.gradients.joint import Metric
from bnbcp_ppl.inference.hamiltonian.compiled import CompiledCells, compiled_cells
from bnbcp_ppl.inference.hamiltonian.parts import Part, Paths, SteppedSites
from bnbcp_ppl.inference.sources.batches import Batch, Noise
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.kernels.path import leapfrog, roots, runs, walks
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.support import hamiltonian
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
    powers: Floats  # likewise: of its concentration, to which a loading is in proportion; 0 to 1
    curvature: Floats  # likewise: what the counts tell of the log of a concentration
    clump: float
    theta_units: Floats  # about the standard errors of the likelihood's coordinates
    metric: Metric | None  # of the stepped sites


class Passes:
    """A chain's cells, as its paths visit them."""

    def __init__(self, data: Batch, noise: Noise | None, shape: tuple[int, ...]) -> None:
        self.whole, self.noise, self._shape = data, noise, shape
        self.exact = data.at_once(noise)
        self.steering = self.exact.steering()

    @cached_property
    def compiled(self) -> CompiledCells | None:
        return compiled_cells(self.steering, self._shape)


class Density:
    """Of the components that join one move. The others are held."""

    def __init__(self, point: Point, passes: Passes, geometry: Geometry, chances: Floats) -> None:
        """A weight joins if its uniform number in `chances` is below `events / (1 + events)`."""
        (model, draw, sites), self._point = point, point
        self._passes, self._units = passes, geometry.theta_units
        self._is_exact = not model.weights.is_nonconjugate
        # Uneven steps diverge sooner where the curvature varies, as it may in a user's hierarchy.
        self.splitting = hamiltonian.EVEN if model.runs_users_code else hamiltonian.THREE_STAGE
        log_observed = draw.log_factors + geometry.log_scales
        log_sums = np.array([log_column_sums(log_observed[part]) for part in model.parts])
        # Exact weights make up for the size of a clump, so that `d` moves no mean.
        offsets = math.log(geometry.clump) - geometry.log_shares
        log_events = draw.log_weights + log_sums.sum(axis=0) - offsets
        log_events += math.log(model.likelihood.clump(draw.theta))
        if not self._is_exact:  # then the sites decide the weights, and these only set a scale
            log_events, offsets = geometry.log_shares, draw.log_weights - geometry.log_shares
        events = np.exp(log_events)
        is_moving = (chances < events / (1 + events)) & self._is_exact
        is_in = is_moving | (events > _NEGLIGIBLE) | bool(model.others)
        self.columns = columns = np.flatnonzero(is_in)

        def own(values: NDArray) -> NDArray:
            return values.take(columns, axis=-1)

        width = len(events)
        is_free = own(np.array([mode.is_free(width) for mode in model.modes]))
        has_prior = is_free / np.array([[len(ties)] for ties in model.ties])
        log_scales, a = own(geometry.log_scales), own(concentrations(model, width))
        layout = roots.Layout(
            np.append(first_rows(model.shape), len(log_scales)).astype(np.uint64),
            _transposed(log_scales),
            _transposed(np.exp(-log_scales)),
            _transposed(model.sums_by_mode(own(geometry.a))),
            _transposed(has_prior),
            own(is_moving),
            float(model.weights.g) if self._is_exact else 0.0,
            own(sites[model.weights.scale_site or ""] if self._is_exact else events + np.inf),
        )
        self._log_events, self._is_free = own(log_events), model.by_row(is_free)
        powers, log_a = own(geometry.powers), np.log(own(geometry.a))
        shifts = np.where(self._is_free, 0, own(log_observed)) + powers * (np.log(a) - log_a)
        self._log_sizes = own(log_observed) - shifts
        self._parts = _parts(model, passes.whole, geometry, columns)
        sizes = [a.size + len(columns), len(geometry.theta_units)]
        ends = np.cumsum([0, *sizes, *(part.size for part in self._parts)])
        self._of_roots, self.of_theta, *self.of_parts = map(slice, ends, ends[1:])
        moves = np.ones(ends[-1])
        moves[self._of_roots] = np.append(own(is_moving), self._is_free.T)
        owners = [np.r_[model.parts[ties[0]]] for ties in model.ties] if model.shared else []
        self._frame = leapfrog.Frame(
            layout,
            roots.Priors._make(map(_transposed, (a, shifts, powers, log_a))),
            own(offsets),
            float(self._is_exact),
            geometry.theta_units,
            moves,
            np.concatenate([np.zeros(0, np.int64), *owners]),
        )

    def start(self, rng: np.random.Generator) -> Floats:
        """The point's coordinates, with a new draw of each mode's free sum."""
        model, layout = self._point.model, self._frame.layout
        position = np.zeros(len(self._frame.moves))
        log_sums = np.log(rng.gamma(1 + layout.masses.T + np.exp(self._log_events)))
        log_sums -= [log_column_sums(self._log_sizes[part]) for part in model.parts]
        owners = [ties[0] for ties in model.ties]
        logs = (self._log_sizes + model.by_row(log_sums[owners])) * self._is_free
        position[self._of_roots] = roots.coordinates_of(np.append(self._log_events, logs.T))
        position[self.of_theta] = model.likelihood.coordinates_of(
            self._point.draw.theta, self._units
        )
        return position

    def projected(self, vector: Floats) -> Floats:
        """In place: nothing along what is held, and alike in the modes that share a factor."""
        leapfrog.project(vector, self._frame.moves, self._frame.owners, len(self.columns))
        return vector

    def value(self, position: Floats) -> float:
        """Up to a constant."""
        return self._evaluate(position, self._passes.exact)[0]

    def gradient(self, position: Floats) -> Floats | None:
        """None where the density is nothing."""
        return self._evaluate(position, self._passes.steering)[1]

    def integrate(
        self, position: Floats, momentum: Floats, step_size: float, num_steps: int
    ) -> tuple[Floats, Floats] | None:
        """Returns the end of a leapfrog path, or None if it diverges."""
        if self._compiled is None:
            integrate = hamiltonian.leapfrog(self.gradient, splitting=self.splitting)
            with threads.long_loop():
                return integrate(position, momentum, step_size, num_steps)
        end = (position.copy(), momentum.copy())
        kicks, drifts = step_size * np.array(self.splitting.repeated(num_steps))
        limit = hamiltonian.runaway_energy(momentum @ momentum / 2)
        with threads.long_loop():
            has_ended = leapfrog.integrate(*end, kicks, drifts, limit, *self._compiled)
        return end if has_ended else None

    @cached_property
    def _compiled(self) -> tuple | None:
        """What the compiled leapfrog needs, or None if a step needs Python."""
        timed = [part.walks for part in self._parts if isinstance(part, Paths)]
        if len(self._parts) > len(timed[:1]) or (own := self._passes.compiled) is None:
            return None
        time = timed[0] if timed else walks.Walks.none()
        space = runs.new_space(own.cells.columns, len(self.columns))
        return self._frame, time, space, own.cells, *own.rules

    def _evaluate(self, position: Floats, data: Batch) -> tuple[float, Floats | None]:
        gradient, (layout, priors, *_) = np.zeros(len(position)), self._frame
        theta, found, value = self._parameters(position)
        if not (
            found.log_weights.max() < leapfrog.LOG_MOST_WEIGHT
            and self._point.model.likelihood.is_valid(theta)
        ):
            return -math.inf, None
        parameters = Parameters(found.log_weights, _transposed(found.log_factors), theta)
        stats, excess = (allocation := data.allocate(parameters))[:2]
        if data.unobserved is not None:
            unobserved = data.unobserved.allocate(parameters)
            stats, excess = stats + unobserved.stats, excess + unobserved.excess
        stats = _transposed(stats)
        of_priors, of_weights = roots.pulled_back(
            position[self._of_roots], found, stats, priors.a, layout, gradient[self._of_roots]
        )
        for part, own in zip(self._parts, self.of_parts, strict=True):
            for rows in part.conditioned.values():
                if data is self._passes.exact:
                    value += (
                        gammaln(priors.a[:, rows].sum(axis=1)).sum()
                        - gammaln(priors.a[:, rows]).sum()
                    )
                roots.pull_concentrations(priors, rows.start, found, layout, stats)
            gradient[own] = part.pulled_back(position[own], stats.T, of_weights)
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
        draw.log_weights[self.columns], draw.log_factors[:, self.columns] = (
            log_weights,
            log_factors.T,
        )
        for part, own in zip(self._parts, self.of_parts, strict=True):
            model = part.model_at(position[own], model)
        others = model.others.sites_at(0, len(draw.log_weights)) if model.others else {}
        return Point(model, draw, sites | others)

    def _parameters(self, position: Floats) -> tuple[Sites, roots.Mapped, float]:
        """Also the log prior of the paths and the stepped sites."""
        (model, draw, _), (layout, priors, offsets, *_) = self._point, self._frame
        theta, value = draw.theta, 0.0
        if len(self._units):
            theta = model.likelihood.theta_at(position[self.of_theta], self._units)
        offsets = offsets - self._is_exact * math.log(model.likelihood.clump(theta))
        for part, own in zip(self._parts, self.of_parts, strict=True):
            log_prior, log_weights, by_mode = part.values(position[own])
            for k, logs in by_mode.items():
                if (rows := model.parts[k]) in part.conditioned.values():
                    roots.set_concentrations(priors, rows.start, np.array(logs, float, order="C"))
                else:
                    priors.shifts[:, rows] = logs.T + layout.log_scales[:, rows]
            value += log_prior
            offsets = offsets if self._is_exact else log_weights - self._log_events
        found = roots.parameters_at(position[self._of_roots], priors.shifts, offsets, layout)
        return theta, found, value


def _transposed(matrix: Floats) -> Floats:
    """The kernels of a path take a row for each component."""
    return np.array(matrix.T, float, order="C")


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

"""Hamiltonian Monte Carlo for any log-density (Neal 2011, "MCMC using Hamiltonian dynamics").

A position is a vector, or a matrix whose columns are independent chains.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Position = NDArray[np.float64]
# Given a position, a momentum, a step size and a number of steps, it returns the last position and
# momentum, or None if the path diverges.
Integrator = Callable[[Position, Position, Any, int], tuple[Position, Position] | None]
_MAX_ENERGY_ERROR = 1000.0  # Stan's
_FINER = 5  # times as many steps, for a path that diverged
_RUNAWAY = 5e3


class Splitting(NamedTuple):
    """A cycle of leapfrog steps: the lengths of its drifts, and of the kicks that come before them,
    in mean steps."""

    drifts: tuple[float, ...]
    kicks: tuple[float, ...]
    acceptance_rate: float  # to which a step size is best tuned

    def repeated(self, num_steps: int) -> tuple[Position, Position]:
        """Returns the kick and the drift at each gradient of a path of about so many steps."""
        count = max(round(num_steps / len(self.drifts)), 1)
        kicks, drifts = np.tile(self.kicks, count), np.tile(self.drifts, count)
        kicks[0] /= 2
        return np.append(kicks, kicks[0]), np.append(drifts, 0)


EVEN = Splitting((1.0,), (1.0,), 0.78)
# Blanes, Casas and Sanz-Serna (2014), "Numerical integrators for the Hybrid Monte Carlo method".
# In many dimensions it errs less in the energy than three even steps do.
_DRIFT, _KICK = 3 * 0.29619504261126, 3 * 0.11888010966548
THREE_STAGE = Splitting(
    (_DRIFT, 3 - 2 * _DRIFT, _DRIFT), (2 * _KICK, 1.5 - _KICK, 1.5 - _KICK), 0.84
)


class Info(NamedTuple):
    """Of one transition. Each field has a value for each chain."""

    acceptance_rate: Any
    is_accepted: Any
    is_divergent: Any
    energy: Any  # where the transition ended


def transition(
    log_density: Callable[[Position], Any],
    integrate: Integrator,
    start: Position,
    momentum: Position,
    step_size: Any,
    num_steps: int,
    rng: Generator,
    velocity: Callable[[Position], Position] = lambda momentum: momentum,
) -> tuple[Position, Info]:
    """Returns the end of a leapfrog path if it is accepted, and otherwise its start.

    `velocity` multiplies by the inverse of the mass matrix, which by default is the identity.
    """
    before = _kinetic(momentum, velocity(momentum)) - log_density(start)
    if (end := integrate(start, momentum, step_size, num_steps)) is None:
        never = np.zeros(np.shape(before), bool)
        return start, Info(0.0 * never, never, ~never, before)
    after = _kinetic(end[1], velocity(end[1])) - log_density(end[0])
    error = np.where(np.isfinite(after - before), after - before, np.inf)
    rate = acceptance_rate(error)
    is_accepted = rng.random(np.shape(error)) < rate
    energy = np.where(is_accepted, after, before)
    info = Info(rate, is_accepted, error > _MAX_ENERGY_ERROR, energy)
    return np.where(is_accepted, end[0], start), info


def transition_with_retry(
    log_density: Callable[[Position], float],
    integrate: Integrator,
    start: Position,
    momentum: Position,
    step_size: float,
    num_steps: int,
    rng: Generator,
) -> tuple[Position, Info]:
    """Likewise for one chain, but a path that diverges is taken again in finer steps. Only if that
    diverges too does the transition count as divergent.

    This is delayed rejection (Modi, Barnett and Carpenter 2024). It is exact because the second end
    is accepted only if the coarse path back from there diverges as well.
    """
    position, info = transition(log_density, integrate, start, momentum, step_size, num_steps, rng)
    if not info.is_divergent:
        return position, info

    def path(
        at: Position, push: Position, fineness: int
    ) -> tuple[Position, Position, float] | None:
        """Returns its end and its error in the energy, or None if it diverges."""
        end = integrate(at, push, step_size / fineness, num_steps * fineness)
        if end is None:
            return None
        error = (end[1] @ end[1] - push @ push) / 2 - log_density(end[0]) + log_density(at)
        return (*end, float(error)) if -np.inf < error <= _MAX_ENERGY_ERROR else None

    if (fine := path(start, momentum, _FINER)) is None:
        return position, info
    end, push, error = fine
    if rng.random() < acceptance_rate(error) and path(end, -push, 1) is None:
        return end, Info(info.acceptance_rate, True, False, info.energy + error)
    return position, info._replace(is_divergent=False)


def acceptance_rate(energy_error: Any) -> Any:
    return np.exp(-np.maximum(energy_error, 0))


def leapfrog(
    gradient: Callable[[Position], Position | None],
    velocity: Callable[[Position], Position] = lambda momentum: momentum,
    splitting: Splitting = EVEN,
) -> Integrator:
    """Returns an integrator that gives up as soon as every chain has diverged. The gradient only
    steers, so it may be rough. It is None where the density is zero."""

    def integrate(
        position: Position, momentum: Position, step_size: Any, num_steps: int
    ) -> tuple[Position, Position] | None:
        position, momentum = position.copy(), momentum.copy()
        limit = runaway_energy(_kinetic(momentum, velocity(momentum)))
        for kick, drift in zip(*splitting.repeated(num_steps), strict=True):
            if (force := gradient(position)) is None:
                return None
            momentum += force * (step_size * kick)
            if not (_kinetic(momentum, change := velocity(momentum)) < limit).any():
                return None
            position += change * (step_size * drift)
        return position, momentum

    return integrate


def runaway_energy(kinetic: Any) -> Any:
    """Returns the kinetic energy from which a path that began with this one does not come back."""
    return _RUNAWAY + 4 * kinetic


def _kinetic(momentum: Position, velocity: Position) -> Any:
    return np.vecdot(momentum.T, velocity.T) / 2

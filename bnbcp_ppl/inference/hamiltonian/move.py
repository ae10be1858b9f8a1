"""One Hamiltonian move of a chain, and the tuning of its step."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.hamiltonian.density import Density, Geometry, Point
from bnbcp_ppl.inference.hamiltonian.geometry import geometry_at
from bnbcp_ppl.inference.sources.batches import Batch, Noise

_ACCEPTANCE = 0.78
_LOST = 1e4  # a squared momentum, from which a path does not come back
_FIRST_MOVES, _FIRST_LEAPS = 20, 4  # short ones, which find the step


@dataclass
class Mover:
    """One chain's tuning. Moves change it in place."""

    step: float = 0.1
    trial_step: float = 0.1  # while tuning; `step` is its recent average
    num_tuned: int = 0
    reference: Point | None = None  # where the geometry was fixed

    def __post_init__(self) -> None:
        self.geometry: Geometry | None = None  # worked out from that, so a file need not hold it

    def moved(
        self,
        point: Point,
        data: Batch,
        noise: Noise | None,
        rng: Generator,
        num_leaps: int,
        is_fixed: bool,
        tunes: bool,
    ) -> tuple[Point, float]:
        """The next point, and the chance with which it was accepted. Until the model `is_fixed`,
        components come and go, so the geometry follows the chain."""
        with np.errstate(all="ignore"):
            if self.reference is None or self.geometry is None:
                self.geometry = geometry_at(self.reference or point, data, noise, is_fixed)
            is_new = not self.num_tuned
            if is_fixed and self.reference is None:
                self.reference, self.num_tuned = point, min(self.num_tuned, _FIRST_MOVES // 2)
            for leaps in [_FIRST_LEAPS] * (_FIRST_MOVES * is_new) + [num_leaps]:
                chances = rng.random(len(point.draw.log_weights))
                density = Density(point, data, noise, self.geometry, chances)
                if not len(density.columns):
                    return point, 1.0
                step = (self.trial_step if tunes or is_new else self.step) * rng.uniform(0.7, 1.2)
                position, chance = transition(density, density.start(rng), step, leaps, rng)
                point = density.point_at(position)
                if tunes or is_new:
                    self._tune(chance)
        return point, chance

    def _tune(self, chance: float) -> None:
        self.num_tuned += 1
        self.trial_step *= math.exp(2 * (chance - _ACCEPTANCE) / (self.num_tuned + 2) ** 0.6)
        self.trial_step = min(self.trial_step, 1.0)
        self.step *= (self.trial_step / self.step) ** min(3 / self.num_tuned, 1)


def transition(
    density: Density, start: Floats, step: float, num_leaps: int, rng: Generator
) -> tuple[Floats, float]:
    """The end of a path, or else its start; and the chance of the former."""
    momentum, position = density.projected(rng.standard_normal(len(start))), start.copy()
    before, kicks = density.value(start) - (energy := momentum @ momentum) / 2, step / 2
    for leap in range(num_leaps + 1):
        if (force := density.gradient(position)) is None:
            return start, 0.0
        momentum += force * (kicks if leap in (0, num_leaps) else step)
        if not momentum @ momentum < 4 * energy + _LOST:
            return start, 0.0
        position += momentum * (step * (leap < num_leaps))
    chance = acceptance(float(density.value(position) - momentum @ momentum / 2 - before))
    return (position if rng.random() < chance else start), chance


def acceptance(gain: float) -> float:
    return math.exp(min(gain, 0)) if math.isfinite(gain) else 0.0

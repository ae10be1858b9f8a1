"""One Hamiltonian move of a chain."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.hamiltonian.density import Density, Geometry, Passes, Point
from bnbcp_ppl.inference.hamiltonian.geometry import geometry_at
from bnbcp_ppl.inference.hamiltonian.step_size import StepSize
from bnbcp_ppl.support.hamiltonian import Info, transition, transition_with_retry

_FIRST_MOVES, _FIRST_STEPS = 20, 4  # short ones, which find the step size
_MEASURE_EVERY = 25  # moves
NO_MOVE = Info(np.nan, False, False, np.nan)


class Stage(Enum):
    ADAPTING = 0  # components come and go, so the geometry follows the chain
    TUNING = 1  # the model and the geometry are fixed, and the step size is not
    SAMPLING = 2


@dataclass
class Mover:
    """One chain's tuning. Moves change it in place."""

    step_size: StepSize = field(default_factory=StepSize)
    reference: Point | None = None  # where the geometry was fixed
    theta_units: Floats | None = None  # which serve until then, since they are slow to measure

    def __post_init__(self) -> None:
        self.geometry: Geometry | None = None  # worked out from that, so a file need not hold it

    @np.errstate(all="ignore")
    def moved(
        self,
        point: Point,
        passes: Passes,
        rng: Generator,
        num_steps: int,
        stage: Stage,
    ) -> tuple[Point, Info]:
        """Returns the next point, and how the path to it went."""
        size, is_fixed = self.step_size, stage != Stage.ADAPTING
        if self.reference is None or self.geometry is None:
            units = None if is_fixed or size.num_tuned % _MEASURE_EVERY == 0 else self.theta_units
            self.geometry = geometry_at(self.reference or point, passes, is_fixed, units)
            self.theta_units = self.geometry.theta_units
        is_new = not size.num_tuned
        is_tuning = is_new or stage != Stage.SAMPLING
        if is_fixed and self.reference is None:
            self.reference, size.num_tuned = point, min(size.num_tuned, _FIRST_MOVES // 2)
        # No step is fine enough for a funnel's neck, so a retry would only hide that it is missed.
        data = passes.whole
        may_have_funnel = data.function or (data.stepper and data.stepper.surrogate.is_centred)
        move = transition if is_tuning or may_have_funnel else transition_with_retry
        for length in [_FIRST_STEPS] * (_FIRST_MOVES * is_new) + [num_steps]:
            chances = rng.random(len(point.draw.log_weights))
            density = Density(point, passes, self.geometry, chances)
            if not len(density.columns):
                return point, Info(1.0, True, False, np.nan)
            step = (size.trial if is_tuning else size.average) * rng.uniform(0.7, 1.2)
            start = density.start(rng)
            momentum = density.projected(rng.standard_normal(len(start)))
            position, info = move(
                density.value, density.integrate, start, momentum, step, length, rng
            )
            point = density.point_at(position)
            if is_tuning:
                size.tune(float(info.acceptance_rate), density.splitting.acceptance_rate)
        return point, info

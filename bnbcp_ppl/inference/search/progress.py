"""Where one search stands."""

import math
from dataclasses import dataclass, field
from enum import Enum

from bnbcp_ppl.inference.search.ascent import Ascent
from bnbcp_ppl.inference.search.trials import Round
from bnbcp_ppl.inference.step import State

Phase = Enum("Phase", "SMOOTH SETTLE MOVE SPLIT FINISH DONE")


def new_history(objective: str) -> dict[str, list]:
    return {"step": [], objective: [], "components": []}


@dataclass
class Pace:
    """How a phase has gone since its last check."""

    is_online: bool = False
    phase_steps: int = 0
    steps: int = 0
    length: float = 0.0
    checked_elbo: float = -math.inf
    gain: float = math.inf  # a step, between the last two checks


@dataclass
class Search:
    """All that a checkpoint needs."""

    number: int
    ascent: Ascent
    phase: Phase = Phase.SMOOTH
    pace: Pace = field(default_factory=Pace)
    steps: int = 0
    round: Round = field(default_factory=Round)
    best: State | None = None  # to fall back on while a split is on trial
    best_elbo: float = -math.inf
    failed_splits: int = 0
    keeps_rank: bool = False  # no moves are made
    is_sharpened: bool = False  # the concentrations are held down, for the first half of a trial
    is_sampled: bool = False  # it started from a sampler's state
    has_moved: bool = False  # moves have been tried
    history: dict[str, list] = field(default_factory=lambda: new_history("elbo"))

    @property
    def done(self) -> bool:
        return self.phase == Phase.DONE

    @property
    def state(self) -> State:
        return self.ascent.state

    @property
    def result(self) -> State:
        return self.best or self.state

    def enter(self, phase: Phase, is_online: bool = False) -> None:
        self.phase, self.pace = phase, Pace(is_online)

    def record(self) -> None:
        """Log the ELBO of the result so far, which a split on trial does not change."""
        if not math.isfinite(elbo := self.ascent.elbo):
            raise FloatingPointError(
                f"The ELBO became {elbo} at step {self.steps}. Check the prior."
            )
        entry = (self.steps, self.best_elbo if self.best else elbo, len(self.result.totals))
        for column, value in zip(self.history.values(), entry, strict=True):
            column.append(value)

"""Where one search stands."""

import math
from dataclasses import dataclass, field
from enum import Enum

from bnbcp_ppl.inference.search.ascent import Ascent
from bnbcp_ppl.inference.search.halves import Halves
from bnbcp_ppl.inference.search.trials import Round
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.support.special import DIVERGED

Phase = Enum("Phase", "SMOOTH SHARP SETTLE SPLIT POLISH DONE PRUNE")


def new_history(objective: str) -> dict[str, list]:
    return {"step": [], objective: [], "components": []}


@dataclass
class Pace:
    """How the steps have gone since the last check."""

    is_online: bool = False
    phase_steps: int = 0
    steps: int = 0
    length: float = 0.0  # the sum of the steps' rates, which is their number for VB
    checked_elbo: float = -math.inf
    gain: float = math.inf  # a step, between the last two checks
    is_settled: bool = False
    measured: float = 0.0  # the latent events when minibatches last had their rates renewed


@dataclass
class Search:
    """All that a checkpoint needs."""

    number: int
    ascent: Ascent
    phase: Phase = Phase.SETTLE
    pace: Pace = field(default_factory=Pace)
    steps: int = 0
    sharpens: bool = True  # until a sharp round has failed
    round: Round = field(default_factory=Round)
    best: State | None = None  # where the best round so far ended
    best_elbo: float = -math.inf
    retries: int = 0  # that are left, of a split that failed
    history: dict[str, list] = field(default_factory=lambda: new_history("elbo"))
    has_second_start: bool = False  # still to be tried
    num_refits: int = 0  # of the likelihood's sites
    halves: Halves | None = None  # while they find their differences

    @property
    def done(self) -> bool:
        return self.phase == Phase.DONE

    @property
    def state(self) -> State:
        return self.ascent.state

    @property
    def result(self) -> State:
        return self.best if self.best and self.best_elbo > self.ascent.elbo else self.state

    def keep_best(self, worthwhile: float) -> bool:
        """At the end of a round. Returns whether it paid: by a new component, or by so much."""
        gain = self.ascent.elbo - self.best_elbo
        has_grown = len(self.state.totals) > len((self.best or self.state).totals)
        has_paid = gain > (0 if has_grown else worthwhile)
        # The ELBO of a path in time is an approximation, in which a slight gain means nothing.
        if has_paid or (gain > 0 and not self.state.model.time):
            self.best, self.best_elbo = self.state, self.ascent.elbo
        return has_paid

    def enter(self, phase: Phase, is_online: bool = False) -> None:
        self.phase, self.pace, self.round = phase, Pace(is_online), Round()

    def record(self) -> None:
        """Log the ELBO of the result so far."""
        if not math.isfinite(self.ascent.elbo):
            raise FloatingPointError(DIVERGED)
        entry = (self.steps, max(self.best_elbo, self.ascent.elbo), len(self.result.totals))
        for column, value in zip(self.history.values(), entry, strict=True):
            column.append(value)

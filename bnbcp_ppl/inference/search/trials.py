"""Moves on trial: each gets some VB steps to beat the ELBO of staying put."""

import itertools
import math
from dataclasses import dataclass, field

from bnbcp_ppl.inference.search import moves, ridges
from bnbcp_ppl.inference.search.ascent import Ascent, climb
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps import nonconjugate

KINDS = {
    "merge": moves.merges,
    "re-expression": ridges.re_expressions,
    "shear": ridges.shears,
    "adoption": moves.adoptions,
}
_PATIENCE = 2  # single moves of a kind that may fail
HORIZON = 10  # steps for which a trial is taken to keep its pace, beyond as many as it has had
_MAX_STEPS = 1000


@dataclass
class Round:
    """One pass through the kinds of move, each until it has failed often enough."""

    failures: dict[str, int] = field(default_factory=dict)
    at_once: dict[str, int] = field(default_factory=dict)
    record: float = -math.inf  # each kept move beats the highest ELBO so far, so a round must end

    @property
    def next_kind(self) -> str | None:
        kind = min(KINDS, key=lambda kind: self.failures.get(kind, 0))
        return kind if self.failures.get(kind, 0) < _PATIENCE else None

    def attempt(
        self, kind: str, ascent: Ascent, data: Batch, margin: float, drift: float
    ) -> Ascent | None:
        """The most promising moves of a kind: more at once after a success, and fewer after a
        failure. Staying put gains `drift` a step, and a move that keeps the rank must beat that
        by `margin`."""
        failures, self.record = self.failures.get(kind, 0), max(self.record, ascent.elbo)
        untried = moves.disjoint(KINDS[kind](ascent.state)[failures:])
        chosen = list(itertools.islice(untried, self.at_once.get(kind, 1)))
        if not chosen:
            self.failures[kind] = _PATIENCE
            return None
        proposal = ascent.at(
            nonconjugate.relearned(moves.drop_dead(moves.made(ascent.state, chosen)))
        )
        # The margin grows with the data, and the cost of a surplus component hardly does.
        is_smaller = len(proposal.state.totals) < len(ascent.state.totals)
        moved = on_trial(proposal, data, self.record + (0 if is_smaller else margin), drift)
        self.failures[kind] = failures + (moved is None and len(chosen) == 1)
        self.record = moved.elbo if moved else self.record
        growth = 1 / 4 if moved is None else 4 if moved.streak == 1 else 2  # 4 if it won at once
        self.at_once[kind] = max(int(growth * len(chosen)), 1)
        return moved


def on_trial(ascent: Ascent, data: Batch, bar: float, drift: float = 0.0) -> Ascent | None:
    """The ascent, once its ELBO passes a rising bar; None as soon as its pace could not."""
    elbos = []
    for steps in range(1, _MAX_STEPS + 1):
        ascent = climb(ascent, data)
        if (shortfall := bar + steps * drift - ascent.elbo) < 0:
            return ascent
        elbos.append(ascent.elbo)
        if steps > 2 and ascent.streak > 1:
            window = max(steps // 4, 1)
            pace = (elbos[-1] - elbos[-1 - window]) / window - drift
            if not pace * (HORIZON + steps) >= shortfall:
                break
    return None

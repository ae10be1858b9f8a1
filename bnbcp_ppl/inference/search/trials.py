"""Moves on trial: each gets some VB steps to beat the ELBO of staying put."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from bnbcp_ppl.inference.batches import Batch
from bnbcp_ppl.inference.likeness import neighbours
from bnbcp_ppl.inference.search import moves, ridges
from bnbcp_ppl.inference.search.ascent import Ascent, climb
from bnbcp_ppl.inference.step import State
from bnbcp_ppl.kernels.allocation import mode_slices

_SURE, REVIVAL = "duplicates", "revival"
KINDS = {
    "merge": moves.merges,
    "re-expression": ridges.re_expressions,
    "shear": ridges.shears,
    "deletion": moves.deletions,
    REVIVAL: ridges.revivals,
}
_MAX_STEPS, _HORIZON, _WINDOW = 3000, 25, 4
_LASTING = 100  # steps for which staying put is taken to keep its pace
_IDENTICAL = 0.9  # the overlap from which all merges are first tried at once
_TWINS = 0.4  # the overlap from which two components may be halves of one
_MOST_REVIVED = 10.0  # events; more would take many steps to lose again


@dataclass
class Round:
    """One pass through the kinds of move, each until it has failed often enough."""

    failures: dict[str, int] = field(default_factory=lambda: dict.fromkeys([_SURE, *KINDS], 0))
    at_once: dict[str, int] = field(default_factory=lambda: dict.fromkeys([_SURE, *KINDS], 1))
    gain: float = 0.0
    has_merged: bool = False

    def next_kind(self, patience: int) -> str | None:
        kind = min(self.failures, key=self.failures.__getitem__)
        return kind if self.failures[kind] < patience else None

    def propose(self, kind: str, state: State) -> State | None:
        """The next moves of a kind: more at once after each success, and fewer after a failure."""
        if kind == _SURE:
            merged = state if self.failures[kind] else moves.merge_duplicates(state)
            return None if merged is state else merged
        if kind == "merge" and not self.has_merged:
            self.has_merged, self.at_once[kind] = True, max(len(neighbours(state, _IDENTICAL)), 1)
        untried = KINDS[kind](state)[self.failures[kind] :]
        chosen = list(itertools.islice(moves.disjoint(untried), self.at_once[kind]))
        self.at_once[kind] = max(len(chosen), 1)
        return moves.drop_dead(_revived(moves.made(state, chosen), chosen)) if chosen else None

    def note(self, kind: str, gain: float | None) -> None:
        self.failures[kind] += gain is None and self.at_once[kind] == 1
        self.at_once[kind] = (
            2 * self.at_once[kind] if gain is not None else max(self.at_once[kind] // 4, 1)
        )
        self.gain += gain or 0.0


def on_trial(
    proposal: State, data: Batch, bar: float, drift: float, mean_count: float
) -> Ascent | None:
    """The proposal, once its ELBO passes a `bar` that rises by `drift` a step; None as soon as its
    pace could not take it there. The larger the counts, the longer the ridges."""
    horizon = _HORIZON + mean_count ** (1 / 3)
    ascent, elbos = Ascent(proposal), []
    for steps in range(1, _MAX_STEPS + 1):
        ascent = climb(ascent, data)
        shortfall = bar + min(steps, _LASTING) * drift - ascent.elbo
        if shortfall < 0:
            return ascent
        elbos.append(ascent.elbo)
        if steps > _WINDOW:
            window = max(_WINDOW, steps // 4)
            pace = (elbos[-1] - elbos[-1 - window]) / window - drift
            if pace * (horizon + steps) < shortfall:
                break
    return None


def without_twins(state: State, data: Batch, mean_count: float) -> State:
    """A sampler's state, with the merges of near twins that raise the ELBO. Distinct components
    are left alone, however faint."""
    start, failures = moves.drop_dead(state), 0
    if not neighbours(start, _TWINS):
        return state
    ascent = _settled(Ascent(moves.merge_duplicates(start)), data)
    while failures < min(len(pairs := neighbours(ascent.state, _TWINS)), 3):
        proposal = moves.drop_dead(moves.made(ascent.state, [moves.merge(*pairs[failures])]))
        merged = on_trial(proposal, data, ascent.elbo, 0.0, mean_count)
        ascent, failures = (_settled(merged, data), failures) if merged else (ascent, failures + 1)
    return ascent.state if len(ascent.state.totals) < len(start.totals) else state


def _settled(ascent: Ascent, data: Batch) -> Ascent:
    for _ in range(3 * _WINDOW):
        ascent = climb(ascent, data)
    return ascent


def _revived(state: State, chosen: list[moves.Move]) -> State:
    """With a few events under every label of the components that the moves touch."""
    stats, touched = state.stats.copy(), [r for move in chosen for r in move.touched]
    stats[:, touched] += np.minimum(ridges.sprinkling(state, touched), _MOST_REVIVED)
    for part in mode_slices(state.model.shape):
        stats[part] *= state.totals / np.maximum(stats[part].sum(axis=0), 1e-300)
    return state.with_stats(stats)

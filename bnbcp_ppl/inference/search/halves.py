"""What it is worth to tell two components apart, from a sample of their events.

That takes no pass over the data. It decides which splits to give up early, and which merges bring
the rank back to its limit.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import xlogy

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.inference.search.moves import SPLIT_LENGTH, disjoint, drop_dead, made, merge
from bnbcp_ppl.inference.search.ridges import occam_terms
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.factors.rows import quantile_rows

PRUNE_LENGTH = 4  # steps in which the others make up for a merge
LOOK_EVERY, _FIRST_LOOK = 4, 8  # steps; until then, the halves mostly lose their random differences
_EVENTS = 256  # of each component
_FAINT = 4  # nats an event, over the square of the steps that would bring such a difference out
_SETTLED = 0.1  # of a gain: what it may yet grow by, for the steps to end early


@dataclass(frozen=True)
class Halves:
    """The splits of a round that are still on trial. The second halves are the last components."""

    parents: Ints
    gains: Floats | None = None  # of the log-likelihood, at the last look
    is_settled: bool = False

    @property
    def have_failed(self) -> bool:
        """Whether there were some, and all have been undone."""
        return self.gains is not None and not len(self.parents)

    def reviewed(self, state: State, steps: float, rng: Generator) -> tuple["Halves", State]:
        """Returns them after so many steps, and the state with the hopeless splits undone.

        A split is hopeless if it could not pay for its parameters, even if it kept its pace, gained
        a nat from each event that other components have in its cells, and had a difference too
        faint to show yet. So only a component that has its cells to itself is judged alone.
        """
        if steps < _FIRST_LOOK or not len(self.parents):
            return self, state
        rank = len(state.totals)
        first, second = self.parents, np.arange(rank - len(self.parents), rank)
        gains, shared = _gains(state, first, second, rng)
        if self.gains is None:
            return Halves(first, gains), state
        apart, growth = occam_terms(state), np.abs(gains - self.gains)
        merged = state.with_stats(
            state.stats.take(first, axis=1) + state.stats.take(second, axis=1)
        )
        costs = occam_terms(merged) - apart[first] - apart[second]
        if (shared >= costs).all():  # then no later look would undo one
            return Halves(first[:0]), state
        faint = merged.totals * _FAINT / steps**2
        is_kept = gains + growth * SPLIT_LENGTH / LOOK_EVERY + shared + faint >= costs
        is_settled = bool(((gains > costs) & (growth + shared < _SETTLED * gains))[is_kept].all())
        if not is_kept.all():
            undone = itertools.starmap(merge, zip(first[~is_kept], second[~is_kept], strict=True))
            state = made(state, list(undone)).columns(np.delete(np.arange(rank), second[~is_kept]))
        return Halves(first[is_kept], gains[is_kept], is_settled), state


def _gains(state: State, first: Ints, second: Ints, rng: Generator) -> tuple[Floats, Floats]:
    """Returns for each pair what it adds to the log-likelihood of its merger, which is about their
    divergence; and its events, times the share of their cells that is of other components."""
    stats, totals = state.stats, state.totals + 1e-9
    pairs, both = np.array([first, second]), totals[first] + totals[second]
    cells = _sampled_cells(state, rng)
    gains, shared = np.zeros((2, len(first)))
    for n, pair in enumerate(pairs.T):
        # Labels of the two halves, drawn apart for each mode, make cells of their merger.
        portions, ratios = totals[pair] / both[n], np.ones((_EVENTS, 2))
        for rows in cells:
            drawn = np.where(rng.random(_EVENTS) < portions[0], rows[:, pair[0]], rows[:, pair[1]])
            own = stats[drawn[:, None], pair] + 1e-300
            ratios *= own / own.sum(axis=1, keepdims=True) / portions
        apart = ratios @ portions
        gains[n] = both[n] * np.mean(xlogy(apart, apart) - apart + 1)
        for r in pair:
            rates = totals * math.prod(stats[rows[::4, r]] / totals + 1e-30 for rows in cells)
            shared[n] += totals[r] * np.mean(
                1 - rates[:, pair].sum(axis=1) / (rates.sum(axis=1) + 1e-300)
            )
    return gains, shared


def pruned(state: State, rng: Generator) -> State:
    """With half of the components beyond `max_rank` merged, where that loses least."""
    rank, losses = len(state.totals), merge_losses(state, rng)
    first, second = np.triu_indices(rank, 1)
    cheapest = (merge(first[n], second[n]) for n in np.argsort(losses[first, second]))
    count = math.ceil((rank - state.model.max_rank) / 2)
    return drop_dead(made(state, list(itertools.islice(disjoint(cheapest), count))))


def merge_losses(state: State, rng: Generator) -> Floats:
    """About what the log-likelihood loses by each merge: the divergence of a pair's rates from
    their merger's, in cells drawn from the pair, times the pair's share of those cells."""
    weights, cells = state.totals + 1e-9, _sampled_cells(state, rng)
    losses, inverses = np.zeros((len(weights),) * 2), 1 / np.maximum(state.totals, 1e-3)
    for r, weight in enumerate(weights):
        apart, merged, portions = weights, weight + weights, weights / (weight + weights)
        for rows in cells:
            drawn = state.stats[rows[:, r]] * inverses + 1e-12
            drawn /= drawn[:, [r]]
            apart, merged = apart * drawn, merged * (weight / (weight + weights) + portions * drawn)
        pair = weight + apart
        share = (pair / apart.sum(axis=1, keepdims=True)).mean(axis=0)
        losses[r] = weight * np.log(pair / (merged + 1e-300)).mean(axis=0) * share
    return losses + losses.T


def _sampled_cells(state: State, rng: Generator) -> list[Ints]:
    """Returns by mode the rows of a sample of each component's events, as (events, components)."""
    return [
        part.start + rng.permuted(quantile_rows(state.stats[part], state.totals, _EVENTS), axis=0)
        for part in state.model.parts
    ]

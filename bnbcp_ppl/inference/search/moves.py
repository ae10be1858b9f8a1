"""Moves that change the rank: merges and splits.

Coordinate ascent alone seldom does: two halves of one component each hold their own cells.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.inference.search.overlap import neighbours
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.factors.dirichlet import sums_of_x_log_x
from bnbcp_ppl.kernels.factors.rows import halve
from bnbcp_ppl.kernels.support.special import DIVERGED
from bnbcp_ppl.updates.anchored import Anchored

SPLIT_LENGTH = 20  # steps in which halves find their differences
_SHARES = 0.5 + np.sin(np.arcsin(np.linspace(-1, 1, 513)[1::2]) / 3)  # quantiles of Beta(2, 2)
_DEAD = 1e-3  # expected events; a component with fewer never comes back
_UNRELATED = 0.05  # an overlap


class Move(NamedTuple):
    """An edit of the statistics. It needs no pass over the data."""

    touched: Sequence[int]  # components; moves that share none can be made together
    edit: Callable[[Floats], None]  # in place.


def made(state: State, moves: Sequence[Move]) -> State:
    stats = state.stats.copy()
    for move in moves:
        move.edit(stats)
    return state.with_stats(stats)


def disjoint(moves: Iterable[Move]) -> Iterator[Move]:
    """Those that touch nothing that an earlier one does."""
    taken: set[int] = set()
    for move in moves:
        if taken.isdisjoint(move.touched):
            taken.update(move.touched)
            yield move


def alive(state: State) -> NDArray[np.bool_]:
    if not np.isfinite(state.totals.sum()):
        raise FloatingPointError(DIVERGED)
    is_alive = state.totals >= min(_DEAD, state.totals.max())
    is_alive[: state.model.num_anchored] = True
    return is_alive


def drop_dead(state: State) -> State:
    return state.columns(np.flatnonzero(alive(state)))


def merge(kept: int, removed: int) -> Move:
    def edit(stats: Floats) -> None:
        stats[:, kept] += stats[:, removed]
        stats[:, removed] = 0

    return Move((kept, removed), edit)


def merges(state: State) -> list[Move]:
    """Those that could gain: a merge adds at most what it adds to the evidence."""
    if not (pairs := neighbours(state)):
        return []
    stats, (first, second) = state.stats, np.transpose(pairs)
    apart = state.plain_evidence(stats)
    merged: Any = stats.take(first, axis=1) + stats.take(second, axis=1)
    gains = state.plain_evidence(merged) - apart[first] - apart[second]
    return [merge(*pair) for pair in itertools.compress(pairs, gains > 0)]


def adoptions(state: State) -> list[Move]:
    """A free component may have starved one with a prior of its own. The likeliest come first."""
    own = state.model.own
    if not (idle := [r for r in own if state.totals[r] < 1]):
        return []
    found, apart = [], state.conditional().evidence()
    for r in np.setdiff1d(np.flatnonzero(state.totals >= 1), own).tolist():
        stats = state.stats.copy()
        stats[:, idle] = stats[:, [r]]
        gains = state.with_stats(stats).conditional().evidence()[idle] - apart[r]
        found.append((gains.max() / state.totals[r], idle[gains.argmax()], r))
    return [merge(kept, r) for _, kept, r in sorted(found, reverse=True)]


def split(state: State, rng: Generator, count: int) -> tuple[State, Ints]:
    """Halve up to `count` components, heavy ones sooner than light ones. Also returns those
    components, whose second halves come last in the same order.

    The halves share each label's events at random, and need some steps to find their differences.
    """
    rank = len(state.totals)
    parents = np.argsort(rng.standard_exponential(rank) / state.totals)[:count]
    doubled = state.columns(np.r_[np.arange(rank), parents])
    stats = doubled.stats if len(parents) else state.stats.copy()
    for part in state.model.parts:
        halve(stats[part], parents, rng.choice(_SHARES, (part.stop - part.start, len(parents))))
    return doubled.with_stats(stats), parents


def certain_gains(state: State, pairs: list[tuple[int, int]]) -> Floats:
    """Lower bounds on what each merge adds to the ELBO, from the statistics alone.

    A merge loses the entropy of choosing between the two, which is at most that entropy given the
    label in any one mode.
    """
    stats, (first, second) = state.stats, map(list, zip(*pairs, strict=True))
    parts, involved = state.model.parts, np.unique(pairs)

    def bounds(columns: Floats) -> Floats:
        entropies = np.array([sums_of_x_log_x(columns[part]) for part in parts])
        return state.plain_evidence(columns) - entropies

    apart = bounds(stats.take(involved, axis=1))[:, np.searchsorted(involved, pairs)].sum(axis=2)
    return np.max(bounds(stats.take(first, axis=1) + stats.take(second, axis=1)) - apart, axis=0)


def merge_duplicates(state: State) -> State:
    """Make the merges that are sure to raise the ELBO, or nearly so if cells are missing."""
    if state.model.is_nonconjugate:  # the bound needs the model's evidence, so these need trials
        return state
    has_own_priors = any(isinstance(mode, Anchored) for mode in state.model.modes)
    first = state.model.num_anchored if has_own_priors else 0  # the bound takes priors to be alike
    while pairs := [pair for pair in neighbours(state, _UNRELATED) if pair[0] >= first]:
        is_sure = certain_gains(state, pairs) > 0
        if not is_sure.any():
            break
        sure = itertools.starmap(merge, itertools.compress(pairs, is_sure))
        state = drop_dead(made(state, list(disjoint(sure))))
    return state

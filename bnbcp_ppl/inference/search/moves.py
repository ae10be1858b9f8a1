"""Moves that change the rank: merges and splits.

Coordinate ascent alone seldom does: two halves of one component each hold their own cells.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.search.overlap import neighbours, profiles
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.factors.dirichlet import sums_of_x_log_x
from bnbcp_ppl.kernels.support.special import DIVERGED
from bnbcp_ppl.updates.anchored import Anchored

SPLIT_LENGTH = 20  # steps in which halves find their differences
PRUNE_LENGTH = 4  # steps in which the others make up for a merge
_CELLS = 256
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


def split(state: State, rng: Generator, count: int) -> State:
    """Halve up to `count` components, heavy ones sooner than light ones.

    The halves share each label's events at random, and need some steps to find their differences.
    """
    rank = len(state.totals)
    parents = np.argsort(rng.standard_exponential(rank) / state.totals)[:count]
    doubled = state.columns(np.r_[np.arange(rank), parents])
    whole = state.stats.take(parents, axis=1)
    first = whole * rng.beta(2, 2, whole.shape)
    halves = (first, np.maximum(whole - first, 0))
    for half, part in itertools.product(halves, state.model.parts):
        half[part] *= state.totals[parents] / 2 / half[part].sum(axis=0)
    stats = doubled.stats.copy()
    stats[:, parents], stats[:, rank:] = halves
    return doubled.with_stats(stats)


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
    weights, by_mode = state.totals + 1e-9, [x + 1e-12 for x in profiles(state)]
    losses, levels = np.zeros((len(weights),) * 2), (np.arange(_CELLS) + 0.5) / _CELLS
    sums = [np.cumsum(np.ascontiguousarray(shares.T), axis=1) for shares in by_mode]
    for r, weight in enumerate(weights):
        apart, merged, portions = weights, weight + weights, weights / (weight + weights)
        for shares, own in zip(by_mode, sums, strict=True):
            drawn = shares[np.searchsorted(own[r], rng.permutation(levels) * own[r, -1])]
            drawn /= drawn[:, [r]]
            apart, merged = apart * drawn, merged * (weight / (weight + weights) + portions * drawn)
        pair = weight + apart
        share = (pair / apart.sum(axis=1, keepdims=True)).mean(axis=0)
        losses[r] = weight * np.log(pair / (merged + 1e-300)).mean(axis=0) * share
    return losses + losses.T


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

"""Merge, delete and split moves, which change the rank where that raises the ELBO.

Coordinate ascent alone seldom does: two halves of one component each hold their own cells.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import xlogy

from bnbcp_ppl.inference.step import State
from bnbcp_ppl.kernels.allocation import mode_slices

TWINS = 0.4  # the overlap from which two components may be halves of one
_DEAD = 1e-3  # expected events; a component with fewer never comes back


def drop_dead(state: State) -> State:
    alive = state.totals >= min(_DEAD, state.totals.max())
    return state if alive.all() else state.with_stats(state.stats[:, alive])


def merged(state: State, pairs: dict[int, int]) -> State:
    """Each key's events go to its value."""
    stats = state.stats.copy()
    stats[:, list(pairs.values())] += stats[:, list(pairs)]
    return state.with_stats(np.delete(stats, list(pairs), axis=1))


def deleted(state: State, component: int) -> State:
    return state.with_stats(np.delete(state.stats, component, axis=1))


def split(state: State, rng: Generator) -> State:
    """Halve as many components as `max_rank` has room for, heavy ones sooner than light ones.

    The halves share each label's events at random, and need some steps to find their differences.
    """
    rank = len(state.totals)
    order = np.argsort(rng.standard_exponential(rank) / state.totals)
    parents = order[: state.model.max_rank - rank]
    stats = np.column_stack([state.stats, state.stats[:, parents]])
    shares = rng.beta(2, 2, (len(stats), len(parents)))
    for columns, share in ((parents, shares), (np.arange(rank, stats.shape[1]), 1 - shares)):
        halves = stats[:, columns] * share
        for part in mode_slices(state.model.shape):
            halves[part] *= state.totals[parents] / 2 / halves[part].sum(axis=0)
        stats[:, columns] = halves
    return state.with_stats(stats)


def similar_pairs(state: State, least: float = 0.0) -> list[tuple[int, int]]:
    """Each component with its nearest neighbour, if they overlap by `least`; most alike first."""
    roots = np.sqrt(state.stats / np.maximum(state.totals, _DEAD))
    overlaps = np.array([roots[part].T @ roots[part] for part in mode_slices(state.model.shape)])
    # Two halves of a component may divide one mode's labels between them, so discount that mode.
    similarity = np.sort(overlaps, axis=0)[1:].prod(axis=0)
    np.fill_diagonal(similarity, -1)
    nearest = enumerate(similarity.argmax(axis=1).tolist())
    pairs = {(min(r, s), max(r, s)) for r, s in nearest if similarity[r, s] >= least}
    return sorted(pairs, key=lambda pair: (-similarity[pair], pair))


def certain_gain(state: State, first: int, second: int) -> float:
    """A lower bound on what a merge adds to the ELBO, from the statistics alone.

    A merge loses the entropy of choosing between the two, which is at most that entropy given the
    label in any one mode.
    """
    pair = state.decay * state.stored[:, [first, second]]
    three = np.column_stack([pair, pair.sum(axis=1)])
    signs = np.array([-1, -1, 1])
    entropies = xlogy(three, three) @ signs
    lost = min(entropies[part].sum() for part in mode_slices(state.model.shape))
    return float(state.with_stats(three).conditional().evidence() @ signs - lost)


def merge_duplicates(state: State) -> State:
    """Make the merges that are sure to raise the ELBO. It needs no pass over the data."""
    while True:
        chosen: dict[int, int] = {}
        for first, second in similar_pairs(state):
            is_free = not {first, second} & {*chosen, *chosen.values()}
            if is_free and certain_gain(state, first, second) > 0:
                chosen[second] = first
        if not chosen:
            return state
        state = merged(state, chosen)

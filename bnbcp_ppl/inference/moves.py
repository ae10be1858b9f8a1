"""Merge, delete and split moves, which change the rank where that raises the ELBO.

Coordinate ascent alone seldom does: two halves of one component each hold their own cells.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import xlogy

from bnbcp_ppl.inference.batches import Batch
from bnbcp_ppl.inference.settings import Tuning, negligible_gain
from bnbcp_ppl.inference.step import State, vb_step
from bnbcp_ppl.kernels.allocation import mode_slices

TWINS = 0.4  # the overlap from which two components may be halves of one
_DEAD = 1e-3  # expected events; a component with fewer never comes back
_TRIAL_STEPS = 25
_FAILURES = 3  # a kind of move is given up after this many in one round


def drop_dead(state: State) -> State:
    alive = state.totals >= min(_DEAD, state.totals.max())
    return state if alive.all() else state.with_stats(state.stats[:, alive])


def merged(state: State, first: int, second: int) -> State:
    stats = state.stats
    kept = np.delete(stats, second, axis=1)
    kept[:, first - (first > second)] += stats[:, second]
    return state.with_stats(kept)


def deleted(state: State, component: int) -> State:
    return state.with_stats(np.delete(state.stats, component, axis=1))


def split(state: State, rng: Generator) -> State:
    """Halve as many components as `max_rank` has room for, heavy ones sooner than light ones.

    The halves share each label's events at random, and need some steps to find their differences.
    """
    rank = len(state.totals)
    order = np.argsort(rng.standard_exponential(rank) / state.totals)
    parents = order[: state.hyper.max_rank - rank]
    stats = np.column_stack([state.stats, state.stats[:, parents]])
    shares = rng.beta(2, 2, (len(stats), len(parents)))
    for columns, share in ((parents, shares), (np.arange(rank, stats.shape[1]), 1 - shares)):
        halves = stats[:, columns] * share
        for part in mode_slices(state.hyper.shape):
            halves[part] *= state.totals[parents] / 2 / halves[part].sum(axis=0)
        stats[:, columns] = halves
    return state.with_stats(stats)


def similar_pairs(state: State, least: float = 0.0) -> list[tuple[int, int]]:
    """Each component with its nearest neighbour, if they overlap by `least`; most alike first."""
    roots = np.sqrt(state.stats / np.maximum(state.totals, _DEAD))
    overlaps = np.array([roots[part].T @ roots[part] for part in mode_slices(state.hyper.shape)])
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
    lost = min(entropies[part].sum() for part in mode_slices(state.hyper.shape))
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
        stats = state.stats.copy()
        stats[:, list(chosen.values())] += stats[:, list(chosen)]
        state = state.with_stats(np.delete(stats, list(chosen), axis=1))


class Pruning:
    """One round of merges and deletions, each given some VB steps to beat the ELBO of staying put.

    With `twins_only` it leaves distinct components alone, however faint.
    """

    def __init__(self, state: State, data: Batch, tuning: Tuning, twins_only: bool = False) -> None:
        self._data, self._tuning, self._least = data, tuning, TWINS if twins_only else 0.0
        self._adopt(merge_duplicates(drop_dead(state)))
        for proposal in (self._merge,) if twins_only else (self._merge, self._deletion):
            failures = 0
            while failures < _FAILURES and (state_to_try := proposal(failures)) is not None:
                failures += not self._try(state_to_try)

    def _adopt(self, state: State) -> None:
        self.elbo = -np.inf
        for _ in range(_TRIAL_STEPS):
            state, elbo = vb_step(state, self._data)
            self.elbo, self._drift = elbo, max(elbo - self.elbo, 0.0)
            if self._drift <= negligible_gain(elbo, self._tuning):
                break
        self.state = drop_dead(state)

    def _try(self, proposal: State) -> bool:
        previous = -np.inf
        for steps in range(1, _TRIAL_STEPS + 1):
            proposal, elbo = vb_step(proposal, self._data)
            shortfall = self.elbo + steps * self._drift - elbo
            if shortfall < 0:
                self._adopt(proposal)
                return True
            if steps > 2 and (elbo - previous - self._drift) * (_TRIAL_STEPS - steps) < shortfall:
                break
            previous = elbo
        return False

    def _merge(self, skip: int) -> State | None:
        pairs = similar_pairs(self.state, self._least)
        return merged(self.state, *pairs[skip]) if skip < len(pairs) else None

    def _deletion(self, skip: int) -> State | None:
        lightest_first = np.argsort(self.state.totals)[:-1]
        return deleted(self.state, lightest_first[skip]) if skip < len(lightest_first) else None

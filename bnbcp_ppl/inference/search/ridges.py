"""Moves along the likelihood's ridges, where no rate changes and only the prior has a say.

Add `c` times one component's profile to another's, take `c` times the other's loadings off the
first's, and every rate stays. A shear jumps to the sparse end of such a ridge. A re-expression
removes a component that is a mix of others.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.search.moves import Move
from bnbcp_ppl.inference.search.overlap import overlaps, profiles
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.factors.dirichlet import sums_of_x_log_x
from bnbcp_ppl.kernels.support.special import compiled

_PROBES = 64  # labels that stand for a component's profile
_QUANTILES = [3, 16, 32]  # of the probes' ratios
_ALIKE = 0.8
_JUDGED_ENTRIES = 2**20
_LEAST_SHEAR = 0.005  # of the giver's events
_LEAST_EXPRESSED = 0.5  # of a component's squared length
_MAIN_SHARE = 0.2  # of a component's events; a taker of this much is in no other move


class _Shear(NamedTuple):
    share: float  # of the giver's events, roughly
    mode: int
    taker: int
    giver: int
    multiple: float  # of the taker's statistics


def shears(state: State) -> list[Move]:
    """Where one component holds a multiple of another's profile. The most promising come first."""
    stats, parts = state.stats, state.model.parts
    found = sorted(_candidates(state), reverse=True)[: max(_JUDGED_ENTRIES // len(stats), 8)]
    if not found:
        return []
    _, modes, takers, givers, multiples = map(np.array, zip(*found, strict=True))
    taking, giving = stats.take(takers, axis=1), stats.take(givers, axis=1)
    is_sheared = np.repeat(np.arange(len(parts)), state.model.shape)[:, None] == modes
    wanted = multiples * taking * is_sheared
    moved = np.minimum(giving, wanted)
    # Where the giver has too little, the move leaves the ridge.
    misfit = ((wanted - moved) ** 2 / (taking + wanted + 1)).sum(axis=0) / 2
    moved += ~is_sheared * giving * (moved.sum(axis=0) / state.totals[givers])
    taking, giving = taking + moved, np.maximum(giving - moved, 0)
    before = occam_terms(state)
    gains = sum(occam_terms(state.with_stats(each)) for each in (taking, giving))
    gains -= before[takers] + before[givers] + misfit

    def shear(number: int) -> Move:
        def edit(stats: Floats) -> None:
            stats[:, takers[number]] = taking[:, number]
            stats[:, givers[number]] = giving[:, number]

        return Move((int(takers[number]), int(givers[number])), edit)

    best: dict[tuple[int, ...], int] = {}
    for number in np.argsort(-gains)[: (gains > 0).sum()]:
        best.setdefault((modes[number], takers[number], givers[number]), number)
    return list(map(shear, best.values()))


def _candidates(state: State) -> Iterator[_Shear]:
    """Multiples of a taker's profile that a giver's exceeds on most of the taker's events."""
    alike, levels = overlaps(state), (np.arange(_PROBES) + 0.5) / _PROBES
    for mode, shares in enumerate(profiles(state)):
        # With three modes or more, the two must also be alike in all others but one.
        is_ridge = np.sort(np.delete(alike, mode, axis=0), axis=0)[1:].prod(axis=0) > _ALIKE
        np.fill_diagonal(is_ridge, False)
        for taker in np.flatnonzero(is_ridge.any(axis=1) & (state.totals >= 1)):
            sums = np.cumsum(shares[:, taker])
            probes = shares[np.searchsorted(sums, levels * sums[-1])]
            ratios = np.sort(probes / probes[:, [taker]], axis=0)
            for ratio in ratios[_QUANTILES]:
                moved = np.minimum(ratios, ratio).mean(axis=0)
                multiples = ratio * state.totals / state.totals[taker]
                for giver in np.flatnonzero(is_ridge[taker] & (moved > _LEAST_SHEAR)):
                    yield _Shear(moved[giver], mode, int(taker), int(giver), multiples[giver])


def occam_terms(state: State) -> Floats:
    """Returns minus what each component pays for its parameters: its evidence less its best fit."""
    fits = sums_of_x_log_x(state.stats) - state.totals
    fits -= (len(state.model.shape) - 1) * xlogy(state.totals, state.totals)
    return state.plain_evidence(state.stats) - fits


def re_expressions(state: State) -> list[Move]:
    """Removals of a component whose profile, in all modes but one, is nearly a mix of others'.
    They take its loadings in that mode. The best expressed come first."""
    parts, by_mode = state.model.parts, list(profiles(state))
    # Each label is weighted as Poisson noise has it.
    grams = np.array([each.T @ (each / (each @ state.totals + 1e-9)[:, None]) for each in by_mode])
    grams /= grams.max(axis=(1, 2), keepdims=True)
    solved = [_mixes(np.delete(grams, mode, axis=0).prod(axis=0)) for mode in range(len(parts))]
    errors = np.array([error for _, error in solved])

    def re_expression(removed: int) -> Move:
        mode = int(errors[:, removed].argmin())
        mix = solved[mode][0][removed] / solved[mode][0][removed].sum()
        takers = np.flatnonzero(mix)

        def edit(stats: Floats) -> None:
            events, weights = stats[:, removed].copy(), mix[takers]
            for other, (part, shares) in enumerate(zip(parts, by_mode, strict=True)):
                parts_taken = events[part, None] * weights
                if other != mode:  # each takes the labels that it has itself
                    claims = shares[:, takers] * weights + 1e-300
                    parts_taken = claims * (events[part] / claims.sum(axis=1))[:, None]
                    parts_taken *= weights * events[part].sum() / parts_taken.sum(axis=0)
                stats[part, takers] += parts_taken
            stats[:, removed] = 0

        return Move((removed, *np.flatnonzero(mix > _MAIN_SHARE).tolist()), edit)

    least = errors.min(axis=0)
    chosen = [r for r in np.argsort(least).tolist() if least[r] < 1 - _LEAST_EXPRESSED]
    return [re_expression(r) for r in chosen if r >= state.model.num_anchored]


@compiled
def _mixes(gram: Floats) -> tuple[Floats, Floats]:
    """Each vector as a non-negative least-squares mix of the others, by coordinate descent, and the
    share of its squared length that is left."""
    rank = len(gram)
    mixes, all_gradients, errors = np.zeros((rank, rank)), gram.copy(), np.zeros(rank)
    for r in range(rank):
        mix, gradient = mixes[r], all_gradients[r]
        for _ in range(100):
            largest = 0.0
            for s in range(rank):
                change = max(gradient[s] / (gram[s, s] + 1e-300), -mix[s])
                if s != r and change != 0:
                    mix[s] += change
                    for t in range(rank):
                        gradient[t] -= change * gram[s, t]
                    largest = max(largest, abs(change))
            if largest < 1e-3:
                break
        left = gradient[r]
        for s in range(rank):
            left -= mix[s] * gradient[s]
        errors[r] = left / gram[r, r] if gram[r, r] > 0 else 1.0
    return mixes, errors

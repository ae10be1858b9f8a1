"""Which of the best run's components the other chains or restarts found too.

Two components are as similar as the cosine of their rates over all cells, times
`2 w w' / (w^2 + w'^2)` for their weights, which is 0.92 if one is half as heavy again.

A component's stability estimates the chance that one more run would find it. Each other run has a
vote, from 0 to 1, unless it fits clearly worse.
One more vote is the mean of all components' votes, by weight. So where runs
agree on nearly everything one other run is enough, and where they agree on little it takes many.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.allocators.interface import mode_slices
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.posterior.alignment import Components, best_order, rank_of

SAME = 0.9  # the similarity from which two components count as one
_DOUBT = 0.05  # a vote rises from none to a whole one over this distance on each side of that
STABLE = 0.9
WORSE = 0.005  # a run whose fit falls short of the best by this share has no vote
STRAY_WEIGHT = 0.02  # runs that disagree on more than this share found different solutions
_TINY = 1e-300


class Match(NamedTuple):
    """For each component of the reference, its counterpart in a run. -1 stands for none."""

    first: Ints
    second: Ints  # if the run splits it in two
    similarity: Floats
    agrees: bool

    def weights(self, weights: Floats) -> Floats:
        """The counterparts' weights, from the run's, along the last axis."""
        return _taken(weights, self.first) + _taken(weights, self.second)

    def loadings(self, weights: Floats, loadings: NDArray[Any]) -> NDArray[Any]:
        """Likewise, from (..., rank) weights and (..., rows, rank) loadings."""
        joined, split = _taken(loadings, self.first), np.flatnonzero(self.second >= 0)
        own, others = weights[..., None, self.first[split]], weights[..., None, self.second[split]]
        steps = loadings[..., self.second[split]] - joined[..., split]
        joined[..., split] += steps * others / np.maximum(own + others, _TINY)
        return joined


@dataclass(frozen=True)
class Consensus:
    """Every run's match with the best run. The best run's own is among them."""

    matches: Sequence[Match]
    best: int
    stability: Floats | None  # None unless another run has a vote
    voters: list[int]  # the other runs that are not clearly worse

    @classmethod
    def of(
        cls, runs: Sequence[Components], best: int, shape: Sequence[int], worse: Sequence[int] = ()
    ) -> "Consensus":
        places = np.arange(len(runs[best].weights))
        itself = Match(places, np.full(len(places), -1), np.ones(len(places)), True)
        matches = [itself if run is runs[best] else match(runs[best], run, shape) for run in runs]
        if not (voters := [number for number in range(len(runs)) if number not in (best, *worse)]):
            return cls(matches, best, None, voters)
        similarities = np.array([matches[number].similarity for number in voters])
        votes = np.clip(0.5 + (similarities - SAME) / (2 * _DOUBT), 0, 1)
        overall = np.average(votes.mean(axis=0), weights=runs[best].weights)
        return cls(matches, best, (votes.sum(axis=0) + overall) / (len(voters) + 1), voters)

    @property
    def num_worse(self) -> int:
        return len(self.matches) - len(self.voters) - 1

    def in_order(self, order: Ints) -> "Consensus":
        matches = [
            Match(m.first[order], m.second[order], m.similarity[order], m.agrees)
            for m in self.matches
        ]
        stability = None if self.stability is None else self.stability[order]
        return Consensus(matches, self.best, stability, self.voters)

    @property
    def recurrence(self) -> Floats:
        """The share of the voters that have each component."""
        return np.mean([self.matches[number].similarity >= SAME for number in self.voters], axis=0)

    @cached_property
    def agreeing(self) -> list[int]:
        """The runs that found the same solution as the best."""
        return [number for number, each in enumerate(self.matches) if each.agrees]

    @cached_property
    def shares(self) -> Floats:
        """(run, component): each run's part in the estimates of a component. All voters have one in
        a stable component. Another is described by the best run's solution alone."""
        is_stable = False if self.stability is None else self.stability >= STABLE
        counted = [
            (each.agrees | (is_stable & (number in self.voters))) & (each.first >= 0)
            for number, each in enumerate(self.matches)
        ]
        return np.array(counted) / np.sum(counted, axis=0)

    def parts(self, runs: Sequence[Components]) -> Iterator[tuple[Match, Floats, Components]]:
        return zip(self.matches, self.shares, runs, strict=True)

    def between_runs(self, runs: Sequence[Components], reported: Floats) -> Floats:
        """Returns the mean squared distance of the runs' loadings from those that are reported."""
        variances = np.zeros_like(reported)
        for match, shares, run in self.parts(runs):
            variances += shares * (match.loadings(*run) - reported) ** 2
        return variances


def match(reference: Components, run: Components, shape: Sequence[int]) -> Match:
    """One to one at first. A component that is then unlike its partner may take in a second one
    that has no like either, if the two together are the same as it."""
    first, second = best_order(reference, run, shape), np.full(len(reference.weights), -1)
    own, theirs = (_paired_products(each, each, shape) for each in (reference, run))
    paired = _paired_products(reference, _chosen(run, first), shape)
    similarity = (first >= 0) * similarity_of(
        paired, own * theirs[first], reference.weights, run.weights[first]
    )
    is_free = ~np.isin(np.arange(len(run.weights)), first[similarity >= SAME])
    is_stray, is_spare = is_free.copy(), is_free & _matters(run.weights)

    is_open = _matters(reference.weights) & (similarity < SAME + _DOUBT) & (first >= 0)
    # Only these rows of the products: a sampler may have thousands of empty components.
    places = np.flatnonzero(is_open & is_spare.any())
    acrosses = products_of(_chosen(reference, places), run, shape)
    withins = products_of(_chosen(run, first[places]), run, shape)
    for place, across, within in zip(places, acrosses, withins, strict=True):
        if (half := first[place]) in second:
            continue
        together = similarity_of(
            across[half] + across,
            own[place] * (theirs[half] + 2 * within + theirs),
            reference.weights[place],
            run.weights[half] + run.weights,
        )
        together[~is_spare] = together[half] = 0
        if together[other := together.argmax()] >= max(SAME, similarity[place]):
            second[place], similarity[place] = other, together[other]
            is_spare[[half, other]] = False
    similarity[np.isin(first, second[second >= 0])] = 0  # its partner is part of another

    strays = (reference.weights[similarity < SAME].sum(), run.weights[is_stray].sum())
    return Match(first, second, similarity, max(strays) <= STRAY_WEIGHT * reference.weights.sum())


def similarity_of(product: Any, squares: Any, weight: Any, other_weight: Any) -> Floats:
    cosine = product / np.maximum(np.sqrt(squares), _TINY)
    likeness = 2 * weight * other_weight / np.maximum(weight**2 + other_weight**2, _TINY)
    return np.minimum(cosine * likeness, 1)


def products_of(left: Components, right: Components, shape: Sequence[int]) -> Floats:
    """For each pair of components, the sum over all cells of the product of their rates."""
    products = np.outer(left.weights, right.weights)
    for part in mode_slices(shape):
        products *= left.factors[part].T.astype(np.float32) @ right.factors[part].astype(np.float32)
    return products


def _paired_products(left: Components, right: Components, shape: Sequence[int]) -> Floats:
    """The diagonal of `products_of`."""
    sums = [
        np.einsum("jr,jr->r", left.factors[part], right.factors[part], dtype=float)
        for part in mode_slices(shape)
    ]
    return left.weights * right.weights * np.prod(sums, axis=0)


def _chosen(run: Components, places: Ints) -> Components:
    return Components(run.weights[places], run.factors[:, places])


def _matters(weights: Floats) -> NDArray[np.bool_]:
    return weights >= np.sort(weights)[-rank_of(weights)]


def _taken(values: NDArray[Any], places: Ints) -> NDArray[Any]:
    return values[..., places] * (places >= 0)

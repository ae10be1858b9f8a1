"""Matching the components of two decompositions, whose order means nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.allocators.interface import Parameters, mode_slices
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells.latent import Sites

_FEWEST_ASSIGNED = 500  # of the heaviest components; those that are left pair off by weight


class Components(NamedTuple):
    weights: Floats  # (rank,)
    factors: NDArray[Any]  # (rows, rank), stacked


def as_parameters(components: Components, theta: Sites) -> Parameters:
    logs = (np.log(np.maximum(x, np.finfo(x.dtype).tiny), dtype=np.float64) for x in components)
    return Parameters._make([*logs, theta])


def rank_of(weights: Floats) -> Any:
    """How many components matter: those with a thousandth of the total weight, or 100 events."""
    total, heaviest = weights.sum(axis=-1, keepdims=True), weights.max(-1, keepdims=True, initial=0)
    least = np.clip(1e-3 * total, 0.5, 100)
    return (weights >= np.minimum(least, heaviest)).sum(axis=-1)


def shown_first(weights: Floats, named: Sequence[int] | None) -> tuple[Ints, int]:
    """The order of a result, and how many it shows: those that matter or are named, by weight."""
    order = np.argsort(-weights, kind="stable")
    is_shown = (np.arange(len(order)) < rank_of(weights)) | np.isin(order, named or ())
    return order[np.argsort(~is_shown, kind="stable")], int(is_shown.sum())


def nearest(columns: Floats, others: Floats, shape: Sequence[int]) -> Ints:
    """For each column of stacked loadings, on any scale, the most similar of the others."""
    affinity = np.ones((columns.shape[1], others.shape[1]))
    for part in mode_slices(shape):
        left, right = (x[part] / np.maximum(x[part].sum(axis=0), 1e-30) for x in (columns, others))
        affinity *= np.sqrt(left).T @ np.sqrt(right)
    return affinity.argmax(axis=1)


def best_order(reference: Components, other: Components, shape: Sequence[int]) -> Ints:
    """The order of `other`'s components that brings their rates nearest to the reference's, in
    total squared Hellinger distance. If it has too few, -1 fills the gaps."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and VB does not need it

    # Thousands of empty components are all alike, and would take minutes to assign.
    num_exact = max(_FEWEST_ASSIGNED, 2 * rank_of(reference.weights), 2 * rank_of(other.weights))
    by_weight = [np.argsort(-each.weights, kind="stable") for each in (reference, other)]
    ours, theirs = (np.sort(each[:num_exact]) for each in by_weight)
    affinity = np.sqrt(np.outer(reference.weights[ours], other.weights[theirs]))
    for part in mode_slices(shape):
        affinity *= np.sqrt(reference.factors[part, ours]).T @ np.sqrt(other.factors[part, theirs])
    order, num_pairs = np.full(len(reference.weights), -1), min(map(len, by_weight))
    places, partners = linear_sum_assignment(affinity, maximize=True)
    order[ours[places]] = theirs[partners]
    order[by_weight[0][num_exact:num_pairs]] = by_weight[1][num_exact:num_pairs]
    return order

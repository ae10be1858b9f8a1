"""What does recur where whole components do not: single modes, and sums of components."""

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.posterior.alignment import Components
from bnbcp_ppl.posterior.consensus import SAME, products_of, similarity_of
from bnbcp_ppl.posterior.decomposition import Decomposition

_SAME_PROFILE = 0.95  # a cosine
_NEARLY_ALL = 0.9  # of the weight; that such a sum recurs says nothing


def recurrence_by_mode(fit: Decomposition) -> pd.DataFrame:
    """Components x modes: the share of the other runs in which some component has its loadings."""
    shares = {}
    for mode in fit.modes:
        own, rows = _unit(fit.factor(mode)), fit.rows_of(mode)
        cosines = [(own.T @ _unit(run.factors[rows])).max(axis=1) for run in _others(fit)]
        shares[mode] = np.mean(np.array(cosines) >= _SAME_PROFILE, axis=0)
    return pd.DataFrame(shares).rename_axis("component")


def recurring_groups(fit: Decomposition) -> list[list[int]]:
    """Groups of components whose sum every other run has, as the sum of some of its own. A group
    that does not recur joins the one with which the other runs most confuse it."""
    shape, (weights, factors) = fit.tensor.shape, fit.posterior.mean
    own = Components(weights[: fit.rank], factors[:, : fit.rank])
    within = products_of(own, own, shape)
    runs = [(products_of(own, x, shape), products_of(x, x, shape), x.weights) for x in _others(fit)]
    members = np.eye(fit.rank)  # groups x components
    while len(members) > 1:
        squares = np.einsum("gr,rs,gs->g", members, within, members, optimize=True) + 1e-300
        least, links = np.ones(len(members)), np.zeros((len(members),) * 2)
        for across, theirs, their_weights in runs:
            cosines = members @ across / np.sqrt(np.outer(squares, np.diag(theirs)) + 1e-300)
            taken = cosines == cosines.max(axis=0)
            similarities = similarity_of(
                (members @ across * taken).sum(axis=1),
                squares * (taken @ theirs * taken).sum(axis=1),
                members @ own.weights,
                taken @ their_weights,
            )
            least, links = np.minimum(least, similarities), links + cosines @ cosines.T
        if least[worst := least.argmin()] >= SAME:
            break
        links = links[worst] / np.sqrt(np.diag(links) + 1e-300)
        links[worst] = -1
        members[links.argmax()] += members[worst]
        members = np.delete(members, worst, axis=0)
    is_part = (members.sum(axis=1) > 1) & (members @ own.weights < _NEARLY_ALL * own.weights.sum())
    return sorted(np.flatnonzero(group).tolist() for group in members[is_part])


def _others(fit: Decomposition) -> list[Components]:
    return [fit.posterior.runs[number] for number in fit.posterior.consensus.voters]


def _unit(loadings: Floats) -> Floats:
    return loadings / (np.linalg.norm(loadings, axis=0) + 1e-300)

"""The solutions of VB from which chains start.

A chain seldom finds a component that its start lacks, or sheds one. So chains that are to show
whether the posterior has several peaks must start from solutions that differ, if VB finds such.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.ascent import Ascent, climb, differentiate
from bnbcp_ppl.inference.search.progress import Search
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.posterior.alignment import rank_of
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.consensus import WORSE
from bnbcp_ppl.posterior.count_chain import CountChain
from bnbcp_ppl.posterior.representations import SampledPosterior

FEWEST_SEARCHES = 4
_SPLIT_STEPS = 2 * moves.SPLIT_LENGTH


def chosen(searches: list[Search], num_chains: int) -> list[Search]:
    """Returns the best search; then that of each plausible rank, from the highest down; and then the
    others by their ELBO."""
    by_elbo = sorted(searches, key=lambda each: -each.ascent.elbo)
    best = by_elbo[0].ascent.elbo
    plausible = [each for each in by_elbo if each.ascent.elbo >= best - WORSE * abs(best)]
    by_rank = {int(rank_of(each.result.totals)): each.number for each in plausible[::-1]}
    ranks = {number: rank for rank, number in by_rank.items()}
    by_elbo[1:] = sorted(by_elbo[1:], key=lambda each: -ranks.get(each.number, 0))
    return sorted(by_elbo[:num_chains], key=lambda each: each.number)


def least_good_rank(chains: Sequence[Chain | CountChain]) -> int:
    """Returns the lowest rank of a chain that does not fit clearly worse than the best."""
    consensus = SampledPosterior(chains).consensus
    return min(int(rank_of(chains[n].mean.weights)) for n in (consensus.best, *consensus.voters))


def grown(state: State, rank: int, data: Batch, rng: Generator) -> State:
    """Returns it with components split until it has this rank. VB charges more for a component than
    the posterior does, so it often stops at a rank that earlier chains have shown to be too low."""
    if state.model.is_nonconjugate or (count := rank - len(state.totals)) <= 0:
        return state
    ascent = Ascent(moves.split(state, rng, count))
    for step in [differentiate] * _SPLIT_STEPS + [climb] * _SPLIT_STEPS:
        ascent = step(ascent, data)
    return ascent.state


def narrowed(state: State, width: int) -> State:
    """Returns it without its lightest components, if it has more than so many."""
    is_anchored = np.arange(len(state.totals)) < state.model.num_anchored
    return state.columns(np.sort(np.lexsort([-state.totals, ~is_anchored])[:width]))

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
from bnbcp_ppl.posterior.alignment import Components, rank_of
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.consensus import WORSE, match
from bnbcp_ppl.posterior.count_chain import CountChain
from bnbcp_ppl.posterior.sampled import SampledPosterior

FEWEST_SEARCHES = 4
_SPLIT_STEPS = 2 * moves.SPLIT_LENGTH


def chosen(searches: list[Search], num_chains: int) -> list[Search]:
    """Returns the best search; then plausible ones that found something else, from the highest rank
    down; and then the others by their ELBO."""
    best, *others = sorted(searches, key=lambda each: -each.ascent.elbo)
    least, own = best.ascent.elbo - WORSE * abs(best.ascent.elbo), _components(best.result)

    def precedence(search: Search) -> int:
        found = _components(search.result)
        rank = int(rank_of(found.weights))
        is_same = rank == rank_of(own.weights) and match(own, found, best.result.model.shape).agrees
        return 0 if is_same or search.ascent.elbo < least else -rank

    return sorted([best, *sorted(others, key=precedence)][:num_chains], key=lambda x: x.number)


def _components(state: State) -> Components:
    return Components(state.totals, state.stats / np.maximum(state.totals, 1e-300))


def ranks_to_try(chains: Sequence[Chain | CountChain], solutions: list[State]) -> list[int]:
    """Returns a rank for each new solution. They are spread up to the highest that VB found, from
    the lowest of a chain that does not fit clearly worse than the best."""
    consensus, own = SampledPosterior(chains).consensus, [rank_of(x.totals) for x in solutions]
    good = [rank_of(chains[n].mean.weights) for n in (consensus.best, *consensus.voters)]
    # Two solutions must reach the lowest, or one seed's rare find would decide its whole result.
    ranks = np.linspace(max(own), min(*good, *sorted(own)[-2:]), len(own)).round().astype(int)
    return ranks[np.argsort(np.argsort(own)[::-1])].tolist()


def grown(state: State, rank: int, data: Batch, rng: Generator) -> State:
    """Returns it with components split until it has this rank. VB charges more for a component than
    the posterior does, so it often stops at a rank that earlier chains have shown to be too low."""
    if state.model.is_nonconjugate or (count := rank - len(state.totals)) <= 0:
        return state
    ascent = Ascent(moves.split(state, rng, count)[0])
    for step in [differentiate] * _SPLIT_STEPS + [climb] * _SPLIT_STEPS:
        ascent = step(ascent, data)
    return ascent.state


def narrowed(state: State, width: int) -> State:
    """Returns it without its lightest components, if it has more than so many."""
    is_anchored = np.arange(len(state.totals)) < state.model.num_anchored
    return state.columns(np.sort(np.lexsort([-state.totals, ~is_anchored])[:width]))

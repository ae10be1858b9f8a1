"""The ways in which a chain takes a step and records it."""

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.inference import collapsed, gibbs
from bnbcp_ppl.inference.batches import Batch
from bnbcp_ppl.inference.collapsed import Events
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.step import State
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.count_chain import CountChain

_TWINS = 0.3  # the overlap from which two components may be halves of one


def blocked(state: State, data: Batch, rng: Generator, chain: Chain | None) -> tuple[State, float]:
    """The next state, and the log-probability of the data."""
    after, sample = gibbs.sweep(state, data, rng)
    if chain is not None:
        chain.add(
            sample.parameters, sample.stats, sample.sites, state.conditional().factor_moments()
        )
    return after, sample.stats["data_log_prob"]


def by_events(
    state: Events | State,
    data: Batch,
    rng: Generator,
    chain: Chain | CountChain | None,
    *,
    refreshes: bool,
    seeks_twins: bool,
) -> tuple[Events | State, float]:
    """Likewise, by a collapsed sweep. Seeking twins to merge is not exact, so it is for warm-up."""
    if isinstance(chain, Chain) or refreshes or isinstance(state, State):
        posterior = as_state(state).conditional()
        draw, sites = posterior.draw(rng)
        if refreshes or isinstance(state, State):
            state, sample = collapsed.refresh(draw, sites, state.model, data, rng)
        else:
            sample = gibbs.scored(draw, sites, state.model, data.log_prob(draw))
        log_prob = sample.stats["data_log_prob"]
        if isinstance(chain, Chain):
            chain.add(draw, sample.stats, sites, posterior.factor_moments())
    if isinstance(state, Events):
        log_prob = collapsed.sweep(state, rng, _twins(state) if seeks_twins else None)
    if isinstance(chain, CountChain):
        counted = state.conditional()
        chain.add(counted, {"lp": counted.evidence().sum(), "data_log_prob": log_prob}, rng)
    return state, log_prob


def as_state(state: Events | State) -> State:
    return state.as_state() if isinstance(state, Events) else state


def _twins(events: Events) -> np.ndarray:
    pairs = moves.disjoint(moves.merge(*pair) for pair in moves.neighbours(events, _TWINS))
    return np.array([move.touched for move in pairs], np.int64)

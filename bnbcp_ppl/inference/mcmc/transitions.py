"""The ways in which a chain takes a step and records it."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.inference.algorithms import collapsed, gamma_noise, gibbs
from bnbcp_ppl.inference.algorithms.collapsed import Events
from bnbcp_ppl.inference.search.overlap import neighbours
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.exposure import exposed
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.model.updates.listing import Updates
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.count_chain import CountChain

LEARN_EVERY, _DUPLICATES_EVERY = 5, 25  # sweeps
# A sweep costs by the event and a refresh by the loading, so refreshes are spaced out to match.
_RAREST_REFRESH, _OVERHEAD = 10, 1000  # in sweeps, and in events
_SPARSE_START = 0.05  # a concentration under which random components soon come apart
_DUPLICATES = 0.3  # the overlap from which two components may be halves of one


def blocked(state: State, data: Batch, rng: Generator, chain: Chain | None) -> tuple[State, float]:
    """The next state, and the log-probability of the data."""
    if state.noise:
        after, sample = gamma_noise.sweep(state, data, rng)
    else:
        after, sample = gibbs.sweep(state, data, rng, adapts=chain is None)
    if chain is not None:
        is_exposed = state.model.log_exposures is not None
        moments = None if is_exposed or state.noise else state.conditional().factor_moments()
        draw, outlook = exposed(sample.parameters, state.model), None
        if state.model.time is not None:
            time, part = state.model.time
            outlook = time.outlook(
                np.exp(draw.log_weights + draw.log_factors[part][time.is_seen]).sum(axis=0)
            )
        chain.add(draw, sample.stats, sample.sites, moments, outlook)
    return after, sample.stats["data_log_prob"]


def by_events(
    state: Events | State,
    data: Batch,
    rng: Generator,
    chain: Chain | CountChain | None,
    number: int,
    seeks_duplicates: bool,
) -> tuple[Events | State, float]:
    """Likewise, by a collapsed sweep. Seeking duplicates to merge is inexact, and for warm-up.

    What is done depends on `number` alone: a schedule that looked at the state would not be exact.
    So a state with too many events to list stands still until the next refresh.
    """
    loadings = sum(state.model.shape) * state.model.max_rank
    is_due = number % int(np.clip(loadings // (data.total + _OVERHEAD), 1, _RAREST_REFRESH)) == 0
    refreshes = number == 0 or (is_due and collapsed.needs_refreshing(state.model, data))
    if refreshes or isinstance(chain, Chain):
        posterior = as_state(state).conditional()
        draw, sites = posterior.draw(rng)
        if refreshes:
            state, sample = collapsed.refresh(draw, sites, state.model, data, rng)
        else:
            sample = gibbs.scored(draw, sites, state.model, data.log_prob(draw))
        if isinstance(chain, Chain):
            chain.add(sample.parameters, sample.stats, sites, posterior.factor_moments())
    if isinstance(state, Events):
        duplicates = (
            _duplicates(state)
            if seeks_duplicates and (number + 1) % _DUPLICATES_EVERY == 0
            else None
        )
        log_prob = collapsed.sweep(state, rng, duplicates)
    else:
        log_prob = data.log_prob(state.conditional().mean())
    if isinstance(chain, CountChain):
        counted = state.conditional()
        chain.add(counted, {"lp": counted.evidence().sum(), "data_log_prob": log_prob}, rng)
    return state, log_prob


def random_start(model: Updates, data: Batch, rng: Generator) -> Events:
    return collapsed.at_random(model.capped(_SPARSE_START), data, rng)


def with_model(state: Events | State, model: Updates) -> Events | State:
    if isinstance(state, State):
        return replace(state, model=state.model.adopt(model))
    state.model = state.model.adopt(model)  # a copy would have to count its events again
    return state


def as_state(state: Events | State) -> State:
    return state.as_state() if isinstance(state, Events) else state


def _duplicates(events: Events) -> np.ndarray:
    chosen: list[int] = []
    for pair in neighbours(events, _DUPLICATES):
        chosen += pair if set(chosen).isdisjoint(pair) else ()
    return np.array(chosen, np.int64)

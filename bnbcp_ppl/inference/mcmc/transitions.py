"""The ways in which a chain takes a step and records it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.inference.algorithms import collapsed, gibbs, without_counts
from bnbcp_ppl.inference.algorithms.collapsed import Events
from bnbcp_ppl.inference.hamiltonian.density import Point
from bnbcp_ppl.inference.hamiltonian.move import NO_MOVE
from bnbcp_ppl.inference.search.overlap import neighbours
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.observed import with_constants
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.count_chain import CountChain
from bnbcp_ppl.support.hamiltonian import Info
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.tally import Tally

LEARN_EVERY, _DUPLICATES_EVERY = 5, 25  # sweeps
# A sweep costs by the event and a refresh by the loading, so refreshes are spaced out to match.
_RAREST_REFRESH, _OVERHEAD = 10, 1000  # in sweeps, and in events
_SPARSE_START = 0.05  # a concentration under which random components soon come apart
_DUPLICATES = 0.3  # the overlap from which two components may be halves of one


Move = Callable[[Point], tuple[Point, Info]]


def blocked(
    state: State, data: Batch, rng: Generator, chain: Chain | None, move: Move | None
) -> tuple[State, float]:
    """The next state, and the log-probability of the data."""
    if noise := state.noise:
        assert move is not None
        data, draw = data.at_once(noise), noise.draw or state.conditional().draw(rng)[0]
        log_prob = data.log_prob(draw) if noise.log_prob is None else noise.log_prob
        point = without_counts.refreshed(state.model, draw, log_prob, data, rng)
        (model, draw, sites), info = move(point)
        tally = Tally.of(np.exp(draw.log_weights + draw.log_factors), len(model.shape))
        log_prob = data.log_prob(draw)
        after = State(model, tally, draw.theta, noise=replace(noise, draw=draw, log_prob=log_prob))
        sample = gibbs.scored(draw, sites, model, log_prob)
    else:
        (model, draw, sites), info = _drawn(state, rng, move)
        after, sample = gibbs.allocate_at(draw, sites, replace(state, model=model), data, rng)
    if chain is not None:
        _record(chain, sample, model, None if noise else after, info)
    return after, sample.stats["data_log_prob"]


def _drawn(state: State, rng: Generator, move: Move | None) -> tuple[Point, Info]:
    point = Point(state.model, *state.conditional().draw(rng))
    return move(point) if move else (point, NO_MOVE)


def _record(
    chain: Chain, sample: gibbs.Sample, model: Updates, after: State | None, info: Info
) -> None:
    """`after` has the counts as the draw allocated them."""
    is_plain = after is not None and model.log_constants is None
    moments = after.conditional().factor_moments() if after and is_plain else None
    draw, outlook = with_constants(sample.parameters, model), None
    if model.time is not None:
        time, part = model.time
        events = np.exp(draw.log_weights + draw.log_factors[part][time.has_data]).sum(axis=0)
        outlook = time.outlook(events)
    of_path = {"acceptance_rate": info.acceptance_rate, "diverging": info.is_divergent}
    stats = sample.stats | of_path | {"energy": info.energy}
    chain.add(draw, stats, sample.sites, moments, outlook)


def by_events(
    state: Events | State,
    data: Batch,
    rng: Generator,
    chain: Chain | CountChain | None,
    number: int,
    seeks_duplicates: bool,
    move: Move | None,
) -> tuple[Events | State, float]:
    """Likewise, by a collapsed sweep. Seeking duplicates to merge is inexact, and for warm-up.

    What is done depends on `number` alone: a schedule that looked at the state would not be exact.
    So a state with too many events to list stands still until the next refresh.
    """
    loadings = sum(state.model.shape) * state.model.max_rank
    is_due = number % int(np.clip(loadings // (data.total + _OVERHEAD), 1, _RAREST_REFRESH)) == 0
    is_due &= collapsed.needs_refreshing(state.model, data)
    refreshes, info = number == 0 or move is not None or is_due, NO_MOVE
    if refreshes or isinstance(chain, Chain):
        (model, draw, sites), info = _drawn(dense := as_state(state), rng, move)
        if refreshes:
            state, sample = collapsed.refresh(draw, sites, model, data, rng)
        else:
            sample = gibbs.scored(draw, sites, model, data.log_prob(draw))
        if isinstance(chain, Chain):
            _record(chain, sample, model, as_state(state) if refreshes else dense, info)
    if isinstance(state, Events):
        seeks_duplicates &= (number + 1) % _DUPLICATES_EVERY == 0
        duplicates = _duplicates(state) if seeks_duplicates else None
        with threads.long_loop():
            log_prob = collapsed.sweep(state, rng, duplicates)
    else:
        log_prob = data.log_prob(state.conditional().mean())
    if isinstance(chain, CountChain):
        counted = state.conditional()
        stats = {"lp": counted.evidence().sum(), "data_log_prob": log_prob}
        chain.add(counted, stats | {"diverging": info.is_divergent}, rng)
    return state, log_prob


def counted(state: Events | State, data: Batch, rng: Generator) -> Conditional:
    """What warm-up learns the concentrations from."""
    is_noisy = isinstance(state, State) and state.noise
    return without_counts.counted(as_state(state), data, rng) if is_noisy else state.conditional()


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

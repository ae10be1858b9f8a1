"""The model's non-conjugate entries, which steps must keep up: paths in time, and other sites.

A search first finds its components with BNBCP's entries standing in for these, which is quicker.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Parameters, log_column_sums
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.gradients import other_sites
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.observed import information, measure, remeasured, reweighted, shown
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_dirichlet, draw_log_gamma
from bnbcp_ppl.updates.conditional import Conditional, learned
from bnbcp_ppl.updates.dynamic import Dynamic
from bnbcp_ppl.updates.given import GivenFactor
from bnbcp_ppl.updates.interface import Statistics
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.tally import ObservedFractions

_FIRST_STEPS, _FIRST_ROUNDS = 20, 60
_NEVER = -1e4  # a log


def followed(state: State, data: Batch, max_rounds: int = 1, is_last: bool = False) -> State:
    """With VB's non-conjugate entries nearer their best for the state's counts."""
    if not state.model.is_nonconjugate:
        return state
    if data.stepper is not None:
        state, observed = measure(state, data)
        told = None
        if is_last:
            told = 1.0 if (own := information(state, data)) is None else own
        model = other_sites.optimised(state.conditional(), observed, data.stepper, max_rounds, told)
        return _rescaled(replace(state, model=model), observed)
    modes = tuple(
        update.follow(stats) if isinstance(update, Dynamic) else update
        for update, stats, _ in state.conditional().modes()
    )
    return replace(state, model=replace(state.model, modes=modes))


def _rescaled(state: State, observed: ObservedFractions | None) -> State:
    """Without latent counts nothing else makes up for a stepped factor's new observed fraction."""
    if not (state.noise and observed):
        return state
    shares = state.model.sums_by_mode(np.exp(state.conditional().mean()[1]) * observed.by_label)
    is_given = [isinstance(mode, GivenFactor) for mode in state.model.modes]
    return reweighted(state, (observed.log_shares - np.log(shares[is_given] + 1e-300)).sum(axis=0))


def taken_over(state: State, data: Batch) -> State:
    """The model itself in the stand-in's place, fitted to the same counts."""
    stand_in, model = state.model, state.model.stands_for
    if model is None:
        return state
    if data.stepper is not None:
        assert model.others is not None
        expected = data.stepper.surrogate.values(model.others.centres[None]).log_weights[0]
        state = _in_order_of(expected, state)
    pairs = zip(model.modes, stand_in.modes, strict=True)
    modes = tuple(own if own.is_nonconjugate else other for own, other in pairs)
    weights = model.weights if model.weights.is_nonconjugate else stand_in.weights
    state = replace(state, model=replace(model, weights=weights, modes=modes))
    if data.stepper is not None:
        return followed(followed(state, data, _FIRST_ROUNDS), data, _FIRST_ROUNDS)
    return remeasured(relearned(state, _FIRST_STEPS), data)


def relearned(state: State, num_steps: int = 4) -> State:
    """With paths in time that suit counts which a move has changed."""
    for _ in range(num_steps if state.model.time and not state.model.others else 0):
        state = replace(state, model=learned(state.conditional()))
    return state


def _in_order_of(log_weights: Floats, state: State) -> State:
    """Heavy components to the places where the prior expects them, as stick-breaking does."""
    order = np.arange(len(state.totals))
    free = np.delete(order, state.model.own)
    heavy, places = (free[np.argsort(-x[free], kind="stable")] for x in (state.totals, log_weights))
    order[places] = heavy
    return state.columns(order)


def finished(state: State, data: Batch) -> Conditional:
    """As a result: of the model itself, and with its constants."""
    state = followed(taken_over(state, data), data, is_last=True)
    return shown(measure(state, data)[0].conditional())


def walked(
    state: State, draw: Parameters, scales: Floats | None, data: Batch, rng: Generator
) -> tuple[Updates, Parameters]:
    """Gibbs's step for the paths in time, given the observed counts; and the draw after it.

    The unobserved periods are integrated out, with each weight's observed part held. `scales` are
    the logs of exact weights' scales.
    """
    model = state.model
    for k, (update, part) in enumerate(zip(model.modes, model.parts, strict=True)):
        if isinstance(update, Dynamic) and scales is not None:
            counts = state.stats
            if data.unobserved is not None:  # the missing cells of the observed periods are imputed
                logs = draw.log_factors.copy()
                logs[part][~update.has_data] = _NEVER
                counts = (
                    counts + data.unobserved.allocate(draw._replace(log_factors=logs), rng).stats
                )
            stats = Statistics(counts[part], counts[part].sum(axis=0))
            update, draw = _path_walked(update, stats, draw, part, model.weights.g, scales, rng)
            model = replace(model, modes=(*model.modes[:k], update, *model.modes[k + 1 :]))
    return model, draw


def _path_walked(
    update: Dynamic,
    stats: Statistics,
    draw: Parameters,
    part: slice,
    g: float,
    scales: Floats,
    rng: Generator,
) -> tuple[Dynamic, Parameters]:
    """A new path and loadings, exact but for the weight's prior, which then decides."""
    moved, has_data = update.hamiltonian_step(stats, rng), update.has_data
    a = moved.prior(len(stats.totals))
    logs = draw_log_gamma(a, rng) - draw_log_gamma(a[has_data].sum(axis=0), rng)
    logs[has_data] = draw_log_dirichlet((a + stats.counts)[has_data], rng)
    logs -= (log_sums := log_column_sums(logs))
    log_weights = draw.log_weights + log_column_sums(draw.log_factors[part][has_data]) + log_sums
    before, after = (
        g * x - np.exp(np.minimum(x - scales, 700)) for x in (draw.log_weights, log_weights)
    )
    is_taken = before - after < rng.standard_exponential(len(before))
    log_factors = draw.log_factors.copy()
    log_factors[part] = np.where(is_taken, logs, log_factors[part])
    new = Parameters(np.where(is_taken, log_weights, draw.log_weights), log_factors, draw.theta)
    return update.with_paths(moved.paths, is_taken).with_drawn_season(len(a.T), rng), new

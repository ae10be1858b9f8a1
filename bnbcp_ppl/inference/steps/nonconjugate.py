"""The model's non-conjugate entries, which steps must keep up: paths in time, and other sites.

A search first finds its components with BNBCP's entries standing in for these, which is quicker.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.allocators.interface import Parameters, log_column_sums, mode_slices
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.gradients import other_sites
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps import exposure
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_dirichlet, draw_log_gamma
from bnbcp_ppl.model.conditional import Conditional, learned
from bnbcp_ppl.model.updates.dynamic import Dynamic
from bnbcp_ppl.model.updates.given import GivenFactor
from bnbcp_ppl.model.updates.interface import Statistics
from bnbcp_ppl.model.updates.listing import Updates

_FIRST_STEPS, _FIRST_ROUNDS = 20, 60
_NEVER = -1e4  # a log


def followed(state: State, data: Batch, max_rounds: int = 1, is_last: bool = False) -> State:
    """With VB's non-conjugate entries nearer their best for the state's counts."""
    if not state.model.is_nonconjugate:
        return state
    if data.stepper is not None:
        state, exposures = exposure.measure(state, data)
        q = state.conditional()
        if exposures and q.offsets:
            q = replace(q, offsets=q.offsets._replace(log_weights=exposures.log_weights))
        by_label = exposures.by_label if exposures else None
        model = other_sites.optimised(q, by_label, data.stepper, max_rounds, is_last)
        return _rescaled(replace(state, model=model), exposures)
    modes = tuple(
        update.follow(stats) if isinstance(update, Dynamic) else update
        for update, stats, _ in state.conditional().modes()
    )
    return replace(state, model=replace(state.model, modes=modes))


def _rescaled(state: State, exposures: exposure.Exposures | None) -> State:
    """Under a noisy likelihood nothing else makes up for a stepped factor's new observed share."""
    if not (state.noise and exposures and state.offsets):
        return state
    shares = state.model.sums_by_mode(
        np.exp(state.conditional().factor_log_means()) * exposures.by_label
    )
    is_given = [isinstance(mode, GivenFactor) for mode in state.model.modes]
    change = (np.log(shares[is_given] + 1e-300) + exposures.log_weights).sum(axis=0)
    return replace(state, offsets=state.offsets._replace(log_weights=state.offsets[0] - change))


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
        state = replace(state, offsets=None)
        return followed(followed(state, data, _FIRST_ROUNDS), data, _FIRST_ROUNDS)
    for _ in range(_FIRST_STEPS):
        state = replace(state, model=learned(state.conditional()))
    return exposure.with_offsets(state, data)


def _in_order_of(log_weights: Floats, state: State) -> State:
    """Heavy components to the places where the prior expects them, as stick-breaking does."""
    order = np.arange(len(state.totals))
    free = np.delete(order, state.model.own)
    heavy, places = (free[np.argsort(-x[free], kind="stable")] for x in (state.totals, log_weights))
    order[places] = heavy
    return state.columns(order)


def finished(state: State, data: Batch) -> State:
    """As a result: of the model itself, and with offsets that hold missing cells and exposures."""
    state = followed(taken_over(state, data), data, is_last=True)
    return exposure.with_exposures(exposure.measure(state, data)[0])


def walked(
    state: State, draw: Parameters, scales: Floats | None, data: Batch, rng: Generator, adapts: bool
) -> tuple[Updates, Parameters]:
    """Gibbs's step for the non-conjugate entries, given the observed counts; and the draw after it.

    Their unseen labels are integrated out, with each weight's seen part held. `scales` are the logs
    of exact weights' scales.
    """
    model = state.model
    if data.stepper is not None:
        return _other_sites_walked(state, draw, scales, data, rng, adapts)
    for k, (update, part) in enumerate(zip(model.modes, mode_slices(model.shape), strict=True)):
        if isinstance(update, Dynamic) and scales is not None:
            is_seen = np.ones(len(state.stats), bool)
            is_seen[part] = update.is_seen
            q = _completed(state, draw, is_seen, data, rng)
            stats = Statistics(q.stats[part], q.totals)
            update, draw = _path_walked(update, stats, draw, part, model.weights.g, scales, rng)
            model = replace(model, modes=(*model.modes[:k], update, *model.modes[k + 1 :]))
    return model, draw


def _completed(
    state: State, draw: Parameters, is_seen: NDArray[np.bool_], data: Batch, rng: Generator
) -> Conditional:
    """With the missing cells imputed, except for those of unseen labels."""
    if data.unseen is not None:
        logs = np.where(is_seen[:, None], draw.log_factors, _NEVER)
        imputed = data.unseen.allocate(draw._replace(log_factors=logs), rng).stats
        state = state.with_stats(state.stats + imputed)
    return state.conditional()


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
    moved, is_seen = update.leap(stats, rng), update.is_seen
    a = moved.prior(len(stats.totals))
    logs = draw_log_gamma(a, rng) - draw_log_gamma(a[is_seen].sum(axis=0), rng)
    logs[is_seen] = draw_log_dirichlet((a + stats.counts)[is_seen], rng)
    logs -= (log_sums := log_column_sums(logs))
    log_weights = draw.log_weights + log_column_sums(draw.log_factors[part][is_seen]) + log_sums
    before, after = (
        g * x - np.exp(np.minimum(x - scales, 700)) for x in (draw.log_weights, log_weights)
    )
    is_taken = before - after < rng.standard_exponential(len(before))
    log_factors = draw.log_factors.copy()
    log_factors[part] = np.where(is_taken, logs, log_factors[part])
    new = Parameters(np.where(is_taken, log_weights, draw.log_weights), log_factors, draw.theta)
    return update.with_paths(moved.paths, is_taken).with_drawn_season(len(a.T), rng), new


def _other_sites_walked(
    state: State, draw: Parameters, scales: Floats | None, data: Batch, rng: Generator, adapts: bool
) -> tuple[Updates, Parameters]:
    assert data.stepper is not None
    model, parts = state.model, mode_slices(state.model.shape)
    given = [
        part for mode, part in zip(model.modes, parts, strict=True) if isinstance(mode, GivenFactor)
    ]
    is_seen = np.ones(len(state.stats), bool)
    for part in given if data.unseen else ():
        is_seen[part] = data.unseen.is_seen[part]  # type: ignore[union-attr]

    def seen_share(logs: Floats) -> Floats:
        return sum(
            (log_column_sums(logs[part][is_seen[part]]) for part in given), np.zeros(logs.shape[1])
        )

    q, held = (
        _completed(state, draw, is_seen, data, rng),
        draw.log_weights + seen_share(draw.log_factors),
    )
    model = other_sites.sampled(
        q, is_seen, None if scales is None else held - scales, data.stepper, rng, adapts
    )
    q, log_factors = replace(q, model=model), draw.log_factors.copy()
    for update, stats, part in q.modes():
        if update.is_nonconjugate:
            log_factors[part] = update.draw(stats, rng).logs
    log_weights = q.draw_weights(rng).logs if scales is None else held - seen_share(log_factors)
    return model, Parameters(log_weights, log_factors, draw.theta)

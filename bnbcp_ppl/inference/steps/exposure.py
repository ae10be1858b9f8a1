"""Missing cells, taken out of the exposure. A known exposure is a cell that is partly missing.

A component's rate is paid for in the observed cells alone. A label's exposure `e` is the share of
the component's mass in the other modes that is observed for it. With `w = lambda * u` in one mode,
and `A` the sum of the concentrations `a`, the posterior is

    t ~ Gamma(A - g, rate lambda)        w[j] ~ Gamma(a[j] + s[j], rate (1 - p) / p + t + e[j])

so a label with nothing observed has its prior share, and the prior's spread. Gibbs draws from this.
VB keeps the Dirichlets' shapes `a + s`, and divides each loading by its rate: in logs, an offset.
It takes the weight's prior to be of the observed part, so that its means are the posterior's.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Parameters, log_column_sums, mode_slices
from bnbcp_ppl.allocators.unseen import Unseen, times_exposures
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_gamma
from bnbcp_ppl.model.updates.interface import TINY, Statistics
from bnbcp_ppl.model.updates.listing import Updates

_LEAST_OBSERVED = 1e-9  # of a component's mass


class Exposures(NamedTuple):
    by_label: Floats  # (rows, rank)
    log_weights: Floats  # the offsets that make up for what is unseen
    excess: float = 0.0  # what a noisy likelihood adds to the ELBO


def measure(state: State, data: Batch) -> tuple[State, Exposures | None]:
    """The state with offsets under which each factor sums to one, and the exposures there.

    Each weight is set to make up for what is unseen. But where that depends on the rates, as under
    a noisy likelihood, setting it would overshoot, so the rates stay as they are.
    """
    if (unseen := data.under(state.noise).unseen) is None:
        return state, None
    model, offsets, q = state.model, state.offsets, state.conditional()
    logs = q.factor_log_means()
    shifts = np.zeros_like(logs) if offsets is None else offsets.log_factors.copy()
    for update, part in zip(model.modes, model.parts, strict=True):
        shifts[part] *= update.is_free(len(state.totals))
    means = np.maximum(np.exp(logs + shifts), TINY)
    sums = model.sums_by_mode(means)
    means /= model.by_row(sums)
    shifts -= model.by_row(np.log(sums))
    held = np.log(sums).sum(axis=0) + (0 if offsets is None else offsets.log_weights)
    spent = np.maximum(model.weights.moments(q.of_weights)[0], 1e-100) if state.noise else 0
    log_weights = np.log(spent) + held if state.noise else np.zeros_like(held)
    missing, relief, _ = unseen.allocate(Parameters(log_weights, logs + shifts, state.theta))
    missing /= np.exp(log_weights)
    observed = np.maximum(1 - missing[model.parts[0]].sum(axis=0), _LEAST_OBSERVED)
    found = Exposures(model.pooled(np.maximum(1 - missing / means, 0)), -np.log(observed))
    if state.noise is None:
        return replace(state, offsets=Parameters(found.log_weights, shifts)), found
    excess = float(np.sum(spent) - np.exp(log_weights).sum() + relief)
    return replace(state, offsets=Parameters(held, shifts)), found._replace(excess=excess)


def with_offsets(state: State, data: Batch) -> State:
    """With offsets that suit its counts, as a few steps would have left them."""
    for _ in range(3):
        state = update_offsets(*measure(state, data))
    return state


def completed(state: State) -> State:
    """With the events that the offsets stand for, as a sampler would have imputed them."""
    if state.offsets is None:
        return state
    stats = state.stats * np.exp(state.offsets.log_factors + state.offsets.log_weights)
    return replace(state.with_stats(stats), offsets=None)


def exposed(draw: Parameters, model: Updates) -> Parameters:
    """With the known exposures in the factors, which still sum to one."""
    if model.log_exposures is None:
        return draw
    log_weights, logs = times_exposures(draw, model.log_exposures)[:2]
    for part in mode_slices(model.shape):
        logs[part] -= (log_sums := log_column_sums(logs[part]))
        log_weights = log_weights + log_sums
    return Parameters(log_weights, logs, draw.theta)


def with_exposures(state: State) -> State:
    """Likewise for VB's posterior, through its offsets."""
    if state.model.log_exposures is None:
        return state
    after = exposed(state.conditional().mean(), state.model)
    log_weights, log_factors, _ = replace(state.conditional(), offsets=None).mean()
    return replace(
        state, offsets=Parameters(after.log_weights - log_weights, after.log_factors - log_factors)
    )


def update_offsets(state: State, exposures: Exposures | None) -> State:
    """Offsets for new statistics, from the exposures that were measured before the step.
    Each mode's are the best if the others' stay. All at once, they may overshoot."""
    if exposures is None:
        return state
    model, totals, log_weights = state.model, state.totals, exposures.log_weights
    spent = model.weights.observed_means(Statistics(totals, totals, offsets=log_weights))
    whole, offsets = spent * np.exp(log_weights), np.empty_like(exposures.by_label)
    for update, part, ties in zip(model.modes, model.parts, model.ties, strict=True):
        mass, uses = update.prior(len(totals)).sum(axis=0), len(ties)
        slack = np.maximum(mass + uses * (totals - spent), mass / 100)
        rates = uses * whole * exposures.by_label[part] + slack
        offsets[part] = np.log((mass + uses * totals) / rates) * update.is_free(len(totals))
    return replace(state, offsets=Parameters(log_weights, offsets))


def redraw(
    draw: Parameters,
    scales: Floats | None,
    stats: Floats,
    model: Updates,
    unseen: Unseen,
    rng: Generator,
) -> tuple[Parameters, float]:
    """Redraw each mode with the missing cells integrated out, given the observed cells' `stats` and
    the logs of the weights' scales. Also returns the missing cells' total rate at `draw`.

    What has no such draw stays as it is, and imputing has to do.
    """
    log_weights, log_factors, rate = draw.log_weights, draw.log_factors.copy(), None
    for update, part, ties in zip(model.modes, mode_slices(model.shape), model.ties, strict=True):
        if unseen.is_even(part) and (rate is not None or part.stop < len(log_factors)):
            continue  # there is nothing to gain
        own, log_factors[part] = log_factors[part].copy(), 0.0
        missing = unseen.masses(log_factors)[part]
        if rate is None:
            rate = float((np.exp(own + log_weights) * missing).sum())
        if scales is not None and len(ties) == 1:
            a = update.prior(len(scales))
            excess = np.broadcast_to(a.sum(axis=0) - model.weights.g, scales.shape)
            log_t = draw_log_gamma(np.maximum(excess, 1e-100), rng)
            log_exposures = np.log(np.maximum(1 - missing, TINY))
            log_rates = np.logaddexp(np.logaddexp(-scales, log_t - log_weights), log_exposures)
            logs = draw_log_gamma(stats[part] + a, rng) - log_rates
            # Where `A < g` there is no `t`, and the draw is a proposal.
            doubt = np.minimum(excess, 0) * (log_column_sums(logs) - log_weights)
            is_drawn = update.is_free(len(scales)) & (doubt < rng.standard_exponential(len(doubt)))
            log_weights = np.where(is_drawn, log_column_sums(logs), log_weights)
            own = np.where(is_drawn, logs - log_weights, own)
        log_factors[part] = own
    return Parameters(log_weights, log_factors), rate or 0.0

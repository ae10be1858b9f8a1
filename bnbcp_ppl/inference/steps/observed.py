"""What the cells see of each label, where some are missing or have a lower exposure.

A component's rate is paid for in the observed cells alone. A label's observed fraction `e` is the
share of the component's mass in the other modes that is observed for it. With `w = lambda * u` in
one mode, and `A` the sum of the concentrations `a`, the posterior is

    t ~ Gamma(A - g, rate lambda)        w[j] ~ Gamma(a[j] + s[j], rate (1 - p) / p + t + e[j])

so a label with nothing observed has its prior share, and the prior's spread. Gibbs draws from this.
VB keeps the Dirichlets' shapes `a + s`, and divides each loading by its rate.
It takes the weight's prior to be of the observed part, so that its means are the posterior's.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Parameters, log_column_sums, mode_slices
from bnbcp_ppl.allocators.unobserved import Unobserved, times_constants
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.cells.rates import Singles
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_gamma
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.interface import TINY, Statistics
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.tally import ObservedFractions, Tally

_LEAST_OBSERVED = 1e-9  # of a component's mass
_NUDGE, _LEAST_INFORMATION = 0.01, 0.01
_LEAST_LOG = -230.0  # of a weight that is divided by


def measure(state: State, data: Batch) -> tuple[State, ObservedFractions | None]:
    """The observed fractions at the state's means, and the state with weights that offset them.

    Where the shares depend on the weights, as under a noisy likelihood, making up for them at once
    would overshoot. There the weights stay until the step.
    """
    if (unobserved := state.weighted(data).unobserved) is None:
        return state, None
    model, q = state.model, state.conditional()
    means = q.mean()
    log_weights = np.maximum(means.log_weights, _LEAST_LOG) * bool(state.noise)
    lost, downweighting, *_ = unobserved.allocate(means._replace(log_weights=log_weights))
    lost /= np.exp(log_weights)
    log_shares = np.log(np.maximum(1 - lost[model.parts[0]].sum(axis=0), _LEAST_OBSERVED))
    by_label = np.maximum(1 - lost / np.maximum(np.exp(means.log_factors), TINY), 0)
    observed = ObservedFractions(model.pooled(by_label), log_shares)
    if state.noise:
        spent = model.weights.moments(q.of_weights)[0].sum()
        return state, observed._replace(
            excess=float(spent - np.exp(log_weights).sum() + downweighting)
        )
    return reweighted(state, -log_shares - (q.offsets.log_weights if q.offsets else 0)), observed


def reweighted(state: State, log_changes: Floats) -> State:
    """With weights that are this much larger, of which as much less is observed."""
    log_observed = (
        -log_changes if state.tally.log_observed is None else state.tally.log_observed - log_changes
    )
    return replace(state, tally=replace(state.tally, log_observed=log_observed))


def with_rates(state: State, observed: ObservedFractions | None) -> State:
    """The rates that go with new counts, from the shares that were observed in the same pass.
    Each mode's are the best if the others' stay. All at once, they may overshoot."""
    if observed is None:
        return state
    model, totals, shares = state.model, state.totals, np.exp(observed.log_shares)
    spent = model.weights.observed_means(Statistics(totals, totals, rates=shares))
    rates, events = observed.by_label * (spent / shares), np.maximum(totals, 1)
    if spent is not totals:  # the weights' prior pulls
        for update, part, ties in zip(model.modes, model.parts, model.ties, strict=True):
            mass = update.prior(len(totals)).sum(axis=0) / len(ties)
            rates[part] += np.maximum(totals - spent, -0.99 * mass)
    tally = replace(state.tally, rates=rates / events, log_observed=observed.log_shares)
    return replace(state, tally=tally)


def remeasured(state: State, data: Batch) -> State:
    """With rates that suit its counts, as a few steps would have left them."""
    for _ in range(3):
        state = with_rates(*measure(state, data))
    return state


def information(state: State, data: Batch) -> Singles | None:
    """By label and component, the curvature of the log-likelihood for each latent event that is
    observed. It is below 1 where the latent counts are uncertain; None if they are the counts."""
    if state.model.likelihood.observes_latent_counts:
        return None
    means = state.conditional().mean()

    def counted_and_observed(shift: float) -> tuple[Floats, Floats]:
        at = means._replace(log_weights=means.log_weights + shift)
        own = data.under(state.noise, lambda: at)
        lost = own.unobserved.allocate(at).stats if own.unobserved else 0.0
        return own.allocate(at).stats, np.exp(at.log_weights + at.log_factors) - lost

    (counted, observed), (more_counted, more_observed) = map(counted_and_observed, (0.0, _NUDGE))
    curvature = (more_observed - observed - more_counted + counted) / np.expm1(_NUDGE)
    return np.clip(curvature / np.maximum(observed, 1e-100), _LEAST_INFORMATION, 1).astype(
        np.float32
    )


def completed(state: State) -> State:
    """With the events that were not observed, as a sampler would have imputed them."""
    if (offsets := state.conditional().offsets) is None:
        return state
    stats = state.stats * np.exp(offsets.log_factors + offsets.log_weights)
    return replace(state, tally=Tally.of(stats, len(state.model.shape)))


def with_constants(draw: Parameters, model: Updates) -> Parameters:
    """With the model's constants in the factors, which still sum to one."""
    if model.log_constants is None:
        return draw
    log_weights, logs = times_constants(draw, model.log_constants)[:2]
    for part in mode_slices(model.shape):
        logs[part] -= (log_sums := log_column_sums(logs[part]))
        log_weights = log_weights + log_sums
    return Parameters(log_weights, logs, draw.theta)


def shown(q: Conditional) -> Conditional:
    """Likewise for VB's posterior."""
    if q.model.log_constants is None:
        return q
    after = with_constants(before := q.mean(), q.model)
    return replace(q, shown=Parameters(after[0] - before[0], after[1] - before[1]))


def redraw(
    draw: Parameters,
    scales: Floats | None,
    stats: Floats,
    model: Updates,
    unobserved: Unobserved,
    rng: Generator,
) -> tuple[Parameters, float]:
    """Redraw each mode with the missing cells integrated out, given the observed cells' `stats` and
    the logs of the weights' scales. Also returns the missing cells' total rate at `draw`.

    What has no such draw stays as it is, and imputing has to do.
    """
    log_weights, log_factors, rate = draw.log_weights, draw.log_factors.copy(), None
    for update, part, ties in zip(model.modes, mode_slices(model.shape), model.ties, strict=True):
        if unobserved.is_even(part) and (rate is not None or part.stop < len(log_factors)):
            continue  # there is nothing to gain
        own, log_factors[part] = log_factors[part].copy(), 0.0
        missing = unobserved.masses(log_factors)[part]
        if rate is None:
            rate = float((np.exp(own + log_weights) * missing).sum())
        if scales is not None and len(ties) == 1:
            a = update.prior(len(scales))
            excess = np.broadcast_to(a.sum(axis=0) - model.weights.g, scales.shape)
            log_t = draw_log_gamma(np.maximum(excess, 1e-100), rng)
            log_observed = np.log(np.maximum(1 - missing, TINY))
            log_rates = np.logaddexp(np.logaddexp(-scales, log_t - log_weights), log_observed)
            logs = draw_log_gamma(stats[part] + a, rng) - log_rates
            # Where `A < g` there is no `t`, and the draw is a proposal.
            doubt = np.minimum(excess, 0) * (log_column_sums(logs) - log_weights)
            is_drawn = update.is_free(len(scales)) & (doubt < rng.standard_exponential(len(doubt)))
            log_weights = np.where(is_drawn, log_column_sums(logs), log_weights)
            own = np.where(is_drawn, logs - log_weights, own)
        log_factors[part] = own
    return Parameters(log_weights, log_factors), rate or 0.0

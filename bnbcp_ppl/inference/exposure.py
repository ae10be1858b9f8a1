"""Missing cells, taken out of the exposure.

A component's rate is paid for in the observed cells alone. A label's exposure `e` is the share of
the component's mass in the other modes that is observed for it. With `w = lambda * u` in one mode,
and `A` the sum of the concentrations `a`, the posterior is

    t ~ Gamma(A - g, rate lambda)        w[j] ~ Gamma(a[j] + s[j], rate (1 - p) / p + t + e[j])

so a label with nothing observed has its prior share, and the prior's spread. Gibbs draws from this.
VB keeps the Dirichlets' shapes `a + s`, and tilts each loading by the inverse of its rate. It
takes the weight's prior to be of the observed part, so that its means are the posterior's.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.batches import Batch, Unseen
from bnbcp_ppl.inference.step import State
from bnbcp_ppl.kernels.allocation import Parameters, log_column_sums, mode_slices
from bnbcp_ppl.kernels.dirichlet import draw_log_gamma
from bnbcp_ppl.model.conditional import Updates

_LEAST_OBSERVED = 1e-6  # of a component's mass; sums over listed cells are float32


def measure(state: State, data: Batch) -> tuple[State, Floats | None]:
    """The state with tilts under which each factor sums to one and each weight makes up for the
    missing cells, and the exposures there."""
    if data.unseen is None:
        return state, None
    means, _ = replace(state.conditional(), tilts=None).factor_moments()
    tilts = np.zeros_like(means) if state.tilts is None else state.tilts.log_factors.copy()
    means *= np.exp(tilts)
    for part in mode_slices(state.model.shape):
        sums = means[part].sum(axis=0)
        means[part] /= sums
        tilts[part] -= np.log(sums)
    missing = data.unseen.masses(np.log(means))
    observed = np.maximum(1 - missing[: state.model.shape[0]].sum(axis=0), _LEAST_OBSERVED)
    exposures = np.maximum(1 - missing / means, 0)
    return replace(state, tilts=Parameters(-np.log(observed), tilts)), exposures


def measured(state: State, data: Batch) -> State:
    return measure(state, data)[0]


def retilt(state: State, before: State, exposures: Floats | None) -> State:
    """Tilts for new statistics, from the exposures that were measured `before` the step.

    Each mode's are the best if the others' stay. All at once, they may overshoot. The cautious ones
    are EM's, which impute the missing cells at their means.
    """
    if exposures is None or before.tilts is None:
        return state
    observed, means = np.exp(-before.tilts.log_weights), before.conditional().factor_moments()[0]
    events = state.totals / observed
    tilts, cautious = np.empty_like(exposures), (1 - exposures) * means * events
    for update, stats, part in state.conditional().modes():
        rates = events * exposures[part] + update.mass
        tilts[part] = np.log((update.mass + state.totals) / rates)
        cautious[part] = np.log1p(cautious[part] / (stats.counts + update.a[:, None]))
    return replace(state, tilts=before.tilts._replace(log_factors=tilts), cautious_tilts=cautious)


def redraw(
    draw: Parameters, logit_p: Floats, stats: Floats, model: Updates, unseen: Unseen, rng: Generator
) -> tuple[Parameters, float]:
    """Redraw each mode with the missing cells integrated out, given the observed cells' `stats`.
    Also returns the missing cells' total rate at `draw`."""
    log_weights, log_factors, rate = draw.log_weights, draw.log_factors.copy(), None
    for update, part in zip(model.modes, mode_slices(model.shape), strict=True):
        own, log_factors[part] = log_factors[part].copy(), 0.0
        missing = unseen.masses(log_factors)[part]
        if rate is None:
            rate = float((np.exp(own + log_weights) * missing).sum())
        if update.mass > model.weights.g:  # else there is no such t, and imputing has to do
            log_t = draw_log_gamma(np.full(len(logit_p), update.mass - model.weights.g), rng)
            log_exposures = np.log(np.maximum(1 - missing, 1e-300))
            log_rates = np.logaddexp(np.logaddexp(-logit_p, log_t - log_weights), log_exposures)
            own = draw_log_gamma(stats[part] + update.a[:, None], rng) - log_rates
            log_weights = log_column_sums(own)
            own -= log_weights
        log_factors[part] = own
    return Parameters(log_weights, log_factors), rate or 0.0

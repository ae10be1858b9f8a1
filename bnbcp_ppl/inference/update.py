"""Absorbing new events into a fit, without a pass over the old ones.

The old events keep their allocation, so they act as a prior. VB allocates the new ones, among the
old components and as many new ones as `max_rank` has room for.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.combination import combine
from bnbcp_ppl.data.relabel import relabelled
from bnbcp_ppl.data.scanned import ScannedTensor
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference import batches, moves
from bnbcp_ppl.inference.driver import FitWarning
from bnbcp_ppl.inference.gibbs import Sampling, widened
from bnbcp_ppl.inference.runs import Restarts
from bnbcp_ppl.inference.scalars import better_concentrations
from bnbcp_ppl.inference.search import CHECK_EVERY, SPLIT_LENGTH, Search
from bnbcp_ppl.inference.settings import Settings, negligible_gain
from bnbcp_ppl.inference.step import NEARLY_EM, State, step, vb_step
from bnbcp_ppl.kernels import threads
from bnbcp_ppl.kernels.allocation import Allocation, Parameters, first_rows
from bnbcp_ppl.model.conjugate import starting_point
from bnbcp_ppl.posterior.fit import Fit, Outcome
from bnbcp_ppl.posterior.records import from_plain, to_plain
from bnbcp_ppl.posterior.representations import ConjugatePosterior, SampledPosterior


def update(fit: Fit, new_data: CountTensor, *, num_steps: int = 1000) -> Fit:
    """A new fit of the old and the new events together. `fit` is left as it is.

    The cost grows with the new events and the number of labels, not with the old events. The result
    is variational, whichever engine made `fit`. Its tensor is the sum of the two.

    Args:
        new_data: has the fit's modes. Its labels are matched by value, and may be new.
        num_steps: a cap on the steps.
    """
    if not (isinstance(fit, Fit) and isinstance(new_data, CountTensor)):
        raise TypeError("update takes a Fit and a CountTensor; make the latter with read_tensor.")
    if not new_data.nnz:
        raise ValueError("new_data has no nonzero count, so there is nothing to absorb.")
    settings, options = Settings.from_record(fit.settings)
    settings = Settings(
        "vb", settings.max_rank, settings.seed, num_steps=num_steps, tuning=settings.tuning
    )
    total, added = combine(fit.tensor, new_data)
    if isinstance(total, CountTensor):
        fit._likelihood.check(total.counts)

    with threads.limit(settings.tuning.num_threads or 1):
        old = _observed_part(fit)
        hyper = replace(old.hyper, shape=total.shape)
        old = widened(
            replace(old, hyper=hyper).with_stats(_moved(old.stats, fit, total)), hyper.max_rank
        )
        fresh = batches.whole(added, hyper.likelihood)
        data = batches.Batch(_WithPast(fresh, old, fit.tensor.total), total.total)
        search = _absorb(_start(old, added, settings.rng(total.total % 2**32)), data, settings)

    state = moves.drop_dead(search.state)
    search.state = moves.merge_duplicates(state) if settings.tuning.rank_moves else state
    if not search.done:
        warnings.warn(
            f"The update had not converged after {num_steps:,} steps. Raise num_steps.",
            FitWarning,
            stacklevel=2,
        )
    posterior = ConjugatePosterior(search.state.conditional(), settings.tuning.max_draw_bytes)
    concentrations = search.state.concentrations.tolist()
    outcome = Outcome(
        posterior, fit.likelihood, search.done, search.steps, search.history, concentrations
    )
    return Fit(
        total, settings.to_record(options), outcome, to_plain(Restarts(hyper, [search])), fit._model
    )


def _observed_part(fit: Fit) -> State:
    """The fit's statistics, less what it imputed to missing cells, which is imputed anew."""
    progress = from_plain(Restarts | Sampling | dict, fit._progress)
    if isinstance(progress, dict):
        raise ValueError(
            "Only fits by the conjugate engines can be updated. Fit this model to all the data."
        )
    posterior: Any = fit._posterior
    if isinstance(posterior, SampledPosterior):
        state = progress.states[posterior.best_chain]
    else:
        state = State.at(posterior.conditional)
    if fit.tensor.num_missing:
        unseen = CountTensor([], [], fit.tensor.shape, fit.tensor.missing)
        unseen._pattern = fit.tensor._pattern
        parameters, _ = state.conditional().geometric_mean()
        imputed = batches.whole(unseen, fit._likelihood).allocate(parameters).stats
        state = state.with_stats(np.maximum(state.stats - imputed, 0))
    return moves.drop_dead(state)


def _moved(stats: Floats, fit: Fit, total: CountTensor | ScannedTensor) -> Floats:
    """The old statistics at their labels' rows in the larger tensor."""
    rows = [
        start
        + relabelled(np.arange(len(index))[:, None], {mode: index}, {mode: total.labels[mode]})[
            :, 0
        ]
        for (mode, index), start in zip(fit.labels.items(), first_rows(total.shape), strict=True)
    ]
    moved = np.zeros((sum(total.shape), stats.shape[1]))
    moved[np.concatenate(rows)] = stats
    return moved


def _start(old: State, added: CountTensor, rng: Generator) -> State:
    return old.with_stats(old.stats + starting_point(old.hyper, added, rng).stats)


class _WithPast:
    """An allocator that adds the old events' fixed statistics, and their part of the ELBO."""

    def __init__(self, fresh: batches.Batch, old: State, old_total: int) -> None:
        self._fresh, self._old, self._old_total = fresh, old, old_total

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        stats, excess, latent = self._fresh.allocate(parameters, rng)
        old, (log_weights, log_factors, theta) = self._old, parameters
        excess += float(np.vdot(old.stats, log_factors) + old.totals @ log_weights)
        excess += old.hyper.likelihood.theta_log_likelihood(
            theta, self._old_total, old.totals.sum()
        )
        return Allocation(stats + old.stats, excess, latent + old.totals.sum())


def _absorb(state: State, data: batches.Batch, settings: Settings) -> Search:
    search = Search(0, state, "settle")
    for _ in range(int(SPLIT_LENGTH)):  # VB would tie a new label to the first component it met
        search.state, _ = step(NEARLY_EM, search.state, data)
    while not search.done and search.steps < (settings.num_steps or 0):
        search.state, elbo = vb_step(search.state, data)
        search.record(elbo)
        search.steps += 1
        if search.steps % CHECK_EVERY == 0:
            search.state = replace(
                search.state, concentrations=better_concentrations(search.state.conditional())
            )
            if elbo - search.checked_elbo < CHECK_EVERY * negligible_gain(elbo, settings.tuning):
                search.enter("done")
            search.checked_elbo = elbo
    return search

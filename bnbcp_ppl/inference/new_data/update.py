"""Absorbing new events into a fit, without a pass over the old ones.

The old events keep their allocation, so they act as a prior. VB allocates the new ones, among the
old components and as many new ones as `max_rank` has room for.

Under the negative binomial, a cell's latent count is not the sum of those of its parts, and it
grows with the cell's rate. So if new events fall among the old cells, all are allocated again.
They always are under an exposure or the overdispersed likelihood, where cells have weights.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Allocation, Parameters, first_rows, mode_slices
from bnbcp_ppl.allocators.unseen import Unseen
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.combination import combine
from bnbcp_ppl.data.relabel import places
from bnbcp_ppl.data.scanned import AnyTensor, in_memory, unseen_labels
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.algorithms import vb
from bnbcp_ppl.inference.mcmc.chains import Sampling
from bnbcp_ppl.inference.mcmc.transitions import as_state
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.ascent import Ascent
from bnbcp_ppl.inference.search.progress import Search
from bnbcp_ppl.inference.search.restarts import Restarts
from bnbcp_ppl.inference.search.searcher import Searcher
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.inference.sources.preparation import Data
from bnbcp_ppl.inference.steps.nonconjugate import finished
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.model.conditional import starting_point
from bnbcp_ppl.model.updates.dirichlet import Dirichlet
from bnbcp_ppl.model.updates.listing import Updates
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.representations import ConjugatePosterior, SampledPosterior


def absorb(
    fit: Decomposition, progress: Restarts | Sampling, new_data: CountTensor, num_steps: int
) -> tuple[Decomposition, Restarts]:
    settings, options = Settings.from_record(fit.settings)
    settings = Settings(
        "vb", settings.max_rank, settings.seed, num_steps=num_steps, tuning=settings.tuning
    )
    total, added = combine(fit.tensor, new_data)
    if isinstance(total, CountTensor):
        fit.likelihood.check(total.counts)

    with threads.limit(settings.tuning.num_threads or 1):
        old = _observed_part(fit, progress)
        columns = _nearest(fit.posterior.mean.factors[:, : fit.rank], old.stats, fit.tensor.shape)
        unseen = [unseen_labels(total, mode) for mode in total.modes]
        sizes = zip(_symmetric_modes(old.model), total.shape, unseen, strict=True)
        modes = tuple(replace(each, size=n, base=None, unseen=u) for each, n, u in sizes)
        model = replace(old.model, shape=total.shape, modes=modes, num_anchored=len(old.totals))
        old = replace(old, model=model).with_stats(_moved(old.stats, fit, total))
        data = _cells(fit, old, total, added)
        state = _start(old.widened(model.max_rank), added, settings.rng(total.total % 2**32))
        # VB would tie a new label to the first component it met.
        for _ in range(moves.SPLIT_LENGTH):
            state = vb.em_step(state, data)
        searcher = Searcher(Data(added, data), model, settings, may_split=False)
        search = Search(0, Ascent(state))
        searcher.complete(search)

    grown = search.state.stats[:, columns]  # the old components keep their places until here
    model = replace(search.state.model, num_anchored=0)
    state = moves.drop_dead(replace(search.state, model=model))
    search.ascent = Ascent(moves.merge_duplicates(state) if settings.tuning.rank_moves else state)
    posterior = ConjugatePosterior(
        finished(search.state, data).conditional(), settings.tuning.max_draw_bytes
    )
    ending = (search.done, search.steps, search.history, search.state.model.concentrations)
    numbers, rank = _nearest(grown, posterior.mean.factors, total.shape), posterior.arrangement[1]
    renumbering = [number if number < rank else None for number in numbers.tolist()]
    record = settings.to_record(options | {"renumbering": renumbering})
    found = Decomposition(
        posterior, search.state.likelihood, *ending, tensor=total, settings=record
    )
    return found, Restarts(model, [search])


def _nearest(columns: Floats, others: Floats, shape: tuple[int, ...]) -> Ints:
    """For each column of stacked loadings, on any scale, the most similar of the others."""
    affinity = np.ones((columns.shape[1], others.shape[1]))
    for part in mode_slices(shape):
        left, right = (x[part] / np.maximum(x[part].sum(axis=0), 1e-300) for x in (columns, others))
        affinity *= np.sqrt(left).T @ np.sqrt(right)
    return affinity.argmax(axis=1)


def _symmetric_modes(model: Updates) -> list[Dirichlet]:
    """Only their priors say what to expect of a new label."""
    modes = [
        m for m in model.modes if isinstance(m, Dirichlet) and (m.base is None or m.is_base_learned)
    ]
    is_labelled = (
        model.shared or model.others or model.num_anchored or model.log_exposures is not None
    )
    if is_labelled or len(modes) < len(model.modes) or getattr(model.weights, "shapes", None):
        raise ValueError(
            "This model's prior is tied to the labels that it was fitted with, so it cannot be "
            "updated. Fit it to all the data, with init=this fit."
        )
    return modes


def _cells(fit: Decomposition, old: State, total: AnyTensor, added: CountTensor) -> batches.Batch:
    known = (
        np.isin(column, places(index, total.labels[mode]))
        for (mode, index), column in zip(fit.labels.items(), added.indices.T, strict=True)
    )
    is_apart = fit.dispersion is None or not np.logical_and.reduce(list(known)).any()
    if is_apart and not _has_weights(fit):
        fresh = batches.whole(added, fit.likelihood)
        return batches.Batch(_WithPast(fresh, old, fit.tensor.total), total.total, fresh.unseen)
    if not isinstance(total, CountTensor):
        raise ValueError(
            "Under the negative binomial, events among cells already seen need those cells' old "
            "counts, which a fit to scanned files does not keep. Scan all the files, and fit them "
            "with init=fit."
        )
    return batches.whole(total, old.model.likelihood)


def _has_weights(fit: Decomposition) -> bool:
    return fit.likelihood.has_k or fit.tensor.exposure is not None


def _observed_part(fit: Decomposition, progress: Restarts | Sampling) -> State:
    """The fit's statistics, less whatever it imputed to missing cells."""
    if isinstance(fit.posterior, SampledPosterior):
        assert isinstance(progress, Sampling)
        state = as_state(progress.states[fit.posterior.best_chain])
    else:
        state = State.at(fit.posterior.conditional)
    if _has_weights(fit):
        data = batches.whole(in_memory(fit.tensor), state.model.likelihood)
        state = replace(state.with_stats(data.allocate(fit.posterior_mean).stats), noise=None)
    elif state.offsets is None and (unseen := Unseen.of(fit.tensor)):
        imputed = unseen.allocate(state.conditional().mean()).stats
        state = state.with_stats(np.maximum(state.stats - imputed, 0))
    return moves.drop_dead(replace(state, offsets=None))


def _moved(stats: Floats, fit: Decomposition, total: AnyTensor) -> Floats:
    """The old statistics at their labels' rows in the larger tensor."""
    starts = zip(fit.labels.items(), first_rows(total.shape), strict=True)
    rows = [start + places(index, total.labels[mode]) for (mode, index), start in starts]
    moved = np.zeros((sum(total.shape), stats.shape[1]))
    moved[np.concatenate(rows)] = stats
    return moved


def _start(old: State, added: CountTensor, rng: Generator) -> State:
    return old.with_stats(old.stats + starting_point(old.model, added, rng).stats)


class _WithPast:
    """An allocator that adds the old events' fixed statistics, and their part of the ELBO."""

    def __init__(self, fresh: batches.Batch, old: State, old_total: int) -> None:
        self._fresh, self._old, self._old_total = fresh, old, old_total

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        stats, excess, latent = self._fresh.allocate(parameters, rng)
        old, (log_weights, log_factors, theta) = self._old, parameters
        own = slice(len(old.totals))  # the old components, which are anchored in front
        excess += float(np.vdot(old.stats, log_factors[:, own]) + old.totals @ log_weights[own])
        stats[:, own] += old.stats
        excess += old.model.likelihood.theta_log_likelihood(
            theta, self._old_total, old.totals.sum()
        )
        return Allocation(stats, excess, latent + old.totals.sum())

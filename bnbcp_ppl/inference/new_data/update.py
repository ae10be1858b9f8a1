"""Absorbing new events into a fit: VB's search goes on from where the fit stands.

The new events start among the old components, and as many new ones as `max_rank` has room for.
Scanned files are not read again, so there the old events keep their allocation, like a prior.
"""

from dataclasses import replace
from typing import NoReturn

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Allocation, CellLikelihood, Parameters, first_rows
from bnbcp_ppl.compiler.built_in import built_in, with_likelihood
from bnbcp_ppl.data.merging.combination import combine
from bnbcp_ppl.data.scanned import AnyTensor, ScannedTensor, unobserved_labels
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.algorithms import vb
from bnbcp_ppl.inference.mcmc.chains import Sampling, last_conditional
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.ascent import Ascent
from bnbcp_ppl.inference.search.likelihood_choice import FIRST, NARROWER, WIDER
from bnbcp_ppl.inference.search.progress import Phase, Search
from bnbcp_ppl.inference.search.restarts import Restarts
from bnbcp_ppl.inference.search.searcher import Searcher, taken_over
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.inference.sources.preparation import Data
from bnbcp_ppl.inference.steps.nonconjugate import finished
from bnbcp_ppl.inference.steps.observed import information
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.labels.matching import find_same
from bnbcp_ppl.model.forward import prior_of
from bnbcp_ppl.model.likelihoods import named
from bnbcp_ppl.model.time_order import in_time_order
from bnbcp_ppl.posterior.alignment import nearest
from bnbcp_ppl.posterior.conjugate import ConjugatePosterior
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.updates.conditional import starting_point
from bnbcp_ppl.updates.dirichlet import Dirichlet
from bnbcp_ppl.updates.dynamic import Dynamic
from bnbcp_ppl.updates.interface import Factor
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.tally import Tally


def absorb(
    fit: Decomposition, progress: Restarts | Sampling, new_data: CountTensor, num_steps: int
) -> tuple[Decomposition, Restarts]:
    asked, options = Settings.from_record(fit.settings)
    settings = Settings("vb", asked.max_rank, asked.seed, num_steps=num_steps, tuning=asked.tuning)
    total, added = combine(fit.tensor, new_data, time := (options["prior"] or {}).get("dynamic"))
    if time:
        total, added = in_time_order(total, time), in_time_order(added, time)
    model = _model(fit, progress.starts if isinstance(progress, Sampling) else progress, total)
    is_learned, alternatives, clump = options.get("is_likelihood_learned"), [], 1.0
    if is_learned and isinstance(total, CountTensor):
        model, alternatives = model.with_likelihood(named(FIRST)), [NARROWER, WIDER]
    elif isinstance(total, ScannedTensor) and fit.dispersion and _has_old_cells(fit, added):
        if not is_learned:
            raise ValueError(
                "Under the negative binomial, events among cells already seen need those cells' "
                "old counts, which a fit to scanned files does not keep. Scan all the files, and "
                "fit them with init=fit."
            )
        model = model.with_likelihood(named(NARROWER))  # the only one that can take them
        clump = fit.likelihood.clump(fit.theta)
    starts = zip(fit.labels.items(), first_rows(total.shape), strict=True)
    rows = np.hstack([start + find_same(total.labels[m], index) for (m, index), start in starts])

    q = last_conditional(fit, progress)
    assert q is not None
    counts = np.zeros((sum(total.shape), len(q.totals)))
    counts[rows] = clump * q.stats * (np.exp(q.offsets[0] + q.offsets[1]) if q.offsets else 1)
    old = moves.drop_dead(
        State(model.plain, Tally.of(counts, len(total.shape)), model.likelihood.start(q.theta))
    )
    if isinstance(total, CountTensor):
        data = batches.whole(total, model.likelihood)
    else:
        model = replace(model, num_anchored=len(old.totals))
        data = batches.Batch(_WithPast(old, fit.tensor.total, added), total.total)

    is_whole = data.tensor is total
    searcher = Searcher(Data(total, data), model, settings, is_whole, alternatives)
    state = replace(old.widened(model.max_rank), model=searcher.model)
    fresh = starting_point(model, added, settings.rng(total.total % 2**32))
    state = state.with_stats(state.stats + fresh.stats)
    for _ in range(moves.SPLIT_LENGTH):  # VB would tie a new label to the first component it met
        state = vb.em_step(state, data)
    search = searcher.complete(Search(0, Ascent(state), Phase.SMOOTH))
    if model.num_anchored:
        state = search.result
        state = moves.drop_dead(replace(state, model=replace(state.model, num_anchored=0)))
        state = moves.merge_duplicates(state) if settings.tuning.rank_moves else state
        search.ascent, search.best = Ascent(state), None

    data, model = searcher.whole, model.with_likelihood(searcher.model.likelihood)
    q = finished(state := taken_over(search.result, data), data)
    told = information(state, data)
    posterior = ConjugatePosterior(q, settings.tuning.max_draw_bytes, information=told)
    elbo = max(vb.step(search.result, data)[1], search.ascent.elbo) if is_whole else None
    ending = (search.done, search.steps, search.history, q.model.concentrations, elbo)
    before, after = fit.posterior.mean.factors[:, : fit.rank], posterior.mean.factors[rows]
    numbers, rank = nearest(before, after, fit.tensor.shape), posterior.arrangement[1]
    renumbering = [number if number < rank else None for number in numbers.tolist()]
    options = with_likelihood(options, model.likelihood) if is_learned else options
    record = settings.to_record(options | {"renumbering": renumbering})
    found = Decomposition(posterior, model.likelihood, *ending, tensor=total, settings=record)
    return found, Restarts(replace(model, num_anchored=0), [search], None, searcher.alternatives)


def _model(fit: Decomposition, searches: Restarts, total: AnyTensor) -> Updates:
    """As a fit to all the data would have it."""
    options, model = fit.settings["model"], searches.model
    if not options["own_model"]:
        prior = prior_of(fit.settings)
        return built_in(total, model.max_rank, prior, model.likelihood.name)[0]
    modes = list[Factor]()
    for mode, size, update in zip(total.modes, total.shape, model.modes, strict=True):
        if isinstance(update, Dirichlet) and (update.base is None or update.is_base_learned):
            modes.append(
                replace(update, size=size, base=None, unobserved=unobserved_labels(total, mode))
            )
        elif isinstance(update, Dynamic) and update.is_pooled:
            paths = np.zeros((size, model.max_rank))
            modes.append(replace(update, has_data=total.observed(mode), paths=paths, jumps=1.0))
    is_labelled = (
        model.shared or model.others or model.num_anchored or model.log_constants is not None
    )
    if is_labelled or len(modes) < len(model.modes) or getattr(model.weights, "shapes", None):
        raise ValueError(
            "This model's prior is tied to the labels that it was fitted with, so it cannot be "
            "updated. Fit it to all the data, with init=this fit."
        )
    return replace(model, shape=total.shape, modes=tuple(modes))


def _has_old_cells(fit: Decomposition, added: CountTensor) -> bool:
    known = (
        np.isin(column, find_same(added.labels[mode], index))
        for (mode, index), column in zip(fit.labels.items(), added.indices.T, strict=True)
    )
    return bool(np.logical_and.reduce(list(known)).any())


class _WithPast:
    """An allocator that adds the old events' fixed statistics, and their part of the ELBO."""

    def __init__(self, old: State, old_total: int, added: CountTensor) -> None:
        self._fresh = batches.whole(added, old.model.likelihood)
        self._old, self._old_total = old, old_total

    def with_likelihood(self, likelihood: CellLikelihood) -> NoReturn:
        raise TypeError("The old events were allocated under the fit's own likelihood.")

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        stats, excess, latent, *_ = self._fresh.allocate(parameters, rng)
        old, (log_weights, log_factors, theta) = self._old, parameters
        own = slice(len(old.totals))  # the old components, which are anchored in front
        excess += float(np.vdot(old.stats, log_factors[:, own]) + old.totals @ log_weights[own])
        stats[:, own] += old.stats
        excess += named(old.model.likelihood.name).theta_log_likelihood(
            theta, self._old_total, old.totals.sum()
        )
        return Allocation(stats, excess, latent + old.totals.sum())

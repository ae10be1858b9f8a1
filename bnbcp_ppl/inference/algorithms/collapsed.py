"""Collapsed Gibbs sampling: one component for each event, and no weights or factors.

A sweep costs events x components, and nothing for each label. What the events alone do not settle
(a cell's latent count, the likelihood's parameter, the missing cells) is redrawn now and then, from
parameters that are drawn for the purpose. Both kinds of step leave the same posterior in place.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.allocators.memory import ThreadedAllocator, check_drawable
from bnbcp_ppl.allocators.unobserved import scattered
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import AnyTensor, label_totals
from bnbcp_ppl.inference.algorithms import gibbs
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.kernels.cells.rates import Rows
from bnbcp_ppl.kernels.collapsed import urns
from bnbcp_ppl.kernels.collapsed.split_merge import split_or_merge
from bnbcp_ppl.kernels.collapsed.urns import Labelling, Priors, Urns
from bnbcp_ppl.kernels.support.simd import aligned_zeros
from bnbcp_ppl.model.likelihoods import SparseLikelihood
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.scalars import draw_theta
from bnbcp_ppl.updates.tally import Tally

_COMPONENTS_PER_PAIR = 25  # so that a sweep's proposals visit about a twelfth of the events
_FEW_EVENTS = 20_000  # so few that splits and merges are worth the slower sweep
_MOST_IMPUTED = 4  # events for each observed one; the posterior of a missing slice has a heavy tail


def suits(tensor: AnyTensor, data: Batch) -> bool:
    """Whether the counts are small enough for this to beat the blocked sweep, and in memory."""
    if not isinstance(data.allocator, ThreadedAllocator) or len(tensor.shape) > urns.MAX_MODES:
        return False
    largest = (1 + _MOST_IMPUTED) * max(totals.max() for totals in label_totals(tensor))
    return tensor.total <= 4 * tensor.nnz + _FEW_EVENTS and largest < urns.MAX_COUNT


@dataclass
class Events:
    """A chain's state. Sweeps change it in place."""

    model: Updates
    rows: Rows
    components: Labelling
    theta: Sites = field(default_factory=dict)

    @cached_property
    def urns(self) -> Urns:
        rank = self.model.max_rank
        counts = aligned_zeros(sum(self.model.shape), rank + -rank % 8, np.dtype(np.float32))
        counted = Urns(self.rows, self.components, counts, np.zeros(rank))
        urns.count_all(counted)
        return counted

    @property
    def totals(self) -> Floats:
        return self.urns.totals

    @property
    def stats(self) -> np.ndarray:
        return self.urns.counts[:, : self.model.max_rank]

    def conditional(self) -> Conditional:
        """With sparse statistics, which are good for the evidence and for learning."""
        arrays = urns.nonzero_counts(self.urns.counts, self.rows.size)
        tally = Tally(csr_array(arrays, self.stats.shape), self.totals.copy())
        return Conditional(self.model, tally, self.theta)

    def as_state(self) -> State:
        return State(
            self.model, Tally(self.stats.astype(np.float64), self.totals.copy()), self.theta
        )


def at_random(model: Updates, data: Batch, rng: Generator) -> Events:
    cells = _nonzeros(data).cells
    rows = np.repeat(cells.rows, cells.counts.astype(np.int64), axis=0)
    return Events(model, rows, rng.integers(model.max_rank, size=len(rows), dtype=np.uint16))


def sweep(events: Events, rng: Generator, pairs: Ints | None = None) -> float:
    """Redraw every event, and propose to split or merge some pairs of components: by default
    random ones, as exactness demands. Returns the log-probability of the events, each left out."""
    (weights, modes), rank = events.model.without_paths.bnbcp, events.model.max_rank
    a = np.concatenate([mode.a for mode in modes], dtype=np.float32)
    masses = np.column_stack(
        [np.resize(mode.prior(rank).sum(axis=0), rank) for mode in events.model.modes]
    )
    priors = Priors(a, masses, weights.p_a, weights.p_b, weights.g)
    # Concentrations that differ by component count as events that never move.
    for part, own in (by_component := events.model.nonconjugate_priors()):
        events.stats[part] += own
    log_rates = urns.sweep(events.urns, priors, rng)
    for part, own in by_component:
        events.stats[part] = np.rint(events.stats[part] - own) + 0.0
    if by_component:  # splits and merges take the components to be alike
        return log_rates - len(events.rows)
    if pairs is None:
        pairs = rng.permutation(rank)[: 2 * min(-(-rank // _COMPONENTS_PER_PAIR), rank // 2)]
    split_or_merge(events.urns, priors, pairs.reshape(-1, 2), rng)
    return log_rates - len(events.rows)


def needs_refreshing(model: Updates, data: Batch) -> bool:
    is_whole = model.likelihood.observes_latent_counts and data.unobserved is None
    return not is_whole or model.is_nonconjugate


def refresh(
    draw: Parameters, sites: dict[str, Floats], model: Updates, data: Batch, rng: Generator
) -> tuple[Events | State, gibbs.Sample]:
    """The blocked sweep's allocation, event by event. Where the missing cells get too many events
    to list, the result is their statistics alone."""
    nonzeros, rule = _nonzeros(data), model.likelihood.rule
    check_drawable(draw, rule)
    cells, rates = nonzeros.cells, nonzeros.rates(draw)
    latent, excess = np.empty((2, len(rates)))
    rule.expect(cells.counts, rates, *rule.arguments(draw.theta), latent, excess)
    rule.draw(cells.counts, rates, rule.arguments(draw.theta)[0], latent, rng)
    of_data = excess.sum() - cells.log_factorials - np.exp(draw.log_weights).sum()
    theta, rows = draw.theta, cells.rows
    if model.likelihood.sites:
        theta = draw_theta(
            cast(SparseLikelihood, model.likelihood), data.total, latent.sum(), theta, rng
        )
    if data.missing_prior:
        pseudo, clump = data.missing_prior.events, data.clump(draw.theta)
        taken = np.empty(len(pseudo.cells.rows))
        pseudo.rule.draw(pseudo.cells.counts, clump * pseudo.rates(draw), 1 / clump, taken, rng)
        rows, latent = np.concatenate([rows, pseudo.cells.rows]), np.r_[latent, taken]
    placed = urns.scatter(draw.log_weights, draw.log_factors, rows, latent, rng)
    observed = Events(model, placed[0], placed[1], theta)
    if data.unobserved is None and not model.is_nonconjugate:
        return observed, gibbs.scored(draw, sites, model, of_data)

    state, fresh, rate = gibbs.before_imputing(draw, sites, observed.as_state(), data, rng)
    sample, observed.model = gibbs.scored(draw, sites, model, of_data + rate), state.model
    if data.unobserved is None:
        return observed, sample
    imputed = data.unobserved.allocate(fresh, rng).stats
    if (size := round(imputed.sum() / len(model.shape))) > _MOST_IMPUTED * (data.total + 100):
        return state.with_stats(state.stats + imputed), sample
    groups = (data.unobserved.hidden, data.unobserved.missing)
    events = scattered(groups, fresh, size, rng.multinomial, rng)
    together = map(np.concatenate, zip((observed.rows, observed.components), *events, strict=True))
    return Events(state.model, next(together), next(together), theta), sample


def _nonzeros(data: Batch) -> ThreadedAllocator:
    assert isinstance(data.allocator, ThreadedAllocator)
    return data.allocator

"""What the four algorithms share. Each allocates counts at some parameters, then blends.

                     whole tensor    minibatch
sampled allocation   gibbs.py        cdf.py
expected allocation  vb.py           svi.py
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Allocation
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.inference.sources.batches import Batch, Noise
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.kernels.factors.rows import add_scaled
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.model.likelihoods import SparseLikelihood
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.scalars import best_theta, draw_theta
from bnbcp_ppl.updates.tally import Tally


@dataclass(frozen=True)
class State:
    """What an engine carries from step to step."""

    model: Updates
    tally: Tally
    theta: Sites = field(default_factory=dict)
    observed: float = 0.0  # the sum of the nonzeros' counts, blended as the statistics are
    latent: float = 0.0  # likewise, of their latent counts
    noise: Noise | None = None

    @classmethod
    def at(cls, start: Conditional) -> "State":
        return cls(start.model, start.tally, start.theta)

    @property
    def stats(self) -> Floats:
        return self.tally.counts

    @property
    def totals(self) -> Floats:
        return self.tally.totals

    def conditional(self, rows: Ints | None = None) -> Conditional:
        tally = self.tally
        if self.model.shared or rows is None:
            tally = tally.with_counts(self.model.pooled(tally.counts), tally.totals)
        return Conditional(
            self.model, tally if rows is None else tally.rows(rows), self.theta, rows
        )

    def weighted(self, data: Batch) -> Batch:
        """Returns the cells, with the weights that the likelihood gives them at its means."""
        return data.under(self.noise, lambda: self.conditional().mean())

    def with_stats(self, stats: Floats) -> "State":
        """The rates stay only if the components and labels do."""
        tally = Tally.of(stats, len(self.model.shape))
        if stats.shape == self.tally.stored.shape:
            tally = self.tally.with_counts(tally.counts, tally.totals)
        return replace(self, tally=tally)

    def columns(self, chosen: Ints) -> "State":
        """These components, in this order; one may come twice."""
        if chosen.tolist() == list(range(len(self.totals))):
            return self
        model = self.model.columns(chosen, len(self.totals))
        return replace(self, model=model, tally=self.tally.columns(chosen))

    def plain_evidence(self, columns: Floats) -> Floats:
        """Of any columns of statistics, under the nearest BNBCP. Moves are ranked by it."""
        return Conditional(self.model.plain, Tally.of(columns, len(self.model.shape))).evidence()

    def widened(self, width: int) -> "State":
        return self.with_stats(np.pad(self.stats, ((0, 0), (0, width - len(self.totals)))))


def blend(state: State, allocation: Allocation, batch: Batch, rate: float = 1.0) -> State:
    """`(1 - rate) * old + rate * new`, in time proportional to the batch's rows.

    At a `rate` below 1 this writes into the stored counts, so the old state is spent.
    """
    stats, decay = allocation.stats, state.tally.decay * (1 - rate)
    sums = threads.over_rows(lambda rows: stats[rows].sum(axis=0), len(stats), stats.size)
    totals = (1 - rate) * state.totals + rate * sum(sums[1:], sums[0]) / len(state.model.shape)
    if rate == 1 and batch.rows is None:
        stored, decay = stats, 1.0
    else:
        stored = state.tally.stored
        rows = np.arange(len(stats)) if batch.rows is None else batch.rows
        if decay < 1e-100:
            stored, decay = stored * decay, 1.0
        add_scaled(stored, rows, rate / decay, stats)
    return replace(
        state,
        tally=replace(state.tally, stored=stored, totals=totals, decay=decay),
        observed=(1 - rate) * state.observed + rate * batch.scale * batch.total,
        latent=(1 - rate) * state.latent + rate * allocation.latent,
    )


def update_theta(state: State, rng: Generator | None = None) -> State:
    """The negative binomial's dispersion: drawn if given a generator, otherwise at its mode."""
    likelihood = state.model.likelihood
    if state.noise or not (likelihood.sites and isinstance(likelihood, SparseLikelihood)):
        return state  # see likelihood_sites.py
    sums = (likelihood, state.observed, state.latent, state.theta)
    return replace(state, theta=draw_theta(*sums, rng) if rng else best_theta(*sums))

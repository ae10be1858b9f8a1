"""What the four algorithms share. Each allocates counts at some parameters, then blends.

                     whole tensor    minibatch
sampled allocation   gibbs.py        cdf.py
expected allocation  vb.py           svi.py
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Allocation, Parameters
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.inference.sources.batches import Batch, Noise
from bnbcp_ppl.kernels.factors.rows import add_scaled, take_scaled
from bnbcp_ppl.model.conditional import Conditional
from bnbcp_ppl.model.likelihoods import Likelihood, find_likelihood
from bnbcp_ppl.model.theta import best_theta, draw_theta
from bnbcp_ppl.model.updates.listing import Updates


@dataclass(frozen=True)
class State:
    """The statistics that an engine carries. They are `decay * stored`, so that a minibatch step
    can shrink them all while it writes only its own rows."""

    model: Updates
    stored: Floats  # (rows, rank)
    totals: Floats  # (rank,)
    theta: float = 0.0
    observed: float = 0.0  # the sum of the nonzeros' counts, blended as the statistics are
    latent: float = 0.0  # likewise, of their latent counts
    decay: float = 1.0
    offsets: Parameters | None = None  # what missing cells do to VB's posterior; see exposure.py
    noise: Noise | None = None

    @classmethod
    def at(cls, start: Conditional) -> "State":
        return cls(start.model, start.stats, start.totals, start.theta, offsets=start.offsets)

    @property
    def likelihood(self) -> Likelihood:
        own = self.model.likelihood
        return find_likelihood(own.name, self.noise.k) if self.noise else own

    @property
    def stats(self) -> Floats:
        return self.stored if self.decay == 1 else self.decay * self.stored

    def conditional(self, rows: Ints | None = None) -> Conditional:
        stored = self.model.pooled(self.stats if rows is None else self.stored)
        stats = stored if rows is None else take_scaled(stored, rows, self.decay)
        offsets = self.offsets
        if offsets is not None and rows is not None:
            offsets = offsets._replace(log_factors=offsets.log_factors[rows])
        return Conditional(self.model, stats, self.totals, self.theta, rows, offsets)

    def with_stats(self, stats: Floats) -> "State":
        """The offsets stay only if the components and labels do."""
        stats = np.ascontiguousarray(stats)
        offsets = self.offsets if stats.shape == self.stored.shape else None
        totals = _totals(stats, self.model)
        return replace(self, stored=stats, totals=totals, decay=1.0, offsets=offsets)

    def columns(self, chosen: Ints) -> "State":
        """These components, in this order; one may come twice."""
        if chosen.tolist() == list(range(len(self.totals))):
            return self
        offsets = self.offsets and Parameters(
            self.offsets[0][chosen], self.offsets[1].take(chosen, axis=1)
        )
        model = self.model.columns(chosen, len(self.totals))
        stats, totals = self.stats.take(chosen, axis=1), self.totals[chosen]
        return replace(self, model=model, stored=stats, totals=totals, decay=1.0, offsets=offsets)

    def plain_evidence(self, columns: Floats) -> Floats:
        """Of any columns of statistics, under the nearest BNBCP. Moves are ranked by it."""
        return Conditional(self.model.plain, columns, _totals(columns, self.model), 0.0).evidence()

    def widened(self, width: int) -> "State":
        return self.with_stats(np.pad(self.stats, ((0, 0), (0, width - len(self.totals)))))


def blend(state: State, allocation: Allocation, batch: Batch, rate: float = 1.0) -> State:
    """`(1 - rate) * old + rate * new`, in time proportional to the batch's rows.

    At a `rate` below 1 this writes into `state.stored`, so the old state is spent.
    """
    stats, decay = allocation.stats, state.decay * (1 - rate)
    totals = _totals(stats, state.model)
    if rate == 1 and batch.rows is None:
        stored, decay = stats, 1.0
    else:
        stored, rows = state.stored, np.arange(len(stats)) if batch.rows is None else batch.rows
        if decay < 1e-100:
            stored, decay = stored * decay, 1.0
        add_scaled(stored, rows, rate / decay, stats)
    return replace(
        state,
        stored=stored,
        decay=decay,
        totals=(1 - rate) * state.totals + rate * totals,
        observed=(1 - rate) * state.observed + rate * batch.scale * batch.total,
        latent=(1 - rate) * state.latent + rate * allocation.latent,
    )


def update_theta(state: State, rng: Generator | None = None) -> State:
    """The likelihood's own parameter: drawn if given a generator, otherwise at its mode."""
    if not state.model.likelihood.theta_site or state.noise:  # with `k`, see noise.py
        return state
    sums = (state.model.likelihood, state.observed, state.latent, state.theta)
    return replace(state, theta=draw_theta(*sums, rng) if rng else best_theta(*sums))


def _totals(stats: Floats, model: Updates) -> Floats:
    return stats.sum(axis=0) / len(model.shape)  # every mode counts every event once

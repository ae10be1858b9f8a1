"""All that the cells tell of the parameters: each one's latent count, and what it was observed in.

A loading's posterior is like a Gamma's. Its shape is the prior's concentration plus its count. Its
rate is the prior's mass plus the events that it would have had at a loading of 1. Neither part of
a tally depends on the concentrations, so it stays true while those are learned.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.factors.rows import take_scaled


class ObservedFractions(NamedTuple):
    """The shares of the components that the cells see, from which a tally gets its rates."""

    by_label: Floats  # (rows, rank): of its mass in the other modes
    log_shares: Floats  # (rank,): of its whole mass
    excess: float = 0.0  # what a noisy likelihood adds to the ELBO


@dataclass(frozen=True)
class Tally:
    """Where all cells are observed alike, or a sampler imputes the others, it has counts alone."""

    stored: Floats  # (rows, rank). The counts are `decay` times these, so a minibatch step
    totals: Floats  # (rank,)      can shrink them all while it writes only its own rows.
    rates: Floats | None = None  # (rows, rank): for each of the component's events, so about 1
    log_observed: Floats | None = None  # (rank,): of the share of each weight that the cells see
    decay: float = 1.0

    @classmethod
    def of(cls, counts: Floats, num_modes: int) -> "Tally":
        """Every mode counts every event once."""
        return cls(np.ascontiguousarray(counts), counts.sum(axis=0) / num_modes)

    @property
    def counts(self) -> Floats:
        return self.stored if self.decay == 1 else self.decay * self.stored

    def with_counts(self, counts: Floats, totals: Floats) -> "Tally":
        """Of the same labels and components."""
        return replace(self, stored=counts, totals=totals, decay=1.0)

    def columns(self, chosen: Ints) -> "Tally":
        parts = (self.counts, self.totals, self.rates, self.log_observed)
        return Tally(*(x if x is None else x.take(chosen, axis=-1) for x in parts))  # type: ignore[arg-type]

    def rows(self, chosen: Ints) -> "Tally":
        rates = None if self.rates is None else self.rates[chosen]
        counts = take_scaled(self.stored, chosen, self.decay)
        return Tally(counts, self.totals, rates, self.log_observed)

"""What an engine asks of each part of a model.

Given the latent counts `s`, the likelihood is `sum(s * log u) + sum(totals * log lambda)` less the
rate of all cells, whatever the prior. So no update needs the data.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats, Ints


class Statistics(NamedTuple):
    """Latent counts. Components run along the last axis."""

    counts: Floats  # a mode's, by label: of all or a minibatch's. For the weights, the totals.
    totals: Floats
    labels: Ints | slice = slice(None)  # those that the counts are of
    log_tilts: Floats | None = None  # where cells are missing


class Draw(NamedTuple):
    logs: Floats  # shaped like the counts
    sites: dict[str, Floats]  # whatever else the update drew


class Update(Protocol):
    """The conditional posterior of the weights, or of one mode's factor, given its statistics."""

    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        """Set `out = E[log .]`, and return this update's term of the ELBO, by component."""

    def log_means(self, stats: Statistics, out: Floats) -> None: ...

    def moments(self, stats: Statistics) -> tuple[Floats, Floats]:
        """Means and variances."""

    def draw(self, stats: Statistics, rng: Generator) -> Draw: ...

    def log_prior(self, draw: Draw) -> Floats: ...

    def evidence(self, stats: Statistics) -> Floats:
        """The log-probability of each component's counts, with its parameters integrated out."""

    def learn(self, runs: Sequence[Statistics]) -> Self:
        """This update, with any free hyperparameters nearer their best for these runs."""

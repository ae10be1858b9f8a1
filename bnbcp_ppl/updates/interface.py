"""What an engine asks of each part of a model.

Given the latent counts `s`, the likelihood is `sum(s * log u) + sum(totals * log lambda)` less the
rate of all cells, whatever the prior. So no update needs the data.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.sparse import issparse

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.factors.dirichlet import rate_ratios

TINY = 1e-300


class Statistics(NamedTuple):
    """One update's part of a `Tally`. Components run along the last axis."""

    counts: Floats  # a mode's, by label: of all or a minibatch's. For the weights, the totals.
    totals: Floats
    labels: Ints | slice = slice(None)  # those that the counts are of
    rates: Floats | None = (
        None  # likewise, as a `Tally` has them; for the weights, the observed fractions
    )
    pick: int = 0  # which draw to give, for updates that share a joint posterior

    def dense(self) -> "Statistics":
        """The collapsed sampler's counts are sparse."""
        counts: Any = self.counts
        return self._replace(counts=counts.toarray().astype(float)) if issparse(counts) else self

    def offsets(self, a: Floats) -> tuple[Floats, Floats]:
        """The logs by which the rates move Dirichlet(a + counts) while it still sums to one; and
        the logs of the sums that this took out. A minibatch cannot know those, and leaves them."""
        if self.rates is None:
            return np.zeros(self.counts.shape), np.zeros(len(self.totals))
        masses = a.sum(axis=0) + np.zeros(len(self.totals))
        ratios, sums = rate_ratios(a, masses, self.dense().counts, self.totals, self.rates)
        return np.log(ratios, out=ratios), np.log(sums)

    def offsets_among(self, a: Floats, has_data: NDArray[np.bool_]) -> Floats:
        """By label: those of the observed labels, as if there were no others."""
        offsets = np.zeros(self.counts.shape)
        if self.rates is not None:
            rates = self.rates[has_data] * (a[has_data].sum(axis=0) / a.sum(axis=0))
            own = Statistics(self.counts[has_data], self.totals, rates=rates)
            offsets[has_data] = own.offsets(a[has_data])[0]
        return offsets


class Draw(NamedTuple):
    logs: Floats  # shaped like the counts
    sites: dict[str, Floats]  # whatever else the update drew


class Update(ABC):
    """The conditional posterior of the weights, or of one mode's factor, given its statistics."""

    is_nonconjugate = False  # if so, it holds values for each component, which steps keep up

    @abstractmethod
    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        """Set `out = E[log .]`, and return this update's term of the ELBO, by component."""

    def log_means(self, stats: Statistics, out: Floats) -> None:
        out[:] = np.log(np.maximum(self.moments(stats)[0], TINY))

    @abstractmethod
    def moments(self, stats: Statistics) -> tuple[Floats, Floats]:
        """Means and variances."""

    @abstractmethod
    def draw(self, stats: Statistics, rng: Generator) -> Draw: ...

    @abstractmethod
    def log_prior(self, draw: Draw) -> Floats: ...

    @abstractmethod
    def evidence(self, stats: Statistics) -> Floats:
        """The log-probability of each component's counts, with its parameters integrated out."""

    @property
    def hyperprior(self) -> float:
        """The log-density of its hyperparameters."""
        return 0.0

    @property
    def hyperparameters(self) -> dict[str, Floats]:
        """Those that are sample sites, by name."""
        return {}

    def learn(self, runs: Sequence[Statistics]) -> Self:
        """This update, with any free hyperparameters nearer their best for these runs."""
        return self

    def resample(self, log_likelihood: Callable[[Any], float], rng: Generator) -> Self:
        """With a new draw of any hyperparameter that has a prior. The function takes an update."""
        return self

    def adopt(self, other: Self) -> Self:
        """Another chain's hyperparameters, with what this one holds."""
        return self if self.is_nonconjugate else other

    def reorder(self, order: Ints) -> Self:
        """With what it holds for these components. It holds all `max_rank`, the live first."""
        return self


class Weights(Update):
    """Exact ones are `Gamma(g, scale)` given a scale, whose log they draw as `scale_site`."""

    g: float
    scale_site: str | None = None

    def observed_means(self, stats: Statistics) -> Floats:
        return self.moments(stats)[0]


class Factor(Update):
    size: int
    concentration: float  # the mean over labels

    @abstractmethod
    def prior(self, width: int) -> Floats:
        """The Dirichlet's parameters: (size, width), or (size, 1) if all components share them."""

    def is_free(self, width: int) -> NDArray[np.bool_]:
        """Which components' loadings are Dirichlet given their counts."""
        return np.ones(width, bool)

    def capped(self, ceiling: float, only_learned: bool) -> Self:
        """With a concentration of at most this, by which a search sharpens the loadings."""
        return self

"""A model as a list of updates, and its posterior given latent counts.

Gibbs draws from that posterior. For VB and SVI it is the variational one, at expected counts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import AnyTensor, label_totals
from bnbcp_ppl.kernels.allocation import Parameters, first_rows, log_column_sums, mode_slices
from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.model.updates.beta_gamma import BetaGamma
from bnbcp_ppl.model.updates.dirichlet import Dirichlet
from bnbcp_ppl.model.updates.interface import Draw, Statistics


@dataclass(frozen=True)
class Updates:
    """All that the engines know of a model."""

    shape: tuple[int, ...]
    max_rank: int
    likelihood: Likelihood
    weights: BetaGamma
    modes: tuple[Dirichlet, ...]
    num_anchored: int = 0  # the first components, which no move may remove

    @property
    def concentrations(self) -> list[float]:
        return [mode.concentration for mode in self.modes]

    def with_concentrations(self, values: Sequence[float] | Floats) -> "Updates":
        pairs = zip(self.modes, map(float, values), strict=True)
        return replace(self, modes=tuple(replace(mode, concentration=a) for mode, a in pairs))

    def hyperprior(self, theta: float) -> float:
        return self.likelihood.theta_log_prior(theta) + sum(mode.hyperprior for mode in self.modes)

    def log_prior(self, draw: Parameters, sites: dict[str, Floats]) -> float:
        """The prior density at a draw, in float64 and from logs, which do not underflow."""
        terms = self.weights.log_prior(Draw(draw.log_weights, sites))
        for update, part in zip(self.modes, mode_slices(self.shape), strict=True):
            terms += update.log_prior(Draw(draw.log_factors[part], sites))
        return float(terms.sum() + self.hyperprior(draw.theta))


@dataclass(frozen=True)
class Conditional:
    """The posterior of the weights, and of the factors' rows `rows` (by default, of all)."""

    model: Updates
    stats: Floats  # (rows, rank)
    totals: Floats  # (rank,)
    theta: float
    rows: Ints | None = None  # ascending
    tilts: Parameters | None = None  # with missing cells: logs of factors on all parameters

    @property
    def of_weights(self) -> Statistics:
        return Statistics(self.totals, self.totals)

    def modes(self) -> Iterator[tuple[Dirichlet, Statistics, slice]]:
        """Each mode's update, its statistics, and their place in the stack."""
        firsts = first_rows(self.model.shape)
        starts = firsts if self.rows is None else np.searchsorted(self.rows, firsts)
        parts = map(slice, starts, [*starts[1:], self.stats.shape[0]])
        for update, part, first in zip(self.model.modes, parts, firsts, strict=True):
            labels = slice(None) if self.rows is None else self.rows[part] - first
            tilts = None if self.tilts is None else self.tilts.log_factors[part]
            yield update, Statistics(self.stats[part], self.totals, labels, tilts), part

    def mean(self) -> Parameters:
        logs = self._blank()
        self.model.weights.log_means(self.of_weights, logs.log_weights)
        for update, stats, part in self.modes():
            update.log_means(stats, logs.log_factors[part])
        return self._tilted(logs)

    def factor_moments(self) -> tuple[Floats, Floats]:
        """Means and variances."""
        means, variances = np.empty((2, *self.stats.shape))
        for update, stats, part in self.modes():
            means[part], variances[part] = update.moments(stats)
        if self.tilts is not None:
            means *= (tilts := np.exp(self.tilts.log_factors))
            variances *= tilts**2
        return means, variances

    def geometric_mean(self) -> tuple[Parameters, float]:
        """`exp(E[log .])` of every parameter, and the terms of the ELBO that involve no cell.

        Those terms, `-E[sum(lambda)] - KL(posterior || prior)`, hold only when all rows are here.
        """
        model, logs = self.model, self._blank()
        terms = model.weights.expected_logs(self.of_weights, logs.log_weights)
        for update, stats, part in self.modes():
            terms += update.expected_logs(stats, logs.log_factors[part])
            if self.tilts is not None:
                terms += update.a[stats.labels] @ self.tilts.log_factors[part]
        empty = np.zeros(model.max_rank - len(self.totals))
        dropped = model.weights.evidence(Statistics(empty, empty)).sum()
        return self._tilted(logs), float(terms.sum() + dropped + model.hyperprior(self.theta))

    def draw_weights(self, rng: Generator) -> Draw:
        draw = self.model.weights.draw(self.of_weights, rng)
        return (
            draw if self.tilts is None else draw._replace(logs=draw.logs + self.tilts.log_weights)
        )

    def draw(self, rng: Generator) -> tuple[Parameters, dict[str, Floats]]:
        """The parameters, and the other sites."""
        (log_weights, sites), factors = self.draw_weights(rng), []
        for update, stats, part in self.modes():
            factors.append(update.draw(stats, rng).logs)
            if self.tilts is not None:
                factors[-1] += self.tilts.log_factors[part]
            if self.tilts is not None and self.rows is None:
                # The weight takes up a factor's sum, so a wide loading blurs no other's rates.
                factors[-1] -= (log_sums := log_column_sums(factors[-1]))
                log_weights = log_weights + log_sums
        return Parameters(log_weights, np.concatenate(factors), self.theta), sites

    def evidence(self) -> Floats:
        """The log-probability of each component's latent events, its parameters integrated out."""
        of_modes = sum(update.evidence(stats) for update, stats, _ in self.modes())
        return self.model.weights.evidence(self.of_weights) + of_modes

    def _tilted(self, logs: Parameters) -> Parameters:
        if self.tilts is not None:
            logs.log_weights[:] += self.tilts.log_weights
            logs.log_factors[:] += self.tilts.log_factors
        return logs

    def _blank(self) -> Parameters:
        return Parameters(np.empty_like(self.totals), np.empty_like(self.stats), self.theta)


def learned(*runs: Conditional) -> Updates:
    """The runs' common model, with its free hyperparameters nearer their best."""
    model, by_mode = runs[0].model, zip(*(run.modes() for run in runs), strict=True)
    pairs = zip(model.modes, by_mode, strict=True)
    modes = tuple(update.learn([stats for _, stats, _ in each]) for update, each in pairs)
    return replace(model, weights=model.weights.learn([r.of_weights for r in runs]), modes=modes)


def starting_point(model: Updates, tensor: AnyTensor, rng: Generator) -> Conditional:
    """Components of equal weight, each label's events shared among them at random."""
    totals = np.full(model.max_rank, max(tensor.total, 1) / model.max_rank)
    stats = rng.standard_exponential((sum(tensor.shape), model.max_rank))
    for part, margin in zip(mode_slices(tensor.shape), label_totals(tensor), strict=True):
        stats[part] *= margin[:, None] + 1e-9
        stats[part] *= totals / stats[part].sum(axis=0)
    return Conditional(model, stats, totals, 0.0)


def is_thin(tensor: AnyTensor, max_rank: int) -> bool:
    """Whether there are few events for each loading. VB then pays for every uncertain allocation,
    so that from a smooth start it throws most components away."""
    return tensor.total < 2 * sum(tensor.shape) * max_rank

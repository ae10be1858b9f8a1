"""The conditional posterior given latent counts, which every engine works with.

With `s` the latent counts by label and component, and `S` their sum for a component:

    u^(k)       ~ Dirichlet(a_k + s^(k))
    p           ~ Beta(c eps + S, c (1 - eps) + g)       (lambda integrated out)
    lambda | p  ~ Gamma(g + S, scale p)

Gibbs draws from it. For VB and SVI it is the variational posterior, at expected counts.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import betaln, digamma, gammaln, log_expit, logsumexp

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import ScannedTensor, label_totals
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels import dirichlet
from bnbcp_ppl.kernels.allocation import Parameters, first_rows, mode_slices
from bnbcp_ppl.model.conjugacy import Hyperparameters


@dataclass(frozen=True)
class Conditional:
    """The posterior of the weights, and of the factors' rows `rows` (by default, of all)."""

    hyper: Hyperparameters
    stats: Floats  # (rows, rank)
    totals: Floats  # (rank,)
    concentrations: Floats  # (modes,)
    theta: float
    rows: Ints | None = None  # ascending

    @property
    def beta(self) -> tuple[Floats, float]:
        return self.hyper.p_a + self.totals, self.hyper.p_b + self.hyper.g

    @property
    def gamma_shape(self) -> Floats:
        return self.hyper.g + self.totals

    def modes(self) -> Iterator[tuple[slice, float, Floats]]:
        """Each mode's part of `stats`, its concentration, and its Dirichlets' total parameter."""
        starts = first_rows(self.hyper.shape)
        if self.rows is not None:
            starts = np.searchsorted(self.rows, starts)
        ends = [*starts[1:], len(self.stats)]
        for start, end, a, size in zip(
            starts, ends, self.concentrations, self.hyper.shape, strict=True
        ):
            yield slice(start, end), a, a * size + self.totals

    def mean(self) -> Parameters:
        a, b = self.beta
        log_factors = np.empty_like(self.stats)
        for part, concentration, total in self.modes():
            dirichlet.log_means(self.stats[part], concentration, total, log_factors[part])
        return Parameters(np.log(self.gamma_shape * a / (a + b)), log_factors, self.theta)

    def factor_moments(self) -> tuple[Floats, Floats]:
        """Means and variances."""
        means, variances = np.empty((2, *self.stats.shape))
        for part, concentration, total in self.modes():
            means[part] = (self.stats[part] + concentration) / total
            variances[part] = np.maximum(means[part] * (1 - means[part]), 0) / (total + 1)
        return means, variances

    def geometric_mean(self) -> tuple[Parameters, float]:
        """`exp(E[log .])` of every parameter, and the terms of the ELBO that involve no cell.

        Those terms, `-E[sum(lambda)] - KL(posterior || prior)`, hold only when all rows are here.
        """
        a, b = self.beta
        log_weights = digamma(self.gamma_shape) + digamma(a) - digamma(a + b)
        log_factors = np.empty_like(self.stats)
        terms = weight_evidence(self.hyper, self.totals) - self.totals * log_weights
        for part, concentration, total in self.modes():
            sums = dirichlet.digammas(
                self.stats[part], concentration, digamma(total), log_factors[part]
            )
            terms += sums.gammaln + gammaln(total - self.totals) - gammaln(total)
            terms -= sums.weighted_digamma - self.totals * digamma(total)
        dropped = (self.hyper.max_rank - len(self.totals)) * weight_evidence(
            self.hyper, np.zeros(1)
        )
        rest = terms.sum() + dropped.sum() + self.hyper.likelihood.theta_log_prior(self.theta)
        return Parameters(log_weights, log_factors, self.theta), float(rest)

    def draw_weights(self, rng: Generator) -> tuple[Floats, Floats]:
        return draw_weights(self.hyper.p_a, self.hyper.p_b, self.hyper.g, self.totals, rng)

    def draw_factors(self, rng: Generator) -> Floats:
        log_factors = np.empty_like(self.stats)
        for (part, concentration, total), size in zip(self.modes(), self.hyper.shape, strict=True):
            shapes = self.stats[part] + concentration
            if absent := size - len(shapes):
                # The rows that are not here act as one, with the sum of their parameters.
                rest = np.maximum(total - shapes.sum(axis=0), absent * concentration)
                shapes = np.vstack([shapes, rest])
            log_factors[part] = dirichlet.draw_log_dirichlet(shapes, rng)[: part.stop - part.start]
        return log_factors

    def mean_of_draws(self, num_draws: int, rng: Generator) -> Parameters:
        log_weights = logsumexp([self.draw_weights(rng)[1] for _ in range(num_draws)], axis=0)
        log_factors = self.draw_factors(rng)
        for _ in range(num_draws - 1):
            np.logaddexp(log_factors, self.draw_factors(rng), out=log_factors)
        shift = np.log(num_draws)
        return Parameters(log_weights - shift, log_factors - shift, self.theta)

    def evidence(self) -> Floats:
        """The log-probability of each component's latent events, its parameters integrated out."""
        evidence = weight_evidence(self.hyper, self.totals)
        for part, concentration, total in self.modes():
            evidence += dirichlet.column_sums(self.stats[part], concentration).gammaln
            evidence += gammaln(total - self.totals) - gammaln(total)
        return evidence


def draw_weights(
    p_a: float, p_b: float, g: float, totals: Floats, rng: Generator
) -> tuple[Floats, Floats]:
    """`logit(p)` with lambda integrated out, and only then `log(lambda)` given it."""
    shapes = np.stack(np.broadcast_arrays(p_a + totals, p_b + g, g + totals))
    log_a, log_b, log_gamma = dirichlet.draw_log_gamma(shapes, rng)
    return log_a - log_b, log_gamma + log_expit(log_a - log_b)


def log_prior(
    hyper: Hyperparameters, concentrations: Floats, logit_p: Floats, parameters: Parameters
) -> float:
    """The model's prior density at a draw, in float64 and from logs, which do not underflow."""
    beta = hyper.p_a * log_expit(logit_p) + hyper.p_b * log_expit(-logit_p)
    standard = parameters.log_weights - logit_p
    terms = (
        beta
        - betaln(hyper.p_a, hyper.p_b)
        + hyper.g * standard
        - np.exp(standard)
        - gammaln(hyper.g)
    )
    for part, a, size in zip(mode_slices(hyper.shape), concentrations, hyper.shape, strict=True):
        terms += (
            (a - 1) * parameters.log_factors[part].sum(axis=0)
            + gammaln(size * a)
            - size * gammaln(a)
        )
    return float(terms.sum() + hyper.likelihood.theta_log_prior(parameters.theta))


def weight_evidence(hyper: Hyperparameters, totals: Floats) -> Floats:
    """The beta-negative binomial log-probability of a component's total, times its factorial."""
    beta = betaln(hyper.p_a + totals, hyper.p_b + hyper.g) - betaln(hyper.p_a, hyper.p_b)
    return gammaln(hyper.g + totals) - gammaln(hyper.g) + beta


def starting_point(
    hyper: Hyperparameters, tensor: CountTensor | ScannedTensor, rng: Generator
) -> Conditional:
    """Components of equal weight, each label's events shared among them at random."""
    totals = np.full(hyper.max_rank, max(tensor.total, 1) / hyper.max_rank)
    stats = rng.standard_exponential((sum(tensor.shape), hyper.max_rank))
    for part, margin in zip(mode_slices(tensor.shape), label_totals(tensor), strict=True):
        stats[part] *= margin[:, None] + 1e-9
        stats[part] *= totals / stats[part].sum(axis=0)
    return Conditional(hyper, stats, totals, np.array(hyper.concentrations), 0.0)

"""What a cell's observed count makes of its Poisson latent count.

Every likelihood has `P(0) = exp(-rate)`, so the zeros cost nothing. To add one, write its rule in
`kernels/cells/latent.py` and a class here.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln, gammaln
from numpy.random import Generator
from scipy import special

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.wording import suggest
from bnbcp_ppl.kernels.cells import latent
from bnbcp_ppl.model.distributions import LogitBeta


class Likelihood(ABC):
    """`theta` is a likelihood's own parameter. One that has it names its sample site."""

    name: str
    rule: latent.Rule
    theta_site: str | None = None
    largest_count: float = np.inf

    @property
    def sites(self) -> list[str]:
        return [self.theta_site] if self.theta_site else []

    def __reduce__(self) -> tuple[Any, ...]:
        return find_likelihood, (self.name,)  # a worker uses its own compiled rule

    @abstractmethod
    def excess(self, counts: Any, log_rates: Array, theta: Any) -> Array:
        """`log p(count | rate) + rate + log(count!)` of nonzero counts, in JAX."""

    @abstractmethod
    def distribution(self, rates: Floats, theta: float) -> Any:
        """The SciPy distribution of the observed counts."""

    @abstractmethod
    def emit(self, latent_counts: Ints, theta: float, rng: Generator) -> Ints:
        """Observed counts, given positive latent ones."""

    def mean(self, rates: Floats, theta: float) -> Floats:
        return rates

    def variance(self, rates: Floats, theta: float) -> Floats:
        return rates

    def theta_prior(self) -> dist.Distribution:
        raise NotImplementedError

    def theta_log_prior(self, theta: float) -> float:
        return 0.0

    def theta_log_likelihood(self, theta: float, total: float, latent_total: float) -> float:
        """Given the sums of the observed and of the latent counts over the nonzeros."""
        return 0.0

    def theta_slope(self, theta: float, total: float, latent_total: float) -> float:
        """The derivative of that."""
        return 0.0

    def draw_nonzero(self, rates: Floats, theta: float, rng: Generator) -> Ints:
        """Counts, given that each is positive: a first latent event, and whatever follows it."""
        left = np.maximum(rates + np.log1p(rng.random(len(rates)) * np.expm1(-rates)), 1e-300)
        counts = self.emit(np.ones(len(rates), np.int64), theta, rng)
        return np.minimum(
            counts + self.distribution(left, theta).rvs(random_state=rng), self.largest_count
        )

    def check(self, counts: Ints) -> None:
        if len(counts) and counts.max() > self.largest_count:
            raise ValueError(
                f"The {self.name} likelihood takes counts up to {self.largest_count}, but one is "
                f"{counts.max():,}. Cap the counts, or choose another likelihood."
            )

    def log_prob(self, counts: Ints, rates: Floats, theta: float) -> Floats:
        nonzero = counts > 0
        values = counts[nonzero].astype(np.float64)
        latent_counts, excess = np.empty((2, len(values)))
        self.rule.expect(values, rates[nonzero], theta, latent_counts, excess)
        log_probs = -rates
        log_probs[nonzero] += excess - special.gammaln(values + 1)
        return log_probs


def _stats() -> Any:
    import scipy.stats  # slow to import, and fitting does not need it

    return scipy.stats


class Poisson(Likelihood):
    """The count is the latent count."""

    name, rule = "poisson", latent.POISSON

    def excess(self, counts: Any, log_rates: Array, theta: Any) -> Array:
        return counts * log_rates

    def distribution(self, rates: Floats, theta: float) -> Any:
        return _stats().poisson(rates)

    def emit(self, latent_counts: Ints, theta: float, rng: Generator) -> Ints:
        return latent_counts


class Bernoulli(Likelihood):
    """The count says whether the latent count is positive."""

    name, rule, largest_count = "bernoulli", latent.BERNOULLI, 1

    def excess(self, counts: Any, log_rates: Array, theta: Any) -> Array:
        rates = jnp.exp(jnp.maximum(log_rates, -20))
        return jnp.log(-jnp.expm1(-rates)) + rates + jnp.where(log_rates < -20, log_rates + 20, 0)

    def distribution(self, rates: Floats, theta: float) -> Any:
        return _stats().bernoulli(self.mean(rates, theta))

    def emit(self, latent_counts: Ints, theta: float, rng: Generator) -> Ints:
        return np.ones_like(latent_counts)

    def mean(self, rates: Floats, theta: float) -> Floats:
        return -np.expm1(-rates)

    def variance(self, rates: Floats, theta: float) -> Floats:
        return self.mean(rates, theta) * np.exp(-rates)


class NegativeBinomial(Likelihood):
    """Each latent event is a burst of Logarithmic(pi) size. `theta` is the logit of a uniform pi.

    The count is NB(rate / q, pi) with `q = -log(1 - pi)`, of variance `mean / (1 - pi)`.
    """

    name, rule, theta_site = "negative_binomial", latent.NEGATIVE_BINOMIAL, "logit_pi"

    def excess(self, counts: Any, log_rates: Array, theta: Any) -> Array:
        log_r = log_rates - jnp.log(jax.nn.softplus(theta))
        r = jnp.exp(log_r)
        rising = gammaln(counts) - betaln(counts, r + 1) - jnp.log(r + counts)
        return log_r + rising + counts * jax.nn.log_sigmoid(theta)

    def distribution(self, rates: Floats, theta: float) -> Any:
        return _stats().nbinom(rates / np.logaddexp(0, theta), special.expit(-theta))

    def emit(self, latent_counts: Ints, theta: float, rng: Generator) -> Ints:
        bursts = rng.logseries(special.expit(theta), size=latent_counts.sum())
        return np.add.reduceat(bursts, np.cumsum(latent_counts) - latent_counts)

    def mean(self, rates: Floats, theta: float) -> Floats:
        return rates * (np.exp(theta) / np.logaddexp(0, theta))

    def variance(self, rates: Floats, theta: float) -> Floats:
        return self.mean(rates, theta) * (1 + np.exp(theta))

    def theta_prior(self) -> dist.Distribution:
        return LogitBeta(1.0, 1.0)

    def theta_log_prior(self, theta: float) -> float:
        return special.log_expit(theta) + special.log_expit(-theta)

    def theta_log_likelihood(self, theta: float, total: float, latent_total: float) -> float:
        return total * special.log_expit(theta) - latent_total * np.log(np.logaddexp(0, theta))

    def theta_slope(self, theta: float, total: float, latent_total: float) -> float:
        odds = math.exp(theta)
        return (total - latent_total * odds / math.log1p(odds)) / (1 + odds)


LIKELIHOODS = {each.name: each for each in (Poisson(), NegativeBinomial(), Bernoulli())}


def find_likelihood(name: str) -> Likelihood:
    if name not in LIKELIHOODS:
        raise ValueError(f"There is no likelihood {name!r}. {suggest(name, LIKELIHOODS)}")
    return LIKELIHOODS[name]

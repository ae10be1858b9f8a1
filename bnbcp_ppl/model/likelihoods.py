"""What a cell's observed count makes of its Poisson latent count.

Every likelihood has `P(0) = exp(-rate)`, at least where the rate is small, so zeros are cheap. To
add one, write its rule in `kernels/cells/latent.py` and a class here.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, gammaln
from numpy.random import Generator
from scipy import special

from bnbcp_ppl.allocators.interface import Theta
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells import latent
from bnbcp_ppl.model.distributions import LogitBeta
from bnbcp_ppl.support.wording import suggest

THETA_PRIOR = LogitBeta(1.0, 1.0, validate_args=False)


class Likelihood(ABC):
    """It holds no value of its own parameters: those are the `theta` of a draw."""

    name: str
    rule: latent.Rule
    sites: tuple[str, ...] = ()  # of its own parameters, each with the prior `THETA_PRIOR`
    largest_count: float = np.inf
    has_k = False

    def __reduce__(self) -> tuple[Any, ...]:
        return find_likelihood, (self.name,)  # a worker uses its own compiled rule

    @abstractmethod
    def excess(self, counts: Any, log_rates: Array, theta: Theta) -> Array:
        """`log p(count | rate) + rate + log(count!)` of nonzero counts, in JAX."""

    @abstractmethod
    def distribution(self, rates: Floats, theta: Theta) -> Any:
        """The SciPy distribution of the observed counts."""

    @abstractmethod
    def emit(self, latent_counts: Ints, theta: Theta, rng: Generator) -> Ints:
        """Observed counts, given positive latent ones."""

    def clump(self, theta: Theta) -> float:
        """The mean count for each latent event."""
        return 1.0

    def traced_clump(self, theta: Theta) -> Any:
        """Likewise, in JAX."""
        return jnp.exp(theta[0]) / jax.nn.softplus(theta[0]) if self.sites else 1.0

    def zero_cost(self, rates: Floats, theta: Theta) -> Floats:
        """`-log P(0)`."""
        return rates

    def mean(self, rates: Floats, theta: Theta) -> Floats:
        return rates * self.clump(theta)

    def rates(self, means: Floats, theta: Theta) -> Floats:
        """The inverse of `mean`."""
        return means / self.clump(theta)

    def variance(self, rates: Floats, theta: Theta) -> Floats:
        return rates

    def theta_log_prior(self, theta: Theta) -> float:
        return 0.0

    def theta_log_likelihood(self, theta: Theta, total: float, latent_total: float) -> float:
        """Given the sums of the observed and of the latent counts over the nonzeros."""
        return 0.0

    def theta_slope(self, theta: Theta, total: float, latent_total: float) -> float:
        """The derivative of that in `logit_pi`."""
        return 0.0

    def draw_nonzero(self, rates: Floats, theta: Theta, rng: Generator) -> Ints:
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

    def log_prob(self, counts: Ints, rates: Floats, theta: Theta) -> Floats:
        nonzero = counts > 0
        values = counts[nonzero].astype(np.float64)
        latent_counts, excess = np.empty((2, len(values)))
        rule = latent.OVERDISPERSED if theta.k < math.inf else self.rule
        rule.expect(values, rates[nonzero], *theta.for_kernels, latent_counts, excess)
        log_probs = -self.zero_cost(rates, theta)
        log_probs[nonzero] += excess - special.gammaln(values + 1)
        return log_probs


def _stats() -> Any:
    import scipy.stats  # slow to import, and fitting does not need it

    return scipy.stats


class Poisson(Likelihood):
    """The count is the latent count."""

    name, rule = "poisson", latent.POISSON

    def excess(self, counts: Any, log_rates: Array, theta: Theta) -> Array:
        return counts * log_rates

    def distribution(self, rates: Floats, theta: Theta) -> Any:
        return _stats().poisson(rates)

    def emit(self, latent_counts: Ints, theta: Theta, rng: Generator) -> Ints:
        return latent_counts


class Bernoulli(Likelihood):
    """The count says whether the latent count is positive."""

    name, rule, largest_count = "bernoulli", latent.BERNOULLI, 1

    def excess(self, counts: Any, log_rates: Array, theta: Theta) -> Array:
        rates = jnp.exp(jnp.maximum(log_rates, -20))
        return jnp.log(-jnp.expm1(-rates)) + rates + jnp.where(log_rates < -20, log_rates + 20, 0)

    def distribution(self, rates: Floats, theta: Theta) -> Any:
        return _stats().bernoulli(self.mean(rates, theta))

    def emit(self, latent_counts: Ints, theta: Theta, rng: Generator) -> Ints:
        return np.ones_like(latent_counts)

    def mean(self, rates: Floats, theta: Theta) -> Floats:
        return -np.expm1(-rates)

    def rates(self, means: Floats, theta: Theta) -> Floats:
        return -np.log1p(-np.minimum(means, np.nextafter(1, 0)))

    def variance(self, rates: Floats, theta: Theta) -> Floats:
        return self.mean(rates, theta) * np.exp(-rates)


class NegativeBinomial(Likelihood):
    """Each latent event is a clump of Logarithmic(pi) size. Beforehand pi is uniform.

    The count is NB(rate / q, pi) with `q = -log(1 - pi)`, of variance `mean / (1 - pi)`.
    """

    name, rule = "negative_binomial", latent.NEGATIVE_BINOMIAL
    sites: tuple[str, ...] = ("logit_pi",)

    def excess(self, counts: Any, log_rates: Array, theta: Theta) -> Array:
        log_r = log_rates - jnp.log(jax.nn.softplus(theta.logit_pi))
        r = jnp.exp(log_r)
        rising = gammaln(counts) - betaln(counts, r + 1) - jnp.log(r + counts)
        return log_r + rising + counts * jax.nn.log_sigmoid(theta.logit_pi)

    def distribution(self, rates: Floats, theta: Theta) -> Any:
        return _stats().nbinom(
            rates / np.logaddexp(0, theta.logit_pi), special.expit(-theta.logit_pi)
        )

    def emit(self, latent_counts: Ints, theta: Theta, rng: Generator) -> Ints:
        clumps = rng.logseries(special.expit(theta.logit_pi), size=latent_counts.sum())
        return np.add.reduceat(clumps, np.cumsum(latent_counts) - latent_counts)

    def clump(self, theta: Theta) -> float:
        return np.exp(theta.logit_pi) / np.logaddexp(0, theta.logit_pi)

    def variance(self, rates: Floats, theta: Theta) -> Floats:
        return self.mean(rates, theta) * (1 + np.exp(theta.logit_pi))

    def theta_log_prior(self, theta: Theta) -> float:
        return special.log_expit(theta.logit_pi) + special.log_expit(-theta.logit_pi)

    def theta_log_likelihood(self, theta: Theta, total: float, latent_total: float) -> float:
        return total * special.log_expit(theta.logit_pi) - latent_total * np.log(
            np.logaddexp(0, theta.logit_pi)
        )

    def theta_slope(self, theta: Theta, total: float, latent_total: float) -> float:
        odds = math.exp(theta.logit_pi)
        return (total - latent_total * odds / math.log1p(odds)) / (1 + odds)


class Overdispersed(NegativeBinomial):
    """The negative binomial of variance `d mean + mean^2 / k`, where `d = 1 / (1 - pi)`.

    Beforehand `k / (1 + k)` is uniform. Its `rule` is that of an infinite `k`.
    """

    name, has_k, sites = "overdispersed", True, ("logit_pi", "log_k")

    def excess(self, counts: Any, log_rates: Array, theta: Theta) -> Array:
        log_means, log_odds = self._logs(log_rates, theta)
        shift = jnp.log(jax.nn.softplus(log_odds)) - log_odds
        return super().excess(counts, log_means + shift, Theta(log_odds))

    def relief(self, log_rates: Array, theta: Theta) -> Array:
        """`rate + log P(0)`, in JAX."""
        log_means, log_odds = self._logs(log_rates, theta)
        return jnp.exp(log_rates) - jnp.exp(log_means - log_odds) * jax.nn.softplus(log_odds)

    def distribution(self, rates: Floats, theta: Theta) -> Any:
        odds = self._odds(rates, theta)
        return _stats().nbinom(self.mean(rates, theta) / odds, 1 / (1 + odds))

    def zero_cost(self, rates: Floats, theta: Theta) -> Floats:
        odds = self._odds(rates, theta)
        return self.mean(rates, theta) * np.log1p(odds) / odds

    def variance(self, rates: Floats, theta: Theta) -> Floats:
        return self.mean(rates, theta) * (1 + self._odds(rates, theta))

    def draw_nonzero(self, rates: Floats, theta: Theta, rng: Generator) -> Ints:
        """As the plain negative binomial does, with each cell's own odds."""
        odds, costs = self._odds(rates, theta), self.zero_cost(rates, theta)
        left = np.maximum(costs + np.log1p(rng.random(len(rates)) * np.expm1(-costs)), 1e-300)
        others = rng.negative_binomial(left / np.log1p(odds), 1 / (1 + odds))
        return rng.logseries(odds / (1 + odds)) + others

    def _odds(self, rates: Floats, theta: Theta) -> Floats:
        return np.exp(theta.logit_pi) + self.mean(rates, theta) / theta.k

    def _logs(self, log_rates: Array, theta: Theta) -> tuple[Array, Array]:
        log_means = log_rates + theta.logit_pi - jnp.log(jax.nn.softplus(theta.logit_pi))
        return log_means, jnp.logaddexp(theta.logit_pi, log_means - jnp.log(theta.k))


_ALL = (Poisson(), Overdispersed(), NegativeBinomial(), Bernoulli())
LIKELIHOODS = {each.name: each for each in _ALL}


def find_likelihood(name: str) -> Likelihood:
    if name not in LIKELIHOODS:
        raise ValueError(f"There is no likelihood {name!r}. {suggest(name, LIKELIHOODS)}")
    return LIKELIHOODS[name]

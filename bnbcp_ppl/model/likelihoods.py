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
    has_k, k = False, math.inf

    @property
    def sites(self) -> list[str]:
        return [self.theta_site, *["log_k"] * self.has_k] if self.theta_site else []

    def __reduce__(self) -> tuple[Any, ...]:
        return find_likelihood, (self.name, self.k)  # a worker uses its own compiled rule

    @abstractmethod
    def excess(self, counts: Any, log_rates: Array, theta: Any) -> Array:
        """`log p(count | rate) + rate + log(count!)` of nonzero counts, in JAX."""

    @abstractmethod
    def distribution(self, rates: Floats, theta: float) -> Any:
        """The SciPy distribution of the observed counts."""

    @abstractmethod
    def emit(self, latent_counts: Ints, theta: float, rng: Generator) -> Ints:
        """Observed counts, given positive latent ones."""

    def clump(self, theta: float) -> float:
        """The mean count for each latent event."""
        return 1.0

    def zero_cost(self, rates: Floats, theta: float) -> Floats:
        """`-log P(0)`."""
        return rates

    def mean(self, rates: Floats, theta: float) -> Floats:
        return rates * self.clump(theta)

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
        self.rule.expect(values, rates[nonzero], theta, self.rule.kappa, latent_counts, excess)
        log_probs = -self.zero_cost(rates, theta)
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
    """Each latent event is a clump of Logarithmic(pi) size. `theta` is the logit of a uniform pi.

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
        clumps = rng.logseries(special.expit(theta), size=latent_counts.sum())
        return np.add.reduceat(clumps, np.cumsum(latent_counts) - latent_counts)

    def clump(self, theta: float) -> float:
        return np.exp(theta) / np.logaddexp(0, theta)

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


class Overdispersed(NegativeBinomial):
    """The negative binomial of variance `d mean + mean^2 / k`, where `d = 1 + exp(theta)`.

    Beforehand `k / (1 + k)` is uniform. An instance holds one value of `k`.
    """

    name, has_k = "overdispersed", True

    def __init__(self, k: Any = math.inf) -> None:
        self.k = k

    @property
    def rule(self) -> latent.Rule:  # type: ignore[override]
        is_plain = self.k == math.inf
        return (
            latent.NEGATIVE_BINOMIAL
            if is_plain
            else latent.OVERDISPERSED._replace(kappa=1 / self.k)
        )

    def excess(self, counts: Any, log_rates: Array, theta: Any) -> Array:
        log_means, log_odds = self._logs(log_rates, theta)
        shift = jnp.log(jax.nn.softplus(log_odds)) - log_odds
        return super().excess(counts, log_means + shift, log_odds)

    def relief(self, log_rates: Array, theta: Any) -> Array:
        """`rate + log P(0)`, in JAX."""
        log_means, log_odds = self._logs(log_rates, theta)
        return jnp.exp(log_rates) - jnp.exp(log_means - log_odds) * jax.nn.softplus(log_odds)

    def distribution(self, rates: Floats, theta: float) -> Any:
        odds = self._odds(rates, theta)
        return _stats().nbinom(self.mean(rates, theta) / odds, 1 / (1 + odds))

    def zero_cost(self, rates: Floats, theta: float) -> Floats:
        odds = self._odds(rates, theta)
        return self.mean(rates, theta) * np.log1p(odds) / odds

    def variance(self, rates: Floats, theta: float) -> Floats:
        return self.mean(rates, theta) * (1 + self._odds(rates, theta))

    def draw_nonzero(self, rates: Floats, theta: float, rng: Generator) -> Ints:
        """As the plain negative binomial does, with each cell's own odds."""
        odds, costs = self._odds(rates, theta), self.zero_cost(rates, theta)
        left = np.maximum(costs + np.log1p(rng.random(len(rates)) * np.expm1(-costs)), 1e-300)
        others = rng.negative_binomial(left / np.log1p(odds), 1 / (1 + odds))
        return rng.logseries(odds / (1 + odds)) + others

    def _odds(self, rates: Floats, theta: float) -> Floats:
        return np.exp(theta) + self.mean(rates, theta) / self.k

    def _logs(self, log_rates: Array, theta: Any) -> tuple[Array, Array]:
        log_means = log_rates + theta - jnp.log(jax.nn.softplus(theta))
        return log_means, jnp.logaddexp(theta, log_means - jnp.log(self.k))


_ALL = (Poisson(), Overdispersed(), NegativeBinomial(), Bernoulli())
LIKELIHOODS = {each.name: each for each in _ALL}


def find_likelihood(name: str, k: float = math.inf) -> Likelihood:
    if name not in LIKELIHOODS:
        raise ValueError(f"There is no likelihood {name!r}. {suggest(name, LIKELIHOODS)}")
    return LIKELIHOODS[name] if k == math.inf else Overdispersed(k)

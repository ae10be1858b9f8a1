"""What a cell's observed count makes of its Poisson latent count.

Each of these has `P(0) = exp(-rate)`, at least where the rate is small, so zeros are cheap. To add
one, write its rule in `kernels/cells/latent.py` and a class here.
"""

import math
from abc import abstractmethod
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import betaln, gammaln
from numpy.random import Generator
from scipy import special

from bnbcp_ppl.allocators.interface import Allocation
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells import latent
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.kernels.path import dispersion
from bnbcp_ppl.model.distributions import LogitBeta
from bnbcp_ppl.model.likelihoods.interface import CountDistribution, Likelihood
from bnbcp_ppl.support.wording import suggest

THETA_PRIOR = LogitBeta(1.0, 1.0, validate_args=False)


_SMALLEST_TAIL = 1e-250


class SparseLikelihood(Likelihood, CountDistribution):
    """Its sites are numbers, each with the prior `THETA_PRIOR`."""

    sites: tuple[str, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return named, (self.name,)  # a worker uses its own compiled rule

    @abstractmethod
    def excess(self, counts: Any, log_rates: Array, theta: Sites) -> Array:
        """`log p(count | rate) + rate + log(count!)` of nonzero counts, in JAX."""

    @abstractmethod
    def distribution(self, rates: Floats, theta: Sites) -> Any:
        """The SciPy distribution of the observed counts."""

    @abstractmethod
    def emit(self, latent_counts: Ints, theta: Sites, rng: Generator) -> Ints:
        """Observed counts, given positive latent ones."""

    @property
    def argument(self) -> str:
        return self.name

    def declare(self) -> Sites:
        return {name: numpyro.sample(name, THETA_PRIOR) for name in self.sites}

    def has_prior(self, site: dict[str, Any]) -> bool:
        return site["fn"] is THETA_PRIOR and super().has_prior(site)

    def at(self, cells: Ints) -> Self:
        return self

    def unconstrained(self, theta: Sites) -> Sites:
        return {name: theta[name] for name in self.sites if name in theta}

    def typical(self, draws: Sites) -> Sites:
        return {name: float(np.mean(x)) for name, x in self.unconstrained(draws).items()}

    def reported(self, theta: Sites) -> Sites:
        return {}

    def coordinates_of(self, theta: Sites, units: Floats) -> Floats:
        return dispersion.coordinates_of(theta, units)

    def theta_at(self, position: Floats, units: Floats) -> Sites:
        return dispersion.theta_at(position, units)

    def pulled_back(
        self, position: Floats, units: Floats, found: Allocation, total: float, of_scale: float
    ) -> tuple[float, Any]:
        return 0.0, []

    def with_dispersions(self, theta: Sites, d: float | None, k: float | None) -> Sites:
        """Returns `theta` with those that are given."""
        if d is not None and not ("logit_pi" in self.sites and d > 1):
            raise ValueError("dispersion must be above 1, with likelihood='negative_binomial'.")
        if k is not None and not ("log_k" in self.sites and k > 0):
            raise ValueError("k must be above 0, with likelihood='overdispersed'.")
        given = {"logit_pi": d and math.log(d - 1), "log_k": k and math.log(k)}
        return theta | {name: value for name, value in given.items() if value is not None}

    def drawable(self, theta: Sites) -> Sites:
        """Returns `theta` within the range in which NumPy draws counts."""
        limits = {"logit_pi": (-30, 10), "log_k": (math.log(1e-3), math.inf)}
        return {name: np.clip(value, *limits[name]) for name, value in theta.items()}

    def zero_excess(self, log_rates: Array, theta: Sites) -> Any:
        """Returns `rate + log P(0)`, in JAX."""
        return 0.0

    def odds(self, means: Floats, theta: Sites) -> Any:
        """Returns by how much the variance over the mean exceeds 1 through mixing with a Gamma."""
        return 0.0

    def sample(self, rates: Floats, theta: Sites, rng: Generator) -> Ints:
        return np.reshape(self.distribution(rates, theta).rvs(random_state=rng), np.shape(rates))

    def log_tail(self, counts: Ints, rates: Floats, theta: Sites) -> Floats:
        distribution = self.distribution(rates, theta)
        above, below = distribution.sf(counts - 1), distribution.cdf(counts)
        tails = np.minimum(above, below)
        logs = np.log(np.maximum(tails, _SMALLEST_TAIL))
        logs = np.where(counts > 0, logs, -self.zero_cost(rates, theta))
        if len(far := np.flatnonzero((tails < _SMALLEST_TAIL) & (counts > 0))):
            # So far out, a tail is all but a geometric series.
            log_prob = self.distribution(rates[far], theta).logpmf
            first = log_prob(counts[far])
            second = log_prob(counts[far] + np.where(above[far] < below[far], 1, -1))
            logs[far] = first - np.log(-np.expm1(second - first))
        return logs

    def zero_cost(self, rates: Floats, theta: Sites) -> Floats:
        return rates

    def mean(self, rates: Floats, theta: Sites) -> Floats:
        return rates * self.clump(theta)

    def rates(self, means: Floats, theta: Sites, near: Floats) -> Floats:
        return means / self.clump(theta)

    def variance(self, rates: Floats, theta: Sites) -> Floats:
        return rates

    def theta_log_prior(self, theta: Sites) -> float:
        return 0.0

    def theta_log_likelihood(self, theta: Sites, total: float, latent_total: float) -> float:
        """Given the sums of the observed and of the latent counts over the nonzeros."""
        return 0.0

    def theta_gradient(self, theta: Sites, total: float, latent_total: float) -> float:
        """The derivative of that in `logit_pi`."""
        return 0.0

    def draw_nonzero(self, rates: Floats, theta: Sites, rng: Generator) -> Ints:
        """Counts, given that each is positive: a first latent event, and whatever follows it."""
        left = np.maximum(rates + np.log1p(rng.random(len(rates)) * np.expm1(-rates)), 1e-300)
        counts = self.emit(np.ones(len(rates), np.int64), theta, rng)
        return np.minimum(
            counts + self.distribution(left, theta).rvs(random_state=rng), self.largest_count
        )

    def log_prob(self, counts: Ints, rates: Floats, theta: Sites) -> Floats:
        nonzero = counts > 0
        values = counts[nonzero].astype(np.float64)
        latent_counts, excess = np.empty((2, len(values)))
        rule = latent.OVERDISPERSED if "log_k" in theta else self.rule
        rule.expect(values, rates[nonzero], *rule.arguments(theta), latent_counts, excess)
        log_probs = -self.zero_cost(rates, theta)
        log_probs[nonzero] += excess - special.gammaln(values + 1)
        return log_probs


def _stats() -> Any:
    import scipy.stats  # slow to import, and fitting does not need it

    return scipy.stats


class Poisson(SparseLikelihood):
    """The count is the latent count."""

    name, rule, wider, observes_latent_counts = "poisson", latent.POISSON, "overdispersed", True

    def excess(self, counts: Any, log_rates: Array, theta: Sites) -> Array:
        return counts * log_rates

    def distribution(self, rates: Floats, theta: Sites) -> Any:
        return _stats().poisson(rates)

    def emit(self, latent_counts: Ints, theta: Sites, rng: Generator) -> Ints:
        return latent_counts


class Bernoulli(SparseLikelihood):
    """The count says whether the latent count is positive."""

    name, rule, largest_count = "bernoulli", latent.BERNOULLI, 1

    def excess(self, counts: Any, log_rates: Array, theta: Sites) -> Array:
        rates = jnp.exp(jnp.maximum(log_rates, -20))
        return jnp.log(-jnp.expm1(-rates)) + rates + jnp.where(log_rates < -20, log_rates + 20, 0)

    def distribution(self, rates: Floats, theta: Sites) -> Any:
        return _stats().bernoulli(self.mean(rates, theta))

    def emit(self, latent_counts: Ints, theta: Sites, rng: Generator) -> Ints:
        return np.ones_like(latent_counts)

    def mean(self, rates: Floats, theta: Sites) -> Floats:
        return -np.expm1(-rates)

    def rates(self, means: Floats, theta: Sites, near: Floats) -> Floats:
        return -np.log1p(-np.minimum(means, np.nextafter(1, 0)))

    def variance(self, rates: Floats, theta: Sites) -> Floats:
        return self.mean(rates, theta) * np.exp(-rates)


class NegativeBinomial(SparseLikelihood):
    """Each latent event is a clump of Logarithmic(pi) size. Beforehand pi is uniform.

    The count is NB(rate / q, pi) with `q = -log(1 - pi)`, of variance `mean / (1 - pi)`.
    """

    name, rule = "negative_binomial", latent.NEGATIVE_BINOMIAL
    sites: tuple[str, ...] = ("logit_pi",)
    wider: str | None = "overdispersed"

    def is_valid(self, theta: Sites) -> bool:
        return (
            abs(_logit_pi(theta)) < dispersion.MOST_LOGIT and _log_k(theta) > dispersion.LEAST_LOG_K
        )

    def start(self, theta: Sites) -> Sites:
        return {"logit_pi": _logit_pi(theta)}

    def excess(self, counts: Any, log_rates: Array, theta: Sites) -> Array:
        log_r = log_rates - jnp.log(jax.nn.softplus(_logit_pi(theta)))
        r = jnp.exp(log_r)
        rising = gammaln(counts) - betaln(counts, r + 1) - jnp.log(r + counts)
        return log_r + rising + counts * jax.nn.log_sigmoid(_logit_pi(theta))

    def distribution(self, rates: Floats, theta: Sites) -> Any:
        return _stats().nbinom(
            rates / np.logaddexp(0, _logit_pi(theta)), special.expit(-_logit_pi(theta))
        )

    def emit(self, latent_counts: Ints, theta: Sites, rng: Generator) -> Ints:
        clumps = rng.logseries(special.expit(_logit_pi(theta)), size=latent_counts.sum())
        return np.add.reduceat(clumps, np.cumsum(latent_counts) - latent_counts)

    def clump(self, theta: Sites) -> Any:
        return np.exp(_logit_pi(theta)) / np.logaddexp(0, _logit_pi(theta))

    def traced_clump(self, theta: Sites) -> Any:
        return jnp.exp(_logit_pi(theta)) / jax.nn.softplus(_logit_pi(theta))

    def odds(self, means: Floats, theta: Sites) -> Any:
        return np.exp(_logit_pi(theta))

    def variance(self, rates: Floats, theta: Sites) -> Floats:
        return (means := self.mean(rates, theta)) * (1 + self.odds(means, theta))

    def dispersion(self, theta: Sites) -> float:
        return float(1 + np.exp(_logit_pi(theta)))

    def reported(self, theta: Sites) -> Sites:
        return {"dispersion": 1 + np.exp(_logit_pi(theta))}

    def pulled_back(
        self, position: Floats, units: Floats, found: Allocation, total: float, of_scale: float
    ) -> tuple[float, Any]:
        of_logs = found.gradient
        if self.has_latent_counts:
            of_logs = (
                self.theta_gradient(self.theta_at(position, units), total, found.latent),
                0.0,
            )
        return dispersion.pulled_back(position, units, tuple(of_logs), found.of_clump - of_scale)

    def theta_log_prior(self, theta: Sites) -> float:
        return special.log_expit(_logit_pi(theta)) + special.log_expit(-_logit_pi(theta))

    def theta_log_likelihood(self, theta: Sites, total: float, latent_total: float) -> float:
        return total * special.log_expit(_logit_pi(theta)) - latent_total * np.log(
            np.logaddexp(0, _logit_pi(theta))
        )

    def theta_gradient(self, theta: Sites, total: float, latent_total: float) -> float:
        odds = math.exp(_logit_pi(theta))
        return (total - latent_total * odds / math.log1p(odds)) / (1 + odds)


class Overdispersed(NegativeBinomial):
    """The negative binomial of variance `d mean + mean^2 / k`, where `d = 1 / (1 - pi)`.

    Beforehand `k / (1 + k)` is uniform. Its `rule` is that of an infinite `k`.
    """

    name, sites, wider, has_latent_counts = "overdispersed", ("logit_pi", "log_k"), None, False

    def k(self, theta: Sites) -> float:
        return float(np.exp(_log_k(theta)))

    def typical(self, draws: Sites) -> Sites:
        """The draws of `k` may have no mean."""
        return super().typical(draws) | {"log_k": float(np.median(_log_k(draws)))}

    def reported(self, theta: Sites) -> Sites:
        return super().reported(theta) | {"k": np.exp(_log_k(theta))}

    def odds(self, means: Floats, theta: Sites) -> Any:
        return np.exp(_logit_pi(theta)) + means * np.exp(-_log_k(theta))

    def excess(self, counts: Any, log_rates: Array, theta: Sites) -> Array:
        log_means, log_odds = self._logs(log_rates, theta)
        shift = jnp.log(jax.nn.softplus(log_odds)) - log_odds
        return super().excess(counts, log_means + shift, {"logit_pi": log_odds})

    def zero_excess(self, log_rates: Array, theta: Sites) -> Array:
        log_means, log_odds = self._logs(log_rates, theta)
        return jnp.exp(log_rates) - jnp.exp(log_means - log_odds) * jax.nn.softplus(log_odds)

    def distribution(self, rates: Floats, theta: Sites) -> Any:
        odds = self._odds(rates, theta)
        return _stats().nbinom(self.mean(rates, theta) / odds, 1 / (1 + odds))

    def zero_cost(self, rates: Floats, theta: Sites) -> Floats:
        odds = self._odds(rates, theta)
        return self.mean(rates, theta) * np.log1p(odds) / odds

    def draw_nonzero(self, rates: Floats, theta: Sites, rng: Generator) -> Ints:
        """As the plain negative binomial does, with each cell's own odds."""
        odds, costs = self._odds(rates, theta), self.zero_cost(rates, theta)
        left = np.maximum(costs + np.log1p(rng.random(len(rates)) * np.expm1(-costs)), 1e-300)
        others = rng.negative_binomial(left / np.log1p(odds), 1 / (1 + odds))
        return rng.logseries(odds / (1 + odds)) + others

    def _odds(self, rates: Floats, theta: Sites) -> Floats:
        return self.odds(self.mean(rates, theta), theta)

    def _logs(self, log_rates: Array, theta: Sites) -> tuple[Array, Array]:
        log_means = log_rates + _logit_pi(theta) - jnp.log(jax.nn.softplus(_logit_pi(theta)))
        return log_means, jnp.logaddexp(_logit_pi(theta), log_means - _log_k(theta))


def _logit_pi(theta: Sites) -> Any:
    """`log(d - 1)`, which a search starts at 0."""
    return theta.get("logit_pi", 0.0)


def _log_k(theta: Sites) -> Any:
    """It is infinite until a search has learned it."""
    return theta.get("log_k", math.inf)


_ALL = (Poisson(), Overdispersed(), NegativeBinomial(), Bernoulli())
LIKELIHOODS = {each.name: each for each in _ALL}


def named(name: str) -> SparseLikelihood:
    if not isinstance(name, str):
        raise TypeError(
            "likelihood must be a name, or a function (mean, cells) that returns a NumPyro "
            f"distribution, not {type(name).__name__}."
        )
    if name not in LIKELIHOODS:
        raise ValueError(f"There is no likelihood {name!r}. {suggest(name, LIKELIHOODS)}")
    return LIKELIHOODS[name]

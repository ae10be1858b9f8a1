"""A likelihood function at some cells, compiled: its distribution, and its derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.labels.modes import named
from bnbcp_ppl.model.likelihoods.compiling import jitted
from bnbcp_ppl.model.likelihoods.function_checks import Cells
from bnbcp_ppl.model.likelihoods.interface import CountDistribution

VECTOR = "(unconstrained)"  # its key in `theta`
LEAST_RATE = 1e-30  # a second derivative divides by its square
# A tail is summed over counts this far out, each standing for those up to its neighbours.
_OFFSETS = np.unique(np.r_[0:40, np.geomspace(40, 1e9, 200).round()])


class FunctionAtCells(CountDistribution):
    def __init__(self, distribution: Callable[[Any, Any], Any], cells: Cells, name: str) -> None:
        """`distribution` takes the cells' rates and the vector of sites."""
        self._given, self._cells, self._name = distribution, cells, name

    def log_prob(self, counts: Ints, rates: Floats, theta: Sites) -> Floats:
        return self._checked(self._log_prob(counts, rates, theta[VECTOR]))

    def mean(self, rates: Floats, theta: Sites) -> Floats:
        return self._checked(self._mean(rates, theta[VECTOR]))

    def variance(self, rates: Floats, theta: Sites) -> Floats:
        return self._checked(self._variance(rates, theta[VECTOR]))

    def sample(self, rates: Floats, theta: Sites, rng: Generator) -> Ints:
        rows = rates.reshape(-1, rates.shape[-1])
        drawn = [self._sample(row, theta[VECTOR], rng.integers(2**62)) for row in rows]
        return self._checked(np.reshape(drawn, rates.shape)).astype(np.int64)

    def zero_cost(self, rates: Floats, theta: Sites) -> Floats:
        return -self.log_prob(np.zeros(len(rates), np.int64), rates, theta)

    def log_tail(self, counts: Ints, rates: Floats, theta: Sites) -> Floats:
        """Few of NumPyro's distributions have a `cdf`, so it sums the probabilities."""
        widths = np.log(np.r_[1, np.gradient(_OFFSETS)[1:]])
        below, above = -self.zero_cost(rates, theta), np.full(len(counts), -np.inf)
        for offset, width in zip(_OFFSETS.astype(np.int64), widths, strict=True):
            above = np.logaddexp(above, width + self.log_prob(counts + offset, rates, theta))
            if (is_positive := counts > offset).any():
                terms = width + self.log_prob(np.maximum(counts - offset, 0), rates, theta)
                below = np.logaddexp(below, np.where(is_positive, terms, -np.inf))
        return np.minimum(np.minimum(below, np.where(counts > 0, above, 0)), 0)

    def rates(self, means: Floats, theta: Sites, near: Floats) -> Floats:
        """Exact if the mean is in proportion to the rate, and otherwise a step towards that."""
        own = self.mean(near, theta)
        return near * np.divide(means, own, np.ones(len(own)), where=(own > 0) & (own < np.inf))

    def derivatives(self, counts: Ints, rates: Floats, theta: Sites) -> tuple[Floats, ...]:
        """Returns each cell's log-probability, and its first two derivatives in the log rate."""
        return self._derivatives(counts, rates, theta[VECTOR])

    def value_and_gradient(self, counts: Ints, rates: Floats, theta: Sites) -> tuple[Floats, ...]:
        """Returns the log-likelihood, and its gradients in the log rates and in the vector."""
        return self._with_value(counts, rates, theta[VECTOR])

    def gradient(self, counts: Ints, rates: Floats, theta: Sites) -> tuple[Any, ...]:
        """Returns the same sooner, with 0 for the log-likelihood."""
        return 0.0, *self._without_value(counts, rates, theta[VECTOR])

    def check(self, counts: Ints, rates: Floats, theta: Sites) -> None:
        """Refuses a count that the distribution cannot have, or gives no gradient for."""
        values, first, second = self.derivatives(counts, rates, theta)
        self._checked(np.where(values > -np.inf, values + first + second, values))
        if not (is_possible := np.isfinite(values)).all():
            raise ValueError(
                f"The likelihood function {self._name!r} gives no chance to the count "
                f"{counts[is_possible.argmin()]:,} in the cell "
                f"{self._describe(is_possible.argmin())}. Choose a distribution that allows it, "
                "or mark the cell as missing."
            )

    @functools.cached_property
    def _derivatives(self) -> Callable[..., Any]:
        def derivatives(counts: Any, rates: Any, vector: Any) -> Any:
            def with_first(x: Any) -> Any:
                return jax.jvp(lambda x: self._given(x, vector).log_prob(counts), (x,), (x,))

            rates = jnp.maximum(rates, LEAST_RATE)
            (values, first), (_, second) = jax.jvp(with_first, (rates,), (rates,))
            is_possible = self._given(rates, vector).support(counts)
            return tuple(jnp.where(is_possible, x, -jnp.inf) for x in (values, first, second))

        return jitted(derivatives)

    @functools.cached_property
    def _with_value(self) -> Callable[..., Any]:
        return jitted(self._value_and_gradient)

    @functools.cached_property
    def _without_value(self) -> Callable[..., Any]:
        return jitted(lambda *given: self._value_and_gradient(*given)[1:])

    def _value_and_gradient(self, counts: Any, rates: Any, vector: Any) -> Any:
        rates = jnp.maximum(rates, LEAST_RATE)
        both = jax.value_and_grad(lambda *at: self._given(*at).log_prob(counts).sum(), (0, 1))
        value, (of_rates, of_vector) = both(rates, vector)
        return value, of_rates * rates, of_vector

    def _distribution(self, rates: Any, vector: Any) -> Any:
        return self._given(jnp.maximum(rates, LEAST_RATE), vector)

    @functools.cached_property
    def _log_prob(self) -> Callable[..., Floats]:
        def log_prob(counts: Any, rates: Any, vector: Any) -> Any:
            own = self._distribution(rates, vector)
            return jnp.where(own.support(counts), own.log_prob(counts), -jnp.inf)

        return jitted(log_prob)

    @functools.cached_property
    def _mean(self) -> Callable[..., Floats]:
        return self._part("mean", lambda own: own.mean)

    @functools.cached_property
    def _variance(self) -> Callable[..., Floats]:
        return self._part("variance", lambda own: own.variance)

    @functools.cached_property
    def _sample(self) -> Callable[..., Floats]:
        # A sampler turns a NaN into a count, so the probability of a zero stands witness.
        return self._part(
            "sample",
            lambda own, seed: jnp.where(
                jnp.isnan(own.log_prob(jnp.zeros(own.batch_shape, int))),
                jnp.nan,
                own.sample(jax.random.key(seed)),
            ),
        )

    def _part(self, part: str, of_distribution: Callable[..., Any]) -> Callable[..., Floats]:
        def value(rates: Any, vector: Any, *others: Any) -> Any:
            own = self._distribution(rates, vector)
            try:
                return jnp.broadcast_to(of_distribution(own, *others), rates.shape).astype(float)
            except NotImplementedError:
                raise ValueError(
                    f"This needs the `{part}` of {type(own).__name__}, which the likelihood "
                    f"function {self._name!r} returns, and it has none. Define it in a subclass."
                ) from None

        return jitted(value)

    def _checked(self, values: Floats) -> Floats:
        if (is_nan := np.isnan(values)).any():
            raise ValueError(
                f"The likelihood function {self._name!r} gives NaN in the cell "
                f"{self._describe(np.nonzero(is_nan)[-1][0])}. Check that its covariates cover "
                "that cell, and that the distribution's arguments are valid there."
            )
        return values.copy()

    def _describe(self, number: Any) -> str:
        labels = self._cells.labels
        return named(range(len(labels)), self._cells.indices[number], labels)

"""The model's distributions, on scales where float32 holds them.

A weight's `p` rounds to 1 on large data and to 0 under the prior, where the weight underflows too.
So the model carries the logit of `p` and the log of the weight.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln, gammaln
from numpyro.distributions import constraints


class LogitBeta(dist.Distribution):
    """The logit of a Beta(`a`, `b`) variable."""

    arg_constraints: ClassVar = {"a": constraints.positive, "b": constraints.positive}
    reparametrized_params: ClassVar = ["a", "b"]
    support = constraints.real

    def __init__(self, a: Any, b: Any, *, validate_args: bool | None = None) -> None:
        self.a, self.b = a, b
        super().__init__(np.broadcast_shapes(np.shape(a), np.shape(b)), validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        (key_a, key_b), shape = jax.random.split(key), self.shape(sample_shape)
        return jax.random.loggamma(key_a, self.a, shape) - jax.random.loggamma(key_b, self.b, shape)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        log_p, log_not_p = jax.nn.log_sigmoid(value), jax.nn.log_sigmoid(-value)
        return self.a * log_p + self.b * log_not_p - betaln(self.a, self.b)


class LogGamma(dist.Distribution):
    """The log of a Gamma variable with shape `concentration` and scale `exp(log_scale)`."""

    arg_constraints: ClassVar = {
        "concentration": constraints.positive,
        "log_scale": constraints.real,
    }
    reparametrized_params: ClassVar = ["concentration", "log_scale"]
    support = constraints.real

    def __init__(
        self, concentration: Any, log_scale: Any = 0.0, *, validate_args: bool | None = None
    ) -> None:
        self.concentration, self.log_scale = concentration, log_scale
        shape = np.broadcast_shapes(np.shape(concentration), np.shape(log_scale))
        super().__init__(shape, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = self.shape(sample_shape)
        return self.log_scale + jax.random.loggamma(key, self.concentration, shape)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        standard = value - self.log_scale
        return self.concentration * standard - jnp.exp(standard) - gammaln(self.concentration)


class RevertingWalk(dist.Distribution):
    """A stationary autoregression about zero. Each step loses `reversion` of the value, and adds a
    normal shock whose standard deviation is `drift` times that step's entry of `jumps`."""

    pytree_data_fields = ("drift", "reversion", "jumps")
    support = constraints.real_vector

    def __init__(self, drift: Any, reversion: Any, jumps: Any) -> None:
        self.drift, self.reversion, self.jumps = drift, reversion, jumps
        super().__init__(np.shape(drift), (len(jumps) + 1,), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def step(last: Array, shock: Array) -> tuple[Array, Array]:
            return ((1 - self.reversion) * last + shock,) * 2

        shocks = jnp.moveaxis(self._shocks().sample(key, sample_shape), -1, 0)
        return jnp.moveaxis(jax.lax.scan(step, 0 * shocks[0], shocks)[1], 0, -1)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        before = jnp.roll(value, 1, axis=-1).at[..., 0].set(0)
        return self._shocks().log_prob(value - (1 - self.reversion[..., None]) * before).sum(-1)

    def _shocks(self) -> dist.Normal:
        start = (self.reversion * (2 - self.reversion))[..., None] ** -0.5
        steps = jnp.broadcast_to(self.jumps, (*self.batch_shape, len(self.jumps)))
        return dist.Normal(0, self.drift[..., None] * jnp.concatenate([start, steps], axis=-1))


class LargePoisson(dist.Poisson):
    """Without the differences of huge terms that float32 would lose."""

    def log_prob(self, value: Any, intermediates: object = None) -> Array:
        count = jnp.maximum(value, 1.0)
        gap, small = jnp.log(self.rate / count), jnp.minimum(count, 30.0)
        exact = small * (jnp.log(small) - 1) - gammaln(small + 1)
        peak = jnp.where(count < 30, exact, -jnp.log(2 * np.pi * count) / 2 - 1 / (12 * count))
        return jnp.where(value > 0, peak + count * (gap - jnp.expm1(gap)), -self.rate)


class Scored(dist.Distribution):
    """Observed counts whose log-probability was worked out beforehand, as one number."""

    support = constraints.nonnegative
    pytree_data_fields = ("log_probability",)

    def __init__(self, log_probability: Array, shape: tuple[int, ...]) -> None:
        self.log_probability = log_probability
        super().__init__(event_shape=shape, validate_args=False)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return self.log_probability


def dirichlet(concentrations: Any) -> dist.Dirichlet:
    """Unchecked, since float32 sums over many labels fail NumPyro's test of the simplex."""
    return dist.Dirichlet(concentrations, validate_args=False)

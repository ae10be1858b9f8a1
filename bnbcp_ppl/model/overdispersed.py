"""The overdispersed likelihood as a NumPyro distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, gammaln
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

_SHIFT = 6  # from which Stirling's series is good to ten digits


class Overdispersed(Distribution):
    """The negative binomial whose variance is `dispersion * mean + mean**2 / k`.

    Each argument may be an array. A `dispersion` of 1 gives `NegativeBinomial2(mean, k)`, and with
    an infinite `k` it is Poisson. Its gradient costs a fraction of that of NumPyro's own.

    >>> float(Overdispersed(10.0, 2.0, 5.0).variance)
    40.0
    """

    arg_constraints: ClassVar = {
        "mean": constraints.nonnegative,
        "dispersion": constraints.greater_than_eq(1),
        "k": constraints.positive,
    }
    support = constraints.nonnegative_integer
    mean: Any = None  # an argument, where the base class has a property

    def __init__(
        self, mean: Any, dispersion: Any, k: Any, *, validate_args: bool | None = None
    ) -> None:
        self.mean, self.dispersion, self.k = jnp.broadcast_arrays(
            *(jnp.asarray(x, float) for x in (mean, dispersion, k))
        )
        super().__init__(self.mean.shape, validate_args=validate_args)

    @property
    def variance(self) -> Array:
        return self.dispersion * self.mean + self.mean**2 / self.k

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        (first, second), (size, odds) = jax.random.split(key), self._size_and_odds()
        rates = odds * jax.random.gamma(first, size, self.shape(sample_shape))
        return jax.random.poisson(second, rates)

    @validate_sample
    def log_prob(self, value: Any, intermediates: object = None) -> Array:
        # Two log-gammas would cancel near the Poisson limit, and their derivatives are dear. So
        # their difference is Stirling's, at a size that the Gamma's recurrence has shifted.
        count, (size, odds) = jnp.asarray(value, float), self._size_and_odds()
        shifted = size + _SHIFT
        stirling = (shifted + count - 0.5) * jnp.log1p(count / shifted) - count
        stirling += _stirling_series(shifted + count) - _stirling_series(shifted)
        ratios = [(size + n) / (size + n + count) for n in range(_SHIFT)]
        recurrence = sum(jnp.log(a * b * c) for a, b, c in (ratios[::2], ratios[1::2]))
        powers = count * jnp.log(shifted * odds / (1 + odds)) - size * jnp.log1p(odds)
        return stirling + recurrence + powers - gammaln(count + 1)

    def cdf(self, value: Any) -> Array:
        size, odds = self._size_and_odds()
        above = betainc(jnp.floor(jnp.maximum(value, 0)) + 1.0, size, odds / (1 + odds))
        return jnp.where(value < 0, 0, 1 - above)

    def _size_and_odds(self) -> tuple[Array, Array]:
        """Below 1, `dispersion` gives NaN, as an invalid argument does elsewhere."""
        limits = jnp.finfo(self.mean.dtype)
        mean = jnp.maximum(self.mean, limits.tiny**0.4)
        odds = self.dispersion - 1 + mean / self.k
        odds = jnp.where(odds < 0, jnp.nan, jnp.maximum(odds, limits.eps**0.75))
        return mean / odds, odds


def _stirling_series(x: Array) -> Array:
    inverse = 1 / x
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))

"""Rates and allocation in JAX, a chunk of cells at a time: for accelerators and gradients."""

import copy
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy.special import gammaln

from bnbcp_ppl.allocators.interface import Allocation, CellLikelihood, Parameters, shares_at
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.partial import observed_exposure
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.cells.latent import Rule, Sites
from bnbcp_ppl.kernels.cells.rates import precision_for

_CACHED_CELLS, _PARALLEL_CELLS = 2**11, 2**18  # in a chunk: on the CPU, and on an accelerator
_SMALLEST_SUM = 1e-15  # of scaled products; its square, which gradients divide by, is a float32
_LOG_ZERO = -1e20


def log_rates(log_weights: Array, log_factors: Array, rows: Any) -> Array:
    """The log rate of each cell: (rank,), (rows, rank), (n, K) -> (n,). Differentiable."""
    if not len(rows):
        return jnp.zeros(0)
    shares = _Shares(log_weights, log_factors)
    one_chunk = jax.checkpoint(lambda cells: shares(cells)[1])
    return jax.lax.map(one_chunk, _chunks(jnp.asarray(rows))).reshape(-1)[: len(rows)]


class _Shares:
    """Maps a chunk of cells to each component's share of their rates, and the log rates."""

    def __init__(self, log_weights: Array, log_factors: Array) -> None:
        self.log_weights, self.log_factors = log_weights, log_factors
        self.weight_shift = jax.lax.stop_gradient(log_weights.max())
        self.row_shifts = jax.lax.stop_gradient(log_factors.max(axis=1))
        self.weights = jnp.exp(log_weights - self.weight_shift)
        self.factors = jnp.exp(log_factors - self.row_shifts[:, None])

    def __call__(self, cells: Array) -> tuple[Array, Array]:
        products = functools.reduce(jnp.multiply, [self.factors[c] for c in cells.T], self.weights)
        sums = products.sum(axis=1)

        def from_products() -> tuple[Array, Array]:
            # Under vmap both branches run, and this one must not leak a NaN into gradients.
            safe = jnp.maximum(sums, _SMALLEST_SUM)
            shifts = self.weight_shift + self.row_shifts[cells].sum(axis=1)
            return products / safe[:, None], jnp.log(safe) + shifts

        def from_logs() -> tuple[Array, Array]:
            logs = self.log_weights + self.log_factors[cells].sum(axis=1)
            return jax.nn.softmax(logs, axis=1), jax.nn.logsumexp(logs, axis=1)

        return jax.lax.cond((sums > _SMALLEST_SUM).all(), from_products, from_logs)


def _is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _chunks(array: Array, mode: str = "edge") -> Array:
    size = min(_CACHED_CELLS if _is_on_cpu() else _PARALLEL_CELLS, len(array))
    padding = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding, mode).reshape(-1, size, *array.shape[1:])


class ChunkedAllocator:
    """Nonzero cells, given as rows of the stacked factors, held on JAX's device."""

    def __init__(self, rows: Ints, counts: Ints, likelihood: CellLikelihood) -> None:
        self._log_factorials = float(gammaln(counts + 1.0).sum())
        self.likelihood, self._counts = likelihood, counts.astype(np.float64)
        # An accelerator adds to a row one term at a time, in no fixed order, which blurs float32.
        self._is_double = precision_for(counts.mean()) == np.float64 or not _is_on_cpu()
        with jax.enable_x64(self._is_double):
            self._cells = jnp.asarray(rows, jnp.int32), jnp.asarray(self._counts)
            self._log_shares = jnp.zeros(len(counts))

    def within(self, tensor: CountTensor, rows: Ints | None = None) -> "ChunkedAllocator":
        """With this tensor's exposures. `rows` are those that the cells number."""
        if (exposure := observed_exposure(tensor)) is not None:
            own = np.asarray(self._cells[0])
            shares = shares_at(exposure, own if rows is None else rows[own], tensor.shape)
            with jax.enable_x64(self._is_double):
                self._log_shares = jnp.asarray(np.log(shares))
        return self

    def with_likelihood(self, likelihood: CellLikelihood) -> "ChunkedAllocator":
        other = copy.copy(self)
        other.likelihood = likelihood
        return other

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        num_rows, rank = parameters.log_factors.shape
        logs, theta, likelihood = _pad(parameters), parameters.theta, self.likelihood
        if rng is None:
            with jax.enable_x64(self._is_double):
                outputs = _expected(
                    *logs,
                    *self._cells,
                    self._log_shares,
                    jax.tree.map(np.float64, theta),
                    likelihood,
                )
        else:
            outputs = _sampled(
                logs, self._cells[0], self._counts, self._log_shares, theta, likelihood.rule, rng
            )
        stats, excess, latent = (np.array(output, np.float64) for output in outputs)
        stats = np.ascontiguousarray(stats[:num_rows, :rank])
        return Allocation(stats, float(excess.sum() - self._log_factorials), float(latent.sum()))


def _pad(parameters: Parameters) -> tuple[Floats, Floats]:
    """Round sizes up, so that a shrinking rank and varying minibatches seldom recompile."""
    num_rows, rank = parameters.log_factors.shape
    columns = (0, -rank % 16)
    rows = (0, -num_rows % (1 << max(num_rows.bit_length() - 3, 0)))
    return (
        np.pad(parameters.log_weights, columns, constant_values=_LOG_ZERO),
        np.pad(parameters.log_factors, (rows, columns), constant_values=_LOG_ZERO),
    )


def _add_rows(stats: Array, cells: Array, parts: Array) -> Array:
    for column in cells.T:
        stats = stats.at[column].add(parts)
    return stats


@functools.partial(jax.jit, static_argnames="likelihood")
def _expected(
    log_weights: Array,
    log_factors: Array,
    rows: Array,
    counts: Array,
    log_shares: Array,
    theta: Sites,
    likelihood: Any,
) -> tuple[Array, Array, Array]:
    shares_of = _Shares(log_weights, log_factors)

    def one_chunk(stats: Array, chunk: tuple[Array, ...]) -> tuple[Array, Any]:
        cells, counts, log_shares, is_real = chunk
        shares, logs = shares_of(cells)

        def excess_at(logs: Array) -> Array:
            return likelihood.excess(counts, logs + log_shares, theta)

        # The mean latent count is the derivative of the excess in the log rate.
        excess, latent = jax.jvp(excess_at, (logs,), (jnp.ones_like(logs),))
        excess, latent = excess * is_real, latent * is_real
        return _add_rows(stats, cells, shares * latent[:, None]), (excess.sum(), latent.sum())

    chunks = (*map(_chunks, (rows, counts, log_shares)), _chunks(jnp.ones_like(counts), "constant"))
    stats, (excess, latent) = jax.lax.scan(one_chunk, jnp.zeros_like(log_factors), chunks)
    return stats, excess, latent


def _sampled(
    logs: tuple[Floats, Floats],
    rows: Array,
    counts: Floats,
    log_shares: Array,
    theta: Sites,
    rule: Rule,
    rng: Generator,
) -> tuple[Any, Floats, Floats]:
    with jax.enable_x64():  # float32 cannot count beyond 2**24
        rates = np.maximum(np.exp(_jitted_log_rates(*logs, rows) + log_shares), 1e-280)
        latent, excess = np.empty((2, len(rates)))
        rule.expect(counts, rates, *rule.arguments(theta), latent, excess)
        rule.draw(counts, rates, rule.arguments(theta)[0], latent, rng)
        key = jax.random.key(int(rng.integers(2**63)))
        return np.asarray(_scatter(*logs, rows, latent, key)), excess, latent


_jitted_log_rates = jax.jit(log_rates)


@jax.jit
def _scatter(
    log_weights: Array, log_factors: Array, rows: Array, latent: Array, key: Array
) -> Array:
    shares_of = _Shares(log_weights, log_factors)

    def one_chunk(stats: Array, chunk: tuple[Array, Array, Array]) -> tuple[Array, None]:
        cells, events, key = chunk
        parts = jax.random.multinomial(key, events, shares_of(cells)[0])
        return _add_rows(stats, cells, parts), None

    cells = _chunks(rows)
    chunks = (cells, _chunks(latent, "constant"), jax.random.split(key, len(cells)))
    return jax.lax.scan(one_chunk, jnp.zeros_like(log_factors), chunks)[0]

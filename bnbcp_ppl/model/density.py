"""The log-probability of a tensor's cells, as a function that JAX can differentiate.

Its gradient in the log factors is the expected allocation less the expected events. So on the CPU
one pass of the Numba kernels gives both value and gradient, summed in float64. That matters from
about a million events, where float32 would lose a sampler's small differences.
"""

import functools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from jax.scipy.special import gammaln

from bnbcp_ppl.allocators.interface import Parameters, log_column_sums, mode_slices
from bnbcp_ppl.allocators.jax_device import log_rates
from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.allocators.missing_blocks import allocate_blocks, missing_blocks
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.cells.fibres import sort_into_fibres
from bnbcp_ppl.kernels.cells.latent import MISSING
from bnbcp_ppl.model.callback import floats, on_host
from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.model.minibatch import Minibatch

_LITTLE_WORK = 50_000  # cells x components; less is done sooner than a call out of JAX
_FEW_EVENTS = 20_000  # for float32
_Allocators = tuple[ThreadedAllocator, ThreadedAllocator | None]
_sorted: weakref.WeakKeyDictionary[CountTensor, dict[str, _Allocators]] = (
    weakref.WeakKeyDictionary()
)


def log_prob(tensor: CountTensor | Minibatch, likelihood: Likelihood, logs: Parameters) -> Array:
    """Of all observed cells, or a minibatch's estimate of that. Factors need not sum to one."""
    cells = tensor if isinstance(tensor, Minibatch) else Minibatch.of(tensor)
    is_precise = cells.total <= _FEW_EVENTS or floats().dtype == np.float64
    is_small = len(cells.rows) * logs.log_factors.shape[1] <= _LITTLE_WORK and is_precise
    if jax.default_backend() != "cpu" or is_small or not len(cells.rows):
        return _in_jax(likelihood, logs, cells)
    listed = (cells.rows, cells.counts, cells.missing) if cells is tensor else None

    def as_cells(listed: Any) -> Minibatch:
        return cells if listed is None else Minibatch(cells.tensor, *listed)

    def on_kernels(values: Any) -> Any:
        own, known = as_cells(values[1]), _sorted.setdefault(cells.tensor, {})
        if values[1] is not None:
            return _pass(own, _allocators(own, likelihood), likelihood, values[0])
        if likelihood.name not in known:
            known[likelihood.name] = _allocators(own, likelihood)
        return _pass(own, known[likelihood.name], likelihood, values[0])

    @jax.custom_jvp
    def with_gradient(logs: Parameters, listed: Any) -> tuple[Array, Parameters]:
        layout = (floats(), jax.tree.map(lambda x: floats(*x.shape), logs))
        return on_host(on_kernels, layout, (logs, listed))

    @with_gradient.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        # Only second derivatives come here.
        both = jax.value_and_grad(
            functools.partial(_in_jax, likelihood, cells=as_cells(primals[1]))
        )
        return jax.jvp(both, primals[:1], tangents[:1])

    @jax.custom_jvp
    def value(logs: Parameters, listed: Any) -> Array:
        return with_gradient(logs, listed)[0]

    @value.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        found, gradient = with_gradient(*primals)
        return found, sum(jax.tree.map(jnp.vdot, gradient, tangents[0]))

    return value(jax.tree.map(lambda x: jnp.asarray(x, float), logs), listed)


def missing_mass(cells: Minibatch, log_weights: Any, log_factors: Any) -> Array:
    mass = cells.missing_scale * jnp.exp(log_rates(log_weights, log_factors, cells.missing)).sum()
    for block in missing_blocks(cells.tensor):
        sides = [logsumexp(log_factors[side].sum(axis=1), axis=0) for side in block]
        mass += jnp.exp(log_weights + sum(sides)).sum()
    return mass


def _in_jax(likelihood: Likelihood, logs: Parameters, cells: Minibatch) -> Array:
    log_weights, log_factors, theta = jax.tree.map(lambda x: jnp.asarray(x, float), logs)
    sums = [logsumexp(log_factors[part], axis=0) for part in mode_slices(cells.shape)]
    excess = likelihood.excess(cells.counts, log_rates(log_weights, log_factors, cells.rows), theta)
    of_nonzeros = cells.scale * (excess - gammaln(cells.counts + 1.0)).sum()
    mass = jnp.exp(log_weights + sum(sums)).sum()
    return of_nonzeros - mass + missing_mass(cells, log_weights, log_factors)


def _allocators(cells: Minibatch, likelihood: Likelihood) -> _Allocators:
    nonzeros = ThreadedAllocator.of(cells.rows, np.rint(cells.counts).astype(np.int64), likelihood)
    if not len(cells.missing):
        return nonzeros, None
    missing = sort_into_fibres(cells.missing, np.zeros(len(cells.missing), np.int64))
    return nonzeros, ThreadedAllocator(
        MISSING, missing._replace(mean_count=nonzeros.cells.mean_count)
    )


def _pass(
    cells: Minibatch, allocators: _Allocators, likelihood: Likelihood, logs: Parameters
) -> tuple[float, Parameters]:
    parts, theta = mode_slices(cells.shape), float(logs.theta)
    with np.errstate(all="ignore"):
        sums = [log_column_sums(logs.log_factors[part]) for part in parts]
        log_factors = np.concatenate(
            [logs.log_factors[part] - x for part, x in zip(parts, sums, strict=True)]
        )
        logs = Parameters(logs.log_weights + sum(sums), log_factors, theta)
        if not (
            np.isfinite(log_factors).all() and logs.log_weights.max() < 80 and abs(theta) < 200
        ):
            return -np.inf, jax.tree.map(np.zeros_like, logs)  # a diverging step
        stats, excess, latent = allocators[0].allocate(logs)
    blocks = allocate_blocks(missing_blocks(cells.tensor), logs)
    stats, excess = cells.scale * stats + blocks.stats, cells.scale * excess + blocks.excess
    if allocators[1] is not None:
        missing = allocators[1].allocate(logs)
        stats, excess = (
            stats + cells.missing_scale * missing.stats,
            excess + cells.missing_scale * missing.excess,
        )
    slopes: Floats = stats - np.exp(logs.log_weights + log_factors)
    of_theta = cells.scale * likelihood.theta_slope(theta, float(cells.counts.sum()), latent)
    return excess - np.exp(logs.log_weights).sum(), Parameters(
        slopes[parts[0]].sum(axis=0), slopes, of_theta
    )

"""The log-probability of a tensor's cells, as a function that JAX can differentiate.

Its gradient in the log factors is the expected allocation less the expected events. So one pass
of the Numba kernels gives both value and gradient, summed in float64. That matters from about a
million events, where float32 would lose a sampler's small differences, on any device.
"""

import functools
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from jax.scipy.special import gammaln

from bnbcp_ppl.allocators.high_rate_zeros import highest_rate_zeros
from bnbcp_ppl.allocators.interface import (
    Parameters,
    first_rows,
    log_column_sums,
    mode_slices,
)
from bnbcp_ppl.allocators.jax_device import log_rates
from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.allocators.pseudo_counts import pseudo_count_prior, rank_one
from bnbcp_ppl.allocators.unobserved import Unobserved, added, allocate_blocks
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.missing import Block
from bnbcp_ppl.data.partial import observed_exposure
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.cells.fibres import sort_into_fibres
from bnbcp_ppl.kernels.cells.latent import MISSING, PSEUDO_COUNT_PEAK
from bnbcp_ppl.model.callback import floats, on_host
from bnbcp_ppl.model.likelihoods import Likelihood, SparseLikelihood
from bnbcp_ppl.model.minibatch import Minibatch

_LITTLE_WORK = 50_000  # cells x components; less is done sooner than a call out of JAX
_FEW_EVENTS = 20_000  # for float32
_Allocators = tuple[ThreadedAllocator, ThreadedAllocator | None]
_sorted: weakref.WeakKeyDictionary[CountTensor, dict[str, _Allocators]] = (
    weakref.WeakKeyDictionary()
)


class _Layout(NamedTuple):
    """What a tensor has beside its listed cells."""

    hidden: list[Block]
    missing: list[Block]
    has_data: np.ndarray
    part_cells: ThreadedAllocator | None  # each weighted by what it lacks
    bounded: ThreadedAllocator | None
    zeros: dict[str, Ints]  # filled in when a noisy likelihood first needs them


_layouts: weakref.WeakKeyDictionary[CountTensor, _Layout] = weakref.WeakKeyDictionary()


def _layout(tensor: CountTensor) -> _Layout:
    if tensor not in _layouts:
        unobserved = Unobserved.of(tensor) or Unobserved(
            tensor.shape, np.ones(sum(tensor.shape), bool)
        )
        blocks = [*unobserved.hidden.blocks], [*unobserved.missing.blocks]
        listed = unobserved.hidden.listed, unobserved.bounded.listed
        _layouts[tensor] = _Layout(*blocks, unobserved.has_data, *listed, {})
    return _layouts[tensor]


def log_prob(
    tensor: CountTensor | Minibatch, likelihood: SparseLikelihood, logs: Parameters
) -> Array:
    """Of all observed cells, or a minibatch's estimate of that. Factors need not sum to one."""
    cells = tensor if isinstance(tensor, Minibatch) else Minibatch.of(tensor)
    is_precise = cells.total <= _FEW_EVENTS or floats().dtype == np.float64
    is_small = len(cells.rows) * logs.log_factors.shape[1] <= _LITTLE_WORK and is_precise
    if is_small or not (len(cells.rows) and likelihood.has_latent_counts):
        return _in_jax(likelihood, logs, cells)
    listed = jax.tree.leaves(cells) if cells is tensor else None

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
        return found, sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, tangents[0])))

    return value(jax.tree.map(lambda x: jnp.asarray(x, float), logs), listed)


def unobserved_mass(cells: Minibatch, log_weights: Any, log_factors: Any) -> Array:
    """The rate of the missing cells, and what exposures lack."""
    hidden = _block_mass(_layout(cells.tensor).hidden, log_weights, log_factors)
    hidden += _listed_mass(_layout(cells.tensor).part_cells, log_weights, log_factors)
    return hidden + _missing_mass(cells, log_weights, log_factors)


def missing_prior(cells: Minibatch, likelihood: Likelihood, logs: Any) -> Array | None:
    """The log prior on the missing cells, as `allocators/pseudo_counts.py` describes it."""
    if (prior := pseudo_count_prior(cells.tensor)) is None:
        return None
    (log_weights, log_factors, theta), events = logs, prior.events.cells
    clump = likelihood.traced_clump(theta)
    ratios = log_rates(log_weights, log_factors, events.rows) + np.log(events.multipliers)
    ratios += jnp.log(clump)
    pull = events.counts @ (jax.nn.softplus(ratios) + np.log(PSEUDO_COUNT_PEAK)) / clump
    pull -= (1 - prior.weight) * _listed_mass(
        _layout(cells.tensor).bounded, log_weights, log_factors
    )
    return pull - prior.weight * _missing_mass(cells, log_weights, log_factors)


def nonzero_log_rates(cells: Minibatch, log_weights: Any, log_factors: Any) -> Array:
    return log_rates(log_weights, log_factors, cells.rows) + jnp.log(cells.exposures)


def _missing_mass(cells: Minibatch, log_weights: Any, log_factors: Any) -> Array:
    """Of those whose labels are all observed. The others are in the hidden blocks."""
    layout = _layout(cells.tensor)
    rates = jnp.exp(log_rates(log_weights, log_factors, cells.missing))
    shares = cells.missing_exposures * jnp.asarray(layout.has_data)[cells.missing].all(axis=1)
    return cells.missing_scale * shares @ rates + _block_mass(
        layout.missing, log_weights, log_factors
    )


def _listed_mass(listed: ThreadedAllocator | None, log_weights: Any, log_factors: Any) -> Any:
    if listed is None:
        return 0.0
    logs, shares = log_rates(log_weights, log_factors, listed.cells.rows), listed.cells.multipliers
    return jnp.exp(logs + np.log(shares) if len(shares) else logs).sum()


def _block_mass(blocks: list[Block], log_weights: Any, log_factors: Any) -> Array:
    mass = jnp.zeros(())
    for block in blocks:
        logs = log_weights
        for _, rows, weights in block:
            own = 0.0 if weights is None else np.log(weights)[:, None]
            logs = logs + logsumexp(log_factors[rows].sum(axis=1) + own, axis=0)
        mass += jnp.exp(logs).sum()
    return mass


def _in_jax(likelihood: SparseLikelihood, logs: Parameters, cells: Minibatch) -> Array:
    log_weights, log_factors, theta = jax.tree.map(lambda x: jnp.asarray(x, float), logs)
    sums = [logsumexp(log_factors[part], axis=0) for part in mode_slices(cells.shape)]
    of_cells = nonzero_log_rates(cells, log_weights, log_factors)
    excess = likelihood.excess(cells.counts, of_cells, theta) - gammaln(cells.counts + 1.0)
    mass = jnp.exp(log_weights + sum(sums)).sum() - unobserved_mass(cells, log_weights, log_factors)
    if not likelihood.has_latent_counts:  # then a zero costs less than its rate
        tensor, known = cells.tensor, _layout(cells.tensor).zeros
        if not known:
            known["busiest"] = highest_rate_zeros(tensor, rank_one(tensor, Unobserved.of(tensor)))
        of_zeros = log_rates(log_weights, log_factors, known["busiest"] + first_rows(cells.shape))
        if exposure := observed_exposure(tensor):
            of_zeros += np.log(exposure.shares_of(known["busiest"]))
        excess += likelihood.zero_excess(of_cells, theta)
        mass -= likelihood.zero_excess(of_zeros, theta).sum()
    return cells.scale * excess.sum() - mass


def _allocators(cells: Minibatch, likelihood: SparseLikelihood) -> _Allocators:
    nonzeros = ThreadedAllocator.of(cells.rows, np.rint(cells.counts).astype(np.int64), likelihood)
    rows = cells.missing[_layout(cells.tensor).has_data[cells.missing].all(axis=1)]
    missing = ThreadedAllocator(MISSING, sort_into_fibres(rows, np.zeros(len(rows), np.int64)))
    return nonzeros.within(cells.tensor), missing.within(cells.tensor) if len(rows) else None


def _pass(
    cells: Minibatch, allocators: _Allocators, likelihood: SparseLikelihood, logs: Parameters
) -> tuple[float, Parameters]:
    parts, theta = mode_slices(cells.shape), logs.theta
    with np.errstate(all="ignore"):
        sums = [log_column_sums(logs.log_factors[part]) for part in parts]
        log_factors = np.concatenate(
            [logs.log_factors[part] - x for part, x in zip(parts, sums, strict=True)]
        )
        logs = Parameters(logs.log_weights + sum(sums), log_factors, theta)
        if not (
            np.isfinite(log_factors).all()
            and logs.log_weights.max() < 80
            and likelihood.is_valid(theta)
        ):
            return -np.inf, jax.tree.map(np.zeros_like, logs)  # a diverging step
        stats, excess, latent, *_ = allocators[0].allocate(logs)
    blocks = allocate_blocks([*(layout := _layout(cells.tensor)).hidden, *layout.missing], logs)
    blocks = added([blocks, layout.part_cells.allocate(logs)]) if layout.part_cells else blocks
    stats, excess = cells.scale * stats + blocks.stats, cells.scale * excess + blocks.excess
    if allocators[1] is not None:
        missing = allocators[1].allocate(logs)
        stats = stats + cells.missing_scale * missing.stats
        excess = excess + cells.missing_scale * missing.excess
    gradient: Floats = stats - np.exp(logs.log_weights + log_factors)
    of_theta = cells.scale * likelihood.theta_gradient(theta, float(cells.counts.sum()), latent)
    return excess - np.exp(logs.log_weights).sum(), Parameters(
        gradient[parts[0]].sum(axis=0), gradient, dict.fromkeys(theta, of_theta)
    )

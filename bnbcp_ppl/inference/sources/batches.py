"""A tensor's cells, whole or in minibatches, ready to be allocated."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.busy_zeros import busiest_zeros
from bnbcp_ppl.allocators.interface import Allocation, Allocator, Parameters, Theta, first_rows
from bnbcp_ppl.allocators.jax_device import ChunkedAllocator
from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.allocators.restraint import Restraint, restraint_of
from bnbcp_ppl.allocators.unseen import Cells, Unseen, times_constants
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.gradients.stepper import Stepper
from bnbcp_ppl.kernels.cells.fibres import compact, sort_into_fibres
from bnbcp_ppl.kernels.cells.latent import AT_ONCE, OVERDISPERSED, RELIEF, Rule
from bnbcp_ppl.kernels.cells.rates import Rows
from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.support.forking import require_jax

_ROUGHER = 1e4  # single precision serves a gradient up to counts this many times as large
BACKENDS: dict[str, Callable] = {"numba": ThreadedAllocator.of, "jax": ChunkedAllocator}


@dataclass(frozen=True)
class Noise:
    """What the overdispersed likelihood adds to a state."""

    zeros: Rows  # the cells that are visited beside the nonzeros; the others have the weight 1
    draw: Parameters | None = None  # where a chain stands, since it has no latent counts


class _Listed(dict[int, ThreadedAllocator]):
    """Sorted cells, by the identity of their array of zeros, for as long as that lives."""


def _forget(listed: "weakref.ref[_Listed]", key: int) -> None:
    if (alive := listed()) is not None:
        alive.pop(key, None)


@dataclass(frozen=True)
class Batch:
    """Nonzeros that stand for `scale` times as many, and touch only `rows` (None: any row)."""

    allocator: Allocator
    total: float  # of their counts
    unseen: Unseen | None = None  # a minibatch has none
    scale: float = 1.0
    rows: Ints | None = None
    log_constants: Floats | None = None  # of those rows: the model's
    stepper: Stepper | None = None  # the model's code, for sites that have no exact update
    restraint: Restraint | None = None
    clump: Callable[[Theta], float] = lambda _: 1.0  # the likelihood's, for the restraint
    tensor: CountTensor | None = None
    _listed: _Listed = field(default_factory=_Listed)

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        """An unbiased estimate of the allocation of all nonzeros."""
        parameters = times_constants(parameters, self.log_constants)
        stats, excess, latent, slopes = self.allocator.allocate(parameters, rng)
        if self.restraint is not None:
            pseudo = self.restraint.allocate(parameters, self.clump(parameters.theta), rng)
            stats += pseudo.stats
            excess += pseudo.excess
        if self.scale != 1:
            stats *= self.scale
        return Allocation(stats, excess * self.scale, latent * self.scale, slopes)

    def with_likelihood(self, likelihood: Likelihood) -> "Batch":
        allocator = self.allocator.with_likelihood(likelihood)
        return replace(self, allocator=allocator, clump=likelihood.clump)

    @property
    def unrestrained(self) -> "Batch":
        return replace(self, restraint=None, unseen=self.unseen and self.unseen.unrestrained)

    def log_prob(self, parameters: Parameters) -> float:
        """Of all observed cells, and any restraint."""
        excess = sum(cells.allocate(parameters).excess for cells in (self, self.unseen) if cells)
        return excess - float(np.exp(parameters.log_weights).sum())

    def listed(self, noise: Noise) -> ThreadedAllocator:
        """The nonzeros and the zeros that a noisy likelihood visits."""
        assert self.tensor is not None
        if (key := id(zeros := noise.zeros)) not in self._listed:
            weakref.finalize(zeros, _forget, weakref.ref(self._listed), key)
            rows = np.concatenate([self.tensor.indices, zeros]) + first_rows(self.tensor.shape)
            cells = sort_into_fibres(rows, np.pad(self.tensor.counts, (0, len(zeros))))
            self._listed[key] = ThreadedAllocator(RELIEF, cells).within(self.tensor)
        return self._listed[key]

    def under(self, noise: Noise | None) -> "Batch":
        """With each cell weighted by how little the noise that grows with its mean obscures it."""
        if noise is None:
            return self
        assert isinstance(self.allocator, ThreadedAllocator)
        assert self.tensor is not None
        shape, listed = self.tensor.shape, self.listed(noise)
        unseen = self.unseen or Unseen(shape, np.ones(sum(shape), bool))
        relieved = Cells((), listed._replace(cells=listed.cells._replace(log_factorials=0.0)))
        counted = self.allocator._replace(rule=OVERDISPERSED)
        return replace(self, allocator=counted, unseen=replace(unseen, relieved=relieved))

    def at_once(self, noise: Noise | None) -> "Batch":
        """The same likelihood in one pass, for those who need only its value."""
        return replace(self, allocator=self.listed(noise)._replace(rule=AT_ONCE)) if noise else self

    def steering(self) -> "Batch":
        """For those who need only its gradient, and to a few digits."""
        if not (isinstance(own := self.allocator, ThreadedAllocator) and own.rule.steer):
            return self
        cells = own.cells._replace(mean_count=own.cells.mean_count / _ROUGHER)
        return replace(self, allocator=ThreadedAllocator(Rule(own.rule.steer, None), cells))


def whole(tensor: CountTensor, likelihood: Likelihood, backend: str = "numba") -> Batch:
    """With the prior on the missing cells."""
    likelihood.check(tensor.counts)
    if backend == "jax":
        require_jax()
    rows = tensor.indices + first_rows(tensor.shape)
    return around(
        BACKENDS[backend](rows, tensor.counts, likelihood).within(tensor), tensor, likelihood
    )


def around(allocator: Allocator, tensor: AnyTensor, likelihood: Likelihood) -> Batch:
    """A whole tensor whose nonzeros this allocator has."""
    if likelihood.has_k and not isinstance(allocator, ThreadedAllocator):
        raise ValueError(
            f"likelihood={likelihood.name!r} needs the cells in memory, on backend='numba' "
            "and without a client. Try likelihood='negative_binomial'."
        )
    if not isinstance(tensor, CountTensor):
        return Batch(allocator, tensor.total)
    restraint = restraint_of(tensor, unseen := Unseen.of(tensor))
    unseen = unseen.restrained(restraint.weight) if unseen and restraint else unseen
    batch = Batch(allocator, tensor.total, unseen, tensor=tensor)
    return replace(batch, restraint=restraint, clump=likelihood.clump)


def of_data_alone(tensor: CountTensor, likelihood: Likelihood, at: Parameters) -> Batch:
    """Without that prior, for a fit's likelihood near these parameters."""
    noise = Noise(busiest_zeros(tensor, at).astype(np.int32)) if likelihood.has_k else None
    return whole(tensor, likelihood).unrestrained.under(noise)


def deal(
    tensor: CountTensor, likelihood: Likelihood, backend: str, batch_size: int, rng: Generator
) -> list[Batch]:
    """Minibatches of at most `batch_size` nonzeros that together hold each once.

    Cells are dealt out in order of their counts, so each batch gets its share of large ones.
    """
    num_batches, starts = -(-tensor.nnz // batch_size), first_rows(tensor.shape)
    by_count, batches = np.argsort(tensor.counts + rng.random(tensor.nnz)), []
    restraint = restraint_of(tensor)
    for number in range(num_batches):
        chosen = np.sort(by_count[own := slice(number, None, num_batches)])
        cells = starts + tensor.indices.take(chosen, axis=0)
        pseudo = restraint.events.cells.rows[own] if restraint else cells[:0]
        rows, cells = compact(np.concatenate([cells, pseudo]))
        cells, pseudo = np.split(cells, [len(chosen)])
        allocator = BACKENDS[backend](cells, counts := tensor.counts[chosen], likelihood)
        batch = Batch(allocator.within(tensor, rows), float(counts.sum()), None, num_batches, rows)
        if restraint and len(pseudo):
            batch = replace(batch, restraint=restraint.part(own, pseudo), clump=likelihood.clump)
        batches.append(batch)
    return batches

"""A tensor's cells, whole or in minibatches, ready to be allocated."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.busy_zeros import busiest_zeros
from bnbcp_ppl.allocators.interface import Allocation, Allocator, Parameters, first_rows
from bnbcp_ppl.allocators.jax_device import ChunkedAllocator
from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.allocators.restraint import Restraint, restraint_of
from bnbcp_ppl.allocators.unseen import Cells, Unseen, times_exposures
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.forking import require_jax
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.gradients.stepper import Stepper
from bnbcp_ppl.kernels.cells.fibres import compact, fibre_starts, sort_into_fibres
from bnbcp_ppl.kernels.cells.latent import MISSING, NEGATIVE_BINOMIAL, OVERDISPERSED, RELIEF
from bnbcp_ppl.kernels.cells.rates import Rows
from bnbcp_ppl.model.likelihoods import Likelihood, find_likelihood

BACKENDS: dict[str, Callable] = {"numba": ThreadedAllocator.of, "jax": ChunkedAllocator}


@dataclass(frozen=True)
class Noise:
    """What the overdispersed likelihood adds to a state."""

    k: float
    zeros: Rows  # the cells that are visited beside the nonzeros; the others have the weight 1
    multipliers: Floats | None = None  # for Gibbs: of all those cells' rates
    draw: Parameters | None = None  # for Gibbs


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
    log_exposures: Floats | None = None  # of those rows: the model's own
    stepper: Stepper | None = None  # the model's code, for sites that have no exact update
    restraint: Restraint | None = None
    clump: Callable[[float], float] = float  # the likelihood's, for the restraint
    constant: float = 0.0  # of the log-likelihood
    tensor: CountTensor | None = None
    _listed: _Listed = field(default_factory=_Listed)

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        """An unbiased estimate of the allocation of all nonzeros."""
        parameters = times_exposures(parameters, self.log_exposures)
        stats, excess, latent = self.allocator.allocate(parameters, rng)
        if self.restraint is not None:
            pseudo = self.restraint.allocate(parameters, self.clump(parameters.theta), rng)
            stats += pseudo.stats
            excess += pseudo.excess
        if self.scale != 1:
            stats *= self.scale
        return Allocation(stats, excess * self.scale + self.constant, latent * self.scale)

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
        counted = self.allocator._replace(rule=OVERDISPERSED._replace(kappa=1 / noise.k))
        relieved = self.listed(noise)._replace(rule=RELIEF._replace(kappa=1 / noise.k))
        return self._relieved(counted, relieved)

    def given(self, noise: Noise, multipliers: Floats) -> "Batch":
        """As the plain negative binomial, with the listed cells' rates multiplied."""
        cells = self.listed(noise).cells
        exposures, kept = cells.exposures if len(cells.exposures) else 1, cells.counts > 0
        rows, scales = cells.rows[kept], (exposures * multipliers)[kept]
        counted = cells._replace(
            rows=rows, opens=fibre_starts(rows), counts=cells.counts[kept], exposures=scales
        )
        lacking = cells._replace(
            counts=0 * cells.counts, log_factorials=0.0, exposures=exposures * (1 - multipliers)
        )
        return self._relieved(
            ThreadedAllocator(NEGATIVE_BINOMIAL, counted), ThreadedAllocator(MISSING, lacking)
        )

    def _relieved(self, counted: ThreadedAllocator, relieved: ThreadedAllocator) -> "Batch":
        assert self.tensor is not None
        shape = self.tensor.shape
        unseen = self.unseen or Unseen(shape, np.ones(sum(shape), bool))
        relieved = relieved._replace(cells=relieved.cells._replace(log_factorials=0.0))
        return replace(
            self, allocator=counted, unseen=replace(unseen, relieved=Cells((), relieved))
        )


def whole(tensor: CountTensor, likelihood: Likelihood, backend: str = "numba") -> Batch:
    """With the prior on the missing cells."""
    likelihood.check(tensor.counts)
    if backend == "jax":
        require_jax()
    rows = tensor.indices + first_rows(tensor.shape)
    return around(BACKENDS[backend](rows, tensor.counts, likelihood), tensor, likelihood)


def around(allocator: Allocator, tensor: AnyTensor, likelihood: Likelihood) -> Batch:
    """A whole tensor whose nonzeros this allocator has."""
    needs_rates = likelihood.has_k or (tensor.exposure is not None and likelihood.name != "poisson")
    if needs_rates and not isinstance(allocator, ThreadedAllocator):
        what, other = (
            ("", "negative_binomial") if likelihood.has_k else (" with an exposure", "poisson")
        )
        raise ValueError(
            f"likelihood={likelihood.name!r}{what} needs the cells in memory, on backend='numba' "
            f"and without a client. Try likelihood={other!r}."
        )
    if not isinstance(tensor, CountTensor):
        return Batch(allocator, tensor.total)
    unseen, constant = Unseen.of(tensor), 0.0
    if isinstance(allocator, ThreadedAllocator):
        allocator = allocator.within(tensor)
    elif tensor.exposure is not None:  # under Poisson, it does not bear on the allocation
        constant = float(tensor.counts @ np.log(tensor.exposure.of(tensor.indices)))
    if unseen and (restraint := restraint_of(tensor, unseen)):
        unseen = replace(unseen, missing=replace(unseen.missing, share=1 - restraint.weight))
    else:
        restraint = None
    own = {
        "restraint": restraint,
        "clump": likelihood.clump,
        "constant": constant,
        "tensor": tensor,
    }
    return Batch(allocator, tensor.total, unseen, **own)  # type: ignore[arg-type]


def of_data_alone(tensor: CountTensor, likelihood: Likelihood, at: Parameters) -> Batch:
    """Without that prior, for a fit's likelihood near these parameters."""
    data = whole(tensor, find_likelihood(likelihood.name))
    unseen = data.unseen and data.unseen.unrestrained
    noise = (
        Noise(likelihood.k, busiest_zeros(tensor, at).astype(np.int32))
        if likelihood.has_k
        else None
    )
    return replace(data, restraint=None, unseen=unseen).under(noise)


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
        if isinstance(allocator, ThreadedAllocator):
            allocator = allocator.within(tensor, rows)
        batch = Batch(allocator, float(counts.sum()), None, num_batches, rows)
        if restraint and len(pseudo):
            batch = replace(batch, restraint=restraint.part(own, pseudo), clump=likelihood.clump)
        batches.append(batch)
    return batches

"""A tensor's cells, whole or in minibatches, ready to be allocated."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.dense import DenseAllocator
from bnbcp_ppl.allocators.high_rate_zeros import highest_rate_zeros
from bnbcp_ppl.allocators.interface import Allocation, Allocator, Parameters, first_rows
from bnbcp_ppl.allocators.jax_device import ChunkedAllocator
from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.allocators.pseudo_counts import PseudoCountPrior, pseudo_count_prior
from bnbcp_ppl.allocators.unobserved import Cells, Unobserved, times_constants
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.gradients.stepper import Stepper
from bnbcp_ppl.kernels.cells.fibres import compact, sort_into_fibres
from bnbcp_ppl.kernels.cells.latent import AT_ONCE, DOWNWEIGHTED, OVERDISPERSED, Sites
from bnbcp_ppl.kernels.cells.rates import Rows
from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.model.likelihoods.function import FunctionLikelihood
from bnbcp_ppl.support.forking import require_jax

_ROUGHER = 1e4  # single precision serves a gradient up to counts this many times as large
BACKENDS: dict[str, Callable] = {"numba": ThreadedAllocator.of, "jax": ChunkedAllocator}


@dataclass(frozen=True)
class Noise:
    """What a likelihood without latent counts adds to a state."""

    zeros: Rows  # the cells that are visited beside the nonzeros; the others have the weight 1
    draw: Parameters | None = None  # where a chain stands, since it has no latent counts
    sds: Floats | None = None  # VB's, of a likelihood function's unconstrained sites
    is_provisional: bool = False  # whether those are fitted to the plain residuals
    log_prob: float | None = None  # of the data, at the draw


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
    unobserved: Any = None  # an `Unobserved`, or what stands for one; a minibatch has none
    scale: float = 1.0
    rows: Ints | None = None
    log_constants: Floats | None = None  # of those rows: the model's
    stepper: Stepper | None = None  # the model's code, for sites that have no exact update
    missing_prior: PseudoCountPrior | None = None
    clump: Callable[[Sites], float] = lambda _: (
        1.0
    )  # the likelihood's, for the prior on missing cells
    tensor: CountTensor | None = None
    function: FunctionLikelihood | None = None  # the likelihood, if it visits every cell
    is_reweighted: bool = False
    _listed: _Listed = field(default_factory=_Listed)

    def allocate(self, parameters: Parameters, rng: Generator | None = None) -> Allocation:
        """An unbiased estimate of the allocation of all nonzeros."""
        parameters = times_constants(parameters, self.log_constants)
        stats, excess, latent, gradient, of_clump = self.allocator.allocate(parameters, rng)
        if self.missing_prior is not None:
            pseudo = self.missing_prior.allocate(parameters, self.clump(parameters.theta), rng)
            stats += pseudo.stats
            excess += pseudo.excess
            of_clump = pseudo.latent - pseudo.excess
        if self.scale != 1:
            stats *= self.scale
        return Allocation(stats, excess * self.scale, latent * self.scale, gradient, of_clump)

    def with_likelihood(self, likelihood: Likelihood) -> "Batch":
        allocator = self.allocator.with_likelihood(likelihood)
        return replace(self, allocator=allocator, clump=likelihood.clump)

    @property
    def without_missing_prior(self) -> "Batch":
        return replace(
            self,
            missing_prior=None,
            unobserved=self.unobserved and self.unobserved.without_missing_prior,
        )

    def log_prob(self, parameters: Parameters) -> float:
        """Of all observed cells, and any prior on missing cells."""
        excess = sum(
            cells.allocate(parameters).excess for cells in (self, self.unobserved) if cells
        )
        return excess - float(np.exp(parameters.log_weights).sum())

    @property
    def dense(self) -> DenseAllocator:
        assert self.function is not None
        groups = (self.unobserved.missing, self.unobserved.bounded) if self.missing_prior else ()
        with_missing_prior = [
            own for cells in groups if (own := replace(cells, share=1 - cells.share))
        ]
        worth = self.function.event_worth if self.missing_prior else 1.0
        return DenseAllocator(
            self.function.observed,
            self.total,
            self.log_constants,
            self.missing_prior,
            with_missing_prior,
            worth,
        )

    def noise_at(self, parameters: Parameters) -> Noise:
        """Returns one that lists the zeros whose rates are high here, unless all are visited."""
        assert self.tensor is not None
        zeros = (
            self.tensor.indices[:0]
            if self.function
            else highest_rate_zeros(self.tensor, parameters)
        )
        return Noise(zeros.astype(np.int32))

    def listed(self, noise: Noise) -> ThreadedAllocator:
        """The nonzeros and the zeros that a noisy likelihood visits."""
        assert self.tensor is not None
        if (key := id(zeros := noise.zeros)) not in self._listed:
            weakref.finalize(zeros, _forget, weakref.ref(self._listed), key)
            rows = np.concatenate([self.tensor.indices, zeros]) + first_rows(self.tensor.shape)
            cells = sort_into_fibres(rows, np.pad(self.tensor.counts, (0, len(zeros))))
            self._listed[key] = ThreadedAllocator(DOWNWEIGHTED, cells).within(self.tensor)
        return self._listed[key]

    def under(self, noise: Noise | None, at: Callable[[], Parameters]) -> "Batch":
        """Returns it as weighted Poisson cells, which have the likelihood's gradient at the
        parameters that `at` gives."""
        if noise is None or self.is_reweighted:
            return self
        if self.function:
            own = self.dense.reweighted(at())
            weighted = replace(self, allocator=own.counted, unobserved=own.unweighted)
            return replace(weighted, missing_prior=own.missing_prior, is_reweighted=True)
        assert isinstance(self.allocator, ThreadedAllocator)
        assert self.tensor is not None
        shape, listed = self.tensor.shape, self.listed(noise)
        unobserved = self.unobserved or Unobserved(shape, np.ones(sum(shape), bool))
        downweighted = Cells((), listed._replace(cells=listed.cells._replace(log_factorials=0.0)))
        counted = self.allocator._replace(rule=OVERDISPERSED)
        return replace(
            self, allocator=counted, unobserved=replace(unobserved, downweighted=downweighted)
        )

    def at_once(self, noise: Noise | None) -> "Batch":
        """The same likelihood in one pass, for those who need only its value."""
        if noise and self.function:
            return Batch(self.dense, self.total)
        return replace(self, allocator=self.listed(noise)._replace(rule=AT_ONCE)) if noise else self

    def steering(self) -> "Batch":
        """For those who need only its gradient, and to a few digits."""
        if isinstance(self.allocator, DenseAllocator):
            return replace(self, allocator=replace(self.allocator, has_value=False))
        if not (isinstance(own := self.allocator, ThreadedAllocator) and own.rule.steer):
            return self
        cells = own.cells._replace(mean_count=own.cells.mean_count / _ROUGHER)
        return replace(
            self, allocator=ThreadedAllocator(own.rule._replace(expect=own.rule.steer), cells)
        )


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
    if not (likelihood.has_latent_counts or isinstance(allocator, ThreadedAllocator)):
        raise ValueError(
            f"likelihood={likelihood.name!r} needs the cells in memory, on backend='numba' "
            "and without a client. Try likelihood='negative_binomial'."
        )
    if not isinstance(tensor, CountTensor):
        return Batch(allocator, tensor.total)
    missing_prior = pseudo_count_prior(tensor, unobserved := Unobserved.of(tensor))
    unobserved = (
        unobserved.with_missing_prior(missing_prior.weight)
        if unobserved and missing_prior
        else unobserved
    )
    batch = Batch(allocator, tensor.total, unobserved, tensor=tensor)
    if isinstance(likelihood, FunctionLikelihood):
        batch = replace(batch, function=likelihood)
    return replace(batch, missing_prior=missing_prior, clump=likelihood.clump)


def of_data_alone(tensor: CountTensor, likelihood: Likelihood, at: Parameters) -> Batch:
    """Without that prior, for a fit's likelihood near these parameters."""
    data = whole(tensor, likelihood).without_missing_prior
    return data.under(None if likelihood.has_latent_counts else data.noise_at(at), lambda: at)


def deal(
    tensor: CountTensor, likelihood: Likelihood, backend: str, batch_size: int, rng: Generator
) -> list[Batch]:
    """Minibatches of at most `batch_size` nonzeros that together hold each once.

    Cells are dealt out in order of their counts, so each batch gets its share of large ones.
    """
    num_batches, starts = -(-tensor.nnz // batch_size), first_rows(tensor.shape)
    by_count, batches = np.argsort(tensor.counts + rng.random(tensor.nnz)), []
    missing_prior = pseudo_count_prior(tensor)
    for number in range(num_batches):
        chosen = np.sort(by_count[own := slice(number, None, num_batches)])
        cells = starts + tensor.indices.take(chosen, axis=0)
        pseudo = missing_prior.events.cells.rows[own] if missing_prior else cells[:0]
        rows, cells = compact(np.concatenate([cells, pseudo]))
        cells, pseudo = np.split(cells, [len(chosen)])
        allocator = BACKENDS[backend](cells, counts := tensor.counts[chosen], likelihood)
        batch = Batch(allocator.within(tensor, rows), float(counts.sum()), None, num_batches, rows)
        if missing_prior and len(pseudo):
            batch = replace(
                batch, missing_prior=missing_prior.part(own, pseudo), clump=likelihood.clump
            )
        batches.append(batch)
    return batches

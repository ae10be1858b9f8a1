"""Every observed cell, under a likelihood of which only the derivatives are known.

Let `f` be a cell's log-probability as a function of its log rate. A Poisson cell whose rate `m` is
multiplied by `w = max(-f'', -f', 0) / m`, and whose count is `f' + w m`, has the same gradient. It
has the same curvature too, unless that would make one of the two negative. So the Poisson
likelihood's kernels and search serve any distribution, as least squares serves a GLM.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from bnbcp_ppl.allocators.interface import Allocation, Parameters, first_rows
from bnbcp_ppl.allocators.memory import ThreadedAllocator, cell_rates
from bnbcp_ppl.allocators.pseudo_counts import PseudoCountPrior
from bnbcp_ppl.allocators.unobserved import Cells, added, times_constants
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.missing import counts_at, observed_cells
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.cells.fibres import Fibres, sort_into_fibres
from bnbcp_ppl.kernels.cells.latent import FRACTIONAL, MISSING, POISSON, Sites
from bnbcp_ppl.kernels.cells.rates import precision_for

_SHARE_OUT = POISSON._replace(expect=POISSON.steer)


class ObservedCells(NamedTuple):
    fibres: Fibres  # whose multipliers are the exposures
    counts: Ints
    function: Any  # the likelihood at these cells

    @classmethod
    def of(cls, tensor: CountTensor, likelihood: Any) -> "ObservedCells":
        cells, starts = observed_cells(tensor), first_rows(tensor.shape)
        fibres = sort_into_fibres(cells + starts, counts_at(tensor, cells))
        fibres = ThreadedAllocator(POISSON, fibres).within(tensor).cells
        function = likelihood.at(np.sort(fibres.rows, axis=1) - starts)
        exposures = fibres.multipliers if len(fibres.multipliers) else np.ones(len(cells))
        own = fibres._replace(multipliers=exposures, log_factorials=0.0)
        return cls(own, fibres.counts.astype(np.int64), function)

    def rates(self, parameters: Parameters) -> Floats:
        rows, dtype = self.fibres.rows, precision_for(self.fibres.mean_count)
        return cell_rates(parameters, rows, dtype) * self.fibres.multipliers

    def shared_out(self, values: Floats, parameters: Parameters) -> Floats:
        """Returns the sums by label and component, each cell's value shared as its rate is."""
        own = self.fibres._replace(counts=np.array(values))
        return ThreadedAllocator(_SHARE_OUT, own).allocate(parameters).stats

    def weights(self, rates: Floats, theta: Sites) -> tuple[Floats, Floats, Floats]:
        """Returns by cell the log-probability, the Poisson count, and `w` times the rate."""
        values, first, second = self.function.derivatives(self.counts, rates, theta)
        # Where a rate is far too high, a count of zero would take it to zero in one step.
        pull = np.maximum(-first, 0)
        weighted = np.maximum(-second, pull + np.minimum(pull, self.counts > 0))
        return values, first + weighted, weighted


class Unweighted(NamedTuple):
    """The part of the whole rate that weighted cells do not pay for. It stands for `Unobserved`."""

    paid: list[Cells]
    log_constants: Floats | None

    def allocate(self, parameters: Parameters) -> Allocation:
        scaled = times_constants(parameters, self.log_constants)
        paid = added([cells.allocate(scaled) for cells in self.paid if cells])
        weights = np.exp(parameters.log_weights)
        whole = weights * np.exp(parameters.log_factors)
        return Allocation(whole - paid.stats, float(weights.sum() - paid.excess), 0.0)


class Reweighted(NamedTuple):
    """Poisson cells that have the likelihood's value and gradient at one point."""

    counted: ThreadedAllocator
    unweighted: Unweighted
    missing_prior: PseudoCountPrior | None


@dataclass(frozen=True)
class DenseAllocator:
    """With the prior on missing cells. That is about counts, and a rate need not be an expected
    count here, so it takes the rates times the factor that gives the observed cells their total."""

    cells: ObservedCells
    total: float
    log_constants: Floats | None
    missing_prior: PseudoCountPrior | None
    penalised: list[Cells]  # at the shares at which that prior pays for them
    event_worth: float  # by which it is weakened
    has_value: bool = True  # or else it gives only the gradient

    def rates(self, parameters: Parameters) -> Floats:
        return self.cells.rates(times_constants(parameters, self.log_constants))

    def reweighted(self, at: Parameters) -> Reweighted:
        fibres, rates = self.cells.fibres, self.rates(at)
        values, counts, weighted = self.cells.weights(rates, at.theta)
        constant = float(counts @ np.log(rates) - weighted.sum() - values.sum())
        counted = fibres._replace(counts=counts, log_factorials=constant)
        paid = fibres._replace(multipliers=fibres.multipliers * weighted / rates)
        missing_prior, penalised = self._prior_at(rates)
        unweighted = [Cells((), ThreadedAllocator(MISSING, paid)), *penalised]
        return Reweighted(
            ThreadedAllocator(FRACTIONAL, counted),
            Unweighted(unweighted, self.log_constants),
            missing_prior,
        )

    def allocate(self, parameters: Parameters, rng: Any = None) -> Allocation:
        """Returns the exact log-likelihood and its gradient, each plus the whole rate."""
        rates, (_, counts, function) = self.rates(parameters), self.cells
        evaluate = function.value_and_gradient if self.has_value else function.gradient
        value, of_cells, of_theta = evaluate(counts, rates, parameters.theta)
        scaled = times_constants(parameters, self.log_constants)
        weights = np.exp(parameters.log_weights)
        stats, value = weights * np.exp(parameters.log_factors), float(value + weights.sum())
        missing_prior, penalised = self._prior_at(rates)
        if missing_prior is not None:
            pseudo = missing_prior.allocate(scaled, 1.0, None)
            paid = added([cells.allocate(scaled) for cells in penalised])
            stats, value = stats + pseudo.stats - paid.stats, value + pseudo.excess - paid.excess
            of_cells = of_cells - (pseudo.latent - paid.excess) * rates / rates.sum()
        stats += self.cells.shared_out(of_cells, scaled)
        return Allocation(stats, value if value < math.inf else -math.inf, 0.0, of_theta)

    def with_likelihood(self, likelihood: Any) -> NoReturn:
        raise TypeError("These cells are bound to their likelihood.")

    def _prior_at(self, rates: Floats) -> tuple[PseudoCountPrior | None, list[Cells]]:
        if self.missing_prior is None:
            return None, []
        factor = self.total / rates.sum()
        scale = factor * self.event_worth
        penalised = [replace(cells, share=scale * cells.share) for cells in self.penalised]
        return self.missing_prior.scaled(self.event_worth, factor), penalised

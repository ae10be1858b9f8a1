"""A fitted decomposition: the plain value that queries, diagnostics, storage and reports take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bnbcp_ppl.allocators.interface import Parameters, first_rows, mode_slices
from bnbcp_ppl.allocators.memory import cell_rates
from bnbcp_ppl.data.cells import Floats, Ints, as_integers
from bnbcp_ppl.data.labels import Labels, mode_position
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.kernels.cells.rates import SMALLEST_RATE
from bnbcp_ppl.model.conditional import is_thin
from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.posterior.alignment import as_parameters, rank_of
from bnbcp_ppl.posterior.derived import Derived
from bnbcp_ppl.posterior.representations import ConjugatePosterior, Posterior, SampledPosterior


@dataclass(frozen=True)
class Outcome:
    """What an engine hands over."""

    posterior: Posterior
    likelihood: Likelihood
    converged: bool  # it met its stopping rule; whether chains have mixed is for the diagnostics
    num_steps: int
    history: dict[str, list]
    concentrations: list[float] | None = None
    elbo: float | None = None
    derived: Derived | None = None


@dataclass(frozen=True, kw_only=True)
class Decomposition(Outcome):
    """An outcome, with the data and the settings that led to it."""

    tensor: AnyTensor
    settings: dict[str, Any]

    @property
    def modes(self) -> tuple[str, ...]:
        return self.tensor.modes

    @property
    def labels(self) -> Labels:
        return self.tensor.labels

    @property
    def sampled(self) -> SampledPosterior | None:
        """The posterior, if it is chains of Gibbs or NUTS."""
        posterior = self.posterior
        is_exact = isinstance(posterior, SampledPosterior) and not posterior.approximate
        return posterior if is_exact else None  # type: ignore[return-value]

    @property
    def rank(self) -> int:
        return self.posterior.arrangement[1]

    @property
    def names(self) -> dict[int, str]:
        """Of the components that have a prior or a name of their own."""
        anchored, (origins, rank) = (
            self.settings["model"].get("anchored", ()),
            self.posterior.arrangement,
        )
        own = {at: anchored[r] for at, r in enumerate(origins[:rank]) if r < len(anchored)}
        return {
            at: name or f"component {number} of the model" for at, (number, name) in own.items()
        }

    @property
    def weights(self) -> Floats:
        return self.posterior.mean.weights[: self.rank].copy()

    @property
    def posterior_mean(self) -> Parameters:
        return as_parameters(self.posterior.mean, self.posterior.theta)

    @property
    def dispersion(self) -> float | None:
        return float(1 + np.exp(self.posterior.theta)) if self.likelihood.theta_site else None

    @property
    def is_rank_limited(self) -> bool:
        """Only a model that shrinks its rank can be limited; those have concentrations."""
        in_use = max(rank_of(run.weights) for run in self.posterior.runs)
        can_drop = len(self.settings["model"].get("anchored", ())) < self.settings["max_rank"]
        if self.converged and self.posterior.approximate and can_drop:  # as an optimiser has
            in_use = len(self.posterior.mean.weights)
        return bool(self.concentrations and in_use == self.settings["max_rank"])

    @property
    def has_narrow_intervals(self) -> bool:
        """Whether its intervals are VB's own, which `bootstrap` widens."""
        posterior = self.posterior
        if not isinstance(posterior, ConjugatePosterior):
            return False
        return posterior.refits is None and posterior.conditional.model.others is None

    @property
    def is_too_thin(self) -> bool:
        """Whether it is variational, with so few events for each loading that Gibbs would predict
        clearly better."""
        return bool(not self.sampled and self.concentrations and is_thin(self.tensor, self.rank))

    def rows_of(self, mode: str) -> slice:
        """A mode's part of the stacked factors."""
        return mode_slices(self.tensor.shape)[mode_position(self.modes, mode)]

    def factor(self, mode: str) -> Floats:
        """A view of a mode's posterior means, for the components that matter."""
        return self.posterior.mean.factors[self.rows_of(mode), : self.rank]

    def exposures(self, cells: Ints, given: Any = None) -> Floats:
        """Of these cells, or as `given` in the user's unit; over the tensor's largest."""
        exposure = self.tensor.exposure
        if given is None:
            return np.ones(len(cells)) if exposure is None else exposure.of(cells)
        if exposure is None:
            raise ValueError(
                "This fit has no exposure. Fit tensor.with_exposure(...) to get rates."
            )
        values = np.asarray(given, float)
        if values.shape not in ((), (len(cells),)) or not ((values >= 0) & (values < np.inf)).all():
            raise ValueError("exposure must be one number or one a cell, finite and not negative.")
        return np.broadcast_to(values / exposure.unit, len(cells))

    def rates_at(self, parameters: Parameters, cells: Ints, exposure: Any = None) -> Floats:
        rates = cell_rates(parameters, cells + first_rows(self.tensor.shape))
        return np.maximum(rates * self.exposures(cells, exposure), SMALLEST_RATE)

    def summed_rates(self, parameters: Parameters, axes: list[int], cells: Ints) -> Floats:
        """Of joint labels of some modes, summed over the others."""
        shape, exposure = self.tensor.shape, self.tensor.exposure
        rows = cells + first_rows(shape)[axes]
        if exposure is None:  # factors sum to one, so to leave a mode out is to sum over it
            return cell_rates(parameters, rows)
        factors = np.exp(parameters.log_factors)
        shares = exposure.averaged([factors[part] for part in mode_slices(shape)], axes, cells)
        return (factors[rows].prod(axis=1) * shares) @ np.exp(parameters.log_weights)

    def average(self, value: Callable[[Parameters], Floats]) -> Floats:
        """The posterior mean of something."""
        total: Any = 0.0
        for count, parameters in enumerate(self.posterior.predictors(), 1):
            total = total + (value(parameters) - total) / count
        return total

    def rates(self, cells: Ints, exposure: Any = None) -> Floats:
        return self.average(lambda parameters: self.rates_at(parameters, cells, exposure))

    def predict(self, cells: Ints, exposure: Any = None) -> Floats:
        return self.average(
            lambda at: self.likelihood.mean(self.rates_at(at, cells, exposure), at.theta)
        )

    def log_prob(self, cells: Ints, counts: ArrayLike, exposure: Any = None) -> Floats:
        values = as_integers(counts, "counts")
        if values.shape != (len(cells),):
            raise ValueError(
                f"counts must have shape ({len(cells)},), one a cell, not {values.shape}."
            )
        self.likelihood.check(values)
        return self.likelihood.log_prob(values, self.rates(cells, exposure), self.posterior.theta)

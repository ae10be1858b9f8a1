"""A fitted decomposition: the plain value that queries, diagnostics, storage and reports take."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bnbcp_ppl.allocators.interface import Parameters, first_rows, mode_slices
from bnbcp_ppl.allocators.memory import cell_rates
from bnbcp_ppl.allocators.unseen import Unseen
from bnbcp_ppl.data.cells import Floats, Ints, as_integers
from bnbcp_ppl.data.labels import Labels, mode_position, named
from bnbcp_ppl.data.missing import counts_at, is_observed
from bnbcp_ppl.data.scanned import AnyTensor, in_memory
from bnbcp_ppl.kernels.cells.rates import SMALLEST_RATE
from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.posterior.alignment import as_parameters, rank_of
from bnbcp_ppl.posterior.derived import Derived
from bnbcp_ppl.posterior.representations import ConjugatePosterior, Posterior, SampledPosterior
from bnbcp_ppl.updates.conditional import is_thin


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
        anchored = self.settings["model"].get("anchored", ())
        origins, rank = self.posterior.arrangement
        own = {at: anchored[r] for at, r in enumerate(origins[:rank]) if r < len(anchored)}
        return {
            at: name or f"component {number} of the model" for at, (number, name) in own.items()
        }

    @property
    def weights(self) -> Floats:
        return self.posterior.mean.weights[: self.rank].copy()

    @cached_property
    def events(self) -> Floats:
        """Of every component, the events that it is expected to have in the observed cells."""
        (weights, factors), tensor = self.posterior.mean, self.tensor
        if unseen := Unseen.of(tensor):
            lost = unseen.masses(np.log(factors + 1e-300))[: tensor.shape[0]].sum(axis=0)
            weights = weights * np.maximum(1 - lost, 0)
        return weights * self.likelihood.clump(self.posterior.theta)

    @property
    def posterior_mean(self) -> Parameters:
        return as_parameters(self.posterior.mean, self.posterior.theta)

    @property
    def dispersion(self) -> float | None:
        return float(1 + np.exp(self.posterior.theta[0])) if self.likelihood.sites else None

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
        """Whether they come from a variational posterior that `bootstrap` has not widened."""
        return self.posterior.approximate and not getattr(self.posterior, "refits", None)

    @property
    def sampler(self) -> str:
        """The method that draws from its model's posterior."""
        return "gibbs" if isinstance(self.posterior, ConjugatePosterior) else "nuts"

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
            values = np.ones(len(cells)) if exposure is None else exposure.of(cells)
            if (is_unknown := np.isnan(values)).any():
                where = named(range(len(self.modes)), cells[is_unknown.argmax()], self.labels)
                raise ValueError(
                    f"The cell {where} is missing and has no exposure, so it has no expected "
                    "count. Give exposure=..., which is 1 for rates."
                )
            return values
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
        """Those at which the posterior's typical `theta` gives the expected counts."""
        return self.likelihood.rates(self.predict(cells, exposure), self.posterior.theta)

    def predict(self, cells: Ints, exposure: Any = None) -> Floats:
        return self.average(
            lambda at: self.likelihood.mean(self.rates_at(at, cells, exposure), at.theta)
        )

    def smoothed(self, cells: Ints, exposure: Any = None) -> Floats:
        """The posterior mean of each cell's own rate. Under the negative binomials that is Gamma
        about the low-rank mean, so an observed count moves it."""
        if not self.likelihood.sites:
            return self.predict(cells, exposure)
        tensor, expected = in_memory(self.tensor), np.empty(len(cells))
        counts = counts_at(tensor, cells)
        is_seen = is_observed(tensor, cells)
        seen, counts = cells[is_seen], counts[is_seen]

        def given_count(at: Parameters) -> Floats:
            means = self.likelihood.mean(self.rates_at(at, seen), at.theta)
            odds = np.exp(at.theta.logit_pi) + means / at.theta.k
            return (means + odds * counts) / (1 + odds)

        wanted = self.exposures(cells, exposure)
        expected[is_seen] = self.average(given_count) * wanted[is_seen] / self.exposures(seen)
        own = None if exposure is None else np.broadcast_to(exposure, len(cells))[~is_seen]
        expected[~is_seen] = self.predict(cells[~is_seen], own)
        return expected

    def log_prob(self, cells: Ints, counts: ArrayLike, exposure: Any = None) -> Floats:
        values = as_integers(counts, "counts")
        if values.shape != (len(cells),):
            raise ValueError(
                f"counts must have shape ({len(cells)},), one a cell, not {values.shape}."
            )
        self.likelihood.check(values)
        return self.likelihood.log_prob(values, self.rates(cells, exposure), self.posterior.theta)

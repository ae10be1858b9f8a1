"""A fitted decomposition: the plain value that queries, diagnostics, storage and reports take."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bnbcp_ppl.allocators.interface import Parameters, first_rows, mode_slices
from bnbcp_ppl.allocators.memory import ThreadedAllocator, cell_rates
from bnbcp_ppl.allocators.unobserved import Unobserved
from bnbcp_ppl.data.cells import Floats, Ints, all_cells_of, as_integers
from bnbcp_ppl.data.missing import counts_at, is_observed
from bnbcp_ppl.data.partial import observed_exposure
from bnbcp_ppl.data.scanned import AnyTensor, in_memory
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.kernels.cells.rates import SMALLEST_RATE
from bnbcp_ppl.labels.modes import Labels, mode_position, named
from bnbcp_ppl.model.likelihoods import LIKELIHOODS, Likelihood
from bnbcp_ppl.posterior.alignment import as_parameters, rank_of
from bnbcp_ppl.posterior.conjugate import ConjugatePosterior
from bnbcp_ppl.posterior.derived import Derived
from bnbcp_ppl.posterior.representations import Posterior
from bnbcp_ppl.posterior.sampled import SampledPosterior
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

    @cached_property
    def unit(self) -> float:
        """The exposure at which the posterior's own weights stand."""
        return self._observed_unit * self._listed_share

    @property
    def _observed_unit(self) -> float:
        return exposure.unit if (exposure := observed_exposure(self.tensor)) else 1.0

    @cached_property
    def _listed_share(self) -> float:
        """Of the rate in the cells that the fit saw, the share in those that `split` did not hold
        out. It took the others for zeros, so its rates are low by this factor."""
        if not (isinstance(tensor := self.tensor, CountTensor) and tensor.partial.unlisted):
            return 1.0
        rates = cell_rates(self.posterior_mean, tensor.indices + first_rows(tensor.shape))
        rates *= own.shares_of(tensor.indices) if (own := observed_exposure(tensor)) else 1
        in_zeros = max(1 - rates.sum() / self._observed_rates[: tensor.shape[0]].sum(), 0)
        return float(1 - tensor.partial.unlisted * in_zeros)

    def in_counts(self, weights: Floats, thetas: Sites) -> Floats:
        """Draws of the posterior's own weights, as expected counts at an exposure of one."""
        return weights * np.expand_dims(self.likelihood.clump(thetas), -1) / self.unit

    @cached_property
    def weight_draws(self) -> Floats:
        """(run, draw, component), on the scale of `weights`."""
        return self.in_counts(self.posterior.pooled_weights(), self.posterior.thetas)

    @cached_property
    def _clump(self) -> float:
        """The mean count for each latent event. A draw with larger clumps has lower weights."""
        if not isinstance(self.posterior, SampledPosterior):
            return self.likelihood.clump(self.theta)
        totals = np.array([np.sum(chain.weights, axis=1) for chain in self.posterior.chains])
        return (totals * self.likelihood.clump(self.posterior.thetas)).sum() / totals.sum()

    @property
    def weights(self) -> Floats:
        """Times the loadings, they give the expected counts at an exposure of one."""
        return self.posterior.mean.weights[: self.rank] * self._clump / self.unit

    @cached_property
    def _observed_rates(self) -> Floats:
        (weights, factors), unobserved = self.posterior.mean, Unobserved.of(self.tensor)
        if unobserved is None:
            return weights * factors
        observed = np.maximum(factors - unobserved.masses(np.log(factors + 1e-300)), 0)
        return weights * observed * unobserved.has_data[:, None]

    @cached_property
    def label_events(self) -> Floats:
        """(rows, every component): the events that are expected in the observed cells. Where
        counts do not add up as rates do, those that were observed are shared out."""
        is_additive = self.likelihood.is_sparse and self.likelihood.largest_count > 1
        if is_additive or not isinstance(self.tensor, CountTensor):
            return self._observed_rates * self._clump
        rows = self.tensor.indices + first_rows(self.tensor.shape)
        present = ThreadedAllocator.of(rows, self.tensor.counts, LIKELIHOODS["poisson"])
        return present.allocate(self.posterior_mean).stats

    @cached_property
    def events(self) -> Floats:
        """Those of every component."""
        return self.label_events[: self.tensor.shape[0]].sum(axis=0)

    @cached_property
    def theta(self) -> Sites:
        """A central value of the likelihood's own parameters."""
        return self.likelihood.typical(self.posterior.thetas)

    @property
    def posterior_mean(self) -> Parameters:
        return as_parameters(self.posterior.mean, self.theta)

    @property
    def dispersion(self) -> float | None:
        return self.likelihood.dispersion(self.theta)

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
        """Whether they come from a variational posterior that `bootstrap` has not widened. They
        then miss how components can turn into each other."""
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
        """Of these cells, or as `given` in the user's unit; over `unit`."""
        exposure = self.tensor.exposure
        if given is None:
            values = np.ones(len(cells)) if exposure is None else exposure.of(cells)
            if (is_unknown := np.isnan(values)).any():
                where = named(range(len(self.modes)), cells[is_unknown.argmax()], self.labels)
                raise ValueError(
                    f"The cell {where} is missing and has no exposure, so it has no expected "
                    "count. Give exposure=..., which is 1 for rates."
                )
            return values / self.unit
        values = np.asarray(given, float)
        if values.shape not in ((), (len(cells),)) or not ((values >= 0) & (values < np.inf)).all():
            raise ValueError("exposure must be one number or one a cell, finite and not negative.")
        return np.broadcast_to(values / self.unit, len(cells))

    def check_exposure(self, given: Any) -> None:
        if given is not None and self.tensor.exposure is None:
            raise ValueError(
                "This fit has no exposure. Fit tensor.with_exposure(...) to get rates."
            )

    def observed_exposures(self, cells: Ints) -> Floats:
        """In the user's unit, those at which the fit's own cells are set beside their counts."""
        exposure = observed_exposure(self.tensor)
        return self.unit * (exposure.shares_of(cells) if exposure else np.ones(len(cells)))

    def heldout_exposures(self, cells: Ints, heldout: HeldOut) -> Floats | None:
        """Likewise for held-out cells, which have these positions in the fit."""
        self.check_exposure(heldout.exposures)
        if heldout.fractions is None:
            return heldout.exposures
        return self.unit * self.exposures(cells, heldout.exposures) * heldout.fractions

    def fitted_rates(self, parameters: Parameters, cells: Ints) -> Floats:
        """Of the observed part of the fit's own cells."""
        return self.rates_at(parameters, cells, self.observed_exposures(cells))

    def rates_at(self, parameters: Parameters, cells: Ints, exposure: Any = None) -> Floats:
        rates = cell_rates(parameters, cells + first_rows(self.tensor.shape))
        return np.maximum(rates * self.exposures(cells, exposure), SMALLEST_RATE)

    def summed_rates(self, parameters: Parameters, axes: list[int], cells: Ints) -> Floats:
        """Of joint labels of some modes, summed over the others."""
        shape, exposure = self.tensor.shape, self.tensor.exposure
        rows = cells + first_rows(shape)[axes]
        if exposure is None:  # factors sum to one, so to leave a mode out is to sum over it
            return cell_rates(parameters, rows) / self.unit
        factors = np.exp(parameters.log_factors)
        shares = exposure.averaged([factors[part] for part in mode_slices(shape)], axes, cells)
        shares = shares * exposure.unit / self.unit
        return (factors[rows].prod(axis=1) * shares) @ np.exp(parameters.log_weights)

    def predictive_draws(self, count: int) -> list[Parameters]:
        """Returns so many of the predictors, spread evenly. VB's best gets draws of `theta`."""
        draws = list(self.posterior.predictors())
        chosen = np.arange(count) * len(draws) // count
        if not (own := getattr(self.posterior, "theta_draws", None)):
            return [draws[n] for n in chosen]
        thetas = ({name: x[n % len(x)] for name, x in own.items()} for n in range(count))
        pairs = zip(chosen, thetas, strict=True)
        return [draws[n] if n else draws[0]._replace(theta=theta) for n, theta in pairs]

    def average(self, value: Callable[[Parameters], Floats]) -> Floats:
        """The posterior mean of something."""
        total: Any = 0.0
        for count, parameters in enumerate(self.posterior.predictors(), 1):
            total = total + (value(parameters) - total) / count
        return total

    def rates(self, cells: Ints, exposure: Any = None) -> Floats:
        """Those at which the posterior's typical `theta` gives the expected counts."""
        rates, means = self.average(self.rates_and_means(cells, exposure))
        return self.likelihood.at(cells).rates(means, self.theta, rates)

    def predict(self, cells: Ints, exposure: Any = None) -> Floats:
        return self.average(self.rates_and_means(cells, exposure))[1]

    def rates_and_means(self, cells: Ints, exposure: Any) -> Callable[[Parameters], Floats]:
        """Returns the function from a draw to these cells' rates and expected counts."""
        own = self.likelihood.at(cells)
        return lambda at: np.array([x := self.rates_at(at, cells, exposure), own.mean(x, at.theta)])

    def summed_means(self, axes: list[int], cells: Ints) -> Callable[[Parameters], Floats]:
        """Returns the function from a draw to the expected counts of joint labels of some modes,
        summed over the others."""
        if self.likelihood.is_sparse:
            own = self.likelihood.at(cells)
            return lambda at: own.mean(self.summed_rates(at, axes, cells), at.theta)
        every = all_cells_of(cells, axes, self.tensor.shape)
        exposures = given.of(every) if (given := self.tensor.exposure) else np.ones(len(every))
        owners = np.flatnonzero(exposures > 0) // (len(every) // max(len(cells), 1))
        means = self.rates_and_means(every[exposures > 0], exposures[exposures > 0])
        return lambda at: np.bincount(owners, means(at)[1], len(cells)).astype(float)

    def smoothed(self, cells: Ints, exposure: Any = None) -> Floats:
        """The posterior mean of each cell's own rate. Under the negative binomials that is Gamma
        about the low-rank mean, so an observed count moves it."""
        likelihood = self.likelihood.sparse("smooth=True", "Leave it out.")
        if not likelihood.sites:
            return self.predict(cells, exposure)
        tensor, expected = in_memory(self.tensor), np.empty(len(cells))
        counts = counts_at(tensor, cells)
        has_data = is_observed(tensor, cells)
        observed, counts = cells[has_data], counts[has_data]

        def given_count(at: Parameters) -> Floats:
            means = likelihood.mean(self.fitted_rates(at, observed), at.theta)
            odds = likelihood.odds(means, at.theta)
            return (means + odds * counts) / (1 + odds)

        wanted = self.unit * self.exposures(cells, exposure)[has_data]
        expected[has_data] = self.average(given_count) * wanted / self.observed_exposures(observed)
        own = None if exposure is None else np.broadcast_to(exposure, len(cells))[~has_data]
        expected[~has_data] = self.predict(cells[~has_data], own)
        return expected

    def log_prob(self, cells: Ints, counts: ArrayLike, exposure: Any = None) -> Floats:
        values = as_integers(counts, "counts")
        if values.shape != (len(cells),):
            raise ValueError(
                f"counts must have shape ({len(cells)},), one a cell, not {values.shape}."
            )
        self.likelihood.check(values)
        return self.likelihood.at(cells).log_prob(values, self.rates(cells, exposure), self.theta)

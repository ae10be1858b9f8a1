"""A fitted model, whichever engine made it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bnbcp_ppl.data.cells import Floats, Ints, as_integers
from bnbcp_ppl.data.labels import Labels, locate, printable
from bnbcp_ppl.data.scanned import ScannedTensor
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.allocation import first_rows, mode_slices
from bnbcp_ppl.kernels.threaded import cell_rates
from bnbcp_ppl.model.likelihoods import find_likelihood
from bnbcp_ppl.posterior.alignment import rank_of
from bnbcp_ppl.posterior.queries import Queries
from bnbcp_ppl.posterior.representations import Posterior, SampledPosterior
from bnbcp_ppl.posterior.scoring import Score, score

if TYPE_CHECKING:
    from bnbcp_ppl.posterior.diagnosis import Diagnosis


@dataclass(frozen=True)
class Outcome:
    """What an engine hands over."""

    posterior: Posterior
    likelihood: str
    converged: bool
    num_steps: int
    history: dict[str, list]
    concentrations: list[float] | None = None
    elbo: float | None = None


class Fit(Queries):
    """The posterior of a decomposition. `fit` and `load` make one.

    Attributes:
        tensor: the data that it was fitted to.
        settings: the arguments that it was fitted with.
        method, likelihood: their names.
        converged: whether it met its engine's stopping rule.
        num_steps: the steps, or sweeps of each chain, that it took.
        elbo: the evidence lower bound, if the engine has one.
    """

    def __init__(
        self,
        tensor: CountTensor | ScannedTensor,
        settings: Mapping[str, Any],
        outcome: Outcome,
        progress: Any = None,
        model: Callable[..., Any] | None = None,
    ) -> None:
        self.tensor, self.settings = tensor, dict(settings)
        self.method: str = settings["method"]
        self.likelihood, self.elbo = outcome.likelihood, outcome.elbo
        self.converged, self.num_steps = outcome.converged, outcome.num_steps
        self._outcome, self._progress, self._model = outcome, progress, model
        self._interrupted = self._is_saved = False  # set by the driver
        self._posterior, self._likelihood = outcome.posterior, find_likelihood(outcome.likelihood)

    @property
    def modes(self) -> tuple[str, ...]:
        return self.tensor.modes

    @property
    def labels(self) -> Labels:
        return self.tensor.labels

    @property
    def rank(self) -> int:
        """The number of components that matter: those that hold a thousandth of the total weight
        or, if that is less, its square root. Predictions use the lighter ones too."""
        return int(rank_of(self._posterior.mean.weights))

    @property
    def rank_probabilities(self) -> pd.Series:
        """The posterior of the rank. Only Gibbs and NUTS explore it; others are all but certain."""
        draws = self._posterior.draws(200, np.random.default_rng(0), with_factors=False)
        ranks = pd.Series(draws.stats["rank"].ravel(), name="rank")
        return ranks.value_counts(normalize=True).sort_index().rename("probability")

    @property
    def weights(self) -> Floats:
        """Each component's expected number of latent events, heaviest first.

        Under the Poisson likelihood those are the counts. Under the negative binomial they are
        bursts, each of `(dispersion - 1) / log(dispersion)` counts on average.
        """
        return self._posterior.mean.weights[: self.rank].copy()

    @property
    def factors(self) -> Mapping[str, pd.DataFrame]:
        """Posterior means by mode: labels x components, each column summing to 1."""
        return self._by_mode(self._posterior.mean.factors)

    @property
    def factor_sds(self) -> Mapping[str, pd.DataFrame]:
        """Posterior standard deviations of the factors."""
        return self._by_mode(self._posterior.factor_sds)

    @property
    def dispersion(self) -> float | None:
        """A cell's variance over its mean under the negative binomial likelihood, else None."""
        return float(1 + np.exp(self._posterior.theta)) if self._likelihood.theta_site else None

    @property
    def concentrations(self) -> dict[str, float]:
        """Each mode's Dirichlet concentration, fixed or learned. Empty for other kinds of model."""
        return dict(zip(self.modes, self._outcome.concentrations or (), strict=False))

    @property
    def history(self) -> pd.DataFrame:
        """The engine's objective and number of components, by step."""
        return pd.DataFrame(self._outcome.history).set_index("step")

    def predict(self, cells: Any) -> Floats:
        """Expected counts of `cells`: an (n, K) index array, or a frame of labels."""
        return self._average(locate(cells, self.labels), self._likelihood.mean)

    def log_prob(self, cells: Any, counts: ArrayLike) -> Floats:
        """The log-probability of each cell's count at its posterior mean rate."""
        indices, values = locate(cells, self.labels), as_integers(counts, "counts")
        if values.shape != (len(indices),):
            raise ValueError(
                f"counts must have shape ({len(indices)},), one a cell, not {values.shape}."
            )
        self._likelihood.check(values)
        rates = self._average(indices, lambda rates, _: rates)
        return self._likelihood.log_prob(values, rates, self._posterior.theta)

    def score(self, heldout: HeldOut | CountTensor) -> Score:
        """Log-likelihood and mean absolute error on held-out cells, or on a tensor's nonzeros."""
        return score(self, heldout)

    def summary(self, top: int = 3) -> pd.DataFrame:
        """One row a component: its weight, its share of all weight, and each mode's top labels."""
        if top < 1:
            raise ValueError(f"top must be at least 1, not {top!r}.")
        columns = [
            ("weight", self.weights),
            ("share", self.weights / self._posterior.mean.weights.sum()),
        ]
        for mode, factor in self.factors.items():
            tops = (factor[component].nlargest(top) for component in factor)
            columns.append((mode, [_describe(loadings) for loadings in tops]))
        table = pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)
        return table.rename_axis("component")

    def to_arviz(
        self,
        *,
        prior: bool = False,
        posterior_predictive: bool = False,
        log_likelihood: bool = False,
        factors: bool | None = None,
        num_draws: int = 500,
        num_cells: int = 20_000,
        model: Callable[..., Any] | None = None,
    ) -> Any:
        """The fit as ArviZ takes it: an `InferenceData` before ArviZ 1.0, a `DataTree` since.

        Args:
            prior: add prior and prior predictive draws.
            posterior_predictive: add replicates of the observed cells.
            log_likelihood: add pointwise log-likelihoods, for `az.loo` and `az.compare`.
            factors: whether to include the factors. By default they are left out if their draws
                were thinned to save memory. With them, or with any of the above, all is thinned.
            num_draws: of the prior, and of a VB, SVI or CDF posterior.
            num_cells: of the nonzeros, and again of the zeros. Beyond it a weighted sample, which
                depends on the tensor alone, stands for them.
            model: the function that was fitted; only the prior of a loaded variant needs it.
        """
        from bnbcp_ppl.posterior.arviz_groups import Request, to_arviz

        request = Request(
            prior, posterior_predictive, log_likelihood, factors, num_draws, num_cells
        )
        return to_arviz(self, request, model or self._model)

    def diagnose(self) -> "Diagnosis":
        """Whether to trust this fit, in plain words."""
        from bnbcp_ppl.posterior.diagnosis import diagnose

        return diagnose(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, atomically. `load` reads it, and `resume` continues it."""
        from bnbcp_ppl.posterior.storage import save

        save(self, path)

    @property
    def _is_rank_limited(self) -> bool:
        """Only a model that shrinks its rank can be limited; those have concentrations."""
        in_use = self.rank
        if self.converged and self._posterior.approximate:  # an optimiser has dropped the others
            in_use = len(self._posterior.mean.weights)
        return bool(self.concentrations) and in_use == self.settings["max_rank"]

    def _by_mode(self, stacked: Floats) -> Mapping[str, pd.DataFrame]:
        components = pd.RangeIndex(self.rank, name="component")
        parts = zip(self.labels.items(), mode_slices(self.tensor.shape), strict=True)
        return MappingProxyType(
            {
                mode: pd.DataFrame(stacked[part, : len(components)], labels, components, copy=True)
                for (mode, labels), part in parts
            }
        )

    def _average(self, cells: Ints, value: Callable[[Floats, float], Any]) -> Floats:
        """The posterior mean of `value(rates, theta)`."""
        rows = (cells + first_rows(self.tensor.shape)).astype(np.int32)
        total, count = 0.0, 0
        for parameters in self._posterior.predictors():
            total, count = total + value(cell_rates(parameters, rows), parameters.theta), count + 1
        return np.asarray(total / count)

    def __repr__(self) -> str:
        layout = " x ".join(
            f"{len(index):,} {printable(mode)}" for mode, index in self.labels.items()
        )
        ending = (
            f"{'converged' if self.converged else 'not converged'} after {self.num_steps:,} steps"
        )
        if isinstance(self._posterior, SampledPosterior) and not self._posterior.approximate:
            ending += f" of {len(self._posterior.chains)} chains"
        return f"<Fit of {layout}: rank {self.rank}, {self.likelihood}, {self.method}, {ending}>"


def _describe(loadings: pd.Series) -> str:
    shown = loadings[loadings >= min(0.005, loadings.iloc[0])]
    return ", ".join(f"{printable(label)} ({value:.0%})" for label, value in shown.items())

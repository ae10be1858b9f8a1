"""A fitted model, whichever engine made it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bnbcp_ppl.allocators.interface import mode_slices
from bnbcp_ppl.api.questions import Queries
from bnbcp_ppl.data.alignment import for_cells
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.selection import locate
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.diagnostics import scoring, stability
from bnbcp_ppl.diagnostics.check import warn
from bnbcp_ppl.diagnostics.convergence import convergence_checks
from bnbcp_ppl.diagnostics.diagnosis import Diagnosis, diagnose
from bnbcp_ppl.diagnostics.loo import Loo, loo
from bnbcp_ppl.diagnostics.scoring import Score
from bnbcp_ppl.inference.search.restarts import Restarts, SearchRun
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources.preparation import prepare
from bnbcp_ppl.labels.modes import Labels
from bnbcp_ppl.model.likelihoods.function import Function
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.sampled import SampledPosterior
from bnbcp_ppl.queries.tools import check_top, free_name
from bnbcp_ppl.storage import netcdf
from bnbcp_ppl.storage.schema import Progress
from bnbcp_ppl.support.destination import PathLike
from bnbcp_ppl.support.read_only import ReadOnly
from bnbcp_ppl.support.wording import layout, printable

_SHOWN = 10  # components, in a notebook


class Fit(Queries):
    """The posterior of a decomposition. `fit` and `load` make one.

    Attributes:
        tensor: the data that it was fitted to.
        settings: the arguments that it was fitted with.
        method, likelihood: their names.
        num_steps: the steps, or sweeps of each chain, that it took.
        elbo: the evidence lower bound, if the engine has one.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        progress: Progress | None = None,
        model: Model | None = None,
    ) -> None:
        # Not public: what the layers below take, where the engine stands, and the user's model.
        self.decomposition, self.progress, self.model = decomposition, progress, model
        self.tensor, self.settings = decomposition.tensor, decomposition.settings
        self.modes = decomposition.modes
        self.method: str = self.settings["method"]
        self.likelihood, self.elbo = decomposition.likelihood.name, decomposition.elbo
        self.num_steps = decomposition.num_steps
        self.was_interrupted = self.was_saved = False  # set by the job

    @cached_property
    def converged(self) -> bool:
        """Whether it passes the check of convergence in `diagnose`."""
        return bool(convergence_checks(self.decomposition)[0].passed)

    @property
    def labels(self) -> Labels:
        return self.tensor.labels

    @property
    def rank(self) -> int:
        """The number of components that matter: those that hold a thousandth of the total weight
        or, if that is less, 100 latent counts. Predictions use the lighter ones too."""
        return self.decomposition.rank

    @property
    def rank_probabilities(self) -> pd.Series:
        """The posterior of the rank. Only Gibbs and NUTS explore it; others are all but certain.

        It warns if the chains or restarts disagree on the rank. It also warns if chains could
        not have left their rank; that rank then gets at most `(chains + 1) / (chains + 2)`.
        """
        if doubt := stability.rank_doubt(self.decomposition):
            warn(f"These are not posterior probabilities. {doubt}")
        return stability.rank_probabilities(self.decomposition)

    @property
    def weights(self) -> Floats:
        """Each component's expected count over all cells, at an exposure of one; heaviest first.

        So weights times loadings give a cell's expected count, or under the Bernoulli likelihood
        its latent rate, or the `mean` that a likelihood function is given.
        For the events in the observed cells, see `summary`.
        """
        return self.decomposition.weights

    @property
    def factors(self) -> Mapping[str, pd.DataFrame]:
        """Posterior means by mode: labels x components, each column summing to 1."""
        return self._by_mode(self.decomposition.posterior.mean.factors)

    @property
    def factor_sds(self) -> Mapping[str, pd.DataFrame]:
        """Posterior standard deviations of the factors. On a matrix, VB's are too small."""
        return self._by_mode(self.decomposition.posterior.factor_sds)

    @property
    def dispersion(self) -> float | None:
        """`d` in a cell's variance: `d mean` under the negative binomial likelihood, and
        `d mean + mean^2 / k` under the overdispersed one. Otherwise None."""
        return self.decomposition.dispersion

    @property
    def k(self) -> float | None:
        """Under the overdispersed likelihood, large counts vary by the share `1 / sqrt(k)`."""
        return self.decomposition.likelihood.k(self.decomposition.theta)

    @property
    def concentrations(self) -> dict[str, float]:
        """The Dirichlet concentration, fixed or learned, of each mode that has one."""
        pairs = zip(self.modes, self.decomposition.concentrations or (), strict=False)
        return {mode: a for mode, a in pairs if not np.isnan(a)}

    @property
    def names(self) -> dict[int, str]:
        """Of the components that have a prior or a name of their own in the model, by number."""
        return self.decomposition.names

    @property
    def updates(self) -> dict[str, str]:
        """How each site of the model was fitted. Empty for a fit that an earlier release saved."""
        return dict(self.settings["model"].get("updates", {}))

    @property
    def history(self) -> pd.DataFrame:
        """The engine's objective and number of components, by step."""
        return pd.DataFrame(self.decomposition.history).set_index("step")

    @cached_property
    def runs(self) -> list["Fit"]:
        """Each restart or chain, as a fit of its own."""
        return [Fit(*run, self.model) for run in _separate_runs(self.decomposition, self.progress)]

    def predict(self, cells: Any, *, exposure: Any = None, smooth: bool = False) -> Floats:
        """Expected counts of `cells`: an (n, K) index array, or a frame of labels.

        They are of whole cells, also where only a part was observed.

        Args:
            exposure: in place of the tensor's, so that 1 gives rates. It is one number, one a
                cell, or a Series, frame or xarray that is labelled by some of the modes.
            smooth: let an observed cell's own count have its say, as a disease map does. It needs
                a negative binomial or overdispersed fit; otherwise, and for a missing cell,
                the prediction is the plain one.
        """
        found, fit = locate(cells, self.labels), self.decomposition
        fit.check_exposure(exposure)
        exposure = for_cells(exposure, cells, found, self.labels, "exposure")
        return fit.smoothed(found, exposure) if smooth else fit.predict(found, exposure)

    def log_prob(self, cells: Any, counts: ArrayLike) -> Floats:
        """Each count's log-probability, under the likelihood whose mean is `predict`."""
        found = locate(cells, self.labels)
        counts = for_cells(counts, cells, found, self.labels, "counts")
        return self.decomposition.log_prob(found, counts)

    def score(self, heldout: HeldOut | CountTensor) -> Score:
        """Log-likelihood and mean absolute error on the second part of `tensor.split`.

        Given a tensor with missing cells, it scores all the others. Given one without, it scores
        the nonzeros alone, and warns. It also warns of cells that the fit saw, and of labels that
        it never saw, whose cells it leaves out.
        """
        return scoring.score(self.decomposition, scoring.as_heldout(heldout))

    def summary(self, top: int = 3) -> pd.DataFrame:
        """One row a component: its weight, its share of the events, each mode's top labels, and
        the events that it has in the observed cells.

        With several chains or restarts, `stability` estimates the chance that one more run would
        find the component too, and from 0.9 on it is `stable`: fit to be interpreted.
        Gibbs and NUTS add the `r_hat` and `ess` of its weight.
        """
        check_top(top)
        events = self.decomposition.events
        columns = [("weight", self.weights), ("share", events[: self.rank] / events.sum())]
        if names := self.names:
            columns.append(
                (free_name("name", self.modes), [names.get(r, "") for r in range(self.rank)])
            )
        for mode, factor in self.factors.items():
            tops = (factor[component].nlargest(top) for component in factor)
            columns.append((mode, [_describe(loadings) for loadings in tops]))
        for name, values in stability.stability_table(self.decomposition).items():
            columns.append((free_name(name, self.modes), values.to_numpy()))
        columns.append((free_name("events", self.modes), events[: self.rank]))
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
        model: Model | None = None,
        stable: bool = False,
    ) -> Any:
        """The fit as ArviZ takes it: an `InferenceData` before ArviZ 1.0, a `DataTree` since.

        Args:
            prior: add prior and prior predictive draws, and each site's log prior at the posterior.
            posterior_predictive: add replicates of the observed cells.
            log_likelihood: add pointwise log-likelihoods, for `az.loo` and `az.compare`.
            factors: whether to include the factors. By default they are left out if their draws
                were thinned to save memory, as are a variant's large sites. With them,
                or with any of the above, all is thinned.
            num_draws: of the prior, and of a VB, SVI or CDF posterior.
            num_cells: beyond twice as many cells, a sample is taken that is blind to their counts
                and the same for every fit. `az.loo` is then of that sample, and `loo` of all.
            model: the function that was fitted; only the prior of a loaded variant needs it.
            stable: keep only the stable components, each with its counterpart in every chain.
        """
        from bnbcp_ppl.diagnostics.arviz_groups import Request, to_arviz

        if log_likelihood:
            self._warn_of_optimism()
        request = Request(
            prior, posterior_predictive, log_likelihood, factors, num_draws, num_cells, stable
        )
        return to_arviz(self.decomposition, request, model or self.model, self.progress)

    def loo(self, *, num_draws: int = 500, num_cells: int = 5000) -> Loo:
        """ArviZ's PSIS-LOO for all observed cells, estimated from a sample of them.

        From a variational fit it is optimistic, and warns of that.

        Args:
            num_draws: of a VB, SVI or CDF posterior.
            num_cells: of the nonzeros, and again of the zeros.
        """
        self._warn_of_optimism()
        return loo(self.decomposition, num_draws, num_cells)

    def diagnose(self, heldout: HeldOut | CountTensor | None = None) -> Diagnosis:
        """Whether the predictions can be used, which components can be interpreted, and which
        numbers can be published, in plain words.

        Args:
            heldout: the second part of `tensor.split`. Without it, predictions are not tested.
        """
        heldout = self.tensor.heldout if heldout is None else scoring.as_heldout(heldout)
        return diagnose(self.decomposition, heldout)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, atomically. `load` reads it, and `resume` continues it."""
        netcdf.save(self.decomposition, self.progress, path)

    def _warn_of_optimism(self) -> None:
        if self.decomposition.posterior.approximate:
            warn(
                "Leave-one-out from a variational posterior is optimistic, and favours the larger "
                f"model. Compare held-out cells, or fit with method={self.decomposition.sampler!r}."
            )

    def _by_mode(self, stacked: Floats) -> Mapping[str, pd.DataFrame]:
        components = pd.RangeIndex(self.rank, name="component")
        parts = zip(self.labels.items(), mode_slices(self.tensor.shape), strict=True)
        tables = {
            mode: pd.DataFrame(stacked[part, : len(components)], labels, components, copy=True)
            for (mode, labels), part in parts
        }
        return ReadOnly(tables)

    def __repr__(self) -> str:
        ending = (
            f"{'converged' if self.converged else 'not converged'} after {self.num_steps:,} steps"
        )
        if posterior := self.decomposition.sampled:
            ending += f" of {len(posterior.chains)} chains"
        how = f"{self.likelihood}, {self.method}, {ending}"
        return f"<Fit of {layout(self.labels)}: rank {self.rank}, {how}>"

    def _repr_html_(self) -> str:
        summary, hidden = self.summary(), self.rank - _SHOWN
        rows = [_row("th", ["component", "events", *map(printable, summary.columns[1:-1])])]
        for component, (_, share, *others, events) in enumerate(summary.to_numpy()[:_SHOWN]):
            tops = [f"{x:,.2f}" if isinstance(x, float) else printable(x) for x in others]
            rows.append(_row("td", [str(component), f"{events:,.0f}", f"{share:.1%}", *tops]))
        rest = f"<p>... and {hidden} lighter components.</p>" if hidden > 0 else ""
        # The classes keep MathJax from typesetting labels that hold dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(repr(self)[1:-1])}</b></p>'
            f"<table>{''.join(rows)}</table>{rest}</div>"
        )


def load(path: PathLike, *, likelihood: Function | None = None) -> Fit:
    """Read a fit that `Fit.save` or a checkpoint wrote. Nothing in the file is run as code.

    Args:
        likelihood: the function that was fitted, if one was. Without it the fit has its
            components and draws, and refuses to predict.
    """
    return Fit(*netcdf.load(path, likelihood))


def compare(
    fits: Mapping[str, Fit | Sequence[Fit]], heldout: HeldOut | CountTensor
) -> pd.DataFrame:
    """Rank models by their log-likelihood of the same held-out cells, best first.

    `difference` is a model's shortfall from the best, and `difference_se` its standard error.
    Within about two standard errors there is nothing to choose. The error covers the choice of
    cells and the variation between `runs`, so it warns of a model that has only one. It also warns
    if the fits were made of different counts.

    Args:
        fits: by name, a fit with several chains or restarts, or a list of fits under other seeds,
            whose scores are averaged.
    """
    named = fits.items() if isinstance(fits, Mapping) else ()
    groups = {name: each if isinstance(each, Sequence) else [each] for name, each in named}
    if not groups or not all(g and all(isinstance(x, Fit) for x in g) for g in groups.values()):
        raise TypeError("fits must map names to fits, such as {'poisson': a, 'smooth': [b, c]}.")
    models = {name: [fit.decomposition for fit in group] for name, group in groups.items()}
    table = scoring.compare(models, scoring.as_heldout(heldout))
    if len(table) > 1 and (single := table.index[table["runs"] == 1].tolist()):
        warn(
            f"There is only one run of {', '.join(map(repr, single))}, so difference_se cannot "
            "measure how much the seed matters. Give a list of fits under several seeds, or set "
            "num_restarts or num_chains."
        )
    return table


def _row(tag: str, texts: list[str]) -> str:
    cells = (f'<{tag} style="text-align: left">{escape(text)}</{tag}>' for text in texts)
    return f"<tr>{''.join(cells)}</tr>"


def _describe(loadings: pd.Series) -> str:
    shown = loadings[loadings >= min(0.005, loadings.iloc[0])]
    return ", ".join(f"{printable(label)} ({value:.0%})" for label, value in shown.items())


def _separate_runs(
    fit: Decomposition, progress: Progress | None
) -> Iterator[tuple[Decomposition, Progress | None]]:
    if len(fit.posterior.runs) == 1:
        yield fit, progress
    elif isinstance(fit.posterior, SampledPosterior):
        for chain in fit.posterior.chains:
            alone = replace(fit.posterior, chains=[chain], num_worse=0)
            record = fit.settings | {"num_chains": 1}
            yield replace(fit, posterior=alone, settings=record, derived=None), None
    elif isinstance(progress, Restarts):
        record = fit.settings | {"num_restarts": None}
        data = prepare(fit.tensor, progress.model, settings := Settings.from_record(record)[0])
        for search in progress.searches:
            own = replace(progress, searches=[search])
            outcome = SearchRun(data, settings, own).outcome()
            yield Decomposition(**vars(outcome), tensor=fit.tensor, settings=record), own
    else:
        raise ValueError("This fit's file holds only the means of its restarts. Fit it again.")

"""Questions to a fit, asked and answered in labels."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bnbcp_ppl.data.alignment import for_cells
from bnbcp_ppl.data.frames import as_pandas
from bnbcp_ppl.data.selection import select
from bnbcp_ppl.inference.new_data.extension import extended, own_time_axis
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.predictive import predictive
from bnbcp_ppl.queries import (
    anndata,
    bursts,
    completions,
    export,
    forecasts,
    loadings,
    surprises,
    totals,
)
from bnbcp_ppl.queries.tools import cell_table, tail_of, with_names
from bnbcp_ppl.support.destination import PathLike

if TYPE_CHECKING:
    import xarray as xr


class Queries:
    """The query methods of `Fit`.

    Throughout, `top` is how many answers to give, and `prob` is the probability of the central
    interval from `low` to `high`. If a mode has a column's name, that column gains an underscore.
    """

    decomposition: Decomposition
    model: Model | None

    @property
    def renumbering(self) -> dict[int, int | None]:
        """After `update`, the number that each component of the earlier fit has in this one.

        Components that merged share a number, and one that is now too light to show has None.
        """
        return dict(enumerate(self.decomposition.settings["model"].get("renumbering", ())))

    def top_labels(
        self,
        mode: str | None = None,
        *,
        component: int | str | Sequence[int | str] | None = None,
        top: int = 10,
        prob: float = 0.9,
        by: str = "share",
    ) -> pd.DataFrame:
        """Each component's heaviest labels, in one mode or in all, with credible intervals.

        Columns: component, mode, label, loading, low, high, lift, and those that `summary` has on
        stability (`r_hat` and `ess` are those of the component's weight).
        A loading is the label's share of the component's weight, and its lift is that over its
        share of all weight. The interval is that of the Beta with the loading's mean and variance,
        which for a stable component includes the variation between runs. On a matrix VB's are too
        narrow, so fit that by Gibbs for ones to publish.

        Args:
            by: "share", or "distinctiveness" to rank by `loading * log(lift)`, which passes over
                labels that are common everywhere.
        """
        return loadings.top_labels(self.decomposition, mode, component, top, prob, by)

    def top_groups(
        self,
        mode: str,
        groups: Mapping[Any, Any] | pd.Series,
        *,
        component: int | str | Sequence[int | str] | None = None,
        top: int = 20,
    ) -> pd.DataFrame:
        """Each component's `top` labels of a mode, counted by the group that `groups` gives them.

        Columns: component, group, num_labels, loading (their sum). Labels that `groups` lacks fall
        under "(no group)".
        """
        return loadings.top_groups(self.decomposition, mode, groups, component, top)

    def mixture(self, mode: str, label: object) -> pd.DataFrame:
        """How a label's events divide among the components, largest share first.

        Columns: component, share, weight (the label's part of the component's weight), events (in
        the label's observed cells). A label without events has the shares of those weights.
        """
        return with_names(self.decomposition, loadings.mixture(self.decomposition, mode, label))

    def mixtures(self, mode: str) -> pd.DataFrame:
        """The shares of `mixture` for all of a mode's labels: labels x components."""
        return loadings.mixtures(self.decomposition, mode)

    def similar_labels(self, mode: str, label: object, *, top: int = 10) -> pd.DataFrame:
        """The other labels of the mode whose mixtures are most like this one's.

        Columns: label, similarity, weight. The similarity is the Bhattacharyya coefficient, from 0
        (no component in common) to 1. The mixture of a label of little weight is mostly prior.
        """
        return loadings.similar_labels(self.decomposition, mode, label, top)

    def predict_interval(
        self, cells: Any, *, prob: float = 0.9, exposure: Any = None
    ) -> pd.DataFrame:
        """Expected counts of `cells`, as `predict` takes them, with intervals for the counts.

        Columns: one a mode, expected, low, high. An interval holds the likelihood's noise, the
        rate's uncertainty and the spread between runs, and is wider where a missing cell is an
        extrapolation. It is that of the negative binomial with that mean and variance, or of the
        Bernoulli with that mean; under a likelihood function, that of 1,000 replicates.
        `exposure` is as in `predict`.
        """
        fit, tail = self.decomposition, tail_of(prob)
        found = select(cells, fit.labels)
        fit.check_exposure(exposure)
        exposure = for_cells(exposure, cells, found, fit.labels, "exposure")
        distribution = predictive(fit, found, exposure)
        means, (low, high) = distribution.means, distribution.quantiles(tail, 1 - tail)
        return cell_table(found, fit.labels, {"expected": means, "low": low, "high": high})

    def totals(
        self, by: str | Sequence[str], *, exposure: Any = None, replicates: bool = False
    ) -> "xr.DataArray":
        """Draws of the expected count by the labels of some modes, summed over the others.

        The dimensions are chain, draw, and the modes of `by`, named and labelled as in `to_arviz`.
        Only observed cells count, so the totals can stand beside the data's. Arithmetic on them
        gives draws of any contrast. They do not depend on how components are matched.

        Args:
            exposure: sum over all cells, missing ones too, at this exposure. It is one number, or
                as `with_exposure` takes it. For a table without exposures, give 1.
            replicates: give replicated counts, which have the likelihood's noise too.
        """
        return totals.totals(self.decomposition, by, exposure, replicates)

    def completions(
        self, mode: str, given: Any, *, top: int = 10, exclude_seen: bool = False
    ) -> pd.DataFrame:
        """The labels of `mode` with the highest expected counts, given labels of other modes.

        Columns: one for each given mode, `mode`, expected. Modes that are not given are summed
        over; under the Bernoulli likelihood, `expected` is then the probability of any event.

        Args:
            given: labels by mode, or a frame of labels with one question a row.
            exclude_seen: leave out labels that already have a count with the given ones.
        """
        return completions.completions(
            self.decomposition, mode, as_pandas(given), top, exclude_seen
        )

    def forecast(
        self,
        num_periods: int,
        given: Any = None,
        *,
        prob: float = 0.9,
        exposure: Any = None,
        mode: str | None = None,
        model: Model | None = None,
    ) -> pd.DataFrame:
        """Expected counts in the periods after the last, with intervals for the counts.

        It needs `Prior(dynamic=...)`, or your own model of time. Yours is fitted again by VB, with
        the coming periods as missing ones, so it must take their number from the tensor.

        Columns: one for each given mode, the mode of time, expected, low, high. Modes that are not
        given are summed over, as in `completions`.

        Args:
            given: labels by mode, or a frame of labels with one series a row.
            exposure: that of the coming periods, as `with_exposure` takes it; or one number.
            mode: that of time in your own model, if several have sites that need steps.
            model: the function that was fitted; only a loaded fit of your own model needs it.
        """
        fit, model = self.decomposition, model or self.model
        forecasts.check_periods(fit, num_periods)
        if (axis := forecasts.time_axis(fit)) is not None and mode in (None, fit.modes[axis]):
            fit.likelihood.check_labels(fit.modes[axis], "forecast")
            futures = forecasts.of_dynamic(fit, num_periods)
        else:
            axis = own_time_axis(fit, model, mode)
            fit.likelihood.check_labels(fit.modes[axis], "forecast")
            ahead = forecasts.coming(fit.labels[fit.modes[axis]], num_periods)
            futures = forecasts.of_extended(fit, extended(fit, model, axis, ahead), axis)
        return forecasts.forecast(fit, axis, futures, as_pandas(given), prob, exposure)

    def surprises(self, *, top: int = 10) -> pd.DataFrame:
        """The observed cells that the fit explains worst, whether too high or too low.

        Columns: one a mode, count, expected, surprise. The surprise is minus the base-10 logarithm
        of the probability of a count at least this far out on its side, at the posterior mean
        rate. Zeros take part wherever their rate is at least 1.
        """
        return surprises.surprises(self.decomposition, top)

    def bursts(self, mode: str | None = None, *, top: int = 10) -> pd.DataFrame:
        """The components whose events crowd most into one stretch of time.

        Columns: the component's top label in each other mode, component, start, peak, end, share
        (of its weight, from start to end), score (the divergence, in bits, of that share from the
        stretch's share of the time).

        Args:
            mode: one whose labels are evenly spaced times; by default, the one that holds dates.
        """
        return bursts.bursts(self.decomposition, mode, top)

    def export(
        self, folder: PathLike, format: str = "csv", *, top: int = 10, prob: float = 0.9
    ) -> list[Path]:
        """Write the tables weights, top_labels and factors into a folder, and return their paths.

        Args:
            format: "csv", in which a label that a spreadsheet would run as a formula gains a
                leading apostrophe; or "parquet", which keeps labels as they are.
        """
        return export.export(self.decomposition, folder, format, top, prob)

    def annotate(self, adata: Any, key: str = "bnbcp") -> None:
        """Write the fit into an AnnData, in place, matching its names to the labels of two modes.

        `obsm["X_bnbcp"]` gets the observations' mixtures, `varm["bnbcp_loadings"]` the variables'
        loadings (0 for those that were not fitted), and `uns["bnbcp"]` the weights and settings.

        Args:
            key: stands for "bnbcp" in those names.
        """
        anndata.annotate(self.decomposition, adata, key)

    def to_tensorly(self) -> Any:
        """`weights` and `factors` as TensorLy's `CPTensor`."""
        return export.to_tensorly(self.decomposition)

    def to_pyttb(self) -> Any:
        """`weights` and `factors` as pyttb's `ktensor`."""
        return export.to_pyttb(self.decomposition)

"""A margin's draws under its labels."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bnbcp_ppl.data.exposure import Exposure, exposure_table
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.diagnostics.mixing import mixing_table
from bnbcp_ppl.labels.modes import mode_position, named
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.labelled import coordinate, dimension_names
from bnbcp_ppl.posterior.totals import Margin, observed_totals, total_draws
from bnbcp_ppl.queries.tools import cell_table, tail_of

if TYPE_CHECKING:
    import xarray as xr


def totals(
    fit: Decomposition, by: str | Sequence[str], exposure: Any, replicates: bool
) -> "xr.DataArray":
    import xarray as xr  # slow to import

    margin = _margin(fit, by)
    (draws,) = total_draws(fit, [margin], _exposure(fit, exposure), replicates)
    names, modes = dimension_names(fit.labels), [fit.modes[k] for k in margin.axes]
    coords = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    coords |= {names[mode]: coordinate(fit.labels[mode]) for mode in modes}
    values = draws.astype(np.int64) if replicates else draws
    return xr.DataArray(values, coords, list(coords), name="totals")


def totals_table(fit: Decomposition, by: Sequence[str], exposure: Any, prob: float) -> pd.DataFrame:
    """Returns a row for each total: its labels, the data's count unless an exposure is given, the
    expected count with its interval and, of chains, how well they have mixed."""
    margin, tail = _margin(fit, by), tail_of(prob)
    (draws,) = total_draws(fit, [margin], _exposure(fit, exposure))
    draws, columns = draws.reshape(*draws.shape[:2], -1), dict[str, Any]()
    if exposure is None:
        columns["count"] = observed_totals(in_memory(fit.tensor), margin).ravel().astype(np.int64)
    low, high = np.quantile(draws, [tail, 1 - tail], axis=(0, 1))
    columns |= {"expected": draws.mean(axis=(0, 1)), "low": low, "high": high}
    if fit.sampled:
        columns |= {str(name): x.to_numpy() for name, x in mixing_table(draws).items()}
    labels = {fit.modes[k]: fit.labels[fit.modes[k]] for k in margin.axes}
    return cell_table(np.argwhere(np.ones(margin.shape, bool)), labels, columns)


def _margin(fit: Decomposition, by: str | Sequence[str]) -> Margin:
    modes = list(by) if pd.api.types.is_list_like(by) else [by]
    axes = [mode_position(fit.modes, mode) for mode in modes]  # type: ignore[arg-type]
    if len(set(axes)) < len(axes):
        raise ValueError(f"by names a mode twice: {modes}. Name each once.")
    return Margin(axes, [np.arange(fit.tensor.shape[k]) for k in axes])


def _exposure(fit: Decomposition, given: Any) -> Exposure | None:
    if given is None:
        return None
    if not (isinstance(given, Real) and given == 1):  # which a table without exposures has
        fit.check_exposure(given)
    if isinstance(given, Real):
        table = Exposure((0,), np.full(fit.tensor.shape[0], float(given)))
    else:
        table = exposure_table(given, fit.labels)
    if len(bad := np.argwhere(~((table.values >= 0) & (table.values < np.inf)))):
        where = named(table.modes, bad[0], fit.labels)
        raise ValueError(
            f"exposure has no finite value of 0 or more for {where}. Give one, or 0 to leave "
            "those cells out."
        )
    return table

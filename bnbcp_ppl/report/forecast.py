"""A forecast beside its past."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.data.labels import locate
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.report.axes import COLOUR, INK, literal, prepared, shortened, time_places


def plot_forecast(
    fit: Fit,
    num_periods: int,
    given: Mapping[str, Any] | None = None,
    *,
    ax: Any = None,
    **options: Any,
) -> Any:
    """The counts so far, and then `fit.forecast` with its interval.

    Args:
        given: one label for each of some modes. The others are summed over.
        options: the other arguments of `forecast`.
    """
    table, tensor, given = (
        fit.forecast(num_periods, given or None, **options),
        in_memory(fit.tensor),
        given or {},
    )
    if len(table) != num_periods:
        raise ValueError("plot_forecast draws one series, so give one label for each mode.")
    time, is_asked = table.columns[-4], np.ones(tensor.nnz, bool)
    for mode, label in given.items():
        position = locate({mode: label}, {mode: tensor.labels[mode]})[0, 0]
        is_asked &= tensor.indices[:, fit.modes.index(mode)] == position
    periods, labels = tensor.indices[is_asked, fit.modes.index(time)], tensor.labels[time]
    past = np.bincount(periods, tensor.counts[is_asked], len(labels))

    ax, times = prepared(ax), labels.append(pd.Index(table[time]))
    before, after = np.split(time_places(ax, times, np.arange(len(times))), [len(labels)])
    expected, low, high = table.iloc[:, -3:].to_numpy(float).T
    ax.plot(
        before,
        np.where(tensor.observed(time), past, np.nan),
        color=INK,
        linewidth=0.8,
        label="observed",
    )
    ax.fill_between(after, low, high, color=COLOUR, alpha=0.25, linewidth=0)
    ax.plot(
        after,
        expected,
        color=COLOUR,
        label=f"forecast, with its {options.get('prob', 0.9):.0%} interval",
    )
    title = ", ".join(map(shortened, given.values()))
    ax.set_title(title, **literal(title))
    ax.set_xlabel(shortened(time), **literal(time))
    ax.set(ylabel="count", ylim=(0, 1.2 * max(past.max(), high.max())))
    ax.legend(frameon=False, ncols=2, loc="upper left")
    return ax

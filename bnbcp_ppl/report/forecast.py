"""A forecast beside its past."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.missing import count_missing
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.data.selection import locate
from bnbcp_ppl.report.axes import COLOUR, INK, literal, prepared, shortened, time_places


def plot_forecast(
    fit: Fit,
    num_periods: int,
    given: Mapping[str, Any] | None = None,
    *,
    ax: Any = None,
    **options: Any,
) -> Any:
    """The counts so far, and then `fit.forecast` with its interval. A period in which the series
    was not fully observed has no count; there the fit's own expected count is dotted.

    Args:
        given: one label for each of some modes. The others are summed over.
        options: the other arguments of `forecast`.
    """
    table = fit.forecast(num_periods, given or None, **options)
    tensor = in_memory(fit.tensor)
    given = given or {}
    if len(table) != num_periods:
        raise ValueError("plot_forecast draws one series, so give one label for each mode.")
    time = table.columns[-4]
    labels, past, expected_past = tensor.labels[time], *_past(fit, time, given)

    ax, times = prepared(ax), labels.append(pd.Index(table[time]))
    before, after = np.split(time_places(ax, times, np.arange(len(times))), [len(labels)])
    expected, low, high = table.iloc[:, -3:].to_numpy(float).T
    ax.plot(before, past, ".-", color=INK, linewidth=0.8, markersize=2, label="observed")
    if np.isnan(past).any():
        ax.plot(before, expected_past, ":", color=COLOUR, linewidth=0.8, label="fitted")
    ax.fill_between(after, low, high, color=COLOUR, alpha=0.25, linewidth=0)
    label = f"forecast, with its {options.get('prob', 0.9):.0%} interval"
    ax.plot(after, expected, color=COLOUR, label=label)
    title = ", ".join(map(shortened, given.values()))
    ax.set_title(title, **literal(title))
    ax.set_xlabel(shortened(time), **literal(time))
    ax.set(ylabel="count", ylim=(0, 1.2 * np.nanmax([*past, *expected_past, *high])))
    ax.legend(frameon=False, ncols=3, loc="upper left")
    return ax


def _past(fit: Fit, time: str, given: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """By period, the series's count, or NaN if less of it was observed than always is; and its
    expected count."""
    tensor, found = in_memory(fit.tensor), fit.decomposition
    size, names = len(tensor.labels[time]), [mode for mode in fit.modes if mode in given]
    asked = locate(given, {mode: tensor.labels[mode] for mode in names})[0] if given else []
    axes = [*map(fit.modes.index, names), fit.modes.index(time)]
    own = (tensor.indices[:, axes[:-1]] == asked).all(axis=1)
    counts = np.bincount(tensor.indices[own, axes[-1]], tensor.counts[own], size)
    missing = count_missing(tensor, tuple(axes))[tuple(asked)]
    always = missing.min() * (not len(tensor.missing))  # such as self-pairs
    is_whole = (missing == always) & tensor.has_observed(tuple(axes))[tuple(asked)]
    for modes, positions, _ in tensor.partial.periods:
        is_whole[positions[:, 0] if modes == (axes[-1],) else []] = False
    cells = np.column_stack([np.tile(asked, (size, 1)), np.arange(size)]).astype(np.int64)
    return np.where(is_whole, counts, np.nan), found.summed_means(axes, cells)(found.posterior_mean)

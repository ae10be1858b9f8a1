"""One component across all modes."""

from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.report.axes import (
    COLOUR,
    INK,
    literal,
    matplotlib,
    prepared,
    shortened,
    time_places,
)
from bnbcp_ppl.report.series import Profile, ordered_modes, profiles
from bnbcp_ppl.report.text import LEAST_SHOWN, number, stability_fact

_MAX_POINTS = 2000
_BARS_A_ROW = 4


def plot_component(
    fit: Fit,
    component: int,
    *,
    top: int = 8,
    prob: float = 0.9,
    time_mode: str | None = None,
    axes: Any = None,
) -> Any:
    """Bars for each mode's top labels and a line for an ordered mode, with credible intervals.

    Args:
        time_mode: a mode to draw as a line, besides those of dates, hours and the like.
        axes: one for each mode, in mode order; by default those of a new figure.

    Returns the axes, as an array in mode order.
    """
    if component is None or pd.api.types.is_list_like(component):
        raise TypeError(f"plot_component draws one component, such as 0, not {component!r}.")
    tops = fit.top_labels(component=component, top=top, prob=prob)
    timed = ordered_modes(fit.decomposition, time_mode)
    if axes is None:
        axes = _new_axes(fit, timed, top)
        title = f"Component {component}, {number(fit.decomposition.events[component])} events"
        if fact := stability_fact(tops.iloc[0]):
            title += f", {fact}"
        axes[0].figure.suptitle(title, fontweight="bold")
    axes = np.ravel(axes)
    if len(axes) != len(fit.modes):
        raise ValueError(f"axes must be {len(fit.modes)}, one for each mode, not {len(axes)}.")
    for mode, ax in zip(fit.modes, axes, strict=True):
        prepared(ax).set_title(shortened(mode), loc="left", **literal(shortened(mode)))
        if mode in timed:
            _draw_line(ax, next(profiles(fit, mode, [component], prob, _MAX_POINTS)))
        else:
            _draw_bars(ax, tops[tops["mode"] == mode], _num_bars(fit, timed, top))
        shares = ax.yaxis if mode in timed else ax.xaxis
        shares.set_major_locator(matplotlib("ticker").MaxNLocator(3, steps=[1, 2, 5, 10]))
        shares.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    return axes


def _num_bars(fit: Fit, timed: list[str], top: int) -> int:
    """In the fullest panel. The others leave room for as many, so that all bars are as thick."""
    sizes = (len(index) for mode, index in fit.labels.items() if mode not in timed)
    return min(top, max(sizes, default=0))


def _new_axes(fit: Fit, timed: list[str], top: int) -> list[Any]:
    """Bars side by side, and below them a whole row for each time mode."""
    barred = [mode for mode in fit.modes if mode not in timed]
    num_rows = -(-len(barred) // _BARS_A_ROW)
    num_columns = -(-len(barred) // num_rows) if barred else 1
    heights = [0.8 + 0.22 * _num_bars(fit, timed, top)] * num_rows + [1.9] * len(timed)
    size = (max(3.8 * num_columns, 7), 0.4 + sum(heights))
    figure = matplotlib("pyplot").figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(len(heights), num_columns, height_ratios=heights)
    places = {mode: grid[divmod(i, num_columns)] for i, mode in enumerate(barred)}
    places |= {mode: grid[num_rows + i, :] for i, mode in enumerate(timed)}
    return [figure.add_subplot(places[mode]) for mode in fit.modes]


def _draw_bars(ax: Any, tops: pd.DataFrame, num_slots: int) -> None:
    tops = tops[tops["loading"] >= LEAST_SHOWN * tops["loading"].max()]
    places, names = np.arange(len(tops)), [shortened(label) for label in tops["label"]]
    ax.barh(places, tops["loading"], color=COLOUR, height=0.7)
    ax.hlines(places, tops["low"], tops["high"], color=INK, linewidth=1.2)
    ax.set_yticks(places, names, fontsize="small", **literal(*names))
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(num_slots - 0.4, -0.6)


def _draw_line(ax: Any, line: Profile) -> None:
    times = time_places(ax, line.times, line.places)
    ax.fill_between(times, line.low, line.high, color=COLOUR, alpha=0.25, linewidth=0)
    ax.plot(times, line.loadings, color=COLOUR, marker="o" if len(times) == 1 else None)
    for end in np.flatnonzero(line.partial_ends):
        ax.axvspan(*(times[:2], times[-2:])[end], color="0.5", alpha=0.2, linewidth=0)
        style = {"ha": ("left", "right")[end], "va": "top", "fontsize": "small", "color": "0.4"}
        ax.text((0.01, 0.99)[end], 1, "seems partial", transform=ax.transAxes, **style)
    ax.set_ylim(0, 1.08 * max(line.high.max(), line.loadings.max()))
    ax.margins(x=0.01)

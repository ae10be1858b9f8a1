"""Posterior predictive checks."""

from typing import Any

import numpy as np

from bnbcp_ppl.posterior.fit import Fit
from bnbcp_ppl.report.axes import ACCENT, COLOUR, INK, literal, prepared, shortened
from bnbcp_ppl.report.text import number

_FURTHEST = 3.0  # half-widths of a range from its middle; a value beyond is drawn as an arrow


def plot_predictive_checks(fit: Fit, *, ax: Any = None) -> Any:
    """Each statistic of `fit.diagnose().predictive` against the range that the model explains.

    Statistics differ in their units, so each row is scaled to its own range.
    """
    table = fit.diagnose().predictive
    if table.empty:
        raise ValueError(
            "Predictive checks need the cells in memory. Fit a tensor from read_tensor."
        )
    ax = prepared(ax, 0.8 + 0.32 * len(table))
    for place, (observed, low, high) in enumerate(table[["observed", "low", "high"]].to_numpy()):
        distance = (2 * observed - low - high) / max(high - low, 1e-300)
        is_inside, at = low <= observed <= high, np.clip(distance, -_FURTHEST, _FURTHEST)
        marker = "o" if at == distance else "<>"[int(distance > 0)]
        ax.barh(place, 2, left=-1, height=0.3, color=COLOUR, alpha=0.25)
        ax.plot(at, place, marker, color=INK if is_inside else ACCENT)
        note = f"{number(observed)} ({number(low)} to {number(high)})"
        ax.annotate(
            note, (_FURTHEST + 0.6, place), va="center", fontsize="small", annotation_clip=False
        )
    names = [shortened(name) for name in table.index]
    ax.set_yticks(range(len(table)), names, **literal(*names))
    ax.set_xticks([-2.2, 0, 2.2], ["lower", "in range", "higher"])
    ax.set(xlim=(-_FURTHEST - 0.5, _FURTHEST + 0.5), ylim=(len(table) - 0.4, -0.6))
    ax.tick_params(length=0, labelsize="small")
    return ax

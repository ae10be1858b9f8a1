"""The spectrum of weights."""

from typing import Any

from bnbcp_ppl.posterior.fit import Fit
from bnbcp_ppl.posterior.loadings import weight_table
from bnbcp_ppl.report.axes import COLOUR, prepared, whole_ticks


def plot_spectrum(fit: Fit, *, prob: float = 0.9, ax: Any = None) -> Any:
    """Weights with credible intervals, on a log scale. Those too light to count are grey."""
    table, ax = weight_table(fit, prob), prepared(ax)
    weights = fit._posterior.mean.weights
    size = 5 if len(weights) <= 60 else 2.5
    ax.vlines(table["component"], table["low"], table["high"], color=COLOUR, linewidth=1)
    ax.plot(table["component"], table["weight"], "o", color=COLOUR, markersize=size)
    if len(weights) > fit.rank:
        # A pruned weight can be smaller by hundreds of orders of magnitude.
        light = weights[fit.rank :].clip(min=1e-3 * weights[fit.rank - 1])
        places = range(fit.rank, len(weights))
        ax.plot(places, light, "v", color="0.65", markersize=size, label="lighter: at most this")
        ax.legend(frameon=False)
    ax.set(xlabel="component", ylabel="weight (expected events)", yscale="log")
    whole_ticks(ax.xaxis)
    return ax

"""The posterior of the rank."""

from typing import Any

from bnbcp_ppl.posterior.fit import Fit
from bnbcp_ppl.report.axes import COLOUR, prepared, whole_ticks


def plot_rank(fit: Fit, *, ax: Any = None) -> Any:
    """`fit.rank_probabilities` as bars. Only Gibbs and NUTS explore the rank."""
    probabilities, ax = fit.rank_probabilities, prepared(ax)
    ranks = probabilities.index
    ax.bar(ranks, probabilities, color=COLOUR)
    ax.set(xlabel="rank", ylabel="posterior probability", ylim=(0, 1))
    ax.set_xlim(max(ranks.min() - 2.5, 0.4), ranks.max() + 2.5)
    whole_ticks(ax.xaxis)
    return ax

"""The engine's objective, step by step."""

from typing import Any

from bnbcp_ppl.posterior.fit import Fit
from bnbcp_ppl.report.axes import ACCENT, COLOUR, prepared, whole_ticks
from bnbcp_ppl.report.series import objective, objective_range


def plot_convergence(fit: Fit, *, ax: Any = None) -> Any:
    """The ELBO or log-probability by step and, on a twin axis, the number of components.

    The first few steps may lie below the axes, so that the later ones can be told apart.
    """
    values, history = objective(fit), fit.history
    if values.empty:
        raise ValueError("The fit stopped before it recorded a step. Resume it first.")
    ax, marker = prepared(ax), "o" if len(values) == 1 else None
    ax.plot(values.index, values, color=COLOUR, marker=marker)
    ax.set(xlabel="step", ylim=objective_range(values))
    ax.set_ylabel(values.name, color=COLOUR)
    whole_ticks(ax.xaxis)
    if "components" in history:
        twin, counts = ax.twinx(), history["components"]
        twin.step(history.index, counts, where="post", color=ACCENT, linewidth=1, marker=marker)
        twin.set_ylabel("components", color=ACCENT)
        twin.set_ylim(0, 1.25 * counts.max())
        twin.spines["top"].set_visible(False)
        whole_ticks(twin.yaxis)
    return ax

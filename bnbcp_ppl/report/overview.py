"""Plots of a whole fit: its weights, rank, convergence and predictive checks."""

from typing import Any

import numpy as np

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.diagnostics.misfit import passes
from bnbcp_ppl.diagnostics.stability import rank_doubt, rank_probabilities
from bnbcp_ppl.queries.loadings import weight_table
from bnbcp_ppl.report.axes import ACCENT, COLOUR, INK, literal, prepared, shortened, whole_ticks
from bnbcp_ppl.report.series import objective, objective_range
from bnbcp_ppl.report.text import number, shown

_FURTHEST = 3.0  # half-widths of a range from its middle; a value beyond is drawn as an arrow


def plot_spectrum(fit: Fit, *, prob: float = 0.9, ax: Any = None) -> Any:
    """Each component's events with a credible interval, on a log scale. Those that are not stable
    are hollow, and those too light to count are grey. VB's intervals are too narrow."""
    table, ax = weight_table(fit.decomposition, prob), prepared(ax)
    weights, ends = fit.decomposition.events, ["low", "high", "weight"]
    table[ends] = table[ends].mul(table["events"] / table["weight"], axis=0)
    size = 5 if len(weights) <= 60 else 2.5
    ax.vlines(table["component"], table["low"], table["high"], color=COLOUR, linewidth=1)
    ax.plot(table["component"], table["weight"], "o", color=COLOUR, markersize=size)
    if "stable" in table and len(fleeting := table[~table["stable"]]):
        hollow = {"color": COLOUR, "markerfacecolor": "white", "markersize": size}
        ax.plot(fleeting["component"], fleeting["weight"], "o", **hollow, label="not stable")
    if len(weights) > fit.rank:
        # A pruned weight can be smaller by hundreds of orders of magnitude.
        light = weights[fit.rank :].clip(min=1e-3 * weights[fit.rank - 1])
        places = range(fit.rank, len(weights))
        ax.plot(places, light, "v", color="0.65", markersize=size, label="lighter: at most this")
    if len(ax.lines) > 1:
        ax.legend(frameon=False)
    ax.set(xlabel="component", ylabel="events", yscale="log")
    whole_ticks(ax.xaxis)
    # An interval that reaches nothing would flatten all the others.
    ax.set_ylim(bottom=max(ax.get_ylim()[0], table["events"].min() / 100))
    ax.set_ylim(top=min(ax.get_ylim()[1], 3 * table["high"].max()))
    return ax


def plot_rank(fit: Fit, *, ax: Any = None) -> Any:
    """`fit.rank_probabilities` as bars. Only Gibbs and NUTS explore the rank."""
    probabilities, ax = rank_probabilities(fit.decomposition), prepared(ax)
    ranks = probabilities.index
    ax.bar(ranks, probabilities, color=COLOUR)
    ax.set(xlabel="rank", ylabel="posterior probability", ylim=(0, 1))
    if doubt := rank_doubt(fit.decomposition):
        ax.set_title(doubt, color=ACCENT, fontsize="small", wrap=True)
        ax.set_ylabel("share of draws")
    ax.set_xlim(max(ranks.min() - 2.5, 0.4), ranks.max() + 2.5)
    whole_ticks(ax.xaxis)
    return ax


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


def plot_pit(fit: Fit, heldout: HeldOut, *, ax: Any = None) -> Any:
    """Where held-out counts fall in their predictive distributions: the probability integral
    transform. Level bars are right. A U means intervals that are too narrow, and a slope bias."""
    shares, ax = fit.diagnose(heldout).pit, prepared(ax)
    assert shares is not None
    ax.bar(shares.index.mid, shares, width=0.9 / len(shares), color=COLOUR)
    ax.axhline(1 / len(shares), color=ACCENT, linewidth=1)
    ax.set(
        xlabel="predicted chance of a lower count", ylabel="share of held-out cells", xlim=(0, 1)
    )
    return ax


def plot_residuals(fit: Fit, *, ax: Any = None) -> Any:
    """`fit.diagnose().residuals`: observed over expected counts where they have their strongest
    pattern. Groups of cells with too few events to judge are blank."""
    if (ratios := (diagnosis := fit.diagnose()).residuals) is None:
        raise ValueError("Residuals need the cells in memory. Fit a tensor from read_tensor.")
    excess = 100 * (ratios.to_numpy() - 1)
    ax, reach = prepared(ax), np.percentile(np.abs(np.nan_to_num(excess)), 98) + 1
    image = ax.imshow(
        excess, "RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="counts above those expected (%)", extend="both")
    rows = np.unique(np.linspace(0, len(ratios) - 1, 12).round().astype(int))
    names = [shortened(label) for label in ratios.index[rows]]
    ax.set_yticks(rows, names, **literal(*names))
    columns = np.unique(np.linspace(0, ratios.shape[1] - 1, 12).round().astype(int))
    names = [shortened(name, 26) for name in ratios.columns[columns]]
    ax.set_xticks(columns, names, rotation=30, ha="right", **literal(*names))
    ax.set_ylabel(mode := shown(ratios.index.name), **literal(mode))
    ax.set_xlabel(along := shown(ratios.columns.name), **literal(along))
    has_passed = next(check.passed for check in diagnosis.checks if check.name == "patterns")
    ax.set_title("No pattern that matters" if has_passed else "A pattern that the fit misses")
    return ax


def plot_predictive_checks(fit: Fit, *, ax: Any = None) -> Any:
    """Each statistic of `fit.diagnose().predictive` against the range that the model explains.

    Statistics differ in their units, so each row is scaled to its own range. A mark is coloured if
    it fails its check; one that is out of range by too little to matter passes.
    """
    table = fit.diagnose().predictive
    if table.empty:
        raise ValueError(
            "Predictive checks need the cells in memory. Fit a tensor from read_tensor."
        )
    ax, passed = prepared(ax, 0.8 + 0.32 * len(table)), passes(table)
    for place, (observed, low, high) in enumerate(table[["observed", "low", "high"]].to_numpy()):
        distance = (2 * observed - low - high) / max(high - low, 1e-300)
        at = np.clip(distance, -_FURTHEST, _FURTHEST)
        marker = "o" if at == distance else "<>"[int(distance > 0)]
        ax.barh(place, 2, left=-1, height=0.3, color=COLOUR, alpha=0.25)
        ax.plot(at, place, marker, color=INK if passed.iloc[place] else ACCENT)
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

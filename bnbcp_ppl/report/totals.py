"""A margin beside the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.labels.modes import mode_position
from bnbcp_ppl.posterior.totals import Margin, observed_totals, total_draws
from bnbcp_ppl.queries.tools import position_of, tail_of
from bnbcp_ppl.report.axes import COLOUR, INK, literal, prepared, shortened, time_places
from bnbcp_ppl.report.series import SHORT, ordered_modes, positions


def plot_totals(
    fit: Fit,
    mode: str,
    given: Mapping[str, Any] | None = None,
    *,
    prob: float = 0.9,
    ax: Any = None,
) -> Any:
    """`fit.totals` along one mode, beside the data's. The dark interval is of the expected count.
    The light one is of replicates, so it should hold about `prob` of the points.

    A mode that has no order shows its 31 largest totals.

    Args:
        given: a label, or a list of labels to add up, for each of some other modes. The remaining
            modes are summed over.
    """
    found, tail, given = fit.decomposition, tail_of(prob), dict(given or {})
    if mode in given:
        raise ValueError(f"{mode!r} is the mode that is plotted, so leave it out of given.")
    axes = [mode_position(fit.modes, name) for name in (mode, *given)]
    asked = {
        n: x if isinstance(x, list | set | range | pd.Index | np.ndarray) else [x]
        for n, x in given.items()
    }
    places = [np.unique([position_of(fit.labels[n], x) for x in own]) for n, own in asked.items()]
    if not all(map(len, places)):
        raise ValueError("given has an empty list. Give each of its modes at least one label.")
    labels = fit.labels[mode]
    margin = Margin(axes, [np.arange(len(labels)), *places])
    counts = observed_totals(in_memory(fit.tensor), margin).reshape(len(labels), -1).sum(axis=1)
    expected, replicates = (
        x.reshape(-1, len(labels), np.prod(margin.shape[1:], dtype=int)).sum(axis=2)
        for kind in (False, True)
        for x in total_draws(found, [margin], replicates=kind)
    )
    is_observed = expected.any(axis=0)
    lines = [counts, expected.mean(axis=0)]
    lines += [
        end for x in (expected, replicates) for end in np.quantile(x, [tail, 1 - tail], axis=0)
    ]
    values = np.where(is_observed, lines, np.nan)
    names = (f"expected, with its {prob:.0%} interval", "replicates")
    if mode in ordered_modes(found, None):
        ax = _along(prepared(ax), labels, values, names)
        ax.set_xlabel(shortened(mode), **literal(mode))
    else:
        largest = np.argsort(-counts, kind="stable")[:SHORT]
        ax = _by_label(
            prepared(ax, 1.6 + 0.2 * len(largest)), labels[largest], values[:, largest], names
        )
        ax.set_ylabel(shortened(mode), **literal(mode))
    title = "; ".join(shortened(" + ".join(map(str, own)), 48) for own in asked.values())
    ax.set_title(title, **literal(title))
    ax.legend(frameon=False, fontsize="small")
    return ax


def _along(ax: Any, labels: pd.Index, values: np.ndarray, names: tuple[str, str]) -> Any:
    order = np.argsort(places := positions(labels), kind="stable")
    at, (counts, means, low, high, lowest, highest) = (
        time_places(ax, labels[order], places[order]),
        values[:, order],
    )
    ax.plot(
        at, counts, "o", color=INK, markersize=4 if len(at) < 60 else 2, label="observed", zorder=3
    )
    ax.plot(at, means, color=COLOUR, linewidth=1, label=names[0])
    ax.fill_between(at, low, high, color=COLOUR, alpha=0.35, linewidth=0)
    ax.fill_between(at, lowest, highest, color=COLOUR, alpha=0.15, linewidth=0, label=names[1])
    top = max(1.3 * np.nanmax(values, initial=1), ax.get_ylim()[1])  # axes may share their scale
    ax.set(ylabel="count", ylim=(0, top))
    return ax


def _by_label(ax: Any, labels: pd.Index, values: np.ndarray, names: tuple[str, str]) -> Any:
    at, (counts, _, low, high, lowest, highest) = np.arange(len(labels)), values
    ax.plot(counts, at, "o", color=INK, markersize=4, label="observed", zorder=3)
    ax.hlines(at, low, high, color=COLOUR, linewidth=6, alpha=0.7, label=names[0])
    ax.hlines(at, lowest, highest, color=COLOUR, linewidth=6, alpha=0.2, label=names[1])
    texts = [shortened(label) for label in labels]
    ax.set_yticks(at, texts, **literal(*texts))
    ax.set(xlabel="count", xlim=(0, None), ylim=(len(at) - 0.4, -0.6))
    return ax

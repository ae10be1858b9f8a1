"""The page's card for each component, and the index by which cards are searched."""

import json

import numpy as np
import pandas as pd

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.queries.tools import largest
from bnbcp_ppl.report.series import profile
from bnbcp_ppl.report.svg import time_chart
from bnbcp_ppl.report.text import LEAST_SHOWN, markup, named, number, percent, shown

PROB = 0.9
SEARCHED = 50  # labels of each mode and component
_MAX_POINTS = 240


def cards(
    fit: Fit, weights: pd.DataFrame, timed: list[str], recurrence: pd.Series | None, top: int
) -> str:
    """Bars come first on a card, and time modes below them."""
    bodies: list[list[str]] = [[] for _ in range(fit.rank)]
    titles: list[list[str]] = [[] for _ in range(fit.rank)]
    for mode in fit.modes:
        if mode not in timed:
            tops = fit.top_labels(mode, top=top, prob=PROB)
            labels = tops["label"].to_numpy(object).reshape(fit.rank, -1)
            values = tops[["loading", "low", "high"]].to_numpy().reshape(fit.rank, -1, 3)
            for component, body in enumerate(bodies):
                body.append(_panel(mode, "bars", _bars(labels[component], values[component])))
                titles[component].append(named(mode, labels[component, 0]))
    for mode in timed:
        for component, body in enumerate(bodies):
            line = profile(fit, mode, component, PROB, _MAX_POINTS)
            body.append(_panel(mode, "time", time_chart(line, mode)))

    articles = []
    for component, (weight, share) in enumerate(weights[["weight", "share"]].to_numpy()):
        facts = f"weight {number(weight)} · {percent(share)} of all"
        if recurrence is not None:
            facts += f" · recurs in {recurrence.iloc[component]:.0%} of other runs"
        articles.append(
            f'<article id="component-{component}"><header>'
            f'<a class="number" href="#component-{component}">{component}</a>'
            f"<h3>{' · '.join(titles[component]) or f'Component {component}'}</h3>"
            f'<span class="facts">{markup(facts)}</span></header><p class="matches" hidden></p>'
            f'<div class="panels">{"".join(bodies[component])}</div></article>'
        )
    return "\n".join(articles)


def search_index(fit: Fit, top: int) -> str:
    """JSON: `labels` as [mode, label], and for each component pairs of [label's number, loading].

    Beyond the labels that a card shows, it holds those with more than an even share of the mode.
    """
    labels: list[list[str]] = []
    components: list[list[tuple[int, float]]] = [[] for _ in range(fit.rank)]
    for mode, index in fit.labels.items():
        chosen = []
        for column in fit.decomposition.factor(mode).T:
            rows = largest(column, max(SEARCHED, top))
            is_shown = (np.arange(len(rows)) < top) & (
                column[rows] >= LEAST_SHOWN * column[rows[0]]
            )
            rows = rows[is_shown | (column[rows] * len(index) > 1)]
            chosen.append((rows, column[rows]))
        used = np.unique(np.concatenate([rows for rows, _ in chosen]))
        for entries, (rows, loadings) in zip(components, chosen, strict=True):
            numbers = len(labels) + np.searchsorted(used, rows)
            entries += zip(numbers.tolist(), loadings.round(4).tolist(), strict=True)
        labels += [[shown(mode), shown(label)] for label in index[used]]
    text = json.dumps({"labels": labels, "components": components}, separators=(",", ":"))
    return text.replace("<", "\\u003c")  # so that no label can close the element that holds it


def _panel(mode: str, kind: str, content: str) -> str:
    return f'<div class="{kind}"><h4><bdi>{markup(mode)}</bdi></h4>{content}</div>'


def _bars(labels: np.ndarray, values: np.ndarray) -> str:
    scale, rows = 100 / values.max(), []
    for label, (loading, low, high) in zip(labels, values.tolist(), strict=True):
        if loading < LEAST_SHOWN * values[0, 0]:
            break
        lengths = (
            f"--mean:{loading * scale:.1f}%;--low:{low * scale:.1f}%;--high:{high * scale:.1f}%"
        )
        hint = f"{shown(label)}: {loading:.2%} ({low:.2%} to {high:.2%})"
        rows.append(
            f'<li style="{lengths}" title="{markup(hint)}"><bdi>{markup(label)}</bdi>'
            f"<span>{markup(percent(loading))}</span></li>"
        )
    return f"<ol>{''.join(rows)}</ol>"

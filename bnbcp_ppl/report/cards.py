"""The page's card for each component, and the index by which cards are searched."""

import json
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import rel_entr

from bnbcp_ppl.api.result import Fit
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.loadings import overall_shares
from bnbcp_ppl.queries.tools import largest
from bnbcp_ppl.report.series import SHORT, positions, profiles
from bnbcp_ppl.report.svg import time_chart
from bnbcp_ppl.report.text import (
    LEAST_SHOWN,
    isolated,
    markup,
    named,
    number,
    percent,
    shown,
    stability_fact,
    weight_facts,
)

PROB = 0.9
SEARCHED = 50  # labels of each mode and component
_MAX_POINTS = 240
_MOST_NAMED = 3  # of one mode
_LONGEST_STRETCH = 0.4  # of an ordered mode
_LEAST_LOADING, _LEAST_LIFT, _LEANING_LIFT = 0.15, 1.25, 3.0


def cards(fit: Fit, weights: pd.DataFrame, titles: list[str], ordered: list[str], top: int) -> str:
    """Long curves come last on a card, each on a row of its own."""
    long = [mode for mode in ordered if len(fit.labels[mode]) > SHORT]
    panels = []
    for mode in sorted(fit.modes, key=long.__contains__):
        if mode in ordered:
            lines = profiles(fit, mode, range(fit.rank), PROB, _MAX_POINTS)
            contents = [time_chart(line, mode) for line in lines]
        else:
            lists = (_bar_lists(fit, mode, top, by) for by in ("share", "distinctiveness"))
            contents = list(map("".join, zip(*lists, strict=True)))
        kind = "time" if mode in long else "bars"
        heading = f'<div class="{kind}"><h4><bdi>{markup(mode)}</bdi></h4>'
        panels.append([f"{heading}{content}</div>" for content in contents])
    rows = zip(weights.to_dict("records"), titles, *panels, strict=True)
    return "\n".join(_card(row, title, "".join(own)) for row, title, *own in rows)


def _card(row: dict[Any, Any], title: str, panels: str) -> str:
    component, data, badge = row["component"], "", ""
    facts = " · ".join(weight_facts(row))
    if fact := stability_fact(row):
        data = f' data-stability="{row["stability"]:.3f}"' + " data-stable" * row["stable"]
        badge = f'<span class="mark {"good" if row["stable"] else "bad"}">{fact}</span>'
    return (
        f'<article id="component-{component}"{data}><header>'
        f'<a class="number" href="#component-{component}">{component}</a><h3>{title}</h3>'
        f'<span class="facts">{markup(facts)}</span>{badge}</header><p class="matches" hidden></p>'
        f'<div class="panels">{panels}</div></article>'
    )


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


def _bar_lists(fit: Fit, mode: str, top: int, by: str) -> list[str]:
    tops = fit.top_labels(mode, top=top, prob=PROB, by=by)
    labels = tops["label"].to_numpy(object).reshape(fit.rank, -1)
    values = tops[["loading", "low", "high", "lift"]].to_numpy().reshape(fit.rank, -1, 4)
    pairs = zip(labels, values, strict=True)
    return [f'<ol class="{by}">{_bars(names, figures, by)}</ol>' for names, figures in pairs]


def _bars(labels: np.ndarray, values: np.ndarray, by: str) -> str:
    scale, least, rows = 100 / values[:, :3].max(), LEAST_SHOWN * values[0, 0], []
    for label, (loading, low, high, lift) in zip(labels, values.tolist(), strict=True):
        if loading < least or (by != "share" and lift <= 1):
            continue
        lengths = (
            f"--mean:{loading * scale:.1f}%;--low:{low * scale:.1f}%;--high:{high * scale:.1f}%"
        )
        hint = f"{shown(label)}: {loading:.2%} ({low:.2%} to {high:.2%})"
        figure = markup(percent(loading)) + ("" if by == "share" else f" · {number(lift)}&times;")
        rows.append(
            f'<li style="{lengths}" title="{markup(hint)}"><bdi>{markup(label)}</bdi>'
            f"<span>{figure}</span></li>"
        )
    return "".join(rows)


def titles(fit: Decomposition, ordered: list[str]) -> list[str]:
    """As HTML. A component that no few labels dominate is said to lean to its most distinctive."""
    leading: list[list[str]] = [[] for _ in range(fit.rank)]
    distinctive: list[list[tuple[float, str]]] = [[] for _ in range(fit.rank)]
    for mode, index in fit.labels.items():
        overall, order = overall_shares(fit, mode), np.argsort(positions(index))
        for component, loadings in enumerate(np.ascontiguousarray(fit.factor(mode).T)):
            if mode in ordered and len(rows := order[_stretch(loadings[order], overall[order])]):
                ends = [named(mode, index[rows[0]]), *map(isolated, index[rows[1:][-1:]])]
                leading[component].append(" to ".join(ends))
            elif len(rows := _dominant(loadings, overall)):
                leading[component].append(", ".join(named(mode, index[row]) for row in rows))
            elif not leading[component]:
                scores = rel_entr(loadings, overall) * (loadings >= _LEANING_LIFT * overall)
                rows = largest(scores, _MOST_NAMED)
                distinctive[component] += [(scores[r], named(mode, index[r])) for r in rows]
    for component, name in fit.names.items():
        leading[component].insert(0, isolated(name))
    return [" · ".join(a) or _leaning(b) for a, b in zip(leading, distinctive, strict=True)]


def _dominant(loadings: Floats, overall: Floats) -> Ints:
    """The fewest labels that hold half of the component, each clearly more than it does of all."""
    rows = largest(loadings, _MOST_NAMED)
    rows = rows[loadings[rows] >= np.maximum(_LEAST_LOADING, _LEAST_LIFT * overall[rows])]
    enough = np.flatnonzero(np.cumsum(loadings[rows]) >= 0.5)
    return rows[: enough[0] + 1 if len(enough) else 0]


def _stretch(loadings: Floats, overall: Floats) -> slice:
    """The shortest run of labels that holds two thirds, if it is short and holds less of all."""
    sums = np.concatenate([[0], np.cumsum(loadings)])
    stops = np.searchsorted(sums, sums + 2 / 3)
    start = int(np.argmin(np.where(stops < len(sums), stops - np.arange(len(sums)), np.inf)))
    run = slice(start, stops[start])
    is_short = stops[start] - start <= _LONGEST_STRETCH * len(loadings)
    return run if is_short and loadings[run].sum() >= _LEAST_LIFT * overall[run].sum() else slice(0)


def _leaning(candidates: list[tuple[float, str]]) -> str:
    names = [name for score, name in sorted(candidates, reverse=True)[:_MOST_NAMED] if score > 0]
    return f"Broad; leans to {', '.join(names)}" if names else "Broad"

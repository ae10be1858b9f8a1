"""A component's title: the labels that characterise it, and no others."""

import numpy as np
from scipy.special import rel_entr

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.loadings import overall_shares
from bnbcp_ppl.queries.tools import largest
from bnbcp_ppl.report.ordering import positions
from bnbcp_ppl.report.text import isolated, named

_MOST_NAMED = 3  # of one mode
_LONGEST_STRETCH = 0.4  # of an ordered mode
_LEAST_LOADING, _LEAST_LIFT, _LEANING_LIFT = 0.15, 1.25, 3.0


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

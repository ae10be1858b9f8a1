"""How a label's events divide among the components, and which labels divide theirs alike."""

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.tools import check_top, largest, position_of

_TINY = np.finfo(np.float64).tiny  # a sampled loading can underflow to zero


def shares(loadings: Floats, weights: Floats) -> Floats:
    """Labels x components, each row summing to 1."""
    events = np.maximum(loadings * weights, _TINY)
    return events / events.sum(axis=1, keepdims=True)


def mixtures(fit: Decomposition, mode: str) -> pd.DataFrame:
    components = pd.RangeIndex(fit.rank, name="component")
    return pd.DataFrame(shares(fit.factor(mode), fit.weights), fit.labels[mode], components)


def mixture(fit: Decomposition, mode: str, label: object) -> pd.DataFrame:
    loadings = fit.factor(mode)[position_of(fit.labels[mode], label)]
    weights = np.maximum(loadings * fit.weights, _TINY)
    order = largest(weights, len(weights))
    return pd.DataFrame(
        {"component": order, "share": weights[order] / weights.sum(), "weight": weights[order]}
    )


def similar_labels(fit: Decomposition, mode: str, label: object, top: int) -> pd.DataFrame:
    check_top(top)
    weights = np.maximum(fit.factor(mode) * fit.weights, _TINY)
    position, totals = position_of(fit.labels[mode], label), weights.sum(axis=1)
    roots = np.sqrt(weights / totals[:, None])
    similarities = np.minimum(roots @ roots[position], 1)
    order = largest(similarities, top + 1)
    order = order[order != position][:top]
    table = {"label": fit.labels[mode][order], "similarity": similarities[order]}
    return pd.DataFrame(table | {"weight": totals[order]})

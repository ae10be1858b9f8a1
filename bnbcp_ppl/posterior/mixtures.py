"""How a label's events divide among the components, and which labels divide theirs alike."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bnbcp_ppl.posterior.query_tools import check_top, largest, mean_factor, position_of

if TYPE_CHECKING:
    from bnbcp_ppl.posterior.fit import Fit

_TINY = np.finfo(np.float64).tiny  # a sampled loading can underflow to zero


def mixture(fit: "Fit", mode: str, label: Any) -> pd.DataFrame:
    loadings = mean_factor(fit, mode)[position_of(fit.labels[mode], label)]
    weights = np.maximum(loadings * fit.weights, _TINY)
    order = largest(weights, len(weights))
    return pd.DataFrame(
        {"component": order, "share": weights[order] / weights.sum(), "weight": weights[order]}
    )


def similar_labels(fit: "Fit", mode: str, label: Any, top: int) -> pd.DataFrame:
    check_top(top)
    weights = np.maximum(mean_factor(fit, mode) * fit.weights, _TINY)
    position, totals = position_of(fit.labels[mode], label), weights.sum(axis=1)
    roots = np.sqrt(weights / totals[:, None])
    similarities = np.minimum(roots @ roots[position], 1)
    order = largest(similarities, top + 1)
    order = order[order != position][:top]
    return pd.DataFrame(
        {
            "label": fit.labels[mode][order],
            "similarity": similarities[order],
            "weight": totals[order],
        }
    )

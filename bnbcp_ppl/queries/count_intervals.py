"""Predictive intervals of cells' counts."""

from typing import Any

import pandas as pd

from bnbcp_ppl.data.alignment import for_cells
from bnbcp_ppl.data.labels import select
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.predictive import moments, quantile
from bnbcp_ppl.queries.tools import cell_table, tail_of


def predict_interval(fit: Decomposition, cells: Any, prob: float, exposure: Any) -> pd.DataFrame:
    tail, indices = tail_of(prob), select(cells, fit.labels)
    exposure = for_cells(exposure, cells, indices, fit.labels, "exposure")
    means, excess = moments(fit, indices, exposure)
    low, high = (quantile(fit, means, excess, level) for level in (tail, 1 - tail))
    return cell_table(indices, fit.labels, {"expected": means, "low": low, "high": high})

"""An AnnData, as observations x variables or as samples whose sheet is its `obs`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.text import same_names
from bnbcp_ppl.readers.common.messages import option
from bnbcp_ppl.readers.common.request import Request, parse_mode
from bnbcp_ppl.readers.common.table import Table
from bnbcp_ppl.readers.memory.arrays import (
    array_tensor,
    check_counts,
    choose_variable,
    distinct_labels,
    entries,
    labelled,
)
from bnbcp_ppl.support.wording import counted, listed, tell


class Samples(NamedTuple):
    """Samples x features, as SciPy's sparse arrays."""

    sheet: Table  # a row for each sample, in their order
    features: pd.Index
    counts: Any
    unseen: Any  # the fraction of each cell that was not observed
    bounds: Any = None  # the largest count that a missing cell can have, where one is known


def is_anndata(data: object) -> bool:
    return all(hasattr(type(data), name) for name in ("obs_names", "var_names", "layers"))


def read_anndata(
    data: Any, request: Request, source: str = "The AnnData", may_sum: bool = True
) -> CountTensor | Samples:
    """From `X`, `raw` or a layer. It is samples if the modes name columns of `obs`."""
    layer, modes = request.variable, request.modes or ["obs", "var"]
    others = [name for name in data.layers if name] + ["raw"] * (data.raw is not None)
    names = ["X"] * (data.X is not None) + others
    name = choose_variable(names, names if layer or data.X is None else ["X"], layer, source)
    holder = data.raw if name == "raw" and name not in data.layers else data
    matrix = holder.X if name not in others or holder is not data else data.layers[name]
    matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix
    if len(kinds := pd.unique(holder.var.get("feature_types", pd.Series()).dropna())) > 1:
        tell(
            f"{source} mixes the assays {listed(list(kinds))}, whose counts are not alike. To read "
            f"one, pass adata[:, adata.var['feature_types'] == {kinds[0]!r}]."
        )
    is_summed = len(modes) > 2 or same_names(data.obs.columns, parse_mode(modes[0]).name)
    try:
        if not (may_sum and is_summed and len(modes) > 1):
            tensor = array_tensor(matrix, modes, f"{source}, {name}")
            return labelled(tensor, [data.obs_names, holder.var_names], source)
        counts, unseen = _sparse_counts(matrix, f"{source}, {name}")
    except ValueError as error:
        if layer is not None or not others:
            raise
        raise ValueError(
            f"{error} If the counts are in another layer ({listed(others)}), choose it, as in "
            f"{option('variable', others[0])}."
        ) from None
    obs = data.obs.to_memory() if hasattr(type(data.obs), "to_memory") else data.obs
    sheet = Table(f"{source}, obs", obs, lambda row: f"row {data.obs_names[row]!r}")
    return Samples(sheet, distinct_labels(holder.var_names, modes[-1], source), counts, unseen)


def _sparse_counts(matrix: Any, source: str) -> tuple[Any, Any]:
    """Returns the counts, which share the memory of a CSR matrix, and which are NaN."""
    if not sparse.issparse(matrix):
        cells, values, shape = entries(matrix, source)
        values = values.astype(np.float32) if values.dtype == np.float16 else values
        matrix = sparse.coo_array((values, tuple(cells.T)), shape)
    counts = sparse.csr_array(matrix)

    def place(at: int) -> str:
        row = np.searchsorted(counts.indptr, at, "right") - 1
        return f"{source}, cell [{row}, {counts.indices[at]}]"

    if not (is_nan := check_counts(counts.data, place)).any():
        return counts, sparse.csr_array(counts.shape)
    tell(f"{source}: NaN left {counted(is_nan.sum(), 'count')} unobserved, not zero.")
    parts = (np.nan_to_num(counts.data), is_nan.astype(float))
    return tuple(sparse.csr_array((x, counts.indices, counts.indptr), counts.shape) for x in parts)

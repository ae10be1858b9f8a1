"""A fit written into an AnnData, where scanpy's tools put their results."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.merging.numbered import is_numbered
from bnbcp_ppl.labels.matching import find_positions
from bnbcp_ppl.labels.modes import told_apart
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.loadings import mixtures
from bnbcp_ppl.readers.memory.anndata import is_anndata
from bnbcp_ppl.support.wording import tell


def annotate(fit: Decomposition, adata: Any, key: str) -> None:
    if not is_anndata(adata):
        raise TypeError(f"annotate takes an AnnData, not {type(adata).__name__}.")
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"key must be a name without a slash, such as 'bnbcp', not {key!r}.")
    (obs, rows), (var, columns) = _match(fit, adata)
    _check_repeats(fit.labels[obs], adata.obs_names, rows)
    _check_repeats(fit.labels[var], adata.var_names, columns)
    if num_unknown := int((rows < 0).sum()):
        tell(
            f"The fit lacks {num_unknown:,} of the {len(rows):,} observations, such as "
            f"{adata.obs_names[rows.argmin()]!r}, so their mixtures are NaN. To give them some, "
            "update the fit with them first."
        )
    shares = mixtures(fit, obs).to_numpy()
    adata.obsm[f"X_{key}"] = np.where(rows[:, None] < 0, np.nan, shares[rows])
    adata.varm[f"{key}_loadings"] = np.where(columns[:, None] < 0, 0, fit.factor(var)[columns])
    params = {name: fit.settings[name] for name in ("method", "max_rank", "seed")}
    params |= {"likelihood": fit.likelihood.name, "obs_mode": obs, "var_mode": var}
    adata.uns[key] = {"params": params, "weights": fit.weights}


def _match(fit: Decomposition, adata: Any) -> list[tuple[str, Ints]]:
    """For the observations and the variables, the mode that has most of them, and their places."""
    by_axis = [
        {mode: _places(index, names) for mode, index in fit.labels.items()}
        for names in (adata.obs_names, adata.var_names)
    ]

    def coverage(modes: tuple[str, ...]) -> float:
        return np.prod([np.mean(by[mode] >= 0) for by, mode in zip(by_axis, modes, strict=True)])

    best = max(itertools.permutations(fit.modes, 2), key=coverage)
    if not coverage(best):
        raise ValueError(
            f"No two of the fit's modes {list(fit.modes)} have this AnnData's obs_names and "
            "var_names for labels; a mode without labels must have their number. Fit "
            "read_tensor(adata), or name the observations and variables as in the fit."
        )
    return [(mode, by[mode]) for by, mode in zip(by_axis, best, strict=True)]


def _places(labels: pd.Index, names: pd.Index) -> Ints:
    if isinstance(labels, pd.RangeIndex) and is_numbered(labels):
        return np.arange(len(names)) if len(labels) == len(names) else np.full(len(names), -1)
    try:
        return find_positions(labels, told_apart(names))
    except ValueError:  # names that are no labels of a mode of dates
        return np.full(len(names), -1)


def _check_repeats(labels: pd.Index, names: pd.Index, places: Ints) -> None:
    """Names that come twice can be told apart only by standing where they stood in the fit."""
    is_repeated = names.duplicated(keep=False) & (places >= 0)
    is_repeated |= (names + " (2)").isin(labels.astype(str)) & ~(names + " (2)").isin(names)
    if is_repeated.any() and not np.array_equal(places, np.arange(len(labels))):
        raise ValueError(
            f"The name {names[is_repeated.argmax()]!r} comes twice, in the fit's {labels.name!r} "
            "or in this AnnData, so it cannot be matched. Annotate the whole AnnData as it was "
            "read, or call obs_names_make_unique and var_names_make_unique first."
        )

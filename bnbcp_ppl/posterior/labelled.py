"""Names and coordinates for xarray, shared by the saved file and ArviZ."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.data.labels import Labels

_RESERVED = re.compile(
    r"chain|draw|sample|component|cell(_.*)?|weights|dispersion|logit_pi?|factor_.*|counts|"
    r"summary|rank|record|tensor|"
)


def dimension_names(labels: Labels) -> dict[str, str]:
    """Each mode's own name, unless netCDF forbids it or something else has it."""
    names: dict[str, str] = {}
    for mode in labels:
        name = re.sub(r"[/\x00-\x1f\x7f]|^\W", "_", mode).strip()
        if _RESERVED.fullmatch(name):
            name = f"mode_{name}"
        while name in names.values() or (name != mode and name in labels):
            name += "_"
        names[mode] = name
    return names


def coordinate(index: pd.Index) -> Any:
    """Labels as numbers, times or text. A period is the time at which it starts."""
    if isinstance(index, pd.PeriodIndex):
        return index.start_time.to_numpy()
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufM":
        return index.to_numpy()
    return np.array([str(label) for label in index], dtype=object)

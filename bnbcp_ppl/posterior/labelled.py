"""Names and coordinates for xarray, shared by the saved file and ArviZ."""

import re

import numpy as np
import pandas as pd

from bnbcp_ppl.labels.bins import bin_width
from bnbcp_ppl.labels.modes import Labels
from bnbcp_ppl.support.wording import printable

_UNWRITABLE = re.compile("[\0\ud800-\udfff]")  # in netCDF's text
_RESERVED = re.compile(
    r"chain|draw|sample|component|cell(_.*)?|weights|dispersion|logit_pi?|factor_.*|counts|"
    r"summary|rank|record|tensor|"
)


def dimension_names(labels: Labels) -> dict[str, str]:
    """Each mode's own name, unless netCDF forbids it or something else has it."""
    names: dict[str, str] = {}
    for mode in labels:
        name = re.sub(r"[/\x00-\x1f\x7f\ud800-\udfff]|^\W", "_", mode).strip()
        if _RESERVED.fullmatch(name):
            name = f"mode_{name}"
        while name in names.values() or (name != mode and name in labels):
            name += "_"
        names[mode] = name
    return names


def cell_coordinate(dimension: str, labels: Labels) -> str:
    """The name of the cells' labels along a dimension. The cells' own weights are "cell_weight"."""
    name = dimension
    while name == "weight" or (name != dimension and name in dimension_names(labels).values()):
        name += "_"
    return f"cell_{name}"


def coordinate(index: pd.Index) -> np.ndarray:
    """Labels as numbers, times or text. A period or a bin is the point at which it starts."""
    if bin_width(index):
        return index.left.to_numpy()
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return index.to_numpy()
    is_naive = isinstance(index, pd.DatetimeIndex) and index.tz is None
    if is_naive or isinstance(index, pd.PeriodIndex):
        years = index.year  # xarray may hold times in nanoseconds, which span just these years
        if not index.hasnans and years.min() > 1677 and years.max() < 2262:
            return (index if is_naive else index.start_time).to_numpy()
    texts = (_UNWRITABLE.sub(lambda match: printable(match[0]), str(label)) for label in index)
    return np.array(list(texts), dtype=object)

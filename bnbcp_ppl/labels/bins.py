"""Modes whose labels are periods or bins of one width, and so run in order and without gaps."""

import numpy as np
import pandas as pd

from bnbcp_ppl.support.arrays import Ints

_LONG_GAP = 1000  # periods or bins


def bins(first: int, last: int, width: float) -> pd.IntervalIndex:
    """The bins with these ordinals and all between. Bin 0 starts at 0.

    >>> [str(label) for label in bins(1, 2, 40.0)]
    ['[40, 80)', '[80, 120)']
    """
    steps = np.arange(first, last + 2)
    edges = steps * int(width) if float(width).is_integer() else np.round(steps * width, 12)
    return pd.IntervalIndex.from_breaks(edges, closed="left")


def bin_width(index: pd.Index) -> float | None:
    """The width, if `bins` could have made the labels."""
    if not isinstance(index, pd.IntervalIndex) or index.left.dtype.kind not in "if":
        return None
    width = float(index[0].length) if isinstance(index[0], pd.Interval) else 0.0
    if not 0 < width < np.inf:
        return None
    width = width if width.is_integer() else float(f"{width:.6g}")
    first = round(index[0].left / width)
    return width if index.equals(bins(first, first + len(index) - 1, width)) else None


def suspect_gap(positions: Ints) -> int:
    """The longest gap between positions, if long gaps take up nearly all their range; or else 0.

    Placeholders such as 0001-01-01 and 9999-12-31 leave such gaps, at one end or at both.
    """
    gaps = np.diff(np.flatnonzero(np.bincount(positions))) - 1
    long = gaps[gaps > _LONG_GAP]
    return int(long.max(initial=0)) if long.sum() > 0.9 * (gaps + 1).sum() else 0


def is_binned(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex) or bin_width(index) is not None

"""Components whose events crowd into a short stretch of a time mode."""

import numpy as np
import pandas as pd
from scipy.special import rel_entr

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.labels.modes import mode_position
from bnbcp_ppl.labels.timeline import time_order
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.queries.tools import cell_table, check_top, largest

_LONGEST_SHARE = 0.25  # of the mode; a longer stretch is a season, not a burst
_WIDTH_RATIO = 1.1  # between the widths that are tried, which thus include all up to 12


def time_modes(fit: Decomposition, also: str | None = None) -> list[str]:
    """The modes of dates or bins, after `also`, which the user says is in time order."""
    if also is not None:
        mode_position(fit.modes, also)
    kinds = pd.PeriodIndex | pd.DatetimeIndex | pd.IntervalIndex
    dated = [m for m, index in fit.labels.items() if isinstance(index, kinds) and m != also]
    return dated if also is None else [also, *dated]


def bursts(fit: Decomposition, mode: str | None, top: int) -> pd.DataFrame:
    check_top(top)
    if mode is None:
        if len(dated := time_modes(fit)) != 1:
            raise ValueError(
                f"{len(dated) or 'No'} modes hold dates, so name the one that is time: one of "
                f"{dated or list(fit.modes)}."
            )
        mode = dated[0]
    factor = fit.factor(mode)
    order = time_order(fit.labels[mode])
    times = fit.labels[mode][order]
    num_widths = int(np.log(max(_LONGEST_SHARE * len(times), 1)) / np.log(_WIDTH_RATIO)) + 1
    widths = np.unique(np.round(_WIDTH_RATIO ** np.arange(num_widths))).astype(int)

    found = [_best_stretch(column[order], widths) for column in factor.T]
    start, peak, end, share, score = (np.array(column) for column in zip(*found, strict=True))
    stretch = {"start": times[start], "peak": times[peak], "end": times[end]}
    table = {"component": np.arange(fit.rank), **stretch, "share": share, "score": score}
    others = {name: index for name, index in fit.labels.items() if name != mode}
    leaders = np.column_stack([fit.factor(name).argmax(axis=0) for name in others])
    return cell_table(leaders, others, table).iloc[largest(score, top)].reset_index(drop=True)


def _best_stretch(loadings: Floats, widths: np.ndarray) -> tuple[int, int, int, float, float]:
    """The stretch whose share of the events diverges most from its share of the time."""
    sums = np.concatenate([[0], np.cumsum(loadings)])
    starts = np.array([np.argmax(sums[width:] - sums[:-width]) for width in widths])
    shares, even = np.clip(sums[starts + widths] - sums[starts], 0, 1), widths / len(loadings)
    shares = np.maximum(shares, even)
    bits = (rel_entr(shares, even) + rel_entr(1 - shares, 1 - even)) / np.log(2)
    best = np.argmax(bits)
    start, stop = starts[best], starts[best] + widths[best]
    peak = start + int(np.argmax(loadings[start:stop]))
    return start, peak, stop - 1, shares[best], max(bits[best], 0.0)

"""R-hat and effective sample sizes (Vehtari et al. 2021), without ArviZ's slow import."""

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from bnbcp_ppl.data.cells import Floats

MAX_RHAT, MIN_ESS = 1.05, 100
_GROUPS = 4


def rhat_and_ess(draws: Floats, num_groups: int | None = None) -> tuple[Floats, Floats]:
    """Returns the rank-normalised split R-hat and the bulk ESS of (chain, draw, quantity), as ArviZ
    defines them. Too few draws, or draws that never move, get infinity and 0.

    With `num_groups`, R-hat compares so many groups of chains (Margossian et al. 2024).
    """
    if draws.shape[1] < 4:
        return np.full(draws.shape[2], np.inf), np.zeros(draws.shape[2])
    halves = _halves(draws)
    bulk, tails = map(_normal_scores, (halves, np.abs(halves - np.median(halves, axis=(0, 1)))))
    with np.errstate(invalid="ignore", divide="ignore"):
        rhat = np.fmax(*(gelman_rubin(_grouped(x, num_groups)) for x in (bulk, tails)))
    moves = np.ptp(halves, axis=1).max(axis=0) > 0
    return np.where(moves, rhat, np.inf), moves * _ess(bulk)


def mixing_table(draws: Floats) -> pd.DataFrame:
    """Returns by quantity its nested R-hat, its bulk and tail ESS, and whether all three pass.
    One that has the same value in every draw is known exactly, and has none of the figures."""
    rhat, bulk = rhat_and_ess(draws, _GROUPS)
    tail = bulk
    if draws.shape[1] >= 4:
        ends = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        tail = np.minimum(*(_ess(_halves(draws <= end).astype(float)) for end in ends))
    table = pd.DataFrame({"r_hat": rhat, "ess_bulk": bulk, "ess_tail": tail})
    is_fixed = (np.ptp(draws, axis=(0, 1)) == 0) & (draws.shape[1] >= 4)
    table[is_fixed] = np.nan
    passes = (rhat < MAX_RHAT) & (np.minimum(bulk, tail) >= MIN_ESS)
    return table.assign(publishable=passes | is_fixed)


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _grouped(halves: Floats, num_groups: int | None) -> Floats:
    """Each group's first halves end to end, and likewise its second halves, so a drift still shows.
    Chains that do not fill a group are dealt out in pieces."""
    if num_groups is None or len(halves) <= 2 * num_groups:
        return halves
    pooled = halves.reshape(2, -1, halves.shape[2])
    length = pooled.shape[1] // num_groups
    return pooled[:, : length * num_groups].reshape(2 * num_groups, length, -1)


def _ess(halves: Floats) -> Floats:
    with np.errstate(invalid="ignore", divide="ignore"):
        ess = effective_sample_size(halves)
    size = halves.shape[0] * halves.shape[1]
    most = size * np.log10(size)  # anticorrelated draws can make the estimate anything
    return np.where(ess > 0, np.minimum(ess, most), most)


def _normal_scores(draws: Floats) -> Floats:
    from scipy.stats import rankdata  # slow to import, and VB does not need it

    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)

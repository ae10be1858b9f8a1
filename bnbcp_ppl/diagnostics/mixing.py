"""Rank-normalised split R-hat and bulk effective sample size, as ArviZ defines them.

Every sampled fit needs them to say whether it converged. NumPyro's estimators take all quantities
at once, and spare a fit the import of ArviZ.
"""

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from bnbcp_ppl.data.cells import Floats

MAX_RHAT, MIN_ESS = 1.05, 100


def rhat_and_ess(draws: Floats) -> tuple[Floats, Floats]:
    """Of (chain, draw, quantity). Too few draws, or draws that never move, get infinity and 0."""
    if (half := draws.shape[1] // 2) < 2:
        return np.full(draws.shape[2], np.inf), np.zeros(draws.shape[2])
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = map(_normal_scores, (halves, np.abs(halves - np.median(halves, axis=(0, 1)))))
    with np.errstate(invalid="ignore", divide="ignore"):
        rhat, ess = np.fmax(gelman_rubin(bulk), gelman_rubin(tails)), effective_sample_size(bulk)
    moves, size = np.ptp(halves, axis=1).max(axis=0) > 0, half * len(halves)
    most = size * np.log10(size)  # anticorrelated draws can make the estimate anything
    return np.where(moves, rhat, np.inf), moves * np.where(ess > 0, np.minimum(ess, most), most)


def _normal_scores(draws: Floats) -> Floats:
    from scipy.stats import rankdata  # slow to import, and VB does not need it

    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)

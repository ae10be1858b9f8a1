"""Posterior predictive checks of the zeros, the dispersion and the margins.

The first two compare a sum over all observed cells with its expectation under posterior draws.
A range is three standard errors on either side, and allows for sampling a large tensor's cells.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import chdtrc, gammaln, kl_div, log_expit

from bnbcp_ppl.allocators.interface import mode_slices
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import ScannedTensor, in_memory
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.diagnostics.pointwise import rates_by_draw, representative_cells
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.posterior.alignment import as_parameters
from bnbcp_ppl.posterior.decomposition import Decomposition

NONZEROS, DISPERSION, MARGIN = "nonzero cells", "dispersion", "stray margins of "
BAND = "dispersion at "
_FEW_CELLS = 30
EXTRA_ZEROS = "share of extra zeros"
COLUMNS = ["observed", "expected", "low", "high"]
_NUM_CELLS, _NUM_DRAWS = 20_000, 20
_STRAY_BY_CHANCE, _STRAY_TOLERATED = 0.003, 0.05  # shares of a mode's labels
_FAR, _FAR_BY_CHANCE = (
    0.25,
    0.001,
)  # a share of a total; and the chance that any label is so far off
_BUSY, _MOST_BUSY_CELLS, _EXTRA_TOLERATED = 2.0, 5000, 0.05


def predictive_table(fit: Decomposition) -> pd.DataFrame:
    """By statistic: its observed and expected values, and the range that chance explains."""
    if isinstance(fit.tensor, ScannedTensor):
        return pd.DataFrame(columns=COLUMNS, dtype=float)
    cells = representative_cells(fit.tensor, _NUM_CELLS)
    draws = fit.posterior.draws(_NUM_DRAWS, np.random.default_rng(0))
    terms, every = [], max(math.prod(draws.shape) // _NUM_DRAWS, 1)
    own = fit.likelihood.at(cells.indices)
    for rates, theta in rates_by_draw(fit, draws, cells, every):
        mean, variance = own.mean(rates, theta), own.variance(rates, theta)
        # The 1 keeps a single event in an unlikely cell from swamping the sum.
        squares = np.array([(cells.counts - mean) ** 2, variance]) / (variance + 1)
        terms.append([mean, -np.expm1(-own.zero_cost(rates, theta)), *squares])
    means, present, squares, expected_squares = np.mean(terms, axis=0)

    rows = {NONZEROS: _compare(cells.counts > 0, present, cells.weights)}
    rows[NONZEROS] += fit.tensor.nnz - rows[NONZEROS][0]  # the sample's error is common to all four
    if (means >= _BUSY).any():
        rows[EXTRA_ZEROS] = _extra_zeros(cells, means)
        if not fit.likelihood.is_sparse:  # it may have extra zeros of its own
            replicate = replace(cells, counts=own.sample(rates, theta, np.random.default_rng(0)))
            expected, *_, error = _extra_zeros(replicate, means)
            rows[EXTRA_ZEROS][1:] = expected, 0, expected + np.hypot(error, rows[EXTRA_ZEROS][3])
    dispersion = _compare(squares, expected_squares, cells.weights)
    rows[DISPERSION] = dispersion / max(dispersion[1], 1e-300)
    bands = band_of(means)
    for band in np.unique(bands[bands > 1]):
        if (at := bands == band).sum() >= _FEW_CELLS:
            within = _compare(squares[at], expected_squares[at], cells.weights[at])
            rows[BAND + band_name(band)] = within / within[1]
    is_stray, is_far = _strays(fit)
    for mode, part in zip(fit.modes, mode_slices(fit.tensor.shape), strict=True):
        most = 0.0 if is_far[part].any() else max(_STRAY_TOLERATED, 1 / len(fit.labels[mode]))
        rows[MARGIN + mode] = np.array([is_stray[part].mean(), _STRAY_BY_CHANCE, 0.0, most])
    table = pd.DataFrame(rows, index=COLUMNS).T
    return table.rename_axis("statistic")


def band_of(means: Floats) -> Ints:
    """0 below an expected count of 1, and then one more for each factor of ten."""
    return np.floor(np.log10(np.maximum(means, 0.5))).astype(np.int64) + 1


def band_name(band: Any) -> str:
    return f"{10 ** (band - 1):,} to {10**band:,}" if band else "under 1"


def _compare(observed: np.ndarray, expected: Floats, weights: Floats) -> Floats:
    error = np.sqrt(np.sum((weights * (observed - expected)) ** 2))
    total = weights @ expected
    return np.array([weights @ observed, total, max(total - 3 * error, 0), total + 3 * error])


def _extra_zeros(cells: HeldOut, means: Floats) -> Floats:
    """The inflation of a zero-inflated negative binomial around the means of the busy cells.

    Overdispersion adds zeros and small counts together. Missing cells add zeros alone.
    """
    from scipy.optimize import minimize  # slow to import, and fitting does not need it

    busy = np.flatnonzero(means >= _BUSY)
    busy = busy[:: -(-len(busy) // _MOST_BUSY_CELLS)]
    counts, means, weights = cells.counts[busy], means[busy], cells.weights[busy]
    weights = weights * weights.sum() / (weights @ weights)  # now they add up to the effective size
    log_factorials = gammaln(counts + 1)

    def deviance(point: Floats) -> float:
        inflation, log_scale, log_excess = point
        sizes = means * np.exp(log_scale - log_excess)
        logs = gammaln(counts + sizes) - gammaln(sizes) + np.log1p(-inflation)
        logs += counts * log_expit(log_excess) + sizes * log_expit(-log_excess)
        logs[counts == 0] = np.logaddexp(logs[counts == 0], np.log(inflation))
        return -2 * weights @ (logs - log_factorials)

    plain, inflated = (
        minimize(deviance, [most / 10, 0, 0], bounds=[(1e-12, most), (-2, 2), (-5, 25)])
        for most in (1e-11, 0.99)
    )
    error = inflated.x[0] / np.sqrt(max(plain.fun - inflated.fun, 1e-3))
    return np.array([round(inflated.x[0], 6), 0, 0, np.clip(3 * error, _EXTRA_TOLERATED, 1)])


def _strays(fit: Decomposition) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """By row, whether a label's latent total is off by three standard errors and a tenth; and
    whether by so much that one such label is too many.

    A rare label's total cannot be estimated from a sample of cells, so this visits them all.
    """
    tensor, best = in_memory(fit.tensor), fit.posterior.runs[fit.posterior.consensus.best]
    mean = as_parameters(best, fit.theta)
    data = batches.of_data_alone(tensor, fit.likelihood, mean)
    counted, expected = data.allocate(mean).stats.sum(axis=1), best.factors @ best.weights
    if data.unobserved:
        expected = np.maximum(expected - data.unobserved.allocate(mean).stats.sum(axis=1), 0)
    gaps = np.abs(counted - expected)
    is_stray = (gaps > 3 * np.sqrt(expected + 1)) & (gaps > 0.1 * expected)
    deviances = 2 * kl_div(counted, expected + 1e-9)
    is_rare = chdtrc(1, deviances) * len(gaps) < _FAR_BY_CHANCE
    return is_stray, is_stray & is_rare & (gaps > _FAR * np.maximum(counted, expected))

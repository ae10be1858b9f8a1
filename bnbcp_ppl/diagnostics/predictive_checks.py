"""Posterior predictive checks of the zeros, the dispersion and the margins.

The first two compare a sum over all observed cells with its expectation under posterior draws.
A range is three standard errors on either side, and allows for sampling a large tensor's cells.
"""

import itertools

import numpy as np
import pandas as pd

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.scanned import in_memory
from bnbcp_ppl.diagnostics.pointwise import rates_by_draw, representative_cells
from bnbcp_ppl.inference import batches
from bnbcp_ppl.kernels.allocation import mode_slices
from bnbcp_ppl.posterior.decomposition import Decomposition

NONZEROS, DISPERSION, MARGIN = "nonzero cells", "dispersion", "stray margins of "
COLUMNS = ["observed", "expected", "low", "high"]
_NUM_CELLS, _NUM_DRAWS = 20_000, 20
_STRAY_BY_CHANCE, _STRAY_TOLERATED = 0.003, 0.05  # shares of a mode's labels


def predictive_table(fit: Decomposition) -> pd.DataFrame:
    """By statistic: its observed and expected values, and the range that chance explains."""
    cells = representative_cells(fit.tensor, _NUM_CELLS)
    draws = fit.posterior.draws(_NUM_DRAWS, np.random.default_rng(0))
    every = max(draws.thetas.size // _NUM_DRAWS, 1)
    terms = []
    for rates, theta in itertools.islice(
        rates_by_draw(draws, cells, fit.tensor.shape), 0, None, every
    ):
        mean, variance = fit.likelihood.mean(rates, theta), fit.likelihood.variance(rates, theta)
        # The 1 keeps a single event in an unlikely cell from swamping the sum.
        squares = np.array([(cells.counts - mean) ** 2, variance]) / (variance + 1)
        terms.append([-np.expm1(-rates), *squares])
    present, squares, expected_squares = np.mean(terms, axis=0)

    rows = {NONZEROS: _compare(cells.counts > 0, present, cells.weights)}
    rows[NONZEROS] += fit.tensor.nnz - rows[NONZEROS][0]  # the sample's error is common to all four
    dispersion = _compare(squares, expected_squares, cells.weights)
    rows[DISPERSION] = dispersion / max(dispersion[1], 1e-300)
    for mode, stray in zip(fit.modes, _stray_shares(fit), strict=True):
        most = max(_STRAY_TOLERATED, 1 / len(fit.labels[mode]))
        rows[MARGIN + mode] = np.array([stray, _STRAY_BY_CHANCE, 0.0, most])
    table = pd.DataFrame(rows, index=COLUMNS).T
    return table.rename_axis("statistic")


def _compare(observed: np.ndarray, expected: Floats, weights: Floats) -> Floats:
    error = np.sqrt(np.sum((weights * (observed - expected)) ** 2))
    total = weights @ expected
    return np.array([weights @ observed, total, max(total - 3 * error, 0), total + 3 * error])


def _stray_shares(fit: Decomposition) -> list[float]:
    """By mode, the share of labels whose latent total is off by three standard errors and a tenth.

    A rare label's total cannot be estimated from a sample of cells, so this visits them all.
    """
    tensor, (weights, factors) = in_memory(fit.tensor), fit.posterior.mean
    data = batches.whole(tensor, fit.likelihood)
    stats = sum(cells.allocate(fit.posterior_mean).stats for cells in (data, data.unseen) if cells)
    expected = factors @ weights
    gaps = np.abs(np.sum(stats, axis=1) - expected)
    is_stray = (gaps > 3 * np.sqrt(expected + 1)) & (gaps > 0.1 * expected)
    return [float(is_stray[part].mean()) for part in mode_slices(tensor.shape)]

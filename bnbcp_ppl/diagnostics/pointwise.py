"""A fixed set of cells that stands for a whole tensor, and what each draw makes of them."""

import math
from collections.abc import Iterator

import numpy as np

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.scanned import ScannedTensor, in_memory
from bnbcp_ppl.data.split import HeldOut, sample_cells
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.allocation import first_rows
from bnbcp_ppl.kernels.threaded import cell_rates
from bnbcp_ppl.model.likelihoods import Likelihood
from bnbcp_ppl.posterior.representations import Draws


def representative_cells(source: CountTensor | ScannedTensor, num_cells: int) -> HeldOut:
    """All observed cells, or weighted samples of about `num_cells` nonzeros and as many zeros.

    They depend on the tensor alone, so all fits to it are judged on the same cells.
    """
    tensor, rng = in_memory(source), np.random.default_rng(0)
    cells = sample_cells(tensor, 1.0, num_cells, rng)
    order = np.lexsort(cells.indices.T[::-1])
    indices, counts, weights = cells.indices[order], cells.counts[order], cells.weights[order]
    if tensor.nnz > num_cells:
        # Large counts carry much of the likelihood, so they are likelier to be taken.
        sizes = np.sqrt(counts)
        inclusion = np.where(counts > 0, np.minimum(num_cells * sizes / math.fsum(sizes), 1), 1)
        kept = rng.random(len(counts)) < inclusion
        indices, counts, weights = indices[kept], counts[kept], (weights / inclusion)[kept]
    return HeldOut(indices, counts, weights, cells.labels)


def rates_by_draw(
    draws: Draws, cells: HeldOut, shape: tuple[int, ...]
) -> Iterator[tuple[Floats, float]]:
    """The cells' rates and the likelihood's theta, chain after chain."""
    rows = (cells.indices + first_rows(shape)).astype(np.int32)
    for parameters in draws.parameters():
        yield cell_rates(parameters, rows), parameters.theta


def log_likelihoods(
    draws: Draws, cells: HeldOut, shape: tuple[int, ...], likelihood: Likelihood
) -> Floats:
    """(chain, draw, cell). A cell of weight `w` has the mean and variance of `w` independent cells
    like it, so that LOO's estimate and its effective number of parameters both scale by `w`."""
    values = np.empty((draws.thetas.size, len(cells)))
    for row, (rates, theta) in zip(values, rates_by_draw(draws, cells, shape), strict=True):
        row[:] = likelihood.log_prob(cells.counts, rates, theta)
    means, roots = values.mean(axis=0), np.sqrt(cells.weights)
    values *= roots
    values += (cells.weights - roots) * means
    return values.reshape(*draws.thetas.shape, -1)

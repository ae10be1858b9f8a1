"""Fixed samples of a tensor's cells, and what each draw makes of them.

The samples depend on the tensor alone, so all fits to it are judged on the same cells.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.missing import counts_at, is_observed
from bnbcp_ppl.data.scanned import ScannedTensor, in_memory, label_totals
from bnbcp_ppl.data.split import HeldOut, sample_cells
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.labels.modes import Labels
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.draws import Draws

_LEAST_NONZERO = 0.025  # of a uniform sample; with fewer nonzeros it would show next to nothing


def check_sizes(num_draws: int, num_cells: int) -> None:
    if min(num_draws, num_cells) < 1:
        raise ValueError("num_draws and num_cells must be at least 1.")


def representative_cells(source: CountTensor | ScannedTensor, num_cells: int) -> HeldOut:
    """All observed cells, or samples of about `num_cells` nonzeros and as many zeros.

    They are chosen by their counts, which is efficient, but right only in weighted sums.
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


def blind_cells(source: CountTensor | ScannedTensor, size: int) -> HeldOut:
    """All observed cells, or up to `size`, chosen without a look at their counts.

    So their counts and replicates can be compared unweighted. In a sparse tensor, half are drawn
    by the product of their labels' totals.
    """
    tensor, rng = in_memory(source), np.random.default_rng(0)
    num_all = math.prod(tensor.shape)
    if num_all - tensor.num_missing <= size:
        return representative_cells(tensor, size)
    busy_share = 0.5 if tensor.nnz < _LEAST_NONZERO * num_all else 0.0
    margins = [totals / tensor.total for totals in label_totals(tensor)]
    is_busy = rng.random(size) < busy_share
    columns = [np.zeros(0, np.int64)] * len(margins)
    for k, order in by_name(tensor.labels).items():
        often, any_ = rng.choice(order, size, p=margins[k][order]), rng.choice(order, size)
        columns[k] = np.where(is_busy, often, any_)
    cells = np.unique(np.column_stack(columns), axis=0)
    cells = cells[is_observed(tensor, cells)]
    busy = math.prod(margin[column] for margin, column in zip(margins, cells.T, strict=True))
    inclusion = -np.expm1(size * np.log1p(-busy_share * busy - (1 - busy_share) / num_all))
    counts = counts_at(tensor, cells)
    return HeldOut(cells, counts, 1 / inclusion, dict(tensor.labels))


def by_name(labels: Labels) -> dict[int, Ints]:
    """Returns the modes' positions in the order of their names, each with that of its labels."""
    modes = list(labels)
    texts = {mode: np.array(list(map(str, labels[mode])), object) for mode in sorted(modes)}
    return {modes.index(mode): np.argsort(x, kind="stable") for mode, x in texts.items()}


def rates_by_draw(
    fit: Decomposition, draws: Draws, cells: HeldOut, every: int = 1
) -> Iterator[tuple[Floats, Sites]]:
    """The cells' rates and the likelihood's theta, chain after chain."""
    exposures = fit.observed_exposures(cells.indices)
    for parameters in islice(draws.parameters(), 0, None, every):
        yield fit.rates_at(parameters, cells.indices, exposures), parameters.theta


def log_likelihoods(fit: Decomposition, draws: Draws, cells: HeldOut) -> Floats:
    """(chain, draw, cell)."""
    values = np.empty((math.prod(draws.shape), len(cells)))
    own = fit.likelihood.at(cells.indices)
    for row, (rates, theta) in zip(values, rates_by_draw(fit, draws, cells), strict=True):
        row[:] = own.log_prob(cells.counts, rates, theta)
    return values.reshape(*draws.shape, -1)

"""A batch's cells, as the compiled leapfrog takes them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.missing import Block
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.kernels.cells.fibres import Fibres
from bnbcp_ppl.kernels.cells.fused import pointer
from bnbcp_ppl.kernels.cells.latent import EXPECT, MISSING, PSEUDO_COUNTS
from bnbcp_ppl.kernels.cells.rates import precision_for
from bnbcp_ppl.kernels.path.blocks import Blocks
from bnbcp_ppl.kernels.path.leapfrog import Cells
from bnbcp_ppl.kernels.path.runs import Runs, columns_of, in_runs
from bnbcp_ppl.kernels.support import threads

_MOST_CELLS = 2**21  # for one thread; beside a pass over more, a step's Python costs little
_SPARE_CELLS, _FILL = 2**17, 4  # runs may hold so many cells, and so many for each listed one


class CompiledCells(NamedTuple):
    cells: Cells
    rules: Sequence[Any]  # of the three lists


def compiled_cells(data: Batch, shape: tuple[int, ...]) -> CompiledCells | None:
    """Returns None if the usual pass is needed or quicker: for JAX, a disk or a cluster, for double
    precision, and for a table that is large or sparse."""
    own, hidden, constants = data.allocator, data.unobserved, data.log_constants
    if not isinstance(own, ThreadedAllocator) or precision_for(own.cells.mean_count) != np.float32:
        return None
    groups = [cells for cells in hidden.groups if cells] if hidden else []
    lists = (
        [(own.cells, 1.0)],
        [(cells.listed.cells, cells.share) for cells in groups if cells.listed],
        [(data.missing_prior.events.cells, 1.0)] if data.missing_prior else [],
    )
    num_listed = sum(len(cells.rows) for parts in lists for cells, _ in parts)
    most = min(_SPARE_CELLS + _FILL * num_listed, _MOST_CELLS // threads.available())
    if num_listed > most:
        return None
    columns = columns_of(shape)
    observed, unobserved, pseudo_counts = (
        _in_runs(parts, len(shape), constants, columns, most) for parts in lists
    )
    if observed is None or unobserved is None or pseudo_counts is None:
        return None
    blocks = [(block, cells.share, constants) for cells in groups for block in cells.blocks]
    blocks += [(block, 1.0, None) for block in (hidden.hidden_by_constants if hidden else ())]
    return CompiledCells(
        Cells(observed, unobserved, pseudo_counts, _end_to_end(blocks), columns),
        [pointer(rule.expect, EXPECT) for rule in (own.rule, MISSING, PSEUDO_COUNTS)],
    )


def _in_runs(
    parts: Sequence[tuple[Fibres, float]],
    num_modes: int,
    log_constants: Floats | None,
    columns: Ints,
    most: int,
) -> Runs | None:
    """Each part's share and the model's constants go into the multipliers."""
    rows = np.concatenate([np.zeros((0, num_modes), np.int32), *(own.rows for own, _ in parts)])
    counts, multipliers = [np.zeros(0)], [np.zeros(0)]
    for own, share in parts:
        counts.append(own.counts)
        multipliers.append(
            share * (own.multipliers if len(own.multipliers) else np.ones(len(own.rows)))
        )
    scales = 1 if log_constants is None else np.exp(log_constants[rows].sum(axis=1))
    return in_runs(
        rows, np.concatenate(counts), scales * np.concatenate(multipliers), columns, most
    )


def _end_to_end(blocks: Sequence[tuple[Block, float, Floats | None]]) -> Blocks:
    """From each block, its share, and the logs of any constants that multiply its loadings."""
    sides, weights = [side.indices for block, *_ in blocks for side in block], [np.zeros(0)]
    for block, share, log_constants in blocks:
        for side in block:
            own = np.ones(len(side.indices)) if side.weights is None else side.weights
            if log_constants is not None:
                own = own * np.exp(log_constants[side.indices].sum(axis=1))
            weights.append(own * (share if side is block[0] else 1))
    num_entries = [len(side) for side in sides]
    sizes = (
        np.repeat([side.shape[1] for side in sides], np.array(num_entries, int)),
        num_entries,
        [len(x[0]) for x in blocks],
    )
    return Blocks(
        np.concatenate([np.zeros(0, np.int64), *(side.ravel() for side in sides)]),
        np.concatenate(weights),
        *(np.append(0, np.cumsum(each, dtype=np.int64)) for each in sizes),
    )

"""Dropping the labels that have few events."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.data.bins import is_binned
from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.readers.common.messages import counted, option, shown, tell


def drop_rare(tensor: CountTensor, min_count: int) -> CountTensor:
    """Without the labels that have fewer events than `min_count` in `tensor`. Bins all stay."""
    is_kept = {
        mode: is_binned(index) | (np.bincount(column, tensor.counts, len(index)) >= min_count)
        for (mode, index), column in zip(tensor.labels.items(), tensor.indices.T, strict=True)
    }
    if all(mask.all() for mask in is_kept.values()):
        return tensor
    pairs = zip(is_kept.values(), tensor.indices.T, strict=True)
    if not np.logical_and.reduce([mask[column] for mask, column in pairs]).any():
        raise ValueError(f"{option('min_count', min_count)} leaves no events; choose a lower one.")
    rest = keep_labels(tensor, is_kept)
    dropped = ", ".join(
        f"{(~mask).sum():,} of {len(mask):,} in {shown(mode)}"
        for mode, mask in is_kept.items()
        if not mask.all()
    )
    lost = tensor.total - rest.total
    tell(
        f"Dropped the labels with fewer than {counted(min_count, 'event')} ({dropped}), and with "
        f"them {lost:,} of {counted(tensor.total, 'event')} ({100 * lost / tensor.total:.3g}%)."
    )
    return rest


def keep_labels(tensor: CountTensor, is_kept: Mapping[str, NDArray[np.bool_]]) -> CountTensor:
    if all(mask.all() for mask in is_kept.values()):
        return tensor
    renumbered = [np.where(mask, np.cumsum(mask) - 1, -1) for mask in is_kept.values()]

    def renumber(cells: Ints) -> Ints:
        return np.column_stack([new[old] for new, old in zip(renumbered, cells.T, strict=True)])

    cells, missing = renumber(tensor.indices), renumber(tensor.missing)
    stays = (cells >= 0).all(axis=1)
    labels = {mode: tensor.labels[mode][mask] for mode, mask in is_kept.items()}
    shape = [len(index) for index in labels.values()]
    missing = missing[(missing >= 0).all(axis=1)]
    rest = CountTensor(cells[stays], tensor.counts[stays], shape, missing, labels=labels)
    rest.origins = tensor.origins
    return rest

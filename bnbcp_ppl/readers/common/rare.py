"""Dropping the labels that have few events."""

import numpy as np

from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.merging.restriction import subset
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.bins import is_binned
from bnbcp_ppl.readers.common.messages import option
from bnbcp_ppl.support.wording import counted, shown, tell


def drop_rare(tensor: CountTensor, min_count: int) -> CountTensor:
    """Returns it without the labels that have fewer events than `min_count`. Bins all stay."""
    kept: dict[str, Ints] = {}
    for (mode, index), column in zip(tensor.labels.items(), tensor.indices.T, strict=True):
        if min_count and not is_binned(index):
            is_kept = np.bincount(column, tensor.counts, len(index)) >= min_count
            kept |= {} if is_kept.all() else {mode: np.flatnonzero(is_kept)}
    if not kept:
        return tensor
    if not all(map(len, kept.values())) or not (rest := subset(tensor, kept)).total:
        raise ValueError(f"{option('min_count', min_count)} leaves no events; choose a lower one.")
    sizes, lost = dict(zip(tensor.modes, tensor.shape, strict=True)), tensor.total - rest.total
    dropped = ", ".join(
        f"{sizes[m] - len(x):,} of {sizes[m]:,} in {shown(m)}" for m, x in kept.items()
    )
    tell(
        f"Dropped the labels with fewer than {counted(min_count, 'event')} ({dropped}), and with "
        f"them {lost:,} of {counted(tensor.total, 'event')} ({100 * lost / tensor.total:.3g}%)."
    )
    return rest

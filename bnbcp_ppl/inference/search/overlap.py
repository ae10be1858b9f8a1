"""How alike a state's components are."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.updates.listing import Updates


class Counted(Protocol):
    """Latent counts by label and component: a state of any engine."""

    @property
    def model(self) -> Updates: ...

    @property
    def stats(self) -> Floats: ...

    @property
    def totals(self) -> Floats: ...


def profiles(state: Counted) -> Iterator[Floats]:
    """Each mode's statistics as shares of their components' totals."""
    totals = np.maximum(state.totals, 1e-3).astype(state.stats.dtype)
    return (state.stats[part] / totals for part in state.model.parts)


def overlaps(state: Counted, chosen: Ints | slice = slice(None)) -> Floats:
    """(modes, rank, rank) Bhattacharyya coefficients, of all components or the chosen ones."""
    # The floor keeps products from being denormal, which is slow.
    roots = np.sqrt(np.maximum(state.stats, 1e-18, dtype=np.float32))
    roots = roots if isinstance(chosen, slice) else roots.take(chosen, axis=1)
    scales = np.maximum(state.totals[chosen], 1e-3) ** -0.5
    return np.array([roots[part].T @ roots[part] for part in state.model.parts]) * np.outer(
        scales, scales
    )


def neighbours(state: Counted, least: float = 0.0) -> list[tuple[int, int]]:
    """Each component with its nearest, if they overlap by `least`; the most alike first."""
    # An empty component overlaps with none, and a sampler may have thousands of them.
    used = np.flatnonzero((state.totals > 0) | (least <= 0))
    if not len(used):
        return []
    # Two halves of a component may divide one mode's labels between them, so discount that mode.
    similarity = np.sort(overlaps(state, used), axis=0)[1:].prod(axis=0)
    np.fill_diagonal(similarity, -1)
    nearest = enumerate(similarity.argmax(axis=1).tolist())
    pairs = {(min(r, s), max(r, s)) for r, s in nearest if similarity[r, s] >= least}
    ordered = sorted(pairs, key=lambda pair: (-similarity[pair], pair))
    numbered = ((int(used[r]), int(used[s])) for r, s in ordered)
    return [pair for pair in numbered if pair[1] >= state.model.num_anchored]

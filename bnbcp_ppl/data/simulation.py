"""Poisson counts with CP rates, drawn without a dense tensor."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import MAX_COUNT, Floats, Ints, sum_repeats


def draw_counts(weights: Floats, factors: Sequence[Floats], rng: Generator) -> tuple[Ints, Ints]:
    """The nonzero cells and their counts, for (size, rank) factors whose columns sum to one.

    Each component draws its total, then splits it along one mode after another. The cost grows
    with the number of events or of cells, whichever is smaller.
    """
    if not weights.sum() < MAX_COUNT:
        raise ValueError(f"The weights add up to {weights.sum():.3g} events, too many to draw.")
    all_cells, all_counts = [], []
    for component, total in enumerate(rng.poisson(weights)):
        cells, counts = np.zeros((1, 0), np.int64), np.array([total])
        for factor in factors:
            shares = factor[:, component].astype(np.float64)
            parents, positions, counts = _split(counts, shares / shares.sum(), rng)
            cells = np.column_stack([cells[parents], positions])
        all_cells.append(cells)
        all_counts.append(counts)
    shape = [len(factor) for factor in factors]
    return sum_repeats(np.concatenate(all_cells), np.concatenate(all_counts), shape)


def _split(counts: Ints, shares: Floats, rng: Generator) -> tuple[Ints, Ints, Ints]:
    """Share each count among a mode's labels: large ones at once, the others event by event."""
    is_large = counts > len(shares)
    table = rng.multinomial(counts[is_large], shares)
    rows, positions = np.nonzero(table)
    singles = np.repeat(np.flatnonzero(~is_large), counts[~is_large])
    return (
        np.concatenate([np.flatnonzero(is_large)[rows], singles]),
        np.concatenate([positions, rng.choice(len(shares), len(singles), p=shares)]),
        np.concatenate([table[rows, positions], np.ones(len(singles), np.int64)]),
    )

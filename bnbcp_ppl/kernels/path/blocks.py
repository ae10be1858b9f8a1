"""The expected allocation of blocks of unobserved cells, to the precision that steers a path.

A block holds every combination of one entry from each of its sides. So its rate is a product of
sums, and costs as much as its sides do.
"""

from typing import NamedTuple

import numpy as np

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.support.special import compiled


class Blocks(NamedTuple):
    """End to end. Each array of starts has one more element, for the end."""

    rows: Ints  # of the stacked factors: one for each mode of each entry
    shares: Floats  # by entry: what its rates are multiplied by
    entry_starts: Ints  # in the rows
    side_starts: Ints  # in the entries
    block_starts: Ints  # in the sides


@compiled
def add_expected(blocks: Blocks, weights: Floats, factors: Floats, stats: Floats) -> None:
    """The factors and the statistics are (components, rows)."""
    rows, shares, entry_starts, side_starts, block_starts = blocks
    products, sums = np.empty(len(shares)), np.empty(len(side_starts))
    for r in range(len(weights)):
        for block in range(len(block_starts) - 1):
            sides, rate = range(block_starts[block], block_starts[block + 1]), weights[r]
            for side in sides:
                total = 1e-300
                for entry in range(side_starts[side], side_starts[side + 1]):
                    product = shares[entry]
                    for i in range(entry_starts[entry], entry_starts[entry + 1]):
                        product *= factors[r, rows[i]]
                    products[entry], total = product, total + product
                sums[side], rate = total, rate * total
            for side in sides:
                for entry in range(side_starts[side], side_starts[side + 1]):
                    for i in range(entry_starts[entry], entry_starts[entry + 1]):
                        stats[r, rows[i]] += products[entry] * (rate / sums[side])

"""How a fit's weights and loadings move together from one refit to the next."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells.rates import Singles
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_gamma


@dataclass(frozen=True)
class Refits:
    """The first row is of the weights, and the others are the stacked factors.

    Deviations are of square roots, on which scale a count's spread does not depend on its size.
    """

    deviations: Singles  # (refits, 1 + rows, rank): as many as the memory holds
    variances: Singles  # (1 + rows, rank): of the values themselves, over all refits

    @classmethod
    def of(cls, refits: Iterable[Floats], count: int, max_bytes: int) -> "Refits":
        roots, mean, squares = np.zeros(0, np.float32), np.zeros(()), np.zeros(())
        for number, values in enumerate(refits):
            if not number:
                size = int(np.clip(max_bytes // (4 * values.size) - 1, 2, count))
                roots = np.empty((size, *values.shape), np.float32)
                first = np.sqrt(values)
            if number < len(roots):
                roots[number] = np.sqrt(values) - first
            change = values - mean
            mean = mean + change / (number + 1)
            squares = squares + change * (values - mean)
        roots -= roots.mean(axis=0)
        return cls(roots, (squares / (count - 1)).astype(np.float32))

    def around(self, means: Floats) -> Iterator[Floats]:
        """The refits, centred on these means."""
        return ((np.sqrt(means) + deviation) ** 2 for deviation in self.deviations)

    def draws(self, means: Floats, least: Floats, rng: Generator) -> Iterator[Floats]:
        """Endless normal mixes of the deviations. They know nothing of the prior's spread, so where
        a variance is below `least`, Gamma noise makes up the rest. `means` may be the first row."""
        kept, variances = self.deviations[:, : len(means)], self.variances[: len(means)]
        count, roots = len(kept), np.sqrt(means)
        of_roots = np.einsum("njr,njr->jr", kept, kept) / (count - 1)
        lacking = np.maximum(least, variances) - 4 * means * of_roots
        shapes = np.maximum(means**2 / np.maximum(lacking, 1e-15 * means**2 + 1e-300), 1e-12)
        while True:
            mix = (rng.standard_normal(count) / np.sqrt(count - 1)).astype(np.float32)
            centres = (
                (roots + np.tensordot(mix, kept, 1)) ** 2 * means / (means + of_roots + 1e-300)
            )
            yield centres * np.exp(draw_log_gamma(shapes, rng)) / shapes

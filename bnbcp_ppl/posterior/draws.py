"""Draws from a posterior, as arrays."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.posterior.alignment import Components, as_parameters


class Draws(NamedTuple):
    """Aligned draws, heaviest component first. Every array starts with (chain, draw)."""

    weights: Floats
    thetas: Sites
    factors: NDArray[np.float32] | None
    stats: dict[str, NDArray[Any]]
    sites: dict[str, NDArray[Any]]
    site_axes: dict[str, int]  # that run over components, not counting chain and draw

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.shape[:2]

    def parameters(self) -> Iterator[Parameters]:
        assert self.factors is not None
        for at in np.ndindex(self.shape):
            drawn = Components(self.weights[at], self.factors[at])
            yield as_parameters(drawn, {name: x[at] for name, x in self.thetas.items()})

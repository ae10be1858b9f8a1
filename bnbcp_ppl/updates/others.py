"""Where the sites without an exact update stand. They are one vector, on an unconstrained scale."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints


@dataclass(frozen=True)
class OtherSites:
    centres: Floats  # for a sampler, the last draw
    log_sds: Floats  # of VB's independent normals
    is_random: NDArray[np.bool_]  # the others are NumPyro's parameters
    entries: Ints  # (max_rank, n): each component's own part of the vector
    site_axes: dict[str, int]  # that run over components
    sites: dict[str, Floats] = field(default_factory=dict)  # draws first
    objective: float = 0.0  # their part of the ELBO or, for a sampler, of the log-density

    def sites_at(self, pick: int, width: int) -> dict[str, Floats]:
        values = {name: draws[pick % len(draws)] for name, draws in self.sites.items()}
        return {
            name: x.take(np.arange(width), self.site_axes[name]) if name in self.site_axes else x
            for name, x in values.items()
        }

    def reorder(self, order: Ints) -> Self:
        sources = np.arange(len(self.centres))
        sources[self.entries] = self.entries[order]
        return replace(self, centres=self.centres[sources], log_sds=self.log_sds[sources])

    def adopt(self, other: Self) -> Self:
        return replace(self, centres=np.where(self.is_random, self.centres, other.centres))

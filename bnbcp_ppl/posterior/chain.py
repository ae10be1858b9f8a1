"""The record of one chain's draws, aligned as they arrive and bounded in memory."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.allocation import Parameters
from bnbcp_ppl.kernels.rates import Singles
from bnbcp_ppl.posterior.alignment import Components, best_order, rank_of


def _no_rows() -> Singles:
    return np.zeros((0, 0), np.float32)


@dataclass
class Chain:
    """Every draw of the weights, every `stride`-th of the factors, and running moments of all.

    `site_axes` says which axis of another site, if any, runs over the components.
    """

    shape: tuple[int, ...]
    max_bytes: int
    site_axes: dict[str, int] = field(default_factory=dict)
    weights: list[Floats] = field(default_factory=list)
    thetas: list[float] = field(default_factory=list)
    stats: dict[str, list] = field(default_factory=dict)
    stride: int = 1
    factors: list[Singles] = field(default_factory=list)
    sites: dict[str, list] = field(default_factory=dict)  # thinned like the factors
    mean_weights: Floats = field(default_factory=lambda: np.zeros(0))
    mean_factors: Singles = field(default_factory=_no_rows)
    factor_squares: Singles = field(default_factory=_no_rows)  # the sum of squared deviations

    def __len__(self) -> int:
        return len(self.weights)

    def add(
        self,
        draw: Parameters,
        stats: dict[str, Any],
        sites: dict[str, Any],
        moments: tuple[Floats, Floats] | None = None,
    ) -> None:
        """`moments` are the mean and variance of the conditional that the factors were drawn from.
        Averaging those is far less noisy than averaging sparse Dirichlet draws."""
        weights = np.exp(draw.log_weights)
        means, variances = moments or (np.exp(draw.log_factors), None)
        order = np.arange(len(weights))
        if self.weights:
            order = best_order(self.mean, Components(weights, means), self.shape)
        else:
            self.mean_weights = np.zeros(len(weights))
            self.mean_factors, self.factor_squares = np.zeros((2, *means.shape), np.float32)

        if len(self) % self.stride == 0:
            self.factors.append(np.exp(draw.log_factors).astype(np.float32).take(order, axis=1))
            for name, value in sites.items():
                axis = self.site_axes.get(name)
                aligned = value if axis is None else np.take(value, order, axis)
                self.sites.setdefault(name, []).append(np.asarray(aligned))
            self._thin()
        self.weights.append(weights[order])
        self.thetas.append(float(draw.theta))
        for name, value in (stats | {"rank": rank_of(weights)}).items():
            self.stats.setdefault(name, []).append(np.asarray(value).item())

        self.mean_weights += (self.weights[-1] - self.mean_weights) / len(self)
        deviations = means.astype(np.float32).take(order, axis=1) - self.mean_factors
        self.mean_factors += deviations / np.float32(len(self))
        self.factor_squares += deviations**2 * np.float32(1 - 1 / len(self))
        if variances is not None:
            self.factor_squares += variances.astype(np.float32).take(order, axis=1)

    @property
    def mean(self) -> Components:
        return Components(self.mean_weights, self.mean_factors)

    def _thin(self) -> None:
        kept = [self.factors, *self.sites.values()]
        size = sum(len(each) * each[0].nbytes for each in kept)
        if len(self.factors) > 1 and size > self.max_bytes:
            self.stride *= 2
            for each in kept:
                del each[1::2]

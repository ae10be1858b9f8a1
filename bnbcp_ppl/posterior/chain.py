"""The record of one chain's draws, aligned as they arrive and bounded in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.kernels.cells.rates import Singles
from bnbcp_ppl.posterior.alignment import Components, as_parameters, best_order, rank_of

_SMALL_SITE = 2000  # entries; every draw of such a site is kept
_ENOUGH_DRAWS = 100  # with fewer stored, their average predicts worse than the running means


def stacked(draws: list[Sites]) -> Sites:
    """Returns by name an array of all draws. A chain of an older release may have spare names."""
    names = [name for name in draws[0] if name in draws[-1]]
    return {name: np.array([draw[name] for draw in draws]) for name in names}


def no_rows() -> Singles:
    return np.zeros((0, 0), np.float32)


@dataclass
class Trace:
    """Every draw of the weights, and every `stride`-th of whatever is large.

    `site_axes` says which axis of another site, if any, runs over the components.
    """

    shape: tuple[int, ...]
    max_bytes: int
    site_axes: dict[str, int] = field(default_factory=dict)
    weights: list[Floats] = field(default_factory=list)
    thetas: list[Sites] = field(default_factory=list)
    stats: dict[str, list] = field(default_factory=dict)
    stride: int = 1
    sites: dict[str, list] = field(default_factory=dict)  # the large ones are thinned
    num_anchored: int = 0  # the first components, which have priors of their own and stay in place
    named: list[int] | None = None  # those of them that a result shows, however light
    time_axis: int | None = None  # of a dynamic mode
    outlooks: list[Floats] = field(default_factory=list)  # what forecasts start from
    seasons: list[float] = field(default_factory=list)  # their lengths

    def __len__(self) -> int:
        return len(self.weights)

    def _note(self, weights: Floats, theta: Sites, stats: dict[str, Any]) -> None:
        self.weights.append(weights)
        self.thetas.append(theta)
        for name, value in (stats | {"rank": rank_of(weights)}).items():
            if name not in self.stats:  # a chain of an older release may lack it so far
                self.stats[name] = [np.nan] * (len(self) - 1)
            self.stats[name].append(np.asarray(value).item())

    def keep_within(self, max_bytes: int) -> None:
        """Thins what is large until it takes no more than this."""
        self.max_bytes, kept = max_bytes, self._large()
        size = sum(array.nbytes for each in kept for array in each[-1:])
        while len(kept[0]) > 1 and size * len(kept[0]) > max_bytes:
            self.stride *= 2
            for each in kept:
                del each[1::2]

    def _large(self) -> list[list[np.ndarray]]:
        """The lists of which every `stride`-th draw is kept."""
        raise NotImplementedError


@dataclass
class Chain(Trace):
    """With draws of the factors, and running moments of all of them."""

    factors: list[Singles] = field(default_factory=list)
    mean_weights: Floats = field(default_factory=lambda: np.zeros(0))
    mean_factors: Singles = field(default_factory=no_rows)
    factor_squares: Singles = field(default_factory=no_rows)  # the sum of squared deviations

    def add(
        self,
        draw: Parameters,
        stats: dict[str, Any],
        sites: dict[str, Any],
        moments: tuple[Floats, Floats] | None = None,
        outlook: Floats | None = None,
    ) -> None:
        """`moments` are the mean and variance of the conditional that the factors were drawn from.
        Averaging those is far less noisy than averaging sparse Dirichlet draws."""
        weights = np.exp(draw.log_weights)
        means, variances = moments or (np.exp(draw.log_factors), None)
        order = np.arange(len(weights))
        if self.weights:
            first = self.num_anchored
            old, new = (
                Components(w[first:], u[:, first:]) for w, u in (self.mean, (weights, means))
            )
            order[first:] = first + best_order(old, new, self.shape)
        else:
            self.mean_weights = np.zeros(len(weights))
            self.mean_factors, self.factor_squares = np.zeros((2, *means.shape), np.float32)

        self.sites = {name: x for name, x in self.sites.items() if name in sites}
        is_due = len(self) % self.stride == 0
        for name, value in sites.items():
            axis, kept = self.site_axes.get(name), self.sites.setdefault(name, [])
            is_whole = np.size(value) <= _SMALL_SITE and len(kept) == len(self)
            if is_whole or is_due:
                kept.append(np.asarray(value if axis is None else np.take(value, order, axis)))
        if is_due:
            self.factors.append(np.exp(draw.log_factors).astype(np.float32).take(order, axis=1))
        self._note(weights[order], draw.theta, stats)
        self.keep_within(self.max_bytes)
        self.outlooks += [] if outlook is None else [outlook[:, order]]

        self.mean_weights += (self.weights[-1] - self.mean_weights) / len(self)
        deviations = means.astype(np.float32).take(order, axis=1) - self.mean_factors
        self.mean_factors += deviations / np.float32(len(self))
        self.factor_squares += deviations**2 * np.float32(1 - 1 / len(self))
        if variances is not None:
            self.factor_squares += variances.astype(np.float32).take(order, axis=1)

    def _large(self) -> list[list[np.ndarray]]:
        sites = self.sites.values()
        return [
            self.factors,
            *(x for x in sites if len(x) < len(self) or np.size(x[0]) > _SMALL_SITE),
        ]

    @property
    def mean(self) -> Components:
        return Components(self.mean_weights, self.mean_factors)

    @property
    def draw_stride(self) -> int:
        return self.stride

    def factor_variances(self) -> Singles:
        return self.factor_squares / np.float32(len(self))

    def factor_draws(self) -> Iterator[Singles]:
        return iter(self.factors)

    def predictors(self, num_chains: int) -> Iterator[Parameters]:
        """Its draws or, if thinning has left too few, its running means."""
        if not self.predicts_by_draws(num_chains):
            yield as_parameters(
                self.mean, {name: x.mean(axis=0) for name, x in stacked(self.thetas).items()}
            )
            return
        thinned = (self.weights[:: self.stride], self.factors, self.thetas[:: self.stride])
        for weights, factors, theta in zip(*thinned, strict=True):
            yield as_parameters(Components(weights, factors), theta)

    def predicts_by_draws(self, num_chains: int) -> bool:
        return self.stride == 1 or num_chains * len(self.factors) >= _ENOUGH_DRAWS

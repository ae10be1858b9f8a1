"""The two forms that a posterior takes: a conjugate distribution, or chains of draws."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.allocation import Parameters, mode_slices
from bnbcp_ppl.model.conditional import Conditional
from bnbcp_ppl.posterior.alignment import Components, best_order, rank_of, recurs
from bnbcp_ppl.posterior.chain import Chain

_ENOUGH_DRAWS = 100  # with fewer stored, their average predicts worse than the running means
_STRAY_MASS = 0.02  # chains that disagree on more of the events than this are in different modes


class Draws(NamedTuple):
    """Aligned draws, heaviest component first. Every array starts with (chain, draw)."""

    weights: Floats
    thetas: Floats
    factors: NDArray[np.float32] | None
    stats: dict[str, NDArray[Any]]
    sites: dict[str, NDArray[Any]]
    site_axes: dict[str, int]  # that run over components, not counting chain and draw

    def parameters(self) -> Iterator[Parameters]:
        assert self.factors is not None
        for at in np.ndindex(self.thetas.shape):
            yield as_parameters(Components(self.weights[at], self.factors[at]), self.thetas[at])


def as_parameters(components: Components, theta: SupportsFloat) -> Parameters:
    logs = (np.log(np.maximum(x, np.finfo(x.dtype).tiny), dtype=np.float64) for x in components)
    return Parameters(*logs, float(theta))  # type: ignore[call-arg]


@dataclass(frozen=True)
class ConjugatePosterior:
    """The result of VB, SVI or CDF, with the means that other restarts reached."""

    conditional: Conditional
    max_bytes: int
    replicates: list[Components] = field(default_factory=list)
    approximate = True

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(-self.conditional.totals, kind="stable")

    @cached_property
    def mean(self) -> Components:
        """Of every component, heaviest first."""
        logs = self.conditional.mean()
        return Components(*(np.exp(each[..., self._order]) for each in logs[:2]))

    @property
    def factor_sds(self) -> Floats:
        return np.sqrt(self.conditional.factor_moments()[1][:, self._order])

    @property
    def theta(self) -> float:
        return self.conditional.theta

    def predictors(self) -> Iterator[Parameters]:
        """Parameters whose rates average to the posterior mean rate."""
        yield self.conditional.mean()

    def draws(self, num_draws: int, rng: Generator, with_factors: bool = True) -> Draws:
        """Independent draws, as many as asked for and as fit the memory budget."""
        q, order, factors = self.conditional, self._order, None
        if with_factors:
            num_draws = max(1, min(num_draws, self.max_bytes // (4 * q.stats.size)))
            factors = np.empty((1, num_draws, *q.stats.shape), np.float32)
            for draw in factors[0]:
                draw[:] = np.exp(q.draw_factors(rng))[:, order]
        weights = np.exp([[q.draw_weights(rng).logs[order] for _ in range(num_draws)]])
        return Draws(
            weights, np.full((1, num_draws), q.theta), factors, {"rank": rank_of(weights)}, {}, {}
        )


@dataclass(frozen=True)
class SampledPosterior:
    """The result of Gibbs or NUTS, or draws from a NumPyro guide, which are approximate.

    Components are averaged only over the chains that agree with the most probable one. Rates do not
    depend on the components' order, so predictions use all chains.
    """

    chains: list[Chain]
    approximate: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.chains[0].shape

    @cached_property
    def best_chain(self) -> int:
        fits = [np.mean(chain.stats.get("data_log_prob", 0)) for chain in self.chains]
        return int(np.argmax(fits))

    @cached_property
    def agreeing(self) -> list[int]:
        """The chains in the same mode as the best."""
        best = self.chains[self.best_chain].mean

        def agree(first: Components, second: Components) -> bool:
            stray = first.weights[~recurs(first, second, self.shape)]
            return stray.sum() <= _STRAY_MASS * first.weights.sum()

        means = [chain.mean for chain in self.chains]
        same = [mean is best or (agree(best, mean) and agree(mean, best)) for mean in means]
        return np.flatnonzero(same).tolist()

    @cached_property
    def _orders(self) -> list[Ints]:
        best = self.chains[self.best_chain].mean
        orders = [best_order(best, chain.mean, self.shape) for chain in self.chains]
        weights = sum(self.chains[i].mean_weights[orders[i]] for i in self.agreeing)
        return [order[np.argsort(-weights, kind="stable")] for order in orders]

    def _aligned(self, chain: int) -> Components:
        weights, factors = self.chains[chain].mean
        return Components(weights[self._orders[chain]], factors[:, self._orders[chain]])

    @cached_property
    def mean(self) -> Components:
        weights, factors = zip(*map(self._aligned, self.agreeing), strict=True)
        stacked: Any = np.mean(factors, axis=0, dtype=np.float64)
        for part in mode_slices(self.shape):
            stacked[part] /= stacked[part].sum(axis=0)
        return Components(np.mean(weights, axis=0), stacked)

    @property
    def factor_sds(self) -> Floats:
        variances = np.zeros_like(self.mean.factors)
        for i in self.agreeing:
            variances += self.chains[i].factor_squares[:, self._orders[i]] / len(self.chains[i])
            variances += (self._aligned(i).factors - self.mean.factors) ** 2
        return np.sqrt(variances / len(self.agreeing))

    @property
    def theta(self) -> float:
        return float(np.mean([chain.thetas for chain in self.chains]))

    @property
    def replicates(self) -> list[Components]:
        return [chain.mean for i, chain in enumerate(self.chains) if i != self.best_chain]

    @property
    def is_thinned(self) -> bool:
        return self.chains[0].stride > 1

    def predictors(self) -> Iterator[Parameters]:
        too_few = self.is_thinned and sum(len(c.factors) for c in self.chains) < _ENOUGH_DRAWS
        for chain in self.chains:
            if too_few:
                yield as_parameters(chain.mean, float(np.mean(chain.thetas)))
                continue
            thinned = (chain.weights[:: chain.stride], chain.factors, chain.thetas[:: chain.stride])
            for weights, factors, theta in zip(*thinned, strict=True):
                yield as_parameters(Components(weights, factors), theta)

    def draws(self, num_draws: int, rng: Generator, with_factors: bool = True) -> Draws:
        """The chains' own draws, however many are asked for; thinned if the factors are wanted."""
        first, pairs = self.chains[0], list(zip(self.chains, self._orders, strict=True))
        kept = slice(None, None, first.stride if with_factors else 1)
        factors, sites = None, {}
        if with_factors:
            factors = np.array(
                [[each[:, order] for each in chain.factors] for chain, order in pairs]
            )
        if with_factors or not self.is_thinned:
            for name in first.sites:
                axis = first.site_axes.get(name)
                own = [(chain.sites[name], order) for chain, order in pairs]
                sites[name] = np.array(
                    [x if axis is None else np.take(x, o, axis + 1) for x, o in own]
                )
        return Draws(
            np.array([np.array(chain.weights[kept])[:, order] for chain, order in pairs]),
            np.array([chain.thetas[kept] for chain in self.chains]),
            factors,
            {name: np.array([c.stats[name][kept] for c in self.chains]) for name in first.stats},
            sites,
            first.site_axes,
        )


Posterior = ConjugatePosterior | SampledPosterior

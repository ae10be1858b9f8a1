"""The two forms that a posterior takes: a conjugate distribution, or chains of draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.allocation import Parameters, mode_slices
from bnbcp_ppl.model.conditional import Conditional
from bnbcp_ppl.posterior.alignment import Components, as_parameters, best_order, rank_of, recurs
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.count_chain import CountChain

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


@dataclass(frozen=True)
class ConjugatePosterior:
    """The result of VB, SVI or CDF, with the means that other restarts reached."""

    conditional: Conditional
    max_bytes: int
    replicates: list[Components] = field(default_factory=list)
    shared_thetas: dict[int, float] = field(default_factory=dict)  # of those that predict too
    approximate, predicts_by_draws = True, False

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(-self.conditional.mean().log_weights, kind="stable")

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
        for number, theta in self.shared_thetas.items():
            yield as_parameters(self.replicates[number], theta)

    def draws(self, num_draws: int, rng: Generator, with_factors: bool = True) -> Draws:
        """Independent draws, as many as asked for and as fit the memory budget."""
        q, order, factors = self.conditional, self._order, None
        if with_factors:
            num_draws = max(1, min(num_draws, self.max_bytes // (4 * q.stats.size)))
            factors = np.empty((1, num_draws, *q.stats.shape), np.float32)
        weights = np.empty((1, num_draws, len(order)))
        for number in range(num_draws):
            if factors is None:
                log_weights = q.draw_weights(rng).logs
            else:
                log_weights, log_factors, _ = q.draw(rng)[0]
                factors[0, number] = np.exp(log_factors)[:, order]
            weights[0, number] = np.exp(log_weights[order])
        return Draws(
            weights, np.full((1, num_draws), q.theta), factors, {"rank": rank_of(weights)}, {}, {}
        )


@dataclass(frozen=True)
class SampledPosterior:
    """The result of Gibbs or NUTS, or draws from a NumPyro guide, which are approximate.

    Components are averaged only over the chains that agree with the most probable one. Rates do not
    depend on the components' order, so predictions use all chains.
    """

    chains: Sequence[Chain | CountChain]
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
        weights = sum(self.chains[i].mean.weights[orders[i]] for i in self.agreeing)
        return [order[np.argsort(-weights, kind="stable")] for order in orders]

    def _aligned(self, chain: int) -> Components:
        weights, factors = self.chains[chain].mean
        return Components(weights[self._orders[chain]], factors[:, self._orders[chain]])

    @cached_property
    def mean(self) -> Components:
        weights, stacked = (
            np.zeros(len(self._orders[0])),
            np.zeros(self.chains[0].mean.factors.shape),
        )
        for own in map(self._aligned, self.agreeing):
            weights += own.weights / len(self.agreeing)
            stacked += own.factors
        for part in mode_slices(self.shape):
            stacked[part] /= stacked[part].sum(axis=0)
        return Components(weights, stacked)

    @cached_property
    def factor_sds(self) -> Floats:
        variances = np.zeros_like(self.mean.factors)
        for i in self.agreeing:
            variances += self.chains[i].factor_variances()[:, self._orders[i]]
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
        return self.chains[0].draw_stride > 1

    def predictors(self) -> Iterator[Parameters]:
        for chain in self.chains:
            yield from chain.predictors(len(self.chains))

    @property
    def predicts_by_draws(self) -> bool:
        """Otherwise the predictors are means, and say nothing of the spread around them."""
        return self.chains[0].predicts_by_draws(len(self.chains))

    def draws(self, num_draws: int, rng: Generator, with_factors: bool = True) -> Draws:
        """The chains' own draws, however many are asked for; thinned if the factors are wanted."""
        first, pairs = self.chains[0], list(zip(self.chains, self._orders, strict=True))
        stride = max(chain.draw_stride for chain in self.chains)
        kept = slice(None, None, stride if with_factors else 1)
        factors, sites = None, {}
        if with_factors:
            drawn = [
                islice(chain.factor_draws(), 0, None, stride // chain.draw_stride)
                for chain in self.chains
            ]
            factors = np.array(
                [[each[:, o] for each in x] for x, o in zip(drawn, self._orders, strict=True)]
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

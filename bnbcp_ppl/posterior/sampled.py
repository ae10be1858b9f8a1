"""A posterior that is chains of draws, as Gibbs and NUTS give."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.allocators.interface import Parameters, mode_slices
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.posterior.alignment import Components, shown_first
from bnbcp_ppl.posterior.chain import Chain, stacked
from bnbcp_ppl.posterior.consensus import WORSE, Consensus
from bnbcp_ppl.posterior.count_chain import CountChain
from bnbcp_ppl.posterior.draws import Draws


@dataclass(frozen=True)
class SampledPosterior:
    """The result of Gibbs or NUTS, or draws from a NumPyro guide, which are approximate.

    The components are those of the best-fitting chain, averaged over the chains that `consensus`
    gives a share in them. Rates do not depend on the components, so predictions use all chains.
    """

    chains: Sequence[Chain | CountChain]
    approximate: bool = False
    num_worse: int = 0  # chains that were left out
    has_rank_moves: bool = False  # whether the sampler splits and merges components

    @classmethod
    def of(cls, chains: Sequence[Chain | CountChain], has_rank_moves: bool) -> "SampledPosterior":
        """Without those that fit clearly worse than a quarter of them, and than two.

        The very best does not set that bar, since another seed might not find it.
        """
        bar = sorted(chains, key=lambda x: -_log_probs(x).mean())[: max(len(chains) // 4, 2)][-1]
        kept = [chain for chain in chains if not _is_worse(chain, bar)]
        return cls(kept, False, len(chains) - len(kept), has_rank_moves)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.chains[0].shape

    @cached_property
    def best_chain(self) -> int:
        return int(np.argmax([_log_probs(chain).mean() for chain in self.chains]))

    @cached_property
    def independent(self) -> tuple[Components, Components]:
        """The best chain's means and variances."""
        best = replace(self, chains=[self.chains[self.best_chain]])
        return best.mean, Components(best.pooled_weights().var(axis=(0, 1)), best.factor_sds**2)

    @property
    def runs(self) -> list[Components]:
        return [chain.mean for chain in self.chains]

    @cached_property
    def _unordered(self) -> Consensus:
        best = self.chains[self.best_chain]
        worse = [number for number, chain in enumerate(self.chains) if _is_worse(chain, best)]
        return Consensus.of(self.runs, self.best_chain, self.shape, worse)

    @cached_property
    def arrangement(self) -> tuple[Ints, int]:
        """The best chain's number for each component, and how many are shown."""
        return shown_first(_pooled(self._unordered, self.runs), self.chains[0].named)

    @cached_property
    def consensus(self) -> Consensus:
        return self._unordered.in_order(self.arrangement[0])

    @cached_property
    def mean(self) -> Components:
        factors = np.zeros(self.runs[0].factors.shape)
        for match, shares, run in self.consensus.parts(self.runs):
            factors += shares * match.loadings(*run)
        for part in mode_slices(self.shape):
            factors[part] /= factors[part].sum(axis=0)
        return Components(_pooled(self.consensus, self.runs), factors)

    @cached_property
    def factor_sds(self) -> Floats:
        variances = self.consensus.between_runs(self.runs, self.mean.factors)
        for (match, shares, run), chain in zip(
            self.consensus.parts(self.runs), self.chains, strict=True
        ):
            variances += shares * match.loadings(run.weights, chain.factor_variances())
        return np.sqrt(variances)

    def pooled_weights(self) -> Floats:
        """(chain, draw, component), with the halves of a split component added up."""
        pairs = zip(self.consensus.matches, self.chains, strict=True)
        return np.array([match.weights(np.array(chain.weights)) for match, chain in pairs])

    @cached_property
    def thetas(self) -> Sites:
        """By name, (chain, draw, ...)."""
        return stacked([stacked(chain.thetas) for chain in self.chains])

    @property
    def is_thinned(self) -> bool:
        return self.chains[0].draw_stride > 1

    def predictors(self) -> Iterator[Parameters]:
        return (each for run in self.predictors_by_run() for each in run)

    def predictors_by_run(self) -> Iterator[Iterable[Parameters]]:
        return (chain.predictors(len(self.chains)) for chain in self.chains)

    @property
    def predicts_by_draws(self) -> bool:
        """Otherwise the predictors are means, and say nothing of the spread around them."""
        return self.chains[0].predicts_by_draws(len(self.chains))

    def site_draws(self, name: str, stride: int) -> NDArray[Any]:
        """(chain, draw, ...), aligned. `stride` is 1, or that of the factors."""
        found, axis = [], self.chains[0].site_axes.get(name)
        for chain, match in zip(self.chains, self.consensus.matches, strict=True):
            own = chain.sites[name]
            own = own[:: stride if len(own) == len(chain) else max(stride // chain.stride, 1)]
            found.append(own if axis is None else np.take(own, match.first, axis + 1))
        return np.array(found)

    def draws(self, num_draws: int, rng: Generator, with_factors: bool = True) -> Draws:
        """The chains' own draws, however many are asked for; thinned if the factors are wanted."""
        orders = [match.first for match in self.consensus.matches]
        first, pairs = self.chains[0], list(zip(self.chains, orders, strict=True))
        stride = max(chain.draw_stride for chain in self.chains)
        kept = slice(None, None, stride if with_factors else 1)
        factors, sites = None, {}
        if with_factors:
            drawn = [
                islice(chain.factor_draws(), 0, None, stride // chain.draw_stride)
                for chain in self.chains
            ]
            factors = np.array(
                [[each[:, o] for each in x] for x, o in zip(drawn, orders, strict=True)]
            )
        for name, own in first.sites.items():
            if with_factors or len(own) == len(first):
                sites[name] = self.site_draws(name, stride if with_factors else 1)
        return Draws(
            np.array([np.array(chain.weights[kept])[:, order] for chain, order in pairs]),
            {name: x[:, kept] for name, x in self.thetas.items()},
            factors,
            {name: np.array([c.stats[name][kept] for c in self.chains]) for name in first.stats},
            sites,
            first.site_axes,
        )

    def joined(self, draws: Draws) -> Draws:
        """Returns them with the halves of each split component joined, as `mean` has them."""
        weights, factors = draws.weights.copy(), copy(draws.factors)
        for chain, match in enumerate(self.consensus.matches):
            own = np.argsort(match.first)  # back to the chain's order
            weights[chain] = match.weights(before := draws.weights[chain][..., own])
            if factors is not None:
                factors[chain] = match.loadings(before, factors[chain][..., own])
        return draws._replace(weights=weights, factors=factors)


def _log_probs(chain: Chain | CountChain) -> Floats:
    return np.array(chain.stats.get("data_log_prob", [0]))


def _is_worse(chain: Chain | CountChain, other: Chain | CountChain) -> bool:
    bar = _log_probs(other)
    return _log_probs(chain).mean() < bar.mean() - max(WORSE * abs(bar.mean()), 3 * bar.std())


def _pooled(consensus: Consensus, runs: list[Components]) -> Floats:
    pairs = zip(consensus.matches, runs, strict=True)
    return (consensus.shares * [match.weights(run.weights) for match, run in pairs]).sum(axis=0)

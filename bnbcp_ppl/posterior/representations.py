"""The two forms that a posterior takes: a conjugate distribution, or chains of draws."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.allocators.interface import Parameters, mode_slices
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.kernels.cells.rates import Singles
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_gamma
from bnbcp_ppl.posterior.alignment import Components, as_parameters, rank_of, shown_first
from bnbcp_ppl.posterior.chain import Chain, stacked
from bnbcp_ppl.posterior.consensus import WORSE, Consensus, Match
from bnbcp_ppl.posterior.correlation import Correlation
from bnbcp_ppl.posterior.count_chain import CountChain
from bnbcp_ppl.support.limits import require_memory
from bnbcp_ppl.updates.conditional import Conditional

_WEIGHT_DRAWS = 1000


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


@dataclass(frozen=True)
class ConjugatePosterior:
    """The result of VB, SVI or CDF, with the means that other restarts reached."""

    conditional: Conditional
    max_bytes: int
    replicates: list[Components] = field(default_factory=list)
    shared_thetas: dict[int, Sites] = field(default_factory=dict)  # of those that predict too
    refits: Refits | None = None
    worse: list[int] = field(default_factory=list)  # runs whose ELBO is clearly lower
    information: Singles | None = None  # as `Correlation` takes it
    theta_draws: Sites = field(default_factory=dict)  # unless `theta` is a point estimate
    approximate, predicts_by_draws = True, False

    @cached_property
    def arrangement(self) -> tuple[Ints, int]:
        """The engine's number for each component, and how many are shown."""
        return shown_first(
            np.exp(self.conditional.mean().log_weights), self.conditional.model.named
        )

    @property
    def _order(self) -> Ints:
        return self.arrangement[0]

    @cached_property
    def mean(self) -> Components:
        """Of every component, heaviest first."""
        logs = self.conditional.mean()
        return Components(*(np.exp(each[..., self._order]) for each in logs[:2]))

    @cached_property
    def runs(self) -> list[Components]:
        return [self.mean, *self.replicates]

    @cached_property
    def correlation(self) -> Correlation:
        return Correlation(self.conditional, self.information)

    @cached_property
    def independent(self) -> tuple[Components, Components]:
        """The best run's means, and the variances that its rates owe to each weight and loading."""
        q, order = self.conditional, self._order
        means, variances = q.model.weights.moments(q.of_weights)
        of_weights = self.mean.weights**2 * (variances / np.maximum(means**2, 1e-300))[order]
        return self.mean, Components(of_weights, q.factor_moments()[1][:, order])

    @cached_property
    def _variances(self) -> Components:
        """Of the best run's weights and loadings themselves."""
        (weights, _), own = self.independent
        of_factors, of_log_weights = self.correlation.variances
        of_weights = own.weights + weights**2 * np.diag(of_log_weights)[self._order]
        return Components(of_weights, own.factors + of_factors[:, self._order])

    @cached_property
    def consensus(self) -> Consensus:
        return Consensus.of(self.runs, 0, self.conditional.model.shape, self.worse)

    @cached_property
    def factor_sds(self) -> Floats:
        variances = self._variances.factors
        variances = np.maximum(variances, self.refits.variances[1:]) if self.refits else variances
        return np.sqrt(variances + _between_runs(self))

    def pooled_weights(self) -> Floats:
        """(run, draw, component). The other runs borrow the best one's relative spread."""
        pairs = zip(self.consensus.matches, self.runs, strict=True)
        means = np.array([match.weights(run.weights) for match, run in pairs])
        return self._relative_weights * means[:, None]

    @cached_property
    def _relative_weights(self) -> Floats:
        drawn = self.draws(_WEIGHT_DRAWS, np.random.default_rng(0), with_factors=False)
        return drawn.weights / np.maximum(self.mean.weights, 1e-300)

    @property
    def thetas(self) -> Sites:
        """Of one run and one draw, to go with `pooled_weights`."""
        return {name: np.array([[x]]) for name, x in self.conditional.theta.items()}

    def predictors(self) -> Iterator[Parameters]:
        """Parameters whose rates average to the posterior mean rate."""
        yield self.conditional.mean()
        for number, theta in self.shared_thetas.items():
            yield as_parameters(self.replicates[number], theta)

    def predictors_by_run(self) -> Iterator[Iterable[Parameters]]:
        return ([each] for each in self.predictors())

    def draws(self, num_draws: int, rng: Generator, with_factors: bool = True) -> Draws:
        """Independent draws, as many as asked for and as fit the memory budget."""
        q, order, factors = self.conditional, self._order, None
        if with_factors:
            num_draws = max(1, min(num_draws, self.max_bytes // (4 * q.stats.size)))
            factors = np.empty((1, num_draws, *q.stats.shape), np.float32)
        require_memory(64 * num_draws * len(order), f"Making {num_draws:,} draws", "Ask for fewer.")
        weights = np.empty((1, num_draws, len(order)))
        axes, sites = q.model.site_axes, dict[str, list]()
        for number in range(num_draws):
            if factors is None:
                log_weights, drawn = q.draw_weights(rng)
            else:
                (log_weights, log_factors, _), drawn = q.draw(rng)
                factors[0, number] = np.exp(log_factors)
            weights[0, number] = np.exp(log_weights)
            for name, value in drawn.items():
                sites.setdefault(name, []).append(
                    value.take(order, axes[name]) if name in axes else value
                )
        self._widen(weights[0], None if factors is None else factors[0], rng)
        own = self.theta_draws or {name: x[0] for name, x in self.thetas.items()}
        thetas = {name: x[None, np.arange(num_draws) % len(x)] for name, x in own.items()}
        stats = {"rank": rank_of(weights)}
        return Draws(
            weights, thetas, factors, stats, {n: np.array([x]) for n, x in sites.items()}, axes
        )

    def _widen(self, weights: Floats, factors: Singles | None, rng: Generator) -> None:
        """In place, from VB's own draws in the engine's order to those of the result."""
        model, rows = self.conditional.model, slice(1 if factors is None else None)
        if self.refits:
            means, least = np.vstack(self.mean)[rows], np.vstack(self._variances)[rows]
            refitted = islice(self.refits.draws(means, least, rng), len(weights))
            for number, values in enumerate(refitted):
                weights[number] = values[0]
                if factors is not None:
                    sums = model.sums_by_mode(values[1:]) + 1e-300
                    factors[number] = values[1:] / model.by_row(sums)
            return
        if factors is None:
            self.correlation.widen_weights(weights, rng)
        else:
            self.correlation.widen(weights, factors, rng)
        for draw in (weights, *(() if factors is None else factors)):
            draw[:] = draw[:, self._order]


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
        for match, shares, run in _parts(self):
            factors += shares * match.loadings(*run)
        for part in mode_slices(self.shape):
            factors[part] /= factors[part].sum(axis=0)
        return Components(_pooled(self.consensus, self.runs), factors)

    @cached_property
    def factor_sds(self) -> Floats:
        variances = _between_runs(self)
        for (match, shares, run), chain in zip(_parts(self), self.chains, strict=True):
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


Posterior = ConjugatePosterior | SampledPosterior


def _log_probs(chain: Chain | CountChain) -> Floats:
    return np.array(chain.stats.get("data_log_prob", [0]))


def _is_worse(chain: Chain | CountChain, other: Chain | CountChain) -> bool:
    bar = _log_probs(other)
    return _log_probs(chain).mean() < bar.mean() - max(WORSE * abs(bar.mean()), 3 * bar.std())


def _parts(posterior: Posterior) -> Iterator[tuple[Match, Floats, Components]]:
    consensus = posterior.consensus
    return zip(consensus.matches, consensus.shares, posterior.runs, strict=True)


def _pooled(consensus: Consensus, runs: list[Components]) -> Floats:
    pairs = zip(consensus.matches, runs, strict=True)
    return (consensus.shares * [match.weights(run.weights) for match, run in pairs]).sum(axis=0)


def _between_runs(posterior: Posterior) -> Floats:
    """The mean squared distance of the runs' loadings from those that the fit reports."""
    variances = np.zeros_like(reported := posterior.mean.factors)
    for match, shares, run in _parts(posterior):
        variances += shares * (match.loadings(*run) - reported) ** 2
    return variances

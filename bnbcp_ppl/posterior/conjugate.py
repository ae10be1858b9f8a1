"""A posterior that is a conjugate distribution, as VB, SVI and CDF give."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.kernels.cells.rates import Singles
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_gamma
from bnbcp_ppl.posterior.alignment import Components, as_parameters, rank_of, shown_first
from bnbcp_ppl.posterior.consensus import Consensus
from bnbcp_ppl.posterior.correlation import Correlation
from bnbcp_ppl.posterior.draws import Draws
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
        return np.sqrt(variances + self.consensus.between_runs(self.runs, self.mean.factors))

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

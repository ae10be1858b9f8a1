"""A model's posterior given latent counts.

Gibbs draws from that posterior. For VB and SVI it is the variational one, at expected counts.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Parameters, log_column_sums, mode_slices
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import AnyTensor, label_totals
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.updates.dirichlet import Dirichlet
from bnbcp_ppl.updates.interface import Draw, Factor, Statistics, Weights
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.tally import Tally


@dataclass(frozen=True)
class Conditional:
    """The posterior of the weights, and of the factors' rows `rows` (by default, of all)."""

    model: Updates
    tally: Tally
    theta: Sites = field(default_factory=dict)
    rows: Ints | None = None  # ascending
    shown: Parameters | None = None  # the logs of what a result multiplies the parameters by

    @property
    def stats(self) -> Floats:
        return self.tally.counts

    @property
    def totals(self) -> Floats:
        return self.tally.totals

    @property
    def of_weights(self) -> Statistics:
        offsets = self._rated and self._rated[0]
        return Statistics(self.totals, self.totals, rates=offsets and np.exp(-offsets.log_weights))

    @property
    def of_all_weights(self) -> Statistics:
        """With the components that were dropped."""
        totals = np.pad(self.totals, (0, self.model.max_rank - len(self.totals)))
        return Statistics(totals, totals)

    def modes(self) -> Iterator[tuple[Factor, Statistics, slice]]:
        """Each mode's update, its statistics, and their place in the stack. The statistics of modes
        that share a factor are alike, and the factor has those of all."""
        for k, whole in enumerate(self.model.parts):
            part, labels = whole, cast("Ints | slice", slice(None))
            if self.rows is not None:
                part = slice(*np.searchsorted(self.rows, [whole.start, whole.stop]))
                labels = self.rows[part] - whole.start
            rates = None if self.tally.rates is None else self.tally.rates[part]
            counts, uses = self.stats[part], len(self.model.ties[k])
            stats = Statistics(
                counts * uses if uses > 1 else counts, self.totals * uses, labels, rates
            )
            yield self.model.modes[k], stats, part

    def mean(self) -> Parameters:
        logs = self._blank()
        self.model.weights.log_means(self.of_weights, logs.log_weights)
        for update, stats, part in self.modes():
            update.log_means(stats, logs.log_factors[part])
        return self._offset(logs)

    def factor_moments(self) -> tuple[Floats, Floats]:
        """Means and variances."""
        means, variances = np.empty((2, *self.stats.shape))
        for update, stats, part in self.modes():
            means[part], variances[part] = update.moments(stats)
        if self.offsets is not None:
            means *= (offsets := np.exp(self.offsets.log_factors))
            variances *= offsets**2
        return means, variances

    def geometric_mean(self) -> tuple[Parameters, float]:
        """`exp(E[log .])` of every parameter, and the terms of the ELBO that involve no cell.

        Those terms, `-E[sum(lambda)] - KL(posterior || prior)`, hold only when all rows are here.
        """
        model, logs = self.model, self._blank()
        terms = model.weights.expected_logs(self.of_weights, logs.log_weights)
        for (update, stats, part), ties in zip(self.modes(), model.ties, strict=True):
            terms += update.expected_logs(stats, logs.log_factors[part]) / len(ties)
        terms += self._rated[1] if self._rated else 0.0
        empty = np.zeros(model.max_rank - len(self.totals))
        dropped = model.weights.evidence(Statistics(empty, empty)).sum()
        return self._offset(logs), float(terms.sum() + dropped + model.hyperprior(self.theta))

    def draw_weights(self, rng: Generator, pick: int | None = None) -> Draw:
        stats = self.of_weights._replace(pick=self._pick(rng) if pick is None else pick)
        logs, sites = self.model.weights.draw(stats, rng)
        if others := self.model.others:
            sites |= others.sites_at(stats.pick, len(logs))
        logs = logs if self.offsets is None else logs + self.offsets.log_weights
        return Draw(logs, sites | self.model.hyperparameters)

    def draw(self, rng: Generator) -> tuple[Parameters, dict[str, Floats]]:
        """The parameters, and the other sites."""
        log_weights, sites = self.draw_weights(rng, pick := self._pick(rng))
        drawn: dict[int, Floats] = {}
        factors = []
        for k, (update, stats, part) in enumerate(self.modes()):
            owner = self.model.ties[k][0] if self.rows is None else k
            if owner not in drawn:
                drawn[owner] = update.draw(stats._replace(pick=pick), rng).logs
            logs = drawn[owner]
            if owner != k and not (is_free := update.is_free(len(self.totals))).all():
                logs = np.where(is_free, logs, update.draw(stats, rng).logs)  # its own known rows
            logs = logs if self.offsets is None else logs + self.offsets[1][part]
            if self.offsets is not None and self.rows is None:
                # The weight takes up a factor's sum, so a wide loading blurs no other's rates.
                logs -= (log_sums := log_column_sums(logs))
                log_weights = log_weights + log_sums
            factors.append(logs)
        return Parameters(log_weights, np.concatenate(factors), self.theta), sites

    def evidence(self) -> Floats:
        """The log-probability of each component's latent events, its parameters integrated out."""
        pairs = zip(self.modes(), self.model.ties, strict=True)
        of_modes = sum(update.evidence(stats) / len(ties) for (update, stats, _), ties in pairs)
        return self.model.weights.evidence(self.of_weights) + of_modes

    @cached_property
    def offsets(self) -> Parameters | None:
        """The logs by which the parameters differ from those of the counts alone."""
        own, shown = self._rated and self._rated[0], self.shown
        return Parameters(own[0] + shown[0], own[1] + shown[1]) if own and shown else own or shown

    @cached_property
    def _rated(self) -> tuple[Parameters, Floats] | None:
        """What the rates add to the logs of the parameters, and to their expected log prior. The
        weight takes up the sums of the factors."""
        if self.tally.log_observed is None:
            return None
        logs, width = (
            Parameters(-self.tally.log_observed, np.zeros(self.stats.shape)),
            len(self.totals),
        )
        terms = np.zeros(width)
        for (update, stats, part), ties in zip(self.modes(), self.model.ties, strict=True):
            offsets, log_sums = stats.offsets(a := update.prior(width))
            logs.log_factors[part] = offsets = offsets * (is_free := update.is_free(width))
            logs.log_weights[:] += log_sums * is_free
            terms += (a[stats.labels] * offsets).sum(axis=0) / len(ties)
        return logs, terms

    def _pick(self, rng: Generator) -> int:
        return int(rng.integers(2**31)) if self.model.others else 0

    def _offset(self, logs: Parameters) -> Parameters:
        if self.offsets is not None:
            logs.log_weights[:] += self.offsets.log_weights
            logs.log_factors[:] += self.offsets.log_factors
        return logs

    def _blank(self) -> Parameters:
        return Parameters(np.empty_like(self.totals), np.empty_like(self.stats), self.theta)


def learned(*runs: Conditional) -> Updates:
    """The runs' common model, with its free hyperparameters nearer their best."""
    model, by_mode = runs[0].model, zip(*(run.modes() for run in runs), strict=True)
    pairs = zip(model.modes, by_mode, strict=True)
    modes = tuple(update.learn([stats for _, stats, _ in each]) for update, each in pairs)
    return replace(
        model, weights=model.weights.learn([r.of_all_weights for r in runs]), modes=modes
    )


def evened(model: Updates, *runs: Conditional) -> Updates:
    """Without the bases that were learned from noise. A sampler would fit spurious components to
    them."""
    return _with_bases(Dirichlet.evened, model, runs)


def discounted(*runs: Conditional) -> Updates:
    """The runs' common model, with learned bases that are safe to hold fixed."""
    return _with_bases(Dirichlet.discounted, runs[0].model, runs)


def _with_bases(change: Callable, model: Updates, runs: Sequence[Conditional]) -> Updates:
    by_mode = zip(*(run.modes() for run in runs), strict=True)
    modes = tuple(
        change(mode, [stats for _, stats, _ in each]) if isinstance(mode, Dirichlet) else mode
        for mode, each in zip(model.modes, by_mode, strict=True)
    )
    return replace(model, modes=modes)


def resampled(
    model: Updates,
    of_weights: Callable[[Weights], float],
    of_mode: Callable[[int, Factor], float],
    rng: Generator,
) -> Updates:
    """With a new draw of each hyperparameter that has a prior, given these log-likelihoods."""
    drawn = list[Factor]()
    for k, (update, (first, *_)) in enumerate(zip(model.modes, model.ties, strict=True)):
        drawn.append(update.resample(partial(of_mode, k), rng) if first == k else drawn[first])
    return replace(model, weights=model.weights.resample(of_weights, rng), modes=tuple(drawn))


def starting_point(
    model: Updates, tensor: AnyTensor, rng: Generator, rank: int | None = None
) -> Conditional:
    """Components of equal weight, each label's events shared among them at random."""
    rank = rank or model.max_rank
    totals = np.full(rank, max(tensor.total, 1) / rank)
    stats = rng.standard_exponential((sum(tensor.shape), rank))
    for part, margin in zip(mode_slices(tensor.shape), label_totals(tensor), strict=True):
        stats[part] *= margin[:, None] + 1e-9
        stats[part] *= totals / stats[part].sum(axis=0)
    return Conditional(model, Tally(stats, totals))


def is_thin(tensor: AnyTensor, rank: int) -> bool:
    """Whether there are fewer than two events for each loading."""
    return tensor.total < 2 * sum(tensor.shape) * rank

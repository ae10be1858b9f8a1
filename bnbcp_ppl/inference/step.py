"""The step that every engine repeats: update by conjugacy, allocate, blend.

                     whole tensor    minibatch
sampled allocation   Gibbs           CDF
expected allocation  VB              SVI
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.inference.batches import Batch
from bnbcp_ppl.inference.scalars import best_theta, draw_theta
from bnbcp_ppl.kernels.allocation import Allocation, Parameters
from bnbcp_ppl.kernels.rows import add_scaled, take_scaled
from bnbcp_ppl.model.conjugacy import Hyperparameters
from bnbcp_ppl.model.conjugate import Conditional


@dataclass(frozen=True)
class State:
    """The statistics that an engine carries. They are `decay * stored`, so that a minibatch step
    can shrink them all while it writes only its own rows."""

    hyper: Hyperparameters
    stored: Floats  # (rows, rank)
    totals: Floats  # (rank,)
    concentrations: Floats  # (modes,)
    theta: float = 0.0
    observed: float = 0.0  # the sum of the nonzeros' counts, blended as the statistics are
    latent: float = 0.0  # likewise, of their latent counts
    decay: float = 1.0

    @classmethod
    def at(cls, start: Conditional) -> "State":
        return cls(start.hyper, start.stats, start.totals, start.concentrations, start.theta)

    @property
    def stats(self) -> Floats:
        return self.stored if self.decay == 1 else self.decay * self.stored

    def conditional(self, rows: Ints | None = None) -> Conditional:
        stats = self.stats if rows is None else take_scaled(self.stored, rows, self.decay)
        return Conditional(self.hyper, stats, self.totals, self.concentrations, self.theta, rows)

    def with_stats(self, stats: Floats) -> "State":
        stats = np.ascontiguousarray(stats)
        return replace(self, stored=stats, totals=_totals(stats, self.hyper), decay=1.0)


class Engine(NamedTuple):
    """`point` gives the parameters to allocate at, and anything that it learns on the way."""

    point: Callable[[Conditional, Any], tuple[Parameters, Any]]
    sampled: bool
    draws_theta: bool = False


class Info(NamedTuple):
    parameters: Parameters
    by_product: Any  # of the engine's point
    excess: float


def _draw(conditional: Conditional, rng: Generator) -> tuple[Parameters, Floats]:
    logit_p, log_weights = conditional.draw_weights(rng)
    return Parameters(log_weights, conditional.draw_factors(rng), conditional.theta), logit_p


GIBBS = Engine(_draw, sampled=True, draws_theta=True)
VARIATIONAL = Engine(lambda conditional, _: conditional.geometric_mean(), sampled=False)


def _plain_mean(conditional: Conditional, _: Any) -> tuple[Parameters, None]:
    slight = np.minimum(conditional.concentrations, 0.01)
    return replace(conditional, concentrations=slight).mean(), None


NEARLY_EM = Engine(_plain_mean, sampled=False)
"""For the halves of a split, which VB would smooth back together or starve before they differ."""


def density_filter(num_draws: int | None = None) -> Engine:
    """CDF, at the analytic means or at the mean of `num_draws` draws."""
    if num_draws is None:
        return Engine(lambda conditional, _: (conditional.mean(), None), sampled=True)
    return Engine(lambda q, rng: (q.mean_of_draws(num_draws, rng), None), sampled=True)


def step(
    engine: Engine, state: State, batch: Batch, rng: Any = None, rate: float = 1.0
) -> tuple[State, Info]:
    """At a `rate` below 1 this writes into `state.stored`, so the old state is spent."""
    parameters, by_product = engine.point(state.conditional(batch.rows), rng)
    allocation = batch.allocate(parameters, rng if engine.sampled else None)
    state = _blend(state, allocation, batch, rate)
    likelihood = state.hyper.likelihood
    if likelihood.theta_site:
        sums = (likelihood, state.observed, state.latent)
        theta = draw_theta(*sums, state.theta, rng) if engine.draws_theta else best_theta(*sums)
        state = replace(state, theta=theta)
    return state, Info(parameters, by_product, allocation.excess)


def vb_step(state: State, batch: Batch) -> tuple[State, float]:
    """The next state, and the ELBO of the given one."""
    state, info = step(VARIATIONAL, state, batch)
    return state, info.excess + info.by_product


def _blend(state: State, allocation: Allocation, batch: Batch, rate: float) -> State:
    """`(1 - rate) * old + rate * new`, in time proportional to the batch's rows."""
    stats, decay = allocation.stats, state.decay * (1 - rate)
    totals = _totals(stats, state.hyper)
    if rate == 1 and batch.rows is None:
        stored, decay = stats, 1.0
    else:
        stored = state.stored
        if decay < 1e-100:
            stored, decay = stored * decay, 1.0
        add_scaled(
            stored, np.arange(len(stats)) if batch.rows is None else batch.rows, rate / decay, stats
        )
    return replace(
        state,
        stored=stored,
        decay=decay,
        totals=(1 - rate) * state.totals + rate * totals,
        observed=(1 - rate) * state.observed + rate * batch.scale * batch.total,
        latent=(1 - rate) * state.latent + rate * allocation.latent,
    )


def _totals(stats: Floats, hyper: Hyperparameters) -> Floats:
    return stats.sum(axis=0) / len(hyper.shape)  # every mode counts every event once

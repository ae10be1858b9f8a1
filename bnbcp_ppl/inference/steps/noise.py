"""The overdispersed likelihood's `d` and `k`, for VB. Until a state has them, `k` is infinite."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit

from bnbcp_ppl.allocators.busy_zeros import busiest_zeros
from bnbcp_ppl.allocators.interface import Theta
from bnbcp_ppl.allocators.unseen import times_constants
from bnbcp_ppl.inference.sources.batches import Batch, Noise
from bnbcp_ppl.inference.steps.seen import measure, reweighted
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.cells.overdispersed import expect_relief, scores

_LEAST, _MOST = np.array([-12.0, -25.0]), np.array([25.0, 5.0])  # log(d - 1), and log(1 / k)
_MOST_STEPS, _CLOSE = 30, 0.01
_SAME = 0.03  # a change of a typical cell's log variance that is not worth a fresh start
_MOST_LEVERAGE = 0.7


def is_due(state: State) -> bool:
    return state.model.likelihood.has_k and state.noise is None


def started(state: State, data: Batch) -> State:
    """With the zeros that are busy now."""
    assert data.tensor is not None
    state = measure(state, data)[0]
    means = times_constants(state.conditional().mean(), data.log_constants)
    noise = Noise(busiest_zeros(data.tensor, means).astype(np.int32))
    theta = state.theta._replace(k=_usual_count(data))
    return _fitted(replace(state, noise=noise, theta=theta), data, math.inf)


def learned(state: State, data: Batch) -> State:
    """The same state, if its `d` and `k` are near enough."""
    if state.noise is None:
        return state
    new, usual = _fitted(state, data, state.theta.k), _usual_count(data)
    before, after = (
        np.log(1 + np.exp(each.theta.logit_pi) + np.array([1, usual]) / each.theta.k)
        for each in (state, new)
    )
    return new if np.abs(after - before).max() > _SAME else state


def _usual_count(data: Batch) -> float:
    """That of the cell in which the average event lies."""
    assert data.tensor is not None
    return float(np.average(data.tensor.counts, weights=data.tensor.counts))


def _fitted(state: State, data: Batch, k: float) -> State:
    """Fisher's scoring on what each cell's mean would be had its count been left out. The residuals
    themselves are too small, most of all where a component serves a few large cells. `k` is the
    one that the state was fitted with."""
    assert state.noise is not None
    q, listed = state.conditional(), data.listed(state.noise)
    counts, means, clump = listed.cells.counts, q.mean(), state.model.likelihood.clump
    geometric, rates = (
        listed.rates(times_constants(each, data.log_constants))
        for each in (q.geometric_mean()[0], means)
    )
    # VB's geometric mean falls short of the mean by half the variance of the log.
    relief = np.empty((2, len(rates)))
    expect_relief(counts, rates, state.theta.logit_pi, 1 / k, *relief)
    leverages = np.clip(2 * np.log(rates / geometric) * (rates - relief[0]), 0, _MOST_LEVERAGE)
    expected = rates * clump(state.theta)
    left_out = np.maximum(
        expected - (counts - expected) * leverages / (1 - leverages), expected / 4
    )
    # The zeros that are not listed pay the plain negative binomial's price.
    unlisted = np.exp(means.log_weights).sum() - rates.sum()
    unlisted -= data.unseen.unrestrained.allocate(means).excess if data.unseen else 0
    unlisted = max(unlisted, 0) * clump(state.theta)

    point = np.array([state.theta.logit_pi, -np.log(state.theta.k)])
    for _ in range(_MOST_STEPS):
        theta, size = point[0], clump(Theta(point[0]))
        first, second, *products = scores(counts, left_out / size, theta, np.exp(point[1]))
        first += unlisted / size * (1 - expit(theta) / np.logaddexp(0, theta))
        information = np.array(products)[np.array([[0, 1], [1, 2]])] + np.eye(2)
        change = np.linalg.solve(information, np.array([first, second]) - np.tanh(point / 2))
        point = np.clip(point + change / max(np.abs(change).max(), 1), _LEAST, _MOST)
        if np.abs(change).max() < _CLOSE:
            break
    found = Theta(float(point[0]), float(np.exp(-point[1])))
    shift = np.full(len(state.totals), np.log(clump(state.theta) / clump(found)))
    return replace(reweighted(state, shift), theta=found)

"""The overdispersed likelihood's `d` and `k`, by Fisher's scoring."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit

from bnbcp_ppl.allocators.unobserved import times_constants
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.cells.latent import DOWNWEIGHTED
from bnbcp_ppl.kernels.cells.overdispersed import scores

_LEAST, _MOST = np.array([-12.0, -25.0]), np.array([25.0, 5.0])  # log(d - 1), and log(1 / k)
_MOST_STEPS, _CLOSE = 30, 0.01
_SAME = 0.03  # a change of a typical cell's log variance that is not worth a fresh start


def fitted(
    state: State, data: Batch, left_out: Callable[..., Floats], negligible: float | None
) -> tuple[State, float] | None:
    """Returns the state with new estimates, and the log of what its weights must be multiplied by.
    It returns None if they hardly differ, unless they are the first (`negligible` is None)."""
    assert state.noise is not None and data.tensor is not None
    q, listed = state.conditional(), data.listed(state.noise)
    counts, means, clump = listed.cells.counts, q.mean(), state.model.likelihood.clump
    geometric, rates = (
        listed.rates(times_constants(each, data.log_constants))
        for each in (q.geometric_mean()[0], means)
    )
    logit_pi, kappa = DOWNWEIGHTED.arguments(state.theta)
    downweighting, size = np.empty((2, len(rates))), clump(state.theta)
    DOWNWEIGHTED.expect(counts, rates, logit_pi, kappa, *downweighting)
    expected = size * left_out(rates, geometric, rates - downweighting[0], counts / size - rates)
    # The zeros that are not listed pay the plain negative binomial's price.
    unlisted = np.exp(means.log_weights).sum() - rates.sum()
    unlisted -= (
        data.unobserved.without_missing_prior.allocate(means).excess if data.unobserved else 0
    )
    usual = np.average(data.tensor.counts, weights=data.tensor.counts)  # of the average event
    start = np.array([logit_pi, np.log(kappa or 1 / usual)])
    point = _scored(start, counts, expected, max(unlisted, 0) * size, clump)
    before, after = (np.log(1 + np.exp(x) + np.exp(y) * np.r_[1, usual]) for x, y in (start, point))
    if negligible is not None and np.abs(after - before).max() <= _SAME:
        return None
    theta = {"logit_pi": float(point[0]), "log_k": float(-point[1])}
    return replace(state, theta=theta), float(np.log(size / clump(theta)))


def _scored(
    point: Floats, counts: Floats, means: Floats, unlisted: float, clump: Callable
) -> Floats:
    for _ in range(_MOST_STEPS):
        logit_pi, size = point[0], clump({"logit_pi": point[0]})
        first, second, *products = scores(counts, means / size, logit_pi, np.exp(point[1]))
        first += unlisted / size * (1 - expit(logit_pi) / np.logaddexp(0, logit_pi))
        information = np.array(products)[np.array([[0, 1], [1, 2]])] + np.eye(2)
        change = np.linalg.solve(information, np.array([first, second]) - np.tanh(point / 2))
        point = np.clip(point + change / max(np.abs(change).max(), 1), _LEAST, _MOST)
        if np.abs(change).max() < _CLOSE:
            break
    return point

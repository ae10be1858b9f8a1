"""The prior of a dynamic mode: each component's level is a walk, plus a seasonal shape."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax.scipy.special import logit, logsumexp
from numpy.typing import NDArray
from numpyro.distributions import Gamma, HalfCauchy, Normal, constraints
from scipy import special

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.timeline import timeline
from bnbcp_ppl.model.distributions import RevertingWalk
from bnbcp_ppl.model.minibatch import Minibatch

USUAL_REVERSION, REVERSION_SD = 0.005, 2.0  # the median of its prior, and the spread of its logit
JUMP_DEGREES = 20  # with the jumps integrated out, a period's shocks would be Student's t
FIRST_SD, SD_SCALE = 0.3, 0.05  # the latter is of the half-Cauchy prior
_MOST_HARMONICS = 84  # of one season: all that the hours of a week have
_USUAL_RANGE = 2.0  # how far a level is expected to wander over all periods, in logs


def periods_of(labels: pd.Index) -> Ints:
    """Each label's place in time, counted so that the last is its own position.

    >>> periods_of(pd.Index([1990, 1995, 2005])).tolist()
    [-1, 0, 2]
    """
    periods = timeline(labels).periods
    return periods - periods[-1] + len(labels) - 1


def levels(mode: str, tensor: CountTensor | Minibatch, max_rank: int, lengths: list[float]) -> Any:
    """The exponentials of random walks plus seasons, with a mean of 1 over the observed periods."""
    size, has_data, positive = len(tensor.labels[mode]), tensor.observed(mode), constraints.positive
    periods = periods_of(tensor.labels[mode])
    walk = _walk(mode, has_data, np.diff(periods), max_rank)
    with numpyro.plate("component", max_rank):
        path: Any = numpyro.sample(f"path_{mode}", walk)
    season: Any = np.zeros((max_rank, size))
    if lengths:
        octaves = harmonics(tuple(lengths))[2]
        first = np.full((max_rank, octaves.max() + 1), FIRST_SD)
        sds = numpyro.param(f"season_sd_{mode}", first, constraint=positive)
        numpyro.factor(f"season_prior_{mode}", HalfCauchy(SD_SCALE).log_prob(sds).sum())
        with numpyro.plate("component", max_rank):
            shape = numpyro.sample(f"season_{mode}", Normal(0, sds[:, octaves]).to_event(1))
        season = shape @ waves(lengths, periods).T
    total = logsumexp((path + season)[:, has_data], axis=1, keepdims=True)

    # Beyond the observed periods, a level's mean goes from the last one to the average one.
    average = total - logsumexp(season[:, has_data], axis=1, keepdims=True)
    beyond, edge = periods_beyond(has_data), path[:, nearest_observed(has_data)]
    drift, reversion = walk.drift[:, None], walk.reversion[:, None]
    kept = (1 - reversion) ** beyond
    shocks = path - kept * edge - variance_after(beyond, drift, reversion) / 2
    means = kept * jnp.exp(edge + season - total) + (1 - kept) * jnp.exp(average + season - total)
    return has_data.sum() * means * jnp.exp(shocks)


def _walk(mode: str, has_data: Any, spans: Ints, max_rank: int) -> RevertingWalk:
    """With its learned parameters, and their priors. A step may span several periods."""
    usual, positive = usual_drift(has_data), constraints.positive
    drift: Any = numpyro.param(f"drift_{mode}", np.full(max_rank, usual), constraint=positive)
    numpyro.factor(f"drift_prior_{mode}", Normal(np.log(usual)).log_prob(jnp.log(drift)).sum())

    first, unit = np.full(max_rank, USUAL_REVERSION), constraints.unit_interval
    reversion: Any = numpyro.param(f"reversion_{mode}", first, constraint=unit)
    of_logit = Normal(special.logit(first), REVERSION_SD)
    numpyro.factor(f"reversion_prior_{mode}", of_logit.log_prob(logit(reversion)).sum())

    jumps: Any = numpyro.param(f"jumps_{mode}", np.ones(len(has_data) - 1), constraint=positive)
    of_precision = Gamma(JUMP_DEGREES / 2 + 1, JUMP_DEGREES / 2)
    numpyro.factor(f"jumps_prior_{mode}", of_precision.log_prob(jumps**-2).sum())
    return RevertingWalk(drift, reversion, jumps * np.sqrt(spans))


def nearest_observed(has_data: NDArray[np.bool_]) -> Ints:
    """Each period itself, unless it lies before the first observed one or after the last."""
    return np.clip(np.arange(len(has_data)), *np.flatnonzero(has_data)[[0, -1]])


def periods_beyond(has_data: NDArray[np.bool_]) -> Ints:
    return np.abs(np.arange(len(has_data)) - nearest_observed(has_data))


def usual_drift(has_data: NDArray[np.bool_]) -> float:
    """The median of a drift's log-normal prior. It decides where the counts cannot tell."""
    return float(_USUAL_RANGE / np.sqrt(has_data.sum()))


def variance_after(steps: Any, drift: Any, reversion: Any) -> Any:
    """Of a walk without jumps, from a known start. It takes JAX's arrays too."""
    rate, tiny = reversion * (2 - reversion), 1e-6  # `tiny` gives the limit at no reversion
    return drift**2 * (1 - (1 - rate) ** steps + tiny * steps) / (rate + tiny)


@functools.cache
def harmonics(lengths: tuple[float, ...]) -> tuple[Floats, Floats, Ints]:
    """The frequency, phase and octave of each wave. One that a shorter season has comes once."""
    waves: dict[tuple[float, float], tuple[float, int]] = {}
    for length in sorted(lengths):
        for number in range(1, min(int(length / 2), _MOST_HARMONICS) + 1):
            for phase in (0.0, np.pi / 2)[: 1 if 2 * number == length else 2]:
                octave = (length, (number - 1).bit_length())
                waves.setdefault((round(number / length, 12), phase), octave)
    octaves = np.unique(list(waves.values()), axis=0, return_inverse=True)[1]
    frequencies, phases = np.transpose(list(waves))
    return frequencies, phases, octaves.ravel()


def waves(lengths: Sequence[float], periods: Ints) -> Floats:
    """(periods, waves)."""
    frequencies, phases, _ = harmonics(tuple(lengths))
    return np.cos(2 * np.pi * periods[:, None] * frequencies - phases)

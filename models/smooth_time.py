"""BNBCP whose components rise and fall smoothly along a time mode, by default the last.

A component's log loading is a smooth curve, so it is known even for periods that were not observed.
It shows a factor that has no exact update. To forecast, `Prior(dynamic=...)` does better.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from bnbcp_ppl import LogGamma, LogitBeta, observe


def model(tensor, max_rank, likelihood="poisson", time=None, bandwidth=0.1, concentration=0.3):
    """`bandwidth` is the share of the whole span over which a curve changes little."""
    time, eps = time or tensor.modes[-1], 1 / max(max_rank, 2)

    with numpyro.plate("component", max_rank):
        logit_p = numpyro.sample("logit_p", LogitBeta(eps, 1 - eps))
        log_weights = numpyro.sample("log_weights", LogGamma(0.1, log_scale=logit_p))
        factors = [
            smooth_factor(times_of(tensor.labels[mode]), bandwidth)
            if mode == time
            else numpyro.sample(
                f"factor_{mode}", dist.Dirichlet(np.full(size, concentration), validate_args=False)
            )
            for mode, size in zip(tensor.modes, tensor.shape, strict=True)
        ]

    observe(tensor, factors, log_weights, likelihood)


def times_of(labels):
    """From 0 to 1. Numbers and dates are spaced as they fall, and other labels evenly."""
    starts = labels.start_time if isinstance(labels, pd.PeriodIndex) else labels
    times = pd.to_numeric(starts.astype(str), errors="coerce")
    if times.hasnans:
        times = pd.to_datetime(starts.astype(str), errors="coerce", format="ISO8601", utc=True)
    times = pd.RangeIndex(len(labels)) if times.hasnans or times.nunique() == 1 else times
    return np.nan_to_num((times - times.min()) / (times.max() - times.min()))


def smooth_factor(times, bandwidth):
    """A random walk of heights at evenly spaced knots, blended by Gaussian bumps."""
    knots = np.arange(-bandwidth, 1 + 2 * bandwidth, bandwidth)
    bumps = np.exp(-(((times - knots[:, None]) / bandwidth) ** 2))
    heights = numpyro.sample("heights", dist.GaussianRandomWalk(1.0, len(knots)))
    return jax.nn.softmax(heights @ (bumps / bumps.sum(axis=0)), axis=-1)

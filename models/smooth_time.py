"""BNBCP whose components rise and fall smoothly along a time mode, by default the last.

A component's log loading is a smooth curve, so it is known even for periods that were not observed.
It shows a factor that has no exact update. To forecast, `Prior(dynamic=...)` does better.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from bnbcp_ppl import LogGamma, LogitBeta, observe


def model(tensor, max_rank, likelihood="poisson", time=None, bandwidth=0.1, concentration=0.3):
    """`bandwidth` is the share of the whole span over which a curve changes little."""
    time, eps = time or tensor.modes[-1], 1 / max(max_rank, 2)

    with numpyro.plate("component", max_rank):
        logit_p = numpyro.sample("logit_p", LogitBeta(eps, 1 - eps))
        log_weights = numpyro.sample("log_weights", LogGamma(0.1, log_scale=logit_p))
        factors = [
            smooth_factor(size, bandwidth)
            if mode == time
            else numpyro.sample(
                f"factor_{mode}", dist.Dirichlet(np.full(size, concentration), validate_args=False)
            )
            for mode, size in zip(tensor.modes, tensor.shape, strict=True)
        ]

    observe(tensor, factors, log_weights, likelihood)


def smooth_factor(num_periods, bandwidth):
    """A random walk of heights at evenly spaced knots, blended by Gaussian bumps."""
    knots = np.arange(-bandwidth, 1 + 2 * bandwidth, bandwidth)
    bumps = np.exp(-(((np.linspace(0, 1, num_periods) - knots[:, None]) / bandwidth) ** 2))
    heights = numpyro.sample("heights", dist.GaussianRandomWalk(1.0, len(knots)))
    return jax.nn.softmax(heights @ (bumps / bumps.sum(axis=0)), axis=-1)

"""A plainer `Prior(dynamic=...)`, without reversion or jumps. Time is the last mode by default.

Each component has a level that wanders, and its loadings scatter about that level.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from bnbcp_ppl import LogGamma, LogitBeta, observe


def model(tensor, max_rank, likelihood="poisson", time=None):
    time, eps = time or tensor.modes[-1], 1 / max(max_rank, 2)

    with numpyro.plate("component", max_rank):
        logit_p = numpyro.sample("logit_p", LogitBeta(eps, 1 - eps))
        log_weights = numpyro.sample("log_weights", LogGamma(0.1, log_scale=logit_p))
        factors = [
            over_time(tensor.observed(mode)) if mode == time else dirichlet(mode, len(labels))
            for mode, labels in tensor.labels.items()
        ]

    observe(tensor, factors, log_weights, likelihood)


def over_time(is_seen):
    drift = numpyro.param("drift", 0.3, constraint=dist.constraints.positive)
    concentration = numpyro.param("concentration", 1.0, constraint=dist.constraints.positive)
    path = numpyro.sample("path", dist.GaussianRandomWalk(drift, len(is_seen)))

    # Levels average 1 over the observed periods, and beyond those their mean stays put.
    periods, seen = np.arange(len(is_seen)), np.flatnonzero(is_seen)
    beyond = np.abs(periods - periods.clip(seen[0], seen[-1]))
    logs = path - jax.nn.logsumexp(path[:, seen], axis=1, keepdims=True)
    levels = len(seen) * jax.numpy.exp(logs - drift**2 / 2 * beyond)
    return numpyro.sample("loadings", dist.Dirichlet(concentration * levels, validate_args=False))


def dirichlet(name, size):
    """With a learned concentration."""
    a = numpyro.param(f"concentration_{name}", 0.5, constraint=dist.constraints.positive)
    return numpyro.sample(f"factor_{name}", dist.Dirichlet(a * np.ones(size), validate_args=False))

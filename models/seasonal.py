"""A model of time with a season, like `Prior(dynamic=..., season=...)`. Time is the last mode.

Each component's log level is a random walk plus a few harmonics. `fit.forecast` fits it again with
the coming periods added, so it takes the number of periods from the tensor.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from bnbcp_ppl import LogGamma, LogitBeta, observe


def model(tensor, max_rank, likelihood="poisson", time=None, season=52, num_harmonics=3):
    time, eps = time or tensor.modes[-1], 1 / max(max_rank, 2)

    with numpyro.plate("component", max_rank):
        logit_p = numpyro.sample("logit_p", LogitBeta(eps, 1 - eps))
        log_weights = numpyro.sample("log_weights", LogGamma(0.1, log_scale=logit_p))
        factors = [
            over_time(len(labels), season, num_harmonics)
            if mode == time
            else dirichlet(mode, len(labels))
            for mode, labels in tensor.labels.items()
        ]

    observe(tensor, factors, log_weights, likelihood)


def over_time(size, season, num_harmonics):
    angles = 2 * np.pi * np.outer(np.arange(1, num_harmonics + 1), np.arange(size)) / season
    waves = np.vstack([np.cos(angles), np.sin(angles)])

    # A component without a season gets an amplitude near zero.
    amplitude = numpyro.sample("amplitude", dist.HalfCauchy(0.3))
    shape = numpyro.sample("shape", dist.Normal().expand([len(waves)]).to_event(1))
    drift = numpyro.sample("drift", dist.LogNormal(np.log(0.1), 1.0))
    steps = numpyro.sample("steps", dist.Normal().expand([size]).to_event(1))
    logs = drift[:, None] * steps.cumsum(axis=1) + amplitude[:, None] * shape @ waves
    return jax.nn.softmax(logs, axis=1)


def dirichlet(name, size):
    """With a learned concentration."""
    a = numpyro.param(f"concentration_{name}", 0.5, constraint=dist.constraints.positive)
    return numpyro.sample(f"factor_{name}", dist.Dirichlet(a * np.ones(size), validate_args=False))

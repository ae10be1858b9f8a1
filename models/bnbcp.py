"""BNBCP (Hu, Rai, Chen, Harding and Carin, 2015), written out in full: the file to start from.

    bnbcp fit events.csv --modes user,item,date:week --model models/bnbcp.py

Change anything. `fit.updates` then says which sites kept an exact update.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bnbcp_ppl import LogGamma, LogitBeta, observe


def model(tensor, max_rank, likelihood="poisson"):
    c, eps, g = 1.0, 1 / max(max_rank, 2), 0.1

    a, positive = {}, dist.constraints.positive
    for mode, size in zip(tensor.modes, tensor.shape, strict=True):
        # As a parameter, a concentration is learned from this start. A plain number fixes it.
        start = min(1.0, tensor.total / (max_rank * size)) or 1.0
        concentration = numpyro.param(f"concentration_{mode}", start, constraint=positive)

        # The base shares it among the labels. The paper's is np.ones(size).
        base = numpyro.param(f"base_{mode}", np.ones(size), constraint=positive)
        numpyro.factor(f"base_prior_{mode}", 0.5 * jnp.log(base / base.mean()).sum())
        a[mode] = concentration * base / base.mean()

    with numpyro.plate("component", max_rank):
        # p ~ Beta(c eps, c (1 - eps)) is near 0 for most components, which switches them off.
        logit_p = numpyro.sample("logit_p", LogitBeta(c * eps, c * (1 - eps)))

        # lambda ~ Gamma(g, scale p / (1 - p)) is a component's expected number of events.
        log_weights = numpyro.sample("log_weights", LogGamma(g, log_scale=logit_p))

        # Each component is a distribution over the labels of each mode.
        factors = [
            numpyro.sample(f"factor_{mode}", dist.Dirichlet(a[mode], validate_args=False))
            for mode in tensor.modes
        ]

    observe(tensor, factors, log_weights, likelihood)

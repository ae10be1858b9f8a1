"""BNBCP (Hu, Rai, Chen, Harding and Carin, 2015), written out in full: the file to start from.

    bnbcp fit events.csv --modes user,item,date:week --model models/bnbcp.py

Change the numbers and it stays conjugate, so every engine fits it. Change anything else and it is
fitted by method="svi" or method="nuts".
"""

import numpy as np
import numpyro
import numpyro.distributions as dist

from bnbcp_ppl import LogGamma, LogitBeta, observe


def model(tensor, max_rank, likelihood="poisson"):
    c, eps, g = 1.0, 1 / max(max_rank, 2), 0.1

    # As a parameter, a concentration is learned from this start. A plain number fixes it.
    concentrations = [
        numpyro.param(
            f"concentration_{mode}",
            min(1.0, tensor.total / (max_rank * size)) or 1.0,
            constraint=dist.constraints.positive,
        )
        for mode, size in zip(tensor.modes, tensor.shape, strict=True)
    ]

    with numpyro.plate("component", max_rank):
        # p ~ Beta(c eps, c (1 - eps)) is near 0 for most components, which switches them off.
        logit_p = numpyro.sample("logit_p", LogitBeta(c * eps, c * (1 - eps)))

        # lambda ~ Gamma(g, scale p / (1 - p)) is a component's expected number of events.
        log_weights = numpyro.sample("log_weights", LogGamma(g, log_scale=logit_p))

        # Each component is a distribution over the labels of each mode.
        factors = [
            numpyro.sample(f"factor_{mode}", dist.Dirichlet(a * np.ones(size), validate_args=False))
            for mode, size, a in zip(tensor.modes, tensor.shape, concentrations, strict=True)
        ]

    observe(tensor, factors, log_weights, likelihood)

"""BNBCP for a network without direction: the first two modes are the same people, with one factor.

Each component is then a community. List every tie in both orders, and mark the self-pairs missing:

    bnbcp.fit(tensor.with_missing(self_pairs=("i", "j")), 13, model=model, likelihood="bernoulli")
"""

import numpy as np
import numpyro
import numpyro.distributions as dist

from bnbcp_ppl import LogGamma, LogitBeta, observe


def model(tensor, max_rank, likelihood="poisson"):
    first, second, *others = tensor.modes
    eps = 1 / max(max_rank, 2)
    if not tensor.labels[first].equals(tensor.labels[second]):
        raise ValueError(f"{first!r} and {second!r} must have the same labels, in the same order.")

    with numpyro.plate("component", max_rank):
        logit_p = numpyro.sample("logit_p", LogitBeta(eps, 1 - eps))
        log_weights = numpyro.sample("log_weights", LogGamma(0.1, log_scale=logit_p))
        members = dirichlet("members", tensor.shape[0])
        factors = [dirichlet(mode, len(tensor.labels[mode])) for mode in others]

    observe(tensor, [members, members, *factors], log_weights, likelihood)


def dirichlet(name, size):
    """With a learned concentration."""
    a = numpyro.param(f"concentration_{name}", 0.5, constraint=dist.constraints.positive)
    return numpyro.sample(f"factor_{name}", dist.Dirichlet(a * np.ones(size), validate_args=False))

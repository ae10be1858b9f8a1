"""BNBCP in which the first components have known profiles in one mode, and keep their names.

`profiles` has a column for each, and is indexed by the labels; the index's name says of which mode.
They are fixed or, given a `strength`, count as that many events seen beforehand.
    fit = bnbcp.fit(tensor, 30, model=functools.partial(model, profiles=signatures))
    fit.factors["type"].rename(columns=fit.names)

On the command line, put that table in `profiles.csv`.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from bnbcp_ppl import LogGamma, LogitBeta, lookup, observe


def model(tensor, max_rank, likelihood="poisson", profiles=None, strength=None):
    if profiles is None:
        profiles = pd.read_csv("profiles.csv", index_col=0, converters={0: str})
    if (count := len(profiles.columns)) > max_rank:
        raise ValueError(f"There are {count} profiles, so set max_rank to {count} or more.")
    known_mode, eps = profiles.index.name, 1 / max(max_rank, 2)
    known = lookup(profiles, tensor).to_numpy(float).T
    if (absent := 1 - known.sum(axis=1) / profiles.sum()).max() > 0.01:
        raise ValueError(
            f"{absent.max():.0%} of the profile {absent.idxmax()!r} is on labels that the tensor "
            "lacks. If those had no events, give them rows with a count of 0. If they were not "
            "measured, drop them from the profiles."
        )
    known = known / known.sum(axis=1, keepdims=True)
    if strength is not None:
        known = numpyro.sample(
            "known", dist.Dirichlet(strength * known + 1e-3, validate_args=False)
        )

    with numpyro.plate("component", max_rank):
        logit_p = numpyro.sample("logit_p", LogitBeta(eps, 1 - eps))
        log_weights = numpyro.sample("log_weights", LogGamma(0.1, log_scale=logit_p))
        factors = {mode: dirichlet(mode, len(labels)) for mode, labels in tensor.labels.items()}
    factors[known_mode] = jnp.concatenate([known, factors[known_mode][len(known) :]])

    observe(tensor, list(factors.values()), log_weights, likelihood, names=list(profiles.columns))


def dirichlet(name, size):
    """With a learned concentration."""
    a = numpyro.param(f"concentration_{name}", 0.5, constraint=dist.constraints.positive)
    return numpyro.sample(f"factor_{name}", dist.Dirichlet(a * np.ones(size), validate_args=False))

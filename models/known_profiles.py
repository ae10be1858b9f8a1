"""BNBCP in which the first components have known profiles in one mode, and keep their names.

`profiles` has a column for each, and is indexed by the labels; the index's name says of which mode.
They are fixed or, given a `strength`, count as that many events seen beforehand. A label that the
profiles have and the tensor lacks had no events. If it was not measured, drop its row.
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
    elsewhere = profiles.sum().to_numpy() / known.sum(axis=1) - 1
    known = known / known.sum(axis=1, keepdims=True)
    if strength is not None:
        known = numpyro.sample(
            "known", dist.Dirichlet(strength * known + 1e-3, validate_args=False)
        )

    with numpyro.plate("component", max_rank):
        logit_p = numpyro.sample("logit_p", LogitBeta(eps, 1 - eps))
        log_weights = numpyro.sample("log_weights", LogGamma(0.1, log_scale=logit_p))
        factors = {mode: dirichlet(mode, len(labels)) for mode, labels in tensor.labels.items()}
    if len(profiles) > known.shape[1]:  # no event had any of the other labels
        numpyro.factor("absent_labels", -jnp.exp(log_weights[:count]) @ elsewhere)
    factors[known_mode] = jnp.concatenate([known, factors[known_mode][len(known) :]])

    observe(tensor, list(factors.values()), log_weights, likelihood, names=list(profiles.columns))


def dirichlet(name, size):
    """With a learned concentration."""
    a = numpyro.param(f"concentration_{name}", 0.5, constraint=dist.constraints.positive)
    return numpyro.sample(f"factor_{name}", dist.Dirichlet(a * np.ones(size), validate_args=False))

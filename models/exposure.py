"""BNBCP in which one mode's labels have known exposures, such as populations or opening hours.

The prior is then about rates for each unit of exposure. `exposure` is a series indexed by the
labels; the index's name says of which mode.

    fit = bnbcp.fit(tensor, 10, model=functools.partial(model, exposure=population))
    fit.factors["county"].div(population, axis=0)  # the factors are shares of events

On the command line, put the labels and exposures in `exposure.csv`.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from bnbcp_ppl import LogGamma, LogitBeta, lookup, observe


def model(tensor, max_rank, likelihood="poisson", exposure=None):
    if exposure is None:
        exposure = pd.read_csv("exposure.csv", index_col=0, converters={0: str}).iloc[:, 0]
    exposed, eps = exposure.index.name, 1 / max(max_rank, 2)

    with numpyro.plate("component", max_rank):
        logit_p = numpyro.sample("logit_p", LogitBeta(eps, 1 - eps))
        log_weights = numpyro.sample("log_weights", LogGamma(0.1, log_scale=logit_p))
        factors = {mode: dirichlet(mode, len(labels)) for mode, labels in tensor.labels.items()}
    by_label = lookup(exposure, tensor).to_numpy(float)
    factors[exposed] = factors[exposed] * (by_label / by_label.mean())

    observe(tensor, list(factors.values()), log_weights, likelihood)


def dirichlet(name, size):
    """With a learned concentration."""
    a = numpyro.param(f"concentration_{name}", 0.5, constraint=dist.constraints.positive)
    return numpyro.sample(f"factor_{name}", dist.Dirichlet(a * np.ones(size), validate_args=False))

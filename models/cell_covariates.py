"""Overdispersed counts, whose means are multiplied by the effects of covariates of the cells.

`covariates` is a frame whose index is named after some of the modes, such as a policy by state and
year. A column of text becomes indicators. An effect is the change in the log mean for one unit.

    bnbcp.fit(tensor, likelihood=functools.partial(cell_covariates, covariates=laws))

On the command line, put that table in `cell_covariates.csv`, with a column for each of those modes.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pandas as pd

from bnbcp_ppl import Overdispersed, lookup


def cell_covariates(mean, cells, covariates=None):
    if covariates is None:
        table = pd.read_csv("cell_covariates.csv", dtype=dict.fromkeys(cells.labels, str))
        covariates = table.set_index([mode for mode in cells.labels if mode in table])
    lookup(covariates, cells)  # which refuses a blank, before it could pass for a category
    x = pd.get_dummies(covariates, drop_first=True).astype(float)
    # Centred covariates do not trade off against the components' weights.
    x, sds = x - x.mean(), x.std().replace(0, 1).to_numpy()

    prior = dist.Normal(0, 1 / sds).to_event(1)
    effects = numpyro.sample("effects", prior, infer={"coords": {"covariate": x.columns}})
    d = 1 + numpyro.sample("excess", dist.LogNormal(0, 2))
    k = numpyro.sample("k", dist.LogNormal(3, 2))
    return Overdispersed(mean * jnp.exp(lookup(x, cells).to_numpy() @ effects), d, k)


likelihood = cell_covariates  # the name that the command looks for

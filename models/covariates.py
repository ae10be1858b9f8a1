"""BNBCP in which covariates of one mode's labels inform their loadings.

A label that is rarely seen borrows from labels like it. `covariates` is a frame indexed by the
labels; the index's name says which mode they belong to. A column of text becomes indicators.

    bnbcp.fit(tensor, 10, model=functools.partial(model, covariates=items.set_index("item")))

On the command line, put that table in `covariates.csv`, with the labels in its first column.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from bnbcp_ppl import LogGamma, LogitBeta, lookup, observe


def model(tensor, max_rank, likelihood="poisson", covariates=None, concentration=0.3):
    covariates = read_covariates("covariates.csv") if covariates is None else covariates
    informed, eps = covariates.index.name, 1 / max(max_rank, 2)
    covariates = pd.get_dummies(lookup(covariates, tensor), drop_first=True)
    x = covariates.to_numpy(float)
    x = (x - x.mean(axis=0)) / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)

    # How far labels stray from what their covariates suggest.
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    with numpyro.plate("component", max_rank):
        logit_p = numpyro.sample("logit_p", LogitBeta(eps, 1 - eps))
        log_weights = numpyro.sample("log_weights", LogGamma(0.1, log_scale=logit_p))
        prior = dist.Normal().expand([x.shape[1]]).to_event(1)
        effects = numpyro.sample(
            "effects", prior, infer={"coords": {"covariate": covariates.columns}}
        )
        prior = dist.Normal().expand([len(x)]).to_event(1)
        own = numpyro.sample("own", prior, infer={"coords": {informed: tensor.labels[informed]}})
        factors = [
            jax.nn.softmax(effects @ x.T + spread * own, axis=-1)
            if mode == informed
            else numpyro.sample(
                f"factor_{mode}", dist.Dirichlet(np.full(size, concentration), validate_args=False)
            )
            for mode, size in zip(tensor.modes, tensor.shape, strict=True)
        ]

    observe(tensor, factors, log_weights, likelihood)


def read_covariates(path):
    return pd.read_csv(path, index_col=0, converters={0: str})  # labels stay text

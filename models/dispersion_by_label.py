"""The overdispersed likelihood, with a `d` and a `k` for each label of one mode.

A cell's variance is `d mean + mean^2 / k`. Labels with few counts borrow from the others. The mode
is by default the second.

    bnbcp.fit(tensor, likelihood=functools.partial(dispersion_by_label, mode="species"))
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from bnbcp_ppl import Overdispersed


def dispersion_by_label(mean, cells, mode=None):
    mode = mode or list(cells.labels)[1]
    usual_excess = numpyro.sample("usual_log_excess", dist.Normal(0, 2))
    usual_k = numpyro.sample("usual_log_k", dist.Normal(1, 2))
    with numpyro.plate(mode, len(cells.labels[mode])):
        excess = jnp.exp(numpyro.sample("log_excess", dist.Normal(usual_excess, 1)))
        d = numpyro.deterministic("d", 1 + excess)
        k = numpyro.sample("k", dist.LogNormal(usual_k, 1))
    return Overdispersed(mean, d[cells[mode]], k[cells[mode]])


likelihood = dispersion_by_label  # the name that the command looks for

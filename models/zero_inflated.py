"""Poisson counts, each of which is lost, and recorded as zero, with one unknown chance.

The components then describe the counts before any were lost, and predictions those after.

    bnbcp.fit(tensor, likelihood=zero_inflated)
"""

import numpyro
import numpyro.distributions as dist


def zero_inflated(mean, cells):
    gate = numpyro.sample("gate", dist.Beta(1, 1))
    return dist.ZeroInflatedPoisson(gate, mean)


likelihood = zero_inflated  # the name that the command looks for

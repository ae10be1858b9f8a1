"""BayesPTF, the paper's baseline: Poisson tensor factorisation with Gamma factors.

It has no weights and nothing that shrinks the rank, so `max_rank` is simply its rank.
"""

import math

import numpyro
import numpyro.distributions as dist

from bnbcp_ppl import observe


def model(tensor, max_rank, likelihood="poisson", shape=0.3):
    # Scale the entries so that the prior expects as many events as there are.
    mean_count = max(tensor.total, 1) / math.prod(tensor.shape)
    mean_entry = (mean_count / max_rank) ** (1 / len(tensor.shape))
    entry = dist.Gamma(shape, rate=shape / mean_entry)

    with numpyro.plate("component", max_rank):
        factors = [
            numpyro.sample(f"factor_{mode}", entry.expand([size]).to_event(1))
            for mode, size in zip(tensor.modes, tensor.shape, strict=True)
        ]

    observe(tensor, factors, likelihood=likelihood)

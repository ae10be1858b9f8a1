"""The density on which sites without an exact update take their steps."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.compiler.reading import read_model
from bnbcp_ppl.compiler.surrogate import Counts

KNOWN = np.array([[0.1, 0.2, 0.3, 0.4]])


def model(tensor, rank):
    """The engines put the known row first, so their order is not the model's."""
    free = sample("free", dist.Dirichlet(np.ones((rank - 1, 4))))
    logs = sample("logs", dist.Normal().expand([rank, 5]))
    shared = sample("shared", dist.Dirichlet(jnp.exp(sample("a", dist.Normal().expand([rank, 6])))))
    log_weights = sample("size", dist.Normal().expand([rank]))
    bnbcp.observe(tensor, [jnp.concatenate([free, KNOWN]), jnp.exp(logs), shared], log_weights)


def test_it_is_the_prior_and_the_latent_counts_probability_up_to_a_constant():
    rng, gaps = np.random.default_rng(0), []
    reading = read_model(model, bnbcp.CountTensor.from_array(np.ones((4, 5, 6), int)), 3)
    surrogate, order = reading.surrogate, reading.order
    assert order.tolist() == [2, 0, 1]
    assert (surrogate.roles.factors, surrogate.roles.conditioned) == ([1], {2: "shared"})

    shares, overlap = rng.uniform(0.1, 1, (3, 5)), rng.uniform(0.5, 1, 3)
    second = rng.poisson(6 * shares)
    third = rng.multinomial(second.sum(axis=1), [0.2] * 5 + [0])  # the last label is unseen
    seen = np.tile([1.0] * 5 + [1e-300], (3, 1))
    by_mode = {1: second * 1.0, 2: third * 1.0}, {1: shares, 2: seen}
    counts = Counts(second.sum(axis=1) * 1.0, *by_mode, np.log(overlap))

    for vector in rng.normal(0, 2, (4, len(surrogate.start().centres))):
        latent = surrogate.values(vector[None]).latent
        size, logs, a = (latent[name][0][order] for name in ("size", "logs", "a"))
        rates = np.exp(size[:, None] + logs) * shares * overlap[:, None]
        expected = stats.norm.logpdf(vector).sum() + stats.poisson.logpmf(second, rates).sum()
        expected += stats.dirichlet_multinomial.logpmf(
            third[:, :5], np.exp(a[:, :5]), third.sum(axis=1)
        ).sum()
        with jax.enable_x64():
            gaps.append(float(surrogate.log_density(vector, counts)) - expected)
    assert gaps == pytest.approx([gaps[0]] * 4, abs=1e-6)

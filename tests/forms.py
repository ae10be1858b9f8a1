"""Small variants of BNBCP: one for each exact update, and near misses of each."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import param, sample

import bnbcp_ppl as bnbcp

SHAPE, RANK = (4, 4, 5), 2
UNEVEN = np.array([0.6, 1.0, 2.0, 4.0])
PROFILE = np.array([[0.1, 0.2, 0.3, 0.4]])
POSITIVE = dist.constraints.positive


def dirichlet(name, a, rank=RANK):
    return sample(name, dist.Dirichlet(jnp.broadcast_to(a, (rank, np.shape(a)[-1]))))


def gamma(name, rate=0.5, shape=1.5):
    return sample(name, dist.Gamma(shape, rate).expand([RANK, 4]).to_event(2))


def beta_gamma(g=1.5, shift=0.0):
    with numpyro.plate("component", RANK):
        odds = sample("odds", bnbcp.LogitBeta(8.0, 2.0))
        return sample("size", bnbcp.LogGamma(g, odds + shift))


def wandering(is_seen, drift=0.7, step=dist.GaussianRandomWalk):
    with numpyro.plate("component", RANK):
        path = sample("path", step(drift, 5))
    periods, seen = np.arange(5), np.flatnonzero(is_seen)
    logs = path - jax.nn.logsumexp(path[:, seen], axis=1, keepdims=True)
    beyond = np.abs(periods - periods.clip(seen[0], seen[-1]))
    return 3.0 * len(seen) * jnp.exp(logs - drift**2 / 2 * beyond)


def normal(name, size=4):
    return sample(name, dist.Normal().expand([RANK, size]).to_event(2))


def penalised(u):
    numpyro.factor("penalty", -3 * u[:, 0].sum())
    return u


def build(first=None, second=None, time=None, weights=beta_gamma):
    """BNBCP, with another way to make some part. `second` is handed the first factor."""

    def model(tensor, max_rank, likelihood="poisson"):
        log_weights = weights()
        u = first() if first else dirichlet("u", np.ones(4))
        v = second(u) if second else dirichlet("v", np.ones(4))
        w = dirichlet("w", time(tensor.observed(tensor.modes[2])) if time else np.ones(5))
        bnbcp.observe(tensor, [u, v, w], log_weights, likelihood)

    return model


EXACT = {
    "by label": build(lambda: dirichlet("u", UNEVEN)),
    "by component": build(lambda: dirichlet("u", np.array([UNEVEN, UNEVEN[::-1]]))),
    "fixed": build(lambda: jnp.concatenate([dirichlet("u", UNEVEN, 1), PROFILE])),
    "informed": build(
        lambda: jnp.concatenate([dirichlet("k", 30 * PROFILE, 1), dirichlet("u", UNEVEN, 1)])
    ),
    "shared": build(second=lambda u: u),
    "exposure": build(lambda: dirichlet("u", np.ones(4)) * UNEVEN[::-1] ** 2),
    "gamma": build(lambda: gamma("u"), lambda _: gamma("v", 2.0), weights=lambda: 0.0),
    "gamma by label": build(lambda: gamma("u", UNEVEN)),
    "gamma weights": build(
        weights=lambda: jnp.log(sample("size", dist.Gamma(3.0, 0.3).expand([2])))
    ),
    "shifted gamma scale": build(weights=lambda: beta_gamma(shift=1.0)),
    "g": build(weights=lambda: beta_gamma(sample("g", dist.LogNormal(0.5, 0.7)))),
    "concentration": build(lambda: dirichlet("u", sample("a", dist.Gamma(3.0, 1.0)) * UNEVEN)),
    "dynamic": build(time=wandering),
}

# Each with the sites that must not get an exact update.
NEAR_MISSES = {
    "softmax": (build(lambda: jax.nn.softmax(normal("z"))), {"z"}),
    "unnormalised": (build(lambda: jnp.exp(normal("z"))), {"z", "odds", "size"}),
    "regression": (build(lambda: dirichlet("u", 3 * jnp.exp(normal("z") / 2))), {"z"}),
    "squared": (build(lambda: dirichlet("u", UNEVEN) ** 2), {"u", "odds", "size"}),
    "clipped": (build(lambda: jnp.maximum(dirichlet("u", UNEVEN), 1e-5)), {"u", "odds", "size"}),
    "penalised": (build(lambda: penalised(dirichlet("u", UNEVEN))), {"u"}),
    "reversed twin": (build(second=lambda u: u[:, ::-1]), {"u"}),
    "swapped twin": (build(second=lambda u: u[::-1]), {"u"}),
    "parent": (build(second=lambda u: dirichlet("v", 1 + 5 * u)), {"u"}),
    "mixed profile": (build(lambda: (dirichlet("u", UNEVEN) + PROFILE) / 2), {"u"}),
    "repeated row": (build(lambda: dirichlet("u", UNEVEN, 1)[np.zeros(2, int)]), {"u"}),
    "scaled profile": (
        build(lambda: jnp.concatenate([dirichlet("u", UNEVEN, 1), 5 * PROFILE])),
        {"odds", "size"},
    ),
    "exposure by component": (
        build(lambda: dirichlet("u", UNEVEN) * np.array([UNEVEN, UNEVEN[::-1]])),
        {"u", "odds", "size"},
    ),
    "learned exposure": (
        build(lambda: dirichlet("u", UNEVEN) * jnp.exp(param("e", np.zeros(4)))),
        {"u", "e", "odds", "size"},
    ),
    "gamma rate": (
        build(lambda: gamma("u", sample("b", dist.Gamma(4.0))), weights=lambda: 0.0),
        {"u", "b"},
    ),
    "shared gamma": (build(lambda: gamma("u"), lambda u: u, weights=lambda: 0.0), {"u"}),
    "unevenly shifted weights": (
        build(weights=lambda: beta_gamma(shift=np.array([1.0, 2.0]))),
        {"odds", "size"},
    ),
    "capped weights": (build(weights=lambda: jnp.minimum(beta_gamma(), 12)), {"odds", "size"}),
    "g by component": (build(weights=lambda: beta_gamma(np.array([1.0, 2.0]))), {"odds", "size"}),
    "bounded g": (
        build(
            weights=lambda: beta_gamma(param("g", 0.5, constraint=dist.constraints.unit_interval))
        ),
        {"g", "odds", "size"},
    ),
    "nested concentration": (
        build(
            lambda: dirichlet("u", sample("a", dist.Gamma(sample("b", dist.Gamma(3.0)))) * UNEVEN)
        ),
        {"a", "b"},
    ),
    "offset concentration": (
        build(lambda: dirichlet("u", sample("a", dist.Gamma(3.0)) + UNEVEN)),
        {"a"},
    ),
    "other drift": (
        build(
            time=lambda seen: wandering(
                seen, step=lambda s, n: dist.Normal(0, s).expand([n]).to_event(1)
            )
        ),
        {"path"},
    ),
    "other levels": (build(time=lambda seen: wandering(seen) + 0.01), {"path"}),
}


def data(missing):
    """So few events that the prior matters."""
    counts = np.random.default_rng(1).poisson(
        np.einsum("i,j,k", [4, 2, 1, 0.3], [1, 0.2, 0.5, 1], [0.1, 0.2, 0.3, 0.5, 0.4])
    )
    tensor = bnbcp.CountTensor.from_array(counts)
    if not missing:
        return tensor
    return tensor.with_missing(
        [[0, 0, 1], [0, 3, 2], [1, 0, 3]], slices={"mode_2": [4], "mode_0": [2]}
    )

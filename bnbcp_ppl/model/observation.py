"""The sparse CP likelihood, as a building block for NumPyro models."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.primitives import Messenger, apply_stack

from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.kernels.chunked import log_rates
from bnbcp_ppl.kernels.slabs import missing_blocks
from bnbcp_ppl.model.likelihoods import Likelihood, find_likelihood
from bnbcp_ppl.model.minibatch import Minibatch

LIKELIHOOD_SITE = "counts"


class Observation(NamedTuple):
    """The arguments of a model's call to `observe`, and the likelihood's own parameter."""

    tensor: CountTensor | Minibatch
    factors: Sequence[Any]
    log_weights: Any
    likelihood: Likelihood
    theta: Any

    def normalised(self) -> tuple[Array, Array]:
        """Log weights, and stacked log factors whose columns sum to one."""
        log_weights, columns = self.log_weights, []
        for factor in self.factors:
            values = jnp.asarray(factor, float)
            values = jnp.maximum(values, jnp.finfo(values.dtype).tiny)
            log_sums = jnp.log(values.sum(axis=1))
            log_weights = log_weights + log_sums
            columns.append(jnp.log(values).T - log_sums)
        return log_weights, jnp.concatenate(columns)


def observe(
    tensor: CountTensor | Minibatch,
    factors: Sequence[Any],
    log_weights: Any = 0.0,
    likelihood: str = "poisson",
) -> None:
    """Observe a tensor whose cell `i` has rate `sum_r weights[r] * prod_k factors[k][r, i_k]`.

    Only the nonzero and the missing cells are visited. The deterministic site `weights` holds
    each component's rate summed over all cells.

    Args:
        tensor: the model's own argument, which may be a minibatch.
        factors: a non-negative (rank, size) array for each mode; rows need not sum to one.
        log_weights: (rank,).
        likelihood: "poisson", "negative_binomial" or "bernoulli".
    """
    _check_shapes(tensor.shape, factors, log_weights)
    family = find_likelihood(likelihood)
    theta = numpyro.sample(family.theta_site, family.theta_prior()) if family.theta_site else 0.0
    observation = Observation(tensor, factors, log_weights, family, theta)
    if apply_stack({"type": "observation", "value": observation}).get("intercepted"):
        numpyro.factor(LIKELIHOOD_SITE, np.zeros(()))  # shows what handlers would have done to it
    else:
        declare(tensor, *observation.normalised(), family, theta)


def declare(
    tensor: CountTensor | Minibatch,
    log_weights: Array,
    log_factors: Array,
    likelihood: Likelihood,
    theta: Any,
) -> None:
    """The likelihood's sites, for stacked factors that sum to one."""
    cells = tensor if isinstance(tensor, Minibatch) else Minibatch.of(tensor)
    likelihood.check(cells.tensor.counts)
    mass = numpyro.deterministic("weights", jnp.exp(log_weights)).sum()
    logs = log_rates(log_weights, log_factors, cells.rows)
    likelihood.declare(cells.counts, cells.scale, float(cells.total), logs, mass, theta)
    if cells.tensor.num_missing:
        # The above takes missing cells for zeros, each of probability exp(-rate). Undo that.
        numpyro.factor("missing", missing_mass(cells, log_weights, log_factors))


def missing_mass(cells: Minibatch, log_weights: Array, log_factors: Array) -> Array:
    mass = cells.missing_scale * jnp.exp(log_rates(log_weights, log_factors, cells.missing)).sum()
    for block in missing_blocks(cells.tensor):
        sides = [jax.nn.logsumexp(log_factors[side].sum(axis=1), axis=0) for side in block]
        mass += jnp.exp(log_weights + sum(sides)).sum()
    return mass


def _check_shapes(shape: Sequence[int], factors: Sequence[Any], log_weights: Any) -> None:
    found = [np.shape(factor) for factor in factors]
    rank = found[0][0] if found and found[0] else 0
    if found != [(rank, size) for size in shape] or np.shape(log_weights) not in ((), (rank,)):
        raise ValueError(
            f"observe needs one (rank, size) factor for each mode of the shape {tuple(shape)} and "
            f"(rank,) log_weights, but got factors {found} and log_weights {np.shape(log_weights)}."
        )


class intercept(Messenger):
    """A handler that records a model's calls to `observe`, and spares it the pass over the data."""

    def __init__(self) -> None:
        self._observations: list[Observation] = []
        super().__init__()

    def __enter__(self) -> "intercept":
        super().__enter__()
        return self

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "observation":
            self._observations.append(msg["value"])
            msg["intercepted"] = True

    @property
    def observation(self) -> Observation:
        if len(self._observations) != 1:
            raise ValueError(
                "A model must call bnbcp_ppl.observe(tensor, factors, log_weights) exactly once, "
                f"but this one calls it {len(self._observations)} times."
            )
        return self._observations[0]

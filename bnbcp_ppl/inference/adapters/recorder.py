"""What NumPyro's SVI and NUTS share.

Their progress is a plain tree, in which a state of JAX is the list of its arrays.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.compiler.probe import Probe
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.model.dimensions import component_axes
from bnbcp_ppl.model.forward import site_reader
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.posterior.chain import Chain


class Recorder:
    """Turns values of a model's sites into the draws of a `Chain`."""

    def __init__(self, model: Model, tensor: CountTensor, anchored: list[int]) -> None:
        """The `anchored` components come first, and are not aligned."""
        probe = Probe(model, (tensor,), {})
        self.likelihood = probe.observation.likelihood
        self._read = site_reader(model, tensor)
        self._shape, self._num_anchored = tensor.shape, len(anchored)
        self._order = np.array([*anchored, *(r for r in range(probe.rank) if r not in anchored)])
        self._named = probe.observation.named(self._order)
        # The factors, weights and theta are recorded anyway, normalised.
        direct = [probe.factor_site(position) for position in range(len(tensor.shape))]
        self._skipped = {*direct, *self.likelihood.sites, "log_weights"}
        self._axes = component_axes(probe.sites)

    def chain(self, max_bytes: int) -> Chain:
        return Chain(
            self._shape, max_bytes, self._axes, num_anchored=self._num_anchored, named=self._named
        )

    def add(
        self, chain: Chain, values: dict[str, Any], stats: Callable[[Parameters], dict[str, Any]]
    ) -> None:
        (log_weights, log_factors, theta), sites = self._read(values, jax.random.key(0))
        log_weights, log_factors = (
            np.array(x, float).take(self._order, -1) for x in (log_weights, log_factors)
        )
        theta = self.likelihood.completed(jax.tree.map(np.float64, theta))
        draw = Parameters(log_weights, log_factors, theta)
        if not (np.isfinite(draw.log_weights).all() and np.isfinite(draw.log_factors).all()):
            raise FloatingPointError(
                "The model's weights or factors are not finite; rescale its priors."
            )
        kept = {name: np.asarray(x) for name, x in sites.items() if name not in self._skipped}
        kept |= {n: kept[n].take(self._order, axis) for n, axis in self._axes.items() if n in kept}
        chain.add(draw, stats(draw), kept)


def leaves(state: Any) -> list[np.ndarray]:
    return [np.asarray(jax.random.key_data(x) if _is_key(x) else x) for x in jax.tree.leaves(state)]


def restored(like: Any, saved: list[np.ndarray]) -> Any:
    old, structure = jax.tree.flatten(like)
    if [leaf.shape for leaf in saved] != [leaf.shape for leaf in leaves(like)]:
        raise ValueError("This is not the model or guide that was fitted: its sites differ.")
    new = [
        jax.random.wrap_key_data(jax.numpy.asarray(b))
        if _is_key(a)
        else b.astype(np.asarray(a).dtype)
        for a, b in zip(old, saved, strict=True)
    ]
    return jax.tree.unflatten(structure, new)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def jax_key(settings: Settings, *purpose: int) -> Array:
    return jax.random.key(int(settings.rng(*purpose).integers(2**31)))

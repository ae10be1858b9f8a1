"""Calling the NumPy side from JAX."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.random import Generator

Sites = dict[str, Any]


def on_host(function: Callable[[Generator, Any], Any], layout: Any, key: Array, values: Any) -> Any:
    """Call `function(rng, values)` from JAX, in NumPy. `layout` gives the result's shapes."""

    def call(seed: Any, values: Any) -> Any:
        arrays = jax.tree.map(lambda value: np.array(value, np.float64), values)
        result = function(np.random.default_rng(np.asarray(seed)), arrays)
        return jax.tree.map(lambda value, like: np.asarray(value, like.dtype), result, layout)

    return jax.pure_callback(
        call, layout, jax.random.key_data(key), values, vmap_method="sequential"
    )


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))


def as_simplex(log_factor: np.ndarray) -> np.ndarray:
    """A (size, rank) log factor as a site's value, which must stay positive in JAX's precision."""
    return np.maximum(np.exp(log_factor.T), np.finfo(np.float32).tiny)

"""Calling the NumPy side from JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import bitcast_convert_type
from numpy.random import Generator

from bnbcp_ppl.kernels.support import threads


def on_host(function: Callable[[Any], Any], layout: Any, values: Any) -> Any:
    """Call `function(values)` from JAX, in NumPy and float64. The result is like `layout`."""

    # JAX calls back on another thread, where float64 may be off; so a double crosses as two words.
    def is_double(array: Any) -> bool:
        return array.dtype == np.float64

    def received(array: Any, like: Any) -> np.ndarray:
        words = np.array(array)
        whole = words.view(np.float64)[..., 0] if is_double(like) else words
        return whole.astype(np.float64) if whole.dtype.kind == "f" else whole

    def sent(array: Any, like: Any) -> np.ndarray:
        whole = np.array(array, like.dtype, order="C")
        return whole[..., None].view(np.uint32) if is_double(like) else whole

    @threads.limit(threads.available())  # nor does that thread know the caller's limit
    def call(words: Any) -> Any:
        return jax.tree.map(sent, function(jax.tree.map(received, words, given)), layout)

    values = jax.tree.map(jnp.asarray, values)
    given = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), values)
    words = jax.pure_callback(
        call,
        jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((*x.shape, 2), np.uint32) if is_double(x) else x, layout
        ),
        jax.tree.map(lambda x: bitcast_convert_type(x, np.uint32) if is_double(x) else x, values),
        vmap_method="sequential",
    )
    return jax.tree.map(lambda x, like: bitcast_convert_type(x, like.dtype), words, layout)


def draw_on_host(
    function: Callable[[Generator, Any], Any], layout: Any, key: Array, values: Any
) -> Any:
    """Likewise `function(rng, values)`."""
    both = (jax.random.key_data(key), values)
    return on_host(lambda both: function(np.random.default_rng(both[0]), both[1]), layout, both)


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))


def as_simplex(log_factor: np.ndarray) -> np.ndarray:
    """A (size, rank) log factor as a site's value, which must stay positive in JAX's precision."""
    return np.maximum(np.exp(log_factor.T), np.finfo(np.float32).tiny)

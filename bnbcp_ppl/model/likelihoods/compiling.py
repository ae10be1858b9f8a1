"""Compiling a user's function once for all fits, without ever using a stale copy.

A function may read arrays that have changed since it last ran. So it is traced anew for each fit,
the arrays become arguments, and machine code is shared where the rest of the program is the same.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bnbcp_ppl.model.running import apart

_KEPT = 256
_executables: dict[bytes, Any] = {}


def jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns it compiled in float64. Its arguments are arrays, and its results NumPy's."""
    by_shapes: dict[tuple, Callable[..., Any]] = {}

    def call(*arguments: Any) -> Any:
        shapes = tuple((np.shape(x), np.result_type(x)) for x in arguments)
        with jax.enable_x64():
            if shapes not in by_shapes:
                by_shapes[shapes] = _compiled(function, arguments)
            return by_shapes[shapes](*arguments)

    return call


@apart()
def _compiled(function: Callable[..., Any], arguments: tuple) -> Callable[..., Any]:
    traced, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    constants, layout = jax.device_put(traced.consts), jax.tree.structure(results)
    program = jax.jit(functools.partial(jax.core.eval_jaxpr, traced.jaxpr), keep_unused=True)
    lowered = program.lower(constants, *arguments)
    key = hashlib.blake2b(f"{len(constants)} {lowered.as_text()}".encode()).digest()
    _executables[key] = executable = _executables.pop(key, None) or lowered.compile()
    if len(_executables) > _KEPT:
        del _executables[next(iter(_executables))]
    return lambda *values: jax.tree.unflatten(
        layout, map(np.asarray, executable(constants, *values))
    )

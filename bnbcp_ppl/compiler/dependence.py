"""Which inputs each output of a JAX function depends on, and by what kind of path.

It is read from the jaxpr, so a hinge counts even where it is flat. An operation that is not known
here makes a path rough.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "convert_element_type"),
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "pad", "tile"),
    *("slice", "split", "concatenate", "stack", "unstack", "select_n", "gather"),
    *("dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"),
}
_PRODUCTS = {"mul", "dot_general", "scatter-mul", "div"}
_SMOOTH = {"exp", "log", "log1p", "expm1", "pow", "integer_pow", "square", "sqrt"}
_CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call"}
_SPREADS = {"broadcast_in_dim", "reshape"}


class Path(IntEnum):
    """A linear function is known everywhere from a few points. So is a smooth one, in principle."""

    LINEAR = 0
    SMOOTH = 1
    ROUGH = 2


@dataclass(frozen=True)
class Dependence:
    sites: frozenset[str] = frozenset()
    path: Path = Path.LINEAR
    is_of_shares: bool = True  # linear in the sites, or in arrays that were divided by their sums


def dependence(function: Callable[[dict[str, Any]], Any], values: dict[str, Any]) -> Any:
    """The tree of the function's result, with a `Dependence` for each array."""
    closed, result = jax.make_jaxpr(function, return_shape=True)(values)
    if any(not isinstance(x, jax.Array) and x.dtype == "float32" for x in closed.consts):
        # JAX keeps a NumPy constant in float32 for as long as any function that was compiled with
        # it lives, and then fails on it in float64.
        jax.clear_caches()
    named = jax.tree.leaves_with_path(values)
    inputs = [Dependence(frozenset([path[0].key])) for path, _ in named]
    return jax.tree.unflatten(jax.tree.structure(result), _followed(closed.jaxpr, inputs))


def joined(parts: Sequence[Dependence]) -> Dependence:
    return Dependence(
        frozenset().union(*(part.sites for part in parts)),
        max((part.path for part in parts), default=Path.LINEAR),
        all(part.is_of_shares for part in parts),
    )


def _followed(jaxpr: Any, inputs: list[Dependence]) -> list[Dependence]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    makers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}

    def of(variable: Any) -> Dependence:
        return Dependence() if isinstance(variable, Literal) else known.get(variable, Dependence())

    for equation in jaxpr.eqns:
        operands = list(map(of, equation.invars))
        if not (whole := joined(operands)).sites or not equation.outvars:  # as a callback has none
            continue
        inner = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
        if equation.primitive.name in _CALLS and inner is not None:
            results = _followed(getattr(inner, "jaxpr", inner), operands)
        else:
            results = [_after(equation, operands, whole, makers)] * len(equation.outvars)
        known |= zip(equation.outvars, results, strict=True)
    return list(map(of, jaxpr.outvars))


def _after(equation: Any, operands: list[Dependence], whole: Dependence, makers: Any) -> Dependence:
    name, varies = equation.primitive.name, [bool(operand.sites) for operand in operands]
    smooth = Dependence(whole.sites, max(whole.path, Path.SMOOTH), False)
    if equation.outvars[0].aval.dtype in (np.float32, np.float64):
        if name == "div" and varies[1]:
            is_share = _summed(equation.invars[1], makers) is equation.invars[0]
            return replace(smooth, is_of_shares=is_share)
        if name in _LINEAR or (name in _PRODUCTS and sum(varies) == 1):
            return whole
        if name in _PRODUCTS | _SMOOTH:
            return smooth
        # Softmax and logsumexp hold a maximum that cancels, and the absolute value of a sum.
        is_positive = name == "abs" and _maker(_summed(equation.invars[0], makers), makers) == "exp"
        if is_positive or name == "stop_gradient":
            return smooth if is_positive else replace(smooth, path=Path.SMOOTH)
    return replace(smooth, path=Path.ROUGH)


def _summed(variable: Any, makers: Any) -> Any:
    """What this is the sum of, if it is one."""
    while _maker(variable, makers) in _SPREADS:
        variable = makers[variable].invars[0]
    return makers[variable].invars[0] if _maker(variable, makers) == "reduce_sum" else None


def _maker(variable: Any, makers: Any) -> str | None:
    is_made = not isinstance(variable, Literal) and variable in makers
    return makers[variable].primitive.name if is_made else None

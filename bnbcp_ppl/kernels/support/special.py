"""Special functions without branches or library calls, so that loops over them vectorise."""

import functools
import math
from typing import Any

import numba
import numpy as np
from numba import njit

from bnbcp_ppl.kernels.support.cache import cached, cached_callback


def _without_counting() -> dict[str, Any]:
    """Numba's private option to count no references, if it still has it. It only saves time."""
    try:
        return {"_nrt": False} if hasattr(numba.core.cpu.CPUTargetOptions, "_nrt") else {}
    except AttributeError:
        return {}


DIVERGED = (
    "The fit diverged: some rates are not finite, or far beyond any count. Check the model's "
    "priors and multipliers, or try method='vb'."
)
# Full `fastmath` would assume away infinities.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True}
compiled = cached(fastmath={"contract"}, **_OPTIONS)
# For loops that sum, which vectorise only if their terms may be added in any order.
reordered = cached(fastmath={"contract", "reassoc"}, **_OPTIONS)
# For what only kernels call, and allocates nothing: counting references would cost a twentieth.
UNCOUNTED: dict[str, Any] = (
    _OPTIONS | _without_counting() | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
)
uncounted = njit(fastmath={"contract"}, **UNCOUNTED)
inlined = njit(forceinline=True, fastmath={"contract"}, **UNCOUNTED)
# Likewise, for what they call by its address. It takes the function and its signature.
addressed: Any = functools.partial(
    cached_callback, error_model="numpy", fastmath={"contract"}, **_without_counting()
)

_LOG_2 = math.log(2)
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ATANH = tuple(2 / n for n in range(19, 0, -2))
_EXP = tuple(1 / math.factorial(n) for n in range(11, -1, -1))
_DIGAMMA = (1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12)
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
single: Any = np.float32
_SINGLE_ATANH = tuple(single(2 / n) for n in (7, 5, 3, 1))
_SINGLE_ROOT_HALF = single(math.sqrt(0.5)).view(np.int32)
_HALF_LOG_2_PI = 0.5 * math.log(2 * math.pi)


@inlined
def rows_at_once(width: int) -> int:
    """A row is too short for a vectorised loop, so special functions take this many as one."""
    return 1 + 1024 // max(width, 1)


@inlined
def _polynomial(coefficients: Any, x: float) -> float:
    """Horner's rule on the odd and the even powers apart, which halves the chain of waits."""
    odd, even = coefficients[0], coefficients[1]
    for coefficient in coefficients[2:]:
        odd, even = even, odd * (x * x) + coefficient
    return odd * x + even


@inlined
def log(x: float) -> float:
    """The logarithm of a positive, finite, normal number."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    z = (mantissa - 1) / (mantissa + 1)
    power = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER
    return power * _LOG_2 + z * _polynomial(_ATANH, z * z)


@inlined
def exp(x: float) -> float:
    """The exponential of a number below 700. It is 0 below -700."""
    rounded = np.float64(x / _LOG_2 + _ROUNDER)
    power = np.int64((rounded.view(np.int64) + 1023) << 52).view(np.float64)
    value = power * _polynomial(_EXP, x - (rounded - _ROUNDER) * _LOG_2)
    return value if x > -700 else 0.0


@inlined
def _shifted(x: float) -> tuple[float, float, float]:
    """Digamma, and gammaln but for `-log(product)`, by six steps of recurrence and a series."""
    base = x * (x + 5)
    product = base * (base + 4) * (base + 6)  # x (x + 1) ... (x + 5)
    derivative = (2 * x + 5) * ((3 * base + 20) * base + 24)
    shifted = x + 6
    both = 1 / (shifted * product)
    log_shifted, inverse = log(shifted), both * product
    square = inverse * inverse
    digamma = log_shifted - 0.5 * inverse - square * _polynomial(_DIGAMMA, square)
    gammaln = (shifted - 0.5) * log_shifted - shifted + inverse * _polynomial(_STIRLING, square)
    return digamma - derivative * shifted * both, gammaln + _HALF_LOG_2_PI, product


@inlined
def digamma_gammaln(x: float) -> tuple[float, float]:
    """Both functions of a positive number."""
    digamma, gammaln, product = _shifted(x)
    return digamma, gammaln - log(product)


@inlined
def rising(x: float, n: float) -> tuple[float, float]:
    """The log of `x (x + 1) ... (x + n - 1)` for `n >= 1`, and its derivative in `log(x)`."""
    (low_digamma, low, below), (high_digamma, high, above) = _shifted(x + 1), _shifted(x + n)
    return high - low + log(x * (below / above)), 1 + x * (high_digamma - low_digamma)


@inlined
def single_log1p(x: float) -> float:
    bits = single(single(1) + x).view(np.int32)
    exponent = np.int32(np.int32(bits - _SINGLE_ROOT_HALF) >> 23)
    rest = np.int32(bits - np.int32(exponent << 23)).view(np.float32) - single(1) if exponent else x
    z = rest / (single(2) + rest)
    return single(exponent) * single(_LOG_2) + z * _polynomial(_SINGLE_ATANH, z * z)


@inlined
def _single_digamma_rest(x: float) -> float:
    """`digamma(x) - log(x + 1/2)`, to within 0.0003 from `x = 1` on."""
    shifted = x + single(0.5)
    below = single(24) * shifted * shifted + single(4)
    return (x - below) / (x * below)


@inlined
def single_digamma_rise(x: float, n: float) -> float:
    """`digamma(x + n) - digamma(x)`."""
    return single_log1p(n / (x + single(0.5))) + (
        _single_digamma_rest(x + n) - _single_digamma_rest(x)
    )

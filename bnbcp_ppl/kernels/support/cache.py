"""Compiled kernels on disk, valid only for the source from which they came.

Numba's own cache looks at a function's file alone, though its machine code holds whatever it calls.
It also fails the call if it cannot write, and then leaves an index that points to older code.
"""

import contextlib
import functools
import hashlib
import pickle
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.ccallback import CFunc

from bnbcp_ppl.support.destination import replacing

_KERNELS = Path(__file__).parents[1]


def cached(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `numba.njit`, whose machine code is kept."""
    return lambda function: _with_cache(numba.njit(**options)(function), function)


def cached_callback(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """The function, compiled as by `numba.cfunc`, so that a kernel can call it by its address."""
    callback = CFunc(function, (signature.args, signature.return_type), {}, options)
    _with_cache(callback, function).compile()
    return callback


def _with_cache(kernel: Any, function: Callable[..., Any]) -> Any:
    try:
        kernel._cache = _Cache(function)  # noqa: SLF001  (Numba has no public way to set it)
    except RuntimeError:  # it found no folder to write to
        _warn_of_compiling()
    return kernel


class _Cache(caching.FunctionCache):
    """One file for each signature, and no index, so that processes may fill it at the same time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        path, stamp = self._entry(sig, target_context.codegen())
        with (
            contextlib.suppress(OSError, EOFError, pickle.UnpicklingError),
            path.open("rb") as file,
        ):
            if file.read(len(stamp)) == stamp:
                return self._impl.rebuild(target_context, pickle.load(file))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if not self._impl.check_cachable(data):
            return
        path, stamp = self._entry(sig, data.codegen)
        try:
            with replacing(path) as temporary:
                temporary.write_bytes(stamp + serialize.dumps(self._impl.reduce(data)))
        except OSError:
            _warn_of_compiling()

    def _entry(self, signature: Any, codegen: Any) -> tuple[Path, bytes]:
        """The file for this signature and processor, and how it starts if it is up to date."""
        key = _digest(self._index_key(signature, codegen)).hex()[:16]
        path = Path(self.cache_path, f"{self._impl.filename_base}.{key}.nbc")
        return path, _digest((numba.__version__, _SOURCES, self._impl.locator.get_source_stamp()))


def _digest(value: object) -> bytes:
    return hashlib.sha256(repr(value).encode()).digest()


@functools.cache
def _warn_of_compiling() -> None:
    warnings.warn(
        "The compiled kernels cannot be saved, so each process compiles them anew. To keep them, "
        "set NUMBA_CACHE_DIR to a writable folder that has room.",
        stacklevel=2,
    )


_SOURCES = _digest([path.read_bytes() for path in sorted(_KERNELS.rglob("*.py"))])

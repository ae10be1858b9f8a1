"""Threads for kernels that release the GIL.

Numba's own `parallel=True` compiles slowly, and its default backend may not be entered from two
threads at once, which JAX callbacks do.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import joblib
import numba
import numpy as np
import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be limited)
from numpy.random import Generator
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

_WORK_PER_THREAD = 100_000  # in array elements; less is not worth waking a thread for


def _default_count() -> int:
    """The processors that affinity and a container's quota leave, unless Numba was told."""
    numba_threads: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return (
        numba_threads
        if "NUMBA_NUM_THREADS" in os.environ
        else min(numba_threads, joblib.cpu_count())
    )


_DEFAULT = _default_count()
_limit: ContextVar[int] = ContextVar("threads", default=_DEFAULT)
# Whether a thread of `each` is between two loops. See `simd.wait_for_turn`.
turn: ContextVar[np.ndarray | None] = ContextVar("turn", default=None)


class _OneBlasThread:
    """BLAS's idle threads spin on the cores that ours need. Its setting is the whole process's, so
    of fits that overlap, the first changes it and the last puts it back."""

    def __init__(self) -> None:
        self._lock, self._num_inside = threading.Lock(), 0
        self._limiter: Any = None

    @functools.cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._num_inside:
                self._limiter = self._libraries.limit(limits=1)
            self._num_inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._num_inside -= 1
            if not self._num_inside:
                self._limiter.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


def available() -> int:
    return _limit.get()


@contextlib.contextmanager
def limit(num_threads: int) -> Iterator[None]:
    """Within it, the kernels take this many threads, and BLAS takes none of its own."""
    token = _limit.set(num_threads)
    try:
        with _ONE_BLAS_THREAD:
            yield
    finally:
        _limit.reset(token)


def worth(work: float) -> int:
    """How many threads to spend on `work` array elements."""
    return int(max(1, min(available(), work // _WORK_PER_THREAD)))


def run(task: Callable[[int], Result], num_threads: int) -> list[Result]:
    """`task(0)`, `task(1)`, ... at the same time."""
    if num_threads == 1:
        return [task(0)]
    others = [_pool(os.getpid()).submit(task, thread) for thread in range(1, num_threads)]
    return [task(0), *(other.result() for other in others)]


def each(task: Callable[[int], Result], numbers: range) -> list[Result]:
    """`task` on each number, as many at a time as there are threads. They share out the rest."""
    width = min(available(), len(numbers))
    own, flag = available() // width, np.zeros((1, 8), np.float32) if width > 1 else None

    def share(thread: int) -> list[Result]:
        _limit.set(own)
        turn.set(flag)
        return [task(number) for number in numbers[thread::width]]

    shares = run(lambda thread: copy_context().run(share, thread), width)
    return [shares[i % width][i // width] for i in range(len(numbers))]


def over_rows(task: Callable[[slice], Result], num_rows: int, work: float) -> list[Result]:
    """`task` on consecutive slices of rows, at the same time."""
    if work < 2 * _WORK_PER_THREAD:
        return [task(slice(0, num_rows))]
    parts = slices(num_rows, min(worth(work), max(num_rows, 1)))
    return run(lambda i: task(parts[i]), len(parts))


def independent_streams(rng: Generator, num_streams: int) -> list[Generator]:
    if num_streams == 1:
        return [rng]
    return [np.random.default_rng(seed) for seed in rng.integers(2**63, size=(num_streams, 2))]


def slices(length: int, parts: int) -> list[slice]:
    return [slice(length * i // parts, length * (i + 1) // parts) for i in range(parts)]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(max(64, os.cpu_count() or 1), thread_name_prefix="bnbcp")

"""Threads for kernels that release the GIL.

Numba's own `parallel=True` compiles slowly, and its default backend may not be entered from two
threads at once, which JAX callbacks do.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import TypeVar

import joblib
import numba
import numpy as np
import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be limited)
from numpy.random import Generator
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

_WORK_PER_THREAD = 400_000  # in array elements; less is not worth waking a thread for
_WORK_PER_TURN = 1_000_000  # likewise, for one that waits for its turn
_SMALL_ARRAY = 50_000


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
_holding_blas = threading.Lock()
_turn: ContextVar["threading.Lock | None"] = ContextVar("turn", default=None)


def available() -> int:
    return _limit.get()


@contextlib.contextmanager
def limit(num_threads: int) -> Iterator[None]:
    """Within it, the kernels take this many threads, and BLAS takes none of its own."""
    token = _limit.set(num_threads)
    try:
        with _one_blas_thread():
            yield
    finally:
        _limit.reset(token)


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """BLAS's idle threads spin on the cores that ours need. Its setting is the whole process's,
    and threadpoolctl lets only the thread that changed it put it back. So one caller holds it."""
    if not _holding_blas.acquire(blocking=False):
        yield
        return
    try:
        with _blas_libraries().limit(limits=1):
            yield
    finally:
        _holding_blas.release()


@functools.cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def worth(work: float) -> int:
    """How many threads to spend on `work` array elements."""
    return int(max(1, min(available(), work // _WORK_PER_THREAD)))


def run(task: Callable[[int], Result], num_threads: int) -> list[Result]:
    """`task(0)`, `task(1)`, ... at the same time."""
    if num_threads == 1:
        return [task(0)]
    others = [_pool(os.getpid()).submit(task, thread) for thread in range(1, num_threads)]
    return [task(0), *(other.result() for other in others)]


def each(task: Callable[[int], Result], numbers: range, array_size: int) -> list[Result]:
    """`task` on each number, as many at a time as there are threads. They share out the rest.

    Every operation on an array offers the interpreter to a waiting thread, and that takes longer
    than a small operation. So tasks whose arrays are small take turns, except in `long_loop`.
    """
    width = min(available(), len(numbers))
    own = available() // width
    turn = threading.Lock() if width > 1 and array_size < _SMALL_ARRAY else None

    def share(thread: int) -> list[Result]:
        _limit.set(own)
        _turn.set(turn)
        with turn or contextlib.nullcontext():
            return [task(number) for number in numbers[thread::width]]

    shares = run(lambda thread: copy_context().run(share, thread), width)
    return [shares[i % width][i // width] for i in range(len(numbers))]


@contextlib.contextmanager
def long_loop(work: float = math.inf) -> Iterator[None]:
    """Within it, a task of `each` leaves its turn to the others, if the work is worth that.
    The task must hold no lock that they need, such as that of a `cached_property`."""
    if (turn := _turn.get()) is None or work < _WORK_PER_TURN:
        yield
        return
    token = _turn.set(None)
    turn.release()
    try:
        yield
    finally:
        turn.acquire()
        _turn.reset(token)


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

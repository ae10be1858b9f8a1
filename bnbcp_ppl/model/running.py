"""How the package runs a model: one thread at a time, and without its pass over the data."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpyro

Model = Callable[..., object]
interceptor: ContextVar["Interceptor | None"] = ContextVar("interceptor", default=None)
_lock = threading.RLock()


@contextlib.contextmanager
def exclusively() -> Iterator[None]:
    """NumPyro keeps its handlers in a global, which threads share. As a decorator under `jax.jit`,
    this holds only while the function is traced."""
    with _lock:
        yield


@contextlib.contextmanager
def unvalidated() -> Iterator[None]:
    """Its switch for validation is a global too."""
    with _lock, numpyro.validation_enabled(False):
        yield


@contextlib.contextmanager
def apart() -> Iterator[None]:
    """Likewise, and out of sight of any model that is running."""
    with unvalidated(), numpyro.handlers.block():
        yield


class Interceptor(list[Any]):
    """A model's calls to `observe`. No handler stands between, so none can hide them."""

    shows_sites = False  # whether `observe` declares empty sites in place of its own

    @property
    def observation(self) -> Any:
        if len(self) != 1:
            raise ValueError(
                "A model must call bnbcp_ppl.observe(tensor, factors, log_weights) exactly once, "
                f"but this one calls it {len(self)} times."
            )
        return self[0]


@contextlib.contextmanager
def intercept() -> Iterator[Interceptor]:
    token = interceptor.set(calls := Interceptor())
    try:
        yield calls
    finally:
        interceptor.reset(token)

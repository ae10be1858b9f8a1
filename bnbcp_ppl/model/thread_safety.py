"""NumPyro keeps its handlers and its switch for validation in globals, which threads share."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator, MutableSequence
from typing import Any

import numpyro.primitives
from numpyro.handlers import Messenger

_STACK = "_PYRO_STACK"
_validation_lock = threading.RLock()


class _HandlerStack(threading.local, MutableSequence[Messenger]):
    """A list of which each thread has its own."""

    def __init__(self) -> None:
        self._handlers: list[Messenger] = []

    def __getitem__(self, at: Any) -> Any:
        return self._handlers[at]

    def __setitem__(self, at: Any, handler: Any) -> None:
        self._handlers[at] = handler

    def __delitem__(self, at: int | slice) -> None:
        del self._handlers[at]

    def __len__(self) -> int:
        return len(self._handlers)

    def insert(self, index: int, value: Messenger) -> None:
        self._handlers.insert(index, value)


def separate_handler_stacks() -> None:
    """Give each thread a stack, in every module of NumPyro that has imported the shared one."""
    shared = getattr(numpyro.primitives, _STACK, None)
    if not isinstance(shared, list):
        return
    stack = _HandlerStack()
    stack.extend(shared)  # this package may be imported inside a handler
    for name, module in list(sys.modules.items()):
        if name.startswith("numpyro.") and getattr(module, _STACK, None) is shared:
            setattr(module, _STACK, stack)


@contextlib.contextmanager
def unvalidated() -> Iterator[None]:
    """One thread at a time, or one would restore the setting that another had only borrowed."""
    is_shared = not isinstance(getattr(numpyro.primitives, _STACK, None), _HandlerStack)
    if is_shared and threading.current_thread() is not threading.main_thread():
        warnings.warn(
            f"With NumPyro {numpyro.__version__}, threads that run models at the same time may see "
            "each other's sites. Use processes, or NumPyro 0.22.",
            stacklevel=3,
        )
    with _validation_lock, numpyro.validation_enabled(False):
        yield

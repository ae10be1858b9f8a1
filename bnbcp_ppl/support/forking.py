"""JAX's threads do not survive a fork, so a child process that called on them would hang."""

import os
import sys

_has_lost_jax = False


def _note_fork() -> None:
    global _has_lost_jax
    # JAX has no public way to ask whether it has started. Without the private one, assume so.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _has_lost_jax = (
        "jax" in sys.modules and getattr(bridge, "backends_are_initialized", lambda: True)()
    )


def require_jax() -> None:
    if _has_lost_jax:
        raise RuntimeError(
            "This needs JAX, which hangs in a process that was forked from one that had used it. "
            "Start the workers by 'spawn': multiprocessing.get_context('spawn').Pool()."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)

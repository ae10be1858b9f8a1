"""Limits on a tensor and a fit, and the memory that a fit needs."""

import contextlib
import operator
import os
from collections.abc import Sequence
from pathlib import Path

MAX_MODES = 32
MAX_LABELS = 2**31 - 1  # of all modes together: the kernels index their rows with int32
MAX_RANK = 10_000


def check_shape(shape: Sequence[int]) -> tuple[int, ...]:
    try:
        sizes = tuple(operator.index(size) for size in shape)
    except TypeError:
        raise TypeError(f"shape must be whole numbers, one a mode, not {shape!r}.") from None
    if not 2 <= len(sizes) <= MAX_MODES:
        raise ValueError(f"A tensor has from 2 to {MAX_MODES} modes, not {len(sizes)}.")
    if min(sizes) < 1:
        raise ValueError(f"Every mode needs at least one label, but the shape is {sizes}.")
    if sum(sizes) > MAX_LABELS:
        raise ValueError(
            f"The shape {sizes} has more than {MAX_LABELS:,} labels, and a fit would need "
            f"{format_bytes(fit_bytes(sizes, 0, 1))} even at rank 1. Look for a stray index, "
            "or number the labels that occur from 0."
        )
    return sizes


def fit_bytes(shape: Sequence[int], num_cells: int, max_rank: int) -> int:
    """Roughly the peak memory of a fit to `num_cells` nonzero or missing cells, draws aside."""
    libraries = 400 * 10**6
    per_label = 64 * (max_rank + 8)  # about eight float64 copies of a padded row of factors
    per_cell = 20 * len(shape) + 48
    return libraries + sum(shape) * per_label + num_cells * per_cell


def machine_bytes() -> int | None:
    """The memory of this machine or container, where the system tells."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=None)


def require_memory(needed: int, request: str, remedy: str) -> None:
    available = machine_bytes()
    if available is not None and needed > available:
        raise ValueError(
            f"{request} needs about {format_bytes(needed)} of memory, and this machine has "
            f"{format_bytes(available)}. {remedy}"
        )


def format_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} PB"

"""Limits on a tensor and a fit, and the memory that a fit needs."""

import contextlib
import operator
from collections.abc import Iterator, Sequence
from pathlib import Path

MAX_MODES = 32
MAX_LABELS = 2**31 - 1  # of all modes together: the kernels index their rows with int32
MAX_RANK = 10_000
_SURELY_AVAILABLE = 10**6  # bytes; to ask the system takes longer than to fill them
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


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


def machine_bytes() -> int:
    """The memory of this machine, or the limit of its container, batch job or process if less."""
    import psutil

    limits = [psutil.virtual_memory().total]
    process = psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        used = process.memory_info()  # libraries reserve far more addresses than they fill
        limits.append(max(most - (used.vms - used.rss), 0))
    for path in _cgroup_limits():
        with contextlib.suppress(ValueError, OSError):  # no such file, or "max"
            limits.append(int(path.read_text()))
    return min(limits)


def _cgroup_limits() -> Iterator[Path]:
    """The files that may limit this process's group or one above it. psutil reads none of them."""
    groups = {"": "/", "memory": "/"}  # of cgroup v2, and of v1
    with contextlib.suppress(ValueError, OSError):
        groups |= dict(line.split(":", 2)[1:] for line in _OWN_CGROUPS.read_text().splitlines())
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(groups[controller].lstrip("/"))
        yield from (_CGROUPS / controller / each / name for each in (group, *group.parents))


def require_memory(needed: int, request: str, remedy: str) -> None:
    if needed > _SURELY_AVAILABLE and needed > (available := machine_bytes()):
        raise ValueError(
            f"{request} needs about {format_bytes(needed)} of memory, and this process may use "
            f"{format_bytes(available)}. {remedy}"
        )


def format_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} PB"

"""Telling a fit's own checkpoint from an older fit that it has not yet replaced."""

import contextlib
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def superseding(out: str) -> Iterator[None]:
    """A note beside an existing `out`, which outlasts the block if it is killed or interrupted."""
    note, was_noted = _note(out), _is_older(out)
    if Path(out).exists():
        note.write_text(_identity(out), encoding="utf-8")
    try:
        yield
    except Exception:
        if not was_noted:  # the error has said that there is no new fit
            note.unlink(missing_ok=True)
        raise
    finally:
        if not _is_older(out):
            note.unlink(missing_ok=True)


def refuse_older(path: str) -> None:
    if _is_older(path):
        raise ValueError(
            f"{path} is an older fit: the last `bnbcp fit` with that --out has written no "
            "checkpoint, so there is nothing of it to resume. Run that command again, or delete "
            f"{_note(path)} to continue the older fit."
        )
    with contextlib.suppress(OSError):
        _note(path).unlink()


def _note(path: str) -> Path:
    target = Path(path).resolve()
    return target.with_name(f"{target.name}.pending")


def _identity(path: str) -> str:
    status = Path(path).stat()
    return (
        f"A new fit is to replace the file of {status.st_size} bytes, time {status.st_mtime_ns}\n"
    )


def _is_older(path: str) -> bool:
    try:
        return _note(path).read_text(encoding="utf-8") == _identity(path)
    except OSError:
        return False

"""Writing a file so that it is either whole or as it was."""

import contextlib
import itertools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


class DefaultPath(os.PathLike[str]):
    """A path that the user did not choose, so a file that is found there is renamed, not replaced.

    Attributes:
        kept: the new names of such files.
    """

    def __init__(self, name: str) -> None:
        self.kept: list[Path] = []
        self._name, self._last_written = name, ""

    def __fspath__(self) -> str:
        return self._name

    __str__ = __fspath__

    def make_way_for(self, new: Path) -> None:
        target = Path(self).resolve()
        if target.exists() and identity(target) != self._last_written:
            self.kept.append(target.replace(_reserved_name(target)))
        self._last_written = identity(new)


def identity(path: PathLike) -> str:
    """Words that tell a file from one that took its place."""
    status = Path(path).stat()
    return f"the file of {status.st_size} bytes, time {status.st_mtime_ns}"


def check_writable(path: PathLike) -> None:
    """Fail now, not after the work, if `path` cannot be written."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file in it.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file. Choose another path.")
    with writing(path):
        tempfile.TemporaryFile(dir=target.parent).close()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only once it is whole and on disk."""
    check_writable(path)
    target = Path(path).resolve()
    with (
        writing(path),
        tempfile.TemporaryDirectory(dir=target.parent, prefix=".bnbcp-partial-") as folder,
    ):
        temporary = Path(folder) / target.name
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        if isinstance(path, DefaultPath):
            path.make_way_for(temporary)
        temporary.replace(target)


@contextlib.contextmanager
def writing(path: PathLike, remedy: str = "choose another folder") -> Iterator[None]:
    """Gives the system's errors the name of the file, and a remedy."""
    try:
        yield
    except OSError as error:
        has_no_place = isinstance(error, FileNotFoundError | NotADirectoryError | PermissionError)
        advice = remedy[0].upper() + remedy[1:] if has_no_place else f"Make room, or {remedy}"
        explained = type(error)(f"Cannot write {path}: {error.strerror or error}. {advice}.")
        explained.errno = error.errno
        raise explained from None


def _reserved_name(path: Path) -> Path:
    """The first of `fit-1.nc`, `fit-2.nc`, ... that was free. It is now an empty file."""
    for number in itertools.count(1):
        with contextlib.suppress(FileExistsError):
            (free := path.with_stem(f"{path.stem}-{number}")).touch(exist_ok=False)
            break
    return free

"""A file's content, however it is compressed."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

import pyarrow as pa

from bnbcp_ppl.readers.common.messages import listed

_COMPRESSED_SUFFIXES = {".gz", ".bz2", ".xz", ".zst", ".zip"}
_HEAD_BYTES = 4096
_ZIP = b"PK\x03\x04"
_FAULTS = (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


class Packed:
    """A file that can be read unpacked, any number of times.

    Attributes:
        head: its first bytes.
        suffix: the one that its name would have without the compression.
        members: the names in a zip file that is a format of its own, such as a workbook.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.source = path, str(path)
        self._piped = None if path.is_file() else path.read_bytes()
        is_named_so = path.suffix.lower() in _COMPRESSED_SUFFIXES
        self.suffix = Path(path.stem if is_named_so else path.name).suffix.lower()
        self.members: list[str] = []
        self.is_plain_file = False
        with self.open() as stream:
            self.head = stream.read(_HEAD_BYTES)
        if self.head.startswith(_ZIP) and not self.members:  # a zip file that was packed again
            self._piped = self.read()
            with self.open() as stream:
                self.head = stream.read(_HEAD_BYTES)

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self.path.open("rb") if self._piped is None else io.BytesIO(self._piped) as raw:
            try:
                with self._unpacked(raw) as stream:
                    self.is_plain_file = stream is raw and self._piped is None
                    yield stream
            except _FAULTS as error:
                raise ValueError(f"{self.path} cannot be unpacked: {error}.") from None

    def _unpacked(self, raw: IO[bytes]) -> IO[bytes]:
        start = raw.read(10)
        raw.seek(0)
        if start.startswith(b"\x1f\x8b"):
            return cast(IO[bytes], gzip.open(raw))
        if re.match(rb"BZh\d1AY&SY", start):
            return bz2.open(raw)
        if start.startswith(b"\xfd7zXZ"):
            return lzma.open(raw)
        if start.startswith(b"\x28\xb5\x2f\xfd"):
            return pa.input_stream(raw, compression="zstd")
        return self._unzipped(raw) if start.startswith(_ZIP) else raw

    def _unzipped(self, raw: IO[bytes]) -> IO[bytes]:
        archive = zipfile.ZipFile(raw)
        names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
        marks = r"\[Content_Types\]\.xml|mimetype|.*/data\.pkl"
        if any(re.fullmatch(marks, n) for n in names) or all(n.endswith(".npy") for n in names):
            self.members = names
            raw.seek(0)
            return raw
        if len(names) != 1:
            raise zipfile.BadZipFile(
                f"it holds {len(names)} files ({listed(names)}); extract those to read"
            )
        self.suffix = Path(names[0]).suffix.lower()
        return archive.open(names[0])

"""A file's bytes or text, however it is compressed and encoded."""

import contextlib
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
from xopen import xopen

from bnbcp_ppl.readers.common.messages import option
from bnbcp_ppl.support.wording import listed, shown, tell

PACKING = r"(\.(gz|bz2|xz|zst|zip))?"
_HEAD_BYTES, _SAMPLE_BYTES, _BLOCK = 2**12, 2**23, 2**20
_OF_A_FORMAT = r"\[Content_Types\]\.xml|mimetype|.*/data\.pkl|.*\.npy"
_NO_DATA = r"/$|^__MACOSX/|\.DS_Store$"
_ANY_BYTES = "cp437"  # which never fails, so that the library does not go on to guess
_NOT_TEXT = re.compile("[\0\udc80-\udcff]")  # the latter stand for bytes that were not decoded
_CONTROL = re.compile(r"[\1-\x08\x0e-\x19\x1c]")
_NAME_IT = f"name its encoding, such as {option('encoding', 'cp1250')} or utf-16-le."


@contextlib.contextmanager
def reading(source: str, kind: str) -> Iterator[None]:
    """Turns a library's complaints about a file, each of a class of its own, into one message."""
    try:
        yield
    except (MemoryError, PermissionError, Warning):
        raise
    except Exception as error:
        raise ValueError(f"{source} cannot be read as {kind}: {error}") from None


class File:
    """A file that can be read unpacked, any number of times.

    Attributes:
        head: its first bytes.
        suffix: the one that its name would have without the compression.
        members: the names in a zip file that is a format of its own, such as a workbook.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.source, self.members = path, str(path), list[str]()
        self._content, name = None if path.is_file() else path.read_bytes(), path.name
        while (head := self.read(_HEAD_BYTES)).startswith(b"PK\x03\x04") and not self.members:
            name = self._unzip() or name
        self.head, self.suffix = head, Path(re.sub(f"{PACKING}$", "", name.lower())).suffix

    def read(self, size: int | None = None) -> bytes:
        with self._open() as stream, reading(self.source, "an archive"):
            return stream.read(size) if size else stream.read()

    def blocks(self, encoding: str | None) -> Iterator[str]:
        """Yields its text, in whole lines that end in a line feed."""
        encoding, line = self._encoding(encoding), 1
        with self._open() as stream, reading(self.source, f"text in {encoding}"):
            text = io.TextIOWrapper(stream, encoding, "surrogateescape")
            while block := text.read(_BLOCK) + text.readline():
                if ("\0" in block or not block.isascii()) and (bad := _NOT_TEXT.search(block)):
                    line += block.count("\n", 0, bad.start())
                    finding = f"line {line} has the byte {ord(bad[0]) % 256:#04x}"
                    raise ValueError(f"{finding}. Unless the file is damaged, {_NAME_IT}")
                line += block.count("\n")
                yield block.lstrip("\ufeff").removesuffix("\x1a")  # DOS ends a file so

    def _encoding(self, named: str | None) -> str:
        """Returns that of a byte-order mark, or else the first that suits the file's start."""
        from bs4 import UnicodeDammit

        with self._open() as stream, reading(self.source, "an archive"):
            sample = stream.read(_SAMPLE_BYTES)
            while sample[-1:] > b"\x7f" and (more := stream.read(4)):  # end on a whole character
                sample += more
        tried = [named] if named else ["utf-8", "cp1252"]
        found = UnicodeDammit(sample or b" ", user_encodings=[*tried, _ANY_BYTES])
        text, encoding = found.unicode_markup or "", found.original_encoding
        if len(_CONTROL.findall(text[:_HEAD_BYTES])) > 2 + len(self.head) / 50:
            raise ValueError(
                f"{self.source} is a binary file of a kind that is not known (it starts with the "
                f"bytes {self.head[:8].hex(' ')}). Export its table as CSV or Parquet."
            )
        if encoding == "cp1252" and not named:
            if "\0" in text or not sample.decode("utf-8", "ignore").isascii():
                return tried[0]  # which refuses a file that is partly Unicode
            at = int(np.argmax(np.frombuffer(sample, np.uint8) > 127))
            word = re.findall(r"\w*[^\0-\x7f]+\w*", text[max(at - 20, 0) : at + 20])[0]
            guess = f"{self.source} is not UTF-8, and was read as Windows-1252"
            tell(f"{guess}, which gives {shown(word)}. If that is wrong, {_NAME_IT}")
        return tried[0] if encoding in (None, _ANY_BYTES) else str(encoding)

    def _unzip(self) -> str | None:
        """Takes a zip file's one member for the content, and returns its name."""
        content = io.BytesIO(self.read())
        with reading(self.source, "an archive"), zipfile.ZipFile(content) as archive:
            names = [name for name in archive.namelist() if not re.search(_NO_DATA, name)]
            if any(re.fullmatch(_OF_A_FORMAT, name) for name in names):
                self.members = names
                return None
            if len(names) != 1:
                raise ValueError(f"it holds {listed(names)}. Extract the files to read.")
            self._content = archive.read(names[0])
            return names[0]

    @contextlib.contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        # This stream has no name, so the content decides: a browser may unpack a .gz as it saves.
        raw = pa.OSFile(self.source) if self._content is None else pa.BufferReader(self._content)
        with raw, xopen(raw, "rb", threads=0) as stream:
            self.is_plain = stream is raw and self._content is None
            yield stream


def utf8(blocks: Iterable[str]) -> bytes:
    content = io.BytesIO()
    content.writelines(block.encode() for block in blocks)
    return content.getvalue()

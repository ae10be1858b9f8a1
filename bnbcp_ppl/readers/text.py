"""From a file, however it is compressed and encoded, to UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path

import pyarrow as pa

from bnbcp_ppl.readers.messages import option, shown, tell

_COMPRESSED_SUFFIXES = {".gz", ".bz2", ".xz", ".zst", ".zip"}
_MARKS = {  # the marks of UTF-32 come first, since one starts like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def unpack(path: Path) -> tuple[bytes, str]:
    """The content of a file without its compression, and the suffix that the content would have."""
    content = path.read_bytes()
    name = path.stem if path.suffix.lower() in _COMPRESSED_SUFFIXES else path.name
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        elif re.match(rb"BZh\d1AY&SY", content):
            content = bz2.decompress(content)
        elif content.startswith(b"\xfd7zXZ"):
            content = lzma.decompress(content)
        elif content.startswith(b"\x28\xb5\x2f\xfd"):
            content = pa.input_stream(pa.py_buffer(content), compression="zstd").read()
        elif content.startswith(b"PK\x03\x04"):
            content, name = _unzip(content)
    except (
        EOFError,
        OSError,
        RuntimeError,
        ValueError,
        lzma.LZMAError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise ValueError(f"{path} cannot be unpacked: {error}.") from None
    return content, Path(name).suffix.lower()


def _unzip(content: bytes) -> tuple[bytes, str]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" in names or "mimetype" in names:
            return content, "workbook.xlsx"
        names = [name for name in names if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
        if len(names) != 1:
            raise ValueError(f"it holds {len(names)} files; extract them and name those to read")
        return archive.read(names[0]), names[0]


def to_utf8(content: bytes, source: str, encoding: str | None) -> bytes:
    """Text as UTF-8 without a byte-order mark. Such a mark outranks `encoding`."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content[:200])
    try:
        if encoding not in (None, "utf-8") or not content.isascii():
            content = content.decode(encoding or "utf-8").lstrip("\ufeff").encode()
    except UnicodeDecodeError as error:
        content = _from_western(error, source, may_guess=encoding is None)
    if (position := content.find(b"\0")) >= 0:
        raise ValueError(
            f"{source}, line {_line_at(content, position)}: a zero byte. The file is damaged, is "
            f"not text, or needs an option such as {option('encoding', 'utf-16-le')}."
        )
    if content.endswith(b"\x1a"):  # the end-of-file mark of DOS, which `copy` still appends
        return content[:-1]
    return content


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 8 or min(even, odd) > len(head) / 8:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _from_western(error: UnicodeDecodeError, source: str, may_guess: bool) -> bytes:
    content = error.object
    line = _line_at(content, error.start)
    remedy = f"name its encoding, such as {option('encoding', 'cp1250')}"
    # Stretches of valid UTF-8 mean a mixed file or an East Asian code page.
    if may_guess and b"\0" not in content and content.decode("utf-8", "ignore").isascii():
        text = content.decode("cp1252", "replace")
        if "\ufffd" not in text:
            nearby = text[max(error.start - 20, 0) : error.start + 20]
            word = re.findall(r"\w*[^\0-\x7f]+\w*", nearby)[0]
            tell(
                f"{source} is not UTF-8 and was read as Windows-1252, which gives {shown(word)} "
                f"on line {line}. If that is wrong, {remedy}."
            )
            return text.encode()
    raise ValueError(
        f"{source}, line {line}: the byte 0x{content[error.start]:02x} is not {error.encoding} "
        f"text. Save the file as UTF-8, or {remedy}."
    )


def _line_at(content: bytes, position: int) -> int:
    return 1 + (content.count(b"\n", 0, position) or content.count(b"\r", 0, position))

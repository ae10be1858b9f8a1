"""From text, however it is encoded, to UTF-8."""

import codecs
import re

from bnbcp_ppl.readers.common.messages import option, shown
from bnbcp_ppl.support.wording import tell

_MARKS = {  # the marks of UTF-32 come first, since one starts like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def evident_encoding(head: bytes, encoding: str | None) -> str | None:
    """The encoding that the first bytes show, or that was named. A byte-order mark comes first."""
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    return marked or encoding or _unmarked_utf16(head[:200])


def to_utf8(content: bytes, source: str, encoding: str | None) -> bytes:
    """Text as UTF-8 without a byte-order mark."""
    encoding = evident_encoding(content, encoding)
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

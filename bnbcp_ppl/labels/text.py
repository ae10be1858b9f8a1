"""The spelling of labels and names: stray spaces, accents, case, and words for "nothing"."""

import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

PADDING = " \t\r\n\v\f\u00a0\u2007\u2009\u200b\u202f\u3000\ufeff"
BLANK_WORDS = ("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "\\n")


def as_text(values: pd.Index) -> pa.Array:
    """Returns each value as text, without stray spaces and with accents composed."""
    is_text = values.dtype != object and values.inferred_type == "string"
    text = pa.array(values.array if is_text else list(map(_spelled, values)), pa.large_string())
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    text = pc.utf8_trim(text.cast(pa.large_string()).fill_null(""), PADDING)
    is_accented = pc.invert(pc.string_is_ascii(text))
    composed = [unicodedata.normalize("NFC", s) for s in text.filter(is_accented).to_pylist()]
    if not composed:
        return text
    return pc.replace_with_mask(text, is_accented, pa.array(composed, text.type))


def _spelled(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return text if text.isascii() else text.encode("utf-8", "backslashreplace").decode()


def are_blank(text: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(pc.is_in(pc.utf8_lower(text), pa.array(BLANK_WORDS, text.type)))


def fold(name: object) -> str:
    """Returns a name without a comment's marker, or differences of case, width and spacing."""
    text = unicodedata.normalize("NFKC", str(name).strip(PADDING)).casefold()
    return " ".join((text.lstrip("#%") or text).replace("_", " ").split())


def same_names(names: Iterable[object], name: str) -> list[int]:
    """Returns where `name` stands. Case and spacing count only if they tell two names apart."""
    texts, key = [str(each).strip(PADDING) for each in names], fold(name)
    found = [at for at, text in enumerate(texts) if text == name]
    return found or [at for at, text in enumerate(texts) if fold(text) == key]

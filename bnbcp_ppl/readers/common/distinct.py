"""The distinct values of a column, and the code of each row's value. The code -1 means none."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Codes = NDArray[np.integer]

_SAMPLE = 10_000


def encode(series: pd.Series) -> tuple[Codes, pd.Index]:
    if series.dtype == pd.ArrowDtype(pa.string()) and len(series):
        text = pa.chunked_array(pa.array(series.array))
        return _encode_digits(text) or _encode_text(text)
    codes, values = pd.factorize(series)
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    return codes, values


def seldom_repeats(series: pd.Series) -> bool:
    """Whether a long column has so many distinct values that finding them would save nothing."""
    sample = series.iloc[:_SAMPLE]
    return len(series) > _SAMPLE and sample.nunique() > _SAMPLE / 2 and not series.hasnans


def _encode_text(text: pa.ChunkedArray) -> tuple[Codes, pd.Index]:
    chunks = text.dictionary_encode().chunks
    codes = np.concatenate([chunk.indices.fill_null(-1).to_numpy() for chunk in chunks])
    return codes, pd.Index(pd.arrays.ArrowExtensionArray(chunks[-1].dictionary))


def _encode_digits(text: pa.ChunkedArray) -> tuple[Codes, pd.Index] | None:
    """Small numbers without leading zeros need no hashing: each is its own place in a table."""
    if text.null_count or not all(pc.all(pc.ascii_is_decimal(c)).as_py() for c in text.chunks):
        return None
    try:
        numbers = text.cast(pa.int32()).to_numpy()
    except pa.ArrowInvalid:
        return None
    if numbers.max() > len(numbers):
        return None
    frequency = np.bincount(numbers)
    present = np.flatnonzero(frequency)
    values = pa.array(present).cast(pa.string())
    num_digits = frequency[present] @ pc.binary_length(values).to_numpy()
    if num_digits != pc.sum(pc.binary_length(text)).as_py():
        return None
    codes = np.cumsum(frequency > 0, dtype=np.int32) - 1
    return codes.take(numbers), pd.Index(pd.arrays.ArrowExtensionArray(values))

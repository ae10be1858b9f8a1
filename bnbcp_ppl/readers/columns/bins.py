"""Numbers in bins of one width, such as the seconds since a start."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bnbcp_ppl.data.cells import MAX_COUNT, Ints
from bnbcp_ppl.readers.columns.counts import BLANK_WORDS, parse_numbers
from bnbcp_ppl.readers.columns.dates import NO_PERIOD
from bnbcp_ppl.readers.common.table import Column


def parse_bins(column: Column, width: float, decimal: str | None) -> Ints:
    """The ordinal of each row's bin, or `NO_PERIOD`. Bin 0 starts at 0."""
    if column.values.dtype.kind in "iuf":
        numbers = column.values.to_numpy(np.float64)
    else:
        text = column.text()
        is_blank = pc.is_in(pc.ascii_lower(text), pa.array(BLANK_WORDS, text.type))
        numbers = _from_text(column, pc.if_else(is_blank, None, text), decimal)
    if (is_far := abs(numbers) >= MAX_COUNT * min(width, 1)).any():
        raise column.error(int(is_far.argmax()), "is too large to bin. Use larger units.")
    # 0.3 / 0.1 falls just short of 3.
    ordinals = numbers // width if width.is_integer() else np.floor(np.round(numbers / width, 9))
    is_known = ~np.isnan(numbers)
    whole = np.where(is_known, np.nan_to_num(ordinals).astype(np.int64), NO_PERIOD)
    return column.by_row(whole, NO_PERIOD)


def _from_text(column: Column, text: pa.Array, decimal: str | None) -> np.ndarray:
    if (decimal or column.table.decimal) != ",":
        try:
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    spelled = {code: each.lower() for code, each in enumerate(text.to_pylist()) if each is not None}
    numbers = np.full(len(text), np.nan)
    for code, number in parse_numbers(column, spelled, decimal).items():
        if number is None:
            raise column.error(code, "is not a number, so it has no bin. Dates take :day or :week.")
        numbers[code] = number
    return numbers

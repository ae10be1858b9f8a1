"""Counts, however their digits are grouped and whichever decimal mark they have."""

import contextlib
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import MAX_COUNT, Floats, Ints
from bnbcp_ppl.labels.dates import typed
from bnbcp_ppl.labels.text import are_blank
from bnbcp_ppl.readers.common.messages import option
from bnbcp_ppl.readers.common.table import Column

BLANK, NEGATIVE = -1, -2  # a count that is given as at most `n` is `NEGATIVE - n`
NUMBER = r"(?i)^[+-]?[.,]?\d[\d.,' \x{a0}\x{202f}]*(e[+-]?\d+)?$"  # in any spelling
NOT_A_COUNT = "is not a count: a whole number from 0 to 2**53. Correct or remove it."
_WITHHELD = (  # as agencies write it. A dash may mean zero, so it is not among these.
    r"(?i)^(suppressed|withheld|confidential|censored|redacted|missing|unknown|unreliable|no data"
    r"|not (applicable|available|reported|published|stated|provided)|n\.[ap]\.?|np|\*+|\.{2,3}|…|:"
    r"|[\[(][a-z]{1,2}[\])]|(<=?|≤) ?\d+)$"
)
_BOUND = r"^(<=?|≤) ?([0-9]{1,9})$"


def is_withheld_text(text: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(pc.match_substring_regex(text, _WITHHELD))


def is_blank_text(text: pa.Array) -> NDArray[np.bool_]:
    """Whether it says that there is no number."""
    return are_blank(text) | is_withheld_text(text)


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    # Groups of two digits before the last group are the Indian way.
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '\u2019_])(?:\d{{2,3}}(?P=group))*\d{{3}}"
    return re.compile(
        rf"(?P<sign>[+-]?)(?P<whole>{grouped}|\d+|(?=[{decimal}]\d))"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?P<exponent>e[+-]?\d{{1,3}})?"
    )


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def parse_counts(column: Column, decimal: str | None, drop_negative: bool = False) -> Ints:
    """The count in each row, or `BLANK`; or `NEGATIVE`, if such counts are to be dropped; or
    less, if only a bound is given."""
    if pd.api.types.is_numeric_dtype(column.values) and column.values.dtype.kind != "c":
        numbers = column.values.to_numpy(np.float64)
        is_valid = (numbers >= 0) & (numbers == np.floor(numbers))
        is_valid &= np.asarray(column.values <= np.int64(MAX_COUNT))
        is_dropped = (numbers < 0) & drop_negative
        if not (is_valid | is_dropped).all():
            code = int(np.argmin(is_valid | is_dropped))
            raise _not_a_count(column, code, numbers[code] < 0)
        return column.by_row(np.where(is_dropped, NEGATIVE, numbers).astype(np.int64), BLANK)

    text = column.text()
    is_plain = pc.match_substring_regex(text, r"^[0-9]{1,15}$")
    counts = np.full(len(text), BLANK)
    counts[np.asarray(is_plain)] = text.filter(is_plain).cast("int64").to_numpy()
    spelled = {}
    for code in np.flatnonzero(~np.asarray(is_plain) & ~is_blank_text(text)).tolist():
        if isinstance(value := column.values[code], float | Decimal):  # its mark is not in doubt
            counts[code] = _whole(column, code, Decimal(value), drop_negative)
            continue
        spelled[code] = unicodedata.normalize("NFKC", text[code].as_py()).lower()
    usual = column.table.decimal
    if (counts == BLANK).all() and all(re.fullmatch(r"\d+[.,]000", x) for x in spelled.values()):
        usual = None  # three decimals on every count are as likely as round thousands
    # A count has no three decimals, so the mark that is not the usual one groups its digits.
    decimal = decimal or _find_decimal(column, spelled, lambda x: usual is None or usual in x)
    for code, spelling in spelled.items():
        counts[code] = _whole(column, code, _parse_number(spelling, decimal), drop_negative)
    for code in np.flatnonzero(pc.match_substring_regex(text, _BOUND)).tolist():
        sign, number = re.findall(_BOUND, text[code].as_py())[0]
        largest = int(number) - (sign == "<")
        counts[code] = NEGATIVE - largest if largest > 0 else 0
    return column.by_row(counts, BLANK)


def is_unknown(counts: Ints) -> NDArray[np.bool_]:
    """Whether each is blank or only bounded."""
    return (counts < 0) & (counts != NEGATIVE)


def parse_numbers(column: Column, decimal: str | None, complaint: str) -> Floats:
    """Returns the number in each row, or NaN. One decimal mark holds for all."""
    if (values := typed(column.values)).dtype.kind in "biuf":
        return column.by_row(values.to_numpy(np.float64, na_value=np.nan), np.nan)
    is_blank, mark = is_blank_text(text := column.text()), decimal or column.table.decimal
    # Unlike counts, these may have three decimals. Only between commas is a point surely decimal.
    may_be_grouped = pc.any(pc.match_substring_regex(text, r"^-?[1-9]\d{0,2}\.\d{3}$")).as_py()
    if mark == "." or (mark is None and not may_be_grouped):
        with contextlib.suppress(pa.ArrowInvalid):
            numbers = pc.if_else(is_blank, None, text).cast(pa.float64())
            if not pc.any(pc.is_inf(numbers)).as_py():
                return column.by_row(numbers.to_numpy(zero_copy_only=False), np.nan)
    numbers = np.array([x if isinstance(x, float | Decimal) else np.nan for x in values], float)
    codes = np.flatnonzero(~is_blank & np.isnan(numbers)).tolist()
    spelled = {code: unicodedata.normalize("NFKC", text[code].as_py()).lower() for code in codes}
    decimal = decimal or _find_decimal(column, spelled, lambda _: mark != ".")
    for code, spelling in spelled.items():
        if (number := _parse_number(spelling, decimal)) is None:
            raise column.error(code, complaint)
        numbers[code] = number
    return column.by_row(numbers, np.nan)


def _whole(column: Column, code: int, number: Decimal | None, drop_negative: bool) -> int:
    if number is not None and number < 0 and drop_negative:
        return NEGATIVE
    if number is None or not 0 <= number <= MAX_COUNT or number != int(number):
        raise _not_a_count(column, code, number is not None and number < 0)
    return int(number)


def _not_a_count(column: Column, code: int, is_negative: bool) -> ValueError:
    if not is_negative:
        return column.error(code, f"{NOT_A_COUNT} If it is unknown, leave it blank.")
    remedy = (
        f"To leave out all negative rows, such as returns, give {option('drop_negative', True)}."
    )
    return column.error(code, f"{NOT_A_COUNT} {remedy}", {"drop_negative": True})


def _parse_number(spelling: str, decimal: str) -> Decimal | None:
    match = _PATTERNS[decimal].fullmatch(spelling)
    if match is None or (match["group"] and match["exponent"]):
        return None
    whole = re.sub(r"\D", "", match["whole"])
    return Decimal(f"{match['sign']}0{whole}.{match['fraction'] or 0}{match['exponent'] or ''}")


def _find_decimal(column: Column, spelled: dict[int, str], is_open: Callable[[str], bool]) -> str:
    """The mark that some value proves; else the usual one, unless a value leaves that open."""
    doubtful = None
    for code, spelling in spelled.items():
        with_point, with_comma = _parse_number(spelling, "."), _parse_number(spelling, ",")
        if (with_point is None) != (with_comma is None):
            return "," if with_point is None else "."
        if doubtful is None and with_point != with_comma and is_open(spelling):
            doubtful = code
    if doubtful is not None:
        raise column.error(
            doubtful,
            "may have a decimal mark or grouped digits. Name the decimal mark with "
            f"{option('decimal', '.')} or {option('decimal', ',')}.",
            {"decimal": "."},
            {"decimal": ","},
        )
    return column.table.decimal or "."

"""A few values that stand for a column of text in all the pieces of a file.

The order of day and month, and the decimal mark, are judged by a whole column. A piece that is
parsed beside one value of each form is judged as the whole would be.
"""

import pyarrow as pa
import pyarrow.compute as pc

from bnbcp_ppl.readers.columns.dates import date_forms
from bnbcp_ppl.readers.common.table import Column

Samples = dict[str, tuple[str, str]]  # for each form, a value and its place


def take_samples(column: Column, holds_dates: bool) -> Samples:
    text = column.text()
    if holds_dates:
        forms = date_forms(text)
    else:
        forms = pc.replace_substring_regex(text, r"^[0-9]+$|^[1-9][0-9]{3,}|[1-9]", "1")
    distinct = pc.unique(forms)
    firsts = pc.index_in(distinct, pa.chunked_array([forms])).to_pylist()
    return {
        form: (text[code].as_py(), column.place(column.first_row(code)))
        for form, code in zip(distinct.to_pylist(), firsts, strict=True)
    }

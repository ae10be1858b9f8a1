import csv
import io
import unicodedata
import warnings
from collections import Counter

import pandas as pd
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from bnbcp_ppl import read_tensor

pytestmark = pytest.mark.filterwarnings("ignore:.*They were kept apart")
seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
labels = (
    st.text("ab01 ,;|\t\n\"'#=\\éü東", min_size=1, max_size=6).map(str.strip).filter(bool)
    | st.sampled_from(["NA", "nan", "null", "007", "1e3", "True"])
    | st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=4)
).map(lambda label: unicodedata.normalize("NFC", label))
tables = st.lists(st.tuples(labels, labels, st.integers(1, 10**12)), min_size=1, max_size=8)
entries = st.integers(2, 4).flatmap(
    lambda k: st.lists(
        st.tuples(*[st.integers(1, 12)] * k, st.integers(1, 999)), min_size=1, max_size=8
    )
)


def add_up(rows, base=None):
    sums = Counter()
    for *cell, count in rows:
        sums[tuple(cell) if base is None else tuple(index - base for index in cell)] += count
    return dict(+sums)


def as_lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


@seeded
@given(
    tables,
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_csv_round_trip(write, cells, rows, separator, end, quoting, encoding):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    writer.writerows([("user", "item", "n"), *rows])
    # If a label's line break leaves every line like a row, its quotes may as well be text.
    lines = [separator.join(map(str, row)).split("\n") for row in rows]
    assume(not any(len(x) > 1 and {y.count(separator) for y in x if y} == {2} for x in lines))
    tensor = read_tensor(write(text.getvalue().encode(encoding)), ["user", "item"], "n")
    assert cells(tensor) == add_up(rows)


@seeded
@given(tables)
def test_parquet_round_trip_whatever_the_order_of_rows(tmp_path, cells, rows):
    frame = pd.DataFrame(rows, columns=["user", "item", "n"])
    frame[::-1].to_parquet(tmp_path / "a.parquet")
    one, other = (read_tensor(s, ["user", "item"], "n") for s in (frame, tmp_path / "a.parquet"))
    assert cells(one) == add_up(rows)
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame())


@seeded
@given(entries, st.sampled_from([0, 1]), st.booleans())
def test_tns_round_trip(write, cells, rows, base, has_header):
    shape = [13] * (len(rows[0]) - 1)
    header = f"sptensor\n{len(shape)}\n{as_lines([shape])}{len(rows)}\n" if has_header else ""
    body = as_lines([*(index - 1 + base for index in row[:-1]), row[-1]] for row in rows)
    tensor = read_tensor(write(header + body, "a.tns"), index_base=base)
    assert cells(tensor) == add_up(rows, base=1)
    assert not has_header or list(tensor.shape) == shape


def plain_reading(text):
    """What FROSTT or Tensor Toolbox text means, by the simplest rules. It raises on nonsense."""
    lines = [fields for line in text.splitlines() if (fields := line.split("#")[0].split())]
    if lines[0] == ["sptensor"]:
        assert len(lines) - 4 == int(lines[3][0])
        lines = lines[4:]
    elif len(lines[0]) == 2:
        assert len(lines) - 2 == int(lines[0][1])
        lines = lines[2:]
    rows = [[float(field) for field in line] for line in lines]
    assert len({len(row) for row in rows}) <= 1
    assert all(number >= 0 and number.is_integer() for row in rows for number in row)
    return add_up(rows, base=int(all(all(row[:-1]) for row in rows)))


damage = st.sampled_from(["", *"0 7\n\r\t-.,ex#\0é", "e9", "9" * 12, "9" * 400, "inf", "1_0"])


@settings(seeded, max_examples=600)
@given(
    entries,
    st.booleans(),
    st.lists(st.tuples(st.integers(0, 999), st.integers(0, 3), damage), min_size=1, max_size=3),
)
def test_damaged_tns_is_read_rightly_or_refused(write, cells, rows, has_header, edits):
    order = len(rows[0]) - 1
    text = f"sptensor\n{order}\n{'12 ' * order}\n{len(rows)}\n" * has_header + as_lines(rows)
    for position, length, replacement in edits:
        start = position % (len(text) + 1)
        text = text[:start] + replacement + text[start + length :]
    path = write(text, "a.tns")
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            tensor = read_tensor(path)
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert cells(tensor) == plain_reading(text)

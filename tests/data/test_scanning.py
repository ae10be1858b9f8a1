"""`scan_parquet` and `read_tensor` must agree."""

import datetime
import pickle
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bnbcp_ppl import read_tensor, scan_parquet
from bnbcp_ppl.data.scanned import label_totals
from bnbcp_ppl.readers.parquet.row_groups import pieces, read_cells

SIZES = ["small", "medium", "large"]
COLUMNS = [  # the unit, the values and their type
    ("", ["a", "b9", "b10", " a", "", "01", "1", "1.0", None], pa.string()),
    ("", ["a", "b", "", None], pa.dictionary(pa.int8(), pa.string())),
    ("", [*SIZES, None], "ordered"),
    ("", [1, 2, 10, None], pa.int32()),
    ("", [2**60, 2**60 + 1, None], pa.int64()),
    ("", [1.0, 2.5, 10.0, None], pa.float64()),
    ("", [True, False, None], pa.bool_()),
    ("", [datetime.date(2024, 1, day) for day in (9, 1)] + [None], pa.date32()),
    (":10", [-3, 5, 41, None], pa.int64()),
    (":10", ["1.500", "2,5", "7", None], pa.string()),
    (
        ":week",
        [datetime.datetime(2024, 1, day) for day in (9, 31)] + [None],
        pa.timestamp("s", "CET"),
    ),
    (
        ":month",
        ["01/02/2024", "03/04/2024", "13/02/2024", "02/13/2024", "2024-05-01", None],
        pa.string(),
    ),
    (":hour", ["2024-01-01", "2024-01-01 05:00", "", None], pa.string()),
    (":day", [45366, 45370, 1710460800, 20240315, None], pa.int64()),
]
COUNTS = [([0, 1, 7, -1], pa.int16()), (["3", "1.200", "2,0", "1,200.0"], pa.string())]
PARTITIONS = ["01234", "1234", "7", "a%2Fb", "__HIVE_DEFAULT_PARTITION__"]


def column(values, kind):
    if kind == "ordered":
        return pa.array(pd.Categorical(values, SIZES, ordered=True))
    return pa.array(values, kind)


def outcome(read, *arguments, **options):
    """Labels, cells and the kinds of warning; or None for a refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            tensor = read(*arguments, **options)
        except ValueError as error:
            assert not isinstance(error, pa.ArrowException)
            return None
    parts = [(tensor.indices, tensor.counts)] if read is read_tensor else None
    cells = Counter()
    for indices, counts in parts or read_cells(pieces(tensor.source), tensor.labels):
        cells.update(dict(zip(map(tuple, indices.tolist()), counts.tolist(), strict=True)))
    labels = {mode: list(index) for mode, index in tensor.labels.items()}
    losses = sorted(str(each.message).partition("Left out")[2] for each in caught)
    return labels, cells, [list(each) for each in label_totals(tensor)], [x for x in losses if x]


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=list(HealthCheck),
)
@given(st.data())
def test_a_scan_and_a_read_agree(data):
    unit, values, kind = data.draw(st.sampled_from(COLUMNS))
    counts, count_kind = data.draw(st.sampled_from(COUNTS))
    values = data.draw(st.lists(st.sampled_from(values), min_size=2, max_size=4))
    rows = st.lists(st.tuples(st.sampled_from(values), st.sampled_from(counts)), max_size=5)
    files = data.draw(st.dictionaries(st.sampled_from(PARTITIONS), rows, min_size=1, max_size=3))
    with tempfile.TemporaryDirectory() as folder:
        for partition, rows in files.items():
            path = Path(folder, f"zip={partition}", "part.parquet")
            path.parent.mkdir()
            table = {
                "x": column([r[0] for r in rows], kind),
                "n": column([r[1] for r in rows], count_kind),
            }
            pq.write_table(pa.table(table), path, row_group_size=data.draw(st.integers(1, 3)))
        source = sorted(Path(folder).rglob("*.parquet")) if data.draw(st.booleans()) else folder
        arguments = (source, ["zip", f"x{unit}"], data.draw(st.sampled_from(["n", None])))
        expected = outcome(read_tensor, *arguments, drop_negative=True)
        assert outcome(scan_parquet, *arguments, drop_negative=True) == expected


@pytest.fixture(params=[read_tensor, scan_parquet])
def read(request):
    return request.param


def test_partitions_keep_their_text_and_may_be_null(tmp_path, read):
    frame = pd.DataFrame({"zip": ["01234", "1234", None], "year": [2024, 9, 9], "n": [1, 2, 4]})
    frame.to_parquet(tmp_path, partition_cols=["zip", "year"])
    with pytest.warns(UserWarning, match="Left out 1 such row with 4 events"):
        tensor = read(tmp_path, ["zip", "year"], "n")
    assert [list(each) for each in tensor.labels.values()] == [["01234", "1234"], [9, 2024]]


def test_pieces_travel_to_workers_and_may_need_no_stored_column(tmp_path):
    frame = pd.DataFrame({"a": ["x", "x", "y"], "b": [1, 1, 2], "note": "?"})
    frame.to_parquet(tmp_path, partition_cols=["a", "b"])
    scanned = scan_parquet(tmp_path, ["a", "b"])
    sent = pickle.loads(pickle.dumps(pieces(scanned.source)))
    assert [counts.tolist() for _, counts in read_cells(sent, scanned.labels)] == [[2], [1]]


def test_row_groups_are_judged_together(tmp_path, read):
    sizes = pd.Categorical(["large", None, "small"], SIZES, ordered=True)
    frame = pd.DataFrame({"size": sizes, "date": ["01/02/2024", "01/01/2024", "13/03/2024"]})
    frame.to_parquet(path := tmp_path / "a.parquet", row_group_size=1)
    with pytest.warns(UserWarning, match="label is blank"):
        tensor = read(path, ["size", "date:month"])
    assert [list(map(str, x)) for x in tensor.labels.values()] == [SIZES, ["2024-02", "2024-03"]]
    frame[:1].to_parquet(path)
    with pytest.raises(ValueError, match="--date-order"):
        read(path, ["size", "date:month"])
    assert str(read(path, ["size", "date:month"], date_order="mdy").labels["date"][0]) == "2024-01"


def test_later_files_may_need_wider_types(tmp_path, read):
    for number, (size, kind) in enumerate([(2, "int8"), (300, "int64")]):
        words = pd.Categorical([f"w{i}" for i in range(size)])
        frame = pd.DataFrame({"word": words, "id": pd.array(range(size), kind)})
        frame.to_parquet(tmp_path / f"{number}.parquet")
    tensor = read(tmp_path, ["word", "id"])
    assert (tensor.shape, tensor.total) == ((300, 300), 302)


def test_an_index_and_periods_of_pandas(tmp_path, read):
    months = pd.period_range("2024-01", periods=3, freq="M")
    frame = pd.DataFrame({"month": months}, pd.RangeIndex(10, 16, 2, name="id"))
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=2)
    tensor = read(tmp_path / "a.parquet", ["id", "month"])
    assert [list(each) for each in tensor.labels.values()] == [[10, 12, 14], list(months)]


def test_the_times_of_spark_keep_their_year(tmp_path, read):
    times = pa.array([datetime.datetime(year, 6, 1) for year in (1650, 1651)], pa.timestamp("us"))
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(
        pa.table({"a": ["p", "q"], "d": times}), path := tmp_path / "t.parquet", **options
    )
    assert list(read(path, ["a", "d:year"]).labels["d"].year) == [1650, 1651]


@pytest.mark.parametrize(
    ("mark", "kind"),
    [("_delta_log/0.json", "Delta Lake.*DeltaTable"), ("metadata/v1.metadata.json", "Iceberg")],
)
def test_a_table_that_keeps_its_old_files_is_refused(tmp_path, read, mark, kind):
    pd.DataFrame({"a": ["x"], "b": ["y"]}).to_parquet(tmp_path / "t", partition_cols=["a"])
    (tmp_path / "t" / mark).parent.mkdir()
    (tmp_path / "t" / mark).touch()
    for folder in (tmp_path, tmp_path / "t", tmp_path / "t" / "a=x"):
        with pytest.raises(ValueError, match=kind):
            read(folder, ["a", "b"])
    assert read(list(tmp_path.rglob("*.parquet")), ["a", "b"]).total == 1


def test_a_margin_is_named(tmp_path, read):
    frame = pd.DataFrame({"sex": ["F", "M", "Total"], "year": 2020, "n": [4, 5, 9]})
    frame.to_parquet(tmp_path / "t.parquet")
    with pytest.warns(UserWarning, match="'Total' in 'sex' is a margin"):
        assert read(tmp_path, ["sex", "year"], "n").total == (9 if read is read_tensor else 18)

"""Bins of numbers, serial dates, negative counts, and ids that differ by ".0"."""

import pandas as pd
import pytest

from bnbcp_ppl import CountTensor, read_tensor
from bnbcp_ppl.data.merging.combination import combine


@pytest.fixture
def binned(write):
    def read(values, unit, **options):
        path = write("a;t\n" + "".join(f"x;{value}\n" for value in values))
        return read_tensor(path, ["a", f"t:{unit}"], **options)

    return read


@pytest.mark.parametrize(
    ("values", "width", "starts", "positions"),
    [
        (["-1", "39", "120"], 40, [-40, 0, 40, 80, 120], [0, 1, 4]),
        (["0.3", "0.59"], 0.1, [0.3, 0.4, 0.5], [0, 2]),
        (["1,5", "1.200,5"], 1000, [0, 1000], [0, 1]),
    ],
)
def test_bins_start_at_multiples_and_have_no_gaps(binned, values, width, starts, positions):
    tensor = binned(values, width)
    assert list(tensor.labels["t"].left) == starts
    assert tensor.indices[:, 1].tolist() == positions


def test_bins_are_found_by_any_number_and_grow_in_order(binned):
    old = binned([85, 130], 40)
    assert [old.with_missing(slices={"t": [at]}).total for at in (81, "81")] == [1, 1]
    total, _ = combine(old, binned([5, 90], 40))
    assert list(total.labels["t"].left) == [0, 40, 80, 120]
    assert total.to_frame()["count"].tolist() == [2, 1, 1]
    with pytest.raises(ValueError, match="Bin its numbers in the same way"):
        combine(old, binned([5], 20))


def test_what_cannot_be_binned(binned):
    with pytest.raises(ValueError, match="line 3, column 't': 'soon' is not a number"):
        binned([1, "soon"], 10)
    with pytest.raises(ValueError, match="a width above 0"):
        binned([1], 0)
    with pytest.raises(ValueError, match="stray value"):
        binned([1, 10**14], 1)


def test_a_column_may_be_called_like_a_binned_one(write):
    path = write("a,ratio:2\nx,high\n")
    for source in (path, pd.read_csv(path)):
        assert list(read_tensor(source, ["a", "ratio:2"]).labels["ratio:2"]) == ["high"]


def test_excel_serial_dates(binned):
    with pytest.warns(UserWarning, match="serial dates.*--date-order excel"):
        assert str(binned([45366, 45367], "day").labels["t"][0]) == "2024-03-15"
    hours = binned(["45366,541666666664", "2024-03-15 14:10"], "hour", date_order="excel")
    assert [period.hour for period in hours.labels["t"]] == [13, 14]
    with pytest.raises(ValueError, match=r"'20' is not a date.*'t:3600'"):
        binned([20, 45366], "day")


def test_the_odd_one_among_unix_times_is_blamed(tables):
    with pytest.raises(ValueError, match="line 4, column 'c': '0'"):
        read_tensor(tables / "unix_zero.csv", ["a", "b", "c:day"])


@pytest.mark.filterwarnings("ignore:.*label is blank")
def test_negative_rows_can_be_left_out(tables):
    for source in (tables / "returns.csv", pd.read_csv(tables / "returns.csv")):
        with pytest.raises(ValueError, match=r"'-1' is not a count.*--drop-negative"):
            read_tensor(source, ["customer", "item"], "quantity")
        with pytest.warns(UserWarning, match="negative. Left out 1 such row"):
            tensor = read_tensor(source, ["customer", "item"], "quantity", drop_negative=True)
        assert tensor.total == 8


def test_ids_that_differ_by_a_decimal_zero(tables):
    paths, modes = [tables / "ids_jan.csv", tables / "ids_feb.csv"], ["customer", "item"]
    with pytest.warns(UserWarning, match="'501' and '501.0'"):
        assert read_tensor(paths, modes).total == 5
    january, february = (read_tensor(path, modes) for path in paths)
    with pytest.warns(UserWarning, match="new data.*'501' and '501.0'"):
        combine(january, february)
    typed = CountTensor.from_frame(pd.read_csv(paths[0]), modes)
    assert list(combine(typed, february)[0].labels["customer"]) == [501, 502]


@pytest.mark.parametrize("kind", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_finds_the_bin_that_was_meant(kind):
    frame = pd.DataFrame({"unit": "a", "t": [n / 1000 for n in range(2000)]}).astype({"t": kind})
    tensor = read_tensor(frame, ["unit", "t:0.001"])
    assert tensor.nnz == 2000 and not tensor.with_missing(slices={"t": frame["t"]}).total

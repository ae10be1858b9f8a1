"""Frames, Parquet and Excel."""

import datetime
import sys
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from bnbcp_ppl import CountTensor, read_tensor, scan_parquet

WEEKLY = (["place", "item", "date:week"], "n")


@pytest.fixture
def frame(inputs):
    return pd.read_csv(inputs / "clean.csv", keep_default_na=False, parse_dates=["date"])


@pytest.fixture
def clean(inputs):
    return read_tensor(inputs / "clean.csv", *WEEKLY).to_frame()


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.astype(object),
        lambda frame: frame.astype(str),
        lambda frame: frame.astype("category"),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.set_index(["place", "date"]),
        lambda frame: frame.iloc[::-1].astype({"n": float}),
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).cast({"place": pl.Categorical, "date": pl.Date}).lazy(),
    ],
)
def test_frames(frame, clean, convert):
    pd.testing.assert_frame_equal(CountTensor.from_frame(convert(frame), *WEEKLY).to_frame(), clean)


def test_labels_keep_their_type_and_a_declared_order():
    size = pd.Categorical(["large", "small", "small"], ["small", "medium", "large"], ordered=True)
    frame = pd.DataFrame({"id": [10, 9, np.nan], "size": size}, index=["a", "b", "c"])
    with pytest.warns(UserWarning, match="row 'c', column 'id'"):
        tensor = CountTensor.from_frame(frame, ["id", "size"])
    assert tensor.labels["id"].dtype == np.int64
    assert list(tensor.labels["id"]) == [9, 10]
    assert list(tensor.labels["size"]) == ["small", "medium", "large"]


@pytest.mark.parametrize("value", [-1, 0.5, np.inf, 2**53 + 1, "many"])
def test_bad_count_in_a_frame(value):
    frame = pd.DataFrame({"a": ["x", "y"], "b": [1, 2], "n": [1, value]})
    with pytest.raises(ValueError, match="row 1, column 'n'"):
        CountTensor.from_frame(frame, ["a", "b"], "n")


@pytest.mark.parametrize("dtype", [float, "Int64", "int64[pyarrow]", object])
def test_absent_count_in_a_frame(dtype):
    frame = pd.DataFrame({"a": ["x", "y"], "b": [1, 2], "n": pd.array([4, None], dtype)})
    with pytest.warns(UserWarning, match="1 cell missing"):
        tensor = CountTensor.from_frame(frame, ["a", "b"], "n")
    assert (tensor.total, tensor.missing.tolist()) == (4, [[1, 1]])


def test_what_is_not_a_frame_of_labels():
    with pytest.raises(TypeError, match="pandas or Polars"):
        CountTensor.from_frame({"a": [1], "b": [1]}, ["a", "b"])
    with pytest.raises(TypeError, match="holds lists"):
        CountTensor.from_frame(pd.DataFrame({"a": [[1, 2]], "b": [1]}), ["a", "b"])


def test_parquet(frame, clean, tmp_path, write):
    frame.set_index("place").to_parquet(tmp_path / "one.parquet")
    frame.to_parquet(tmp_path / "parts", partition_cols=["item"])
    for name in ("one.parquet", "parts"):
        pd.testing.assert_frame_equal(read_tensor(tmp_path / name, *WEEKLY).to_frame(), clean)
    with pytest.raises(ValueError, match="cannot be read as Parquet"):
        read_tensor(write((tmp_path / "one.parquet").read_bytes()[:-9], "cut.parquet"), *WEEKLY)


def test_formats_mix(tmp_path, write, cells):
    pd.DataFrame({"a": [1, 2], "b": ["x", "x"]}).to_parquet(tmp_path / "one.parquet")
    tensor = read_tensor([tmp_path / "one.parquet", write("a,b\n1,x\n")], ["a", "b"])
    assert cells(tensor) == {("1", "x"): 2, ("2", "x"): 1}


def test_excel_sheets(frame, clean, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["sales"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="March", startrow=2, startcol=1, index=False)
    pd.testing.assert_frame_equal(read_tensor(path, *WEEKLY).to_frame(), clean)
    with pd.ExcelWriter(path, mode="a") as book:
        frame.assign(n=1.125).to_excel(book, sheet_name="April", startrow=1)
    with pytest.raises(ValueError, match="--sheet March"):
        read_tensor(path, *WEEKLY)
    with pytest.raises(ValueError, match=r"sheet 'April', row 3, column 'n': '1\.125' is not"):
        read_tensor(path, *WEEKLY, sheet="April")
    with pytest.raises(ValueError, match="Did you mean 'March'"):
        read_tensor(path, *WEEKLY, sheet="Marc")


def test_excel_cells_of_mixed_types(tmp_path, cells):
    book = openpyxl.Workbook()
    book.active.append(["place", "item", "date", "n"])
    book.active.append(["Oslo", 12, datetime.date(2024, 3, 4), 2])
    book.active.append([None, "12", "4 Mar 2024", "3"])
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "book.xlsx")
    tensor = read_tensor(tmp_path / "book.xlsx", *WEEKLY)
    assert cells(tensor) == {("Oslo", "12", pd.Period("2024-03-04", "W")): 5}


def test_opendocument_is_read_though_it_gives_no_merged_cells(tmp_path, cells):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = "".join(
        f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>"
        for row in (["place", "item", "n"], ["Oslo", "milk", 2], ["Riga", "tea", 3])
    )
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="March">{rows}</table:table>')
    tensor = read_tensor(tmp_path / "book.ods", ["place", "item"], "n")
    assert cells(tensor) == {("Oslo", "milk"): 2, ("Riga", "tea"): 3}


def test_excel_names_its_extra(frame, tmp_path, monkeypatch):
    frame.to_excel(tmp_path / "book.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"bnbcp-ppl\[excel\]"):
        read_tensor(tmp_path / "book.xlsx", *WEEKLY)


@pytest.mark.parametrize(("dtype", "first"), [(pl.Int64, 2**60), (pl.UInt64, 2**63)])
def test_long_identifiers_stay_apart_beside_a_null(tmp_path, dtype, first):
    ids = [first + 1, first + 2]
    frame = pl.DataFrame({"id": pl.Series([*ids, None], dtype=dtype), "item": ["x"] * 3})
    path = tmp_path / "ids.parquet"
    frame.write_parquet(path)
    sources = [(read_tensor, data) for data in (frame, frame.to_arrow(), path)]
    for read, source in [*sources, (scan_parquet, path)]:
        with pytest.warns(UserWarning, match="label is blank"):
            assert read(source, ["id", "item"]).labels["id"].tolist() == ids


@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_typed_decimals_have_no_mark_to_doubt(decimal):
    frame = pd.DataFrame({"a": ["x", "y"], "b": [1, 2], "n": [Decimal("1.000"), Decimal("12.000")]})
    assert read_tensor(frame, ["a", "b"], "n", decimal=decimal).total == 13
    with pytest.raises(ValueError, match=r"'1\.500' is not a count"):
        read_tensor(frame.assign(n=Decimal("1.500")), ["a", "b"], "n", decimal=decimal)

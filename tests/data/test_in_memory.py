"""What pandas, SciPy and AnnData hand over in the course of ordinary work."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from bnbcp_ppl import CountTensor, read_tensor

EVENTS = pd.DataFrame({"user": [*"aabb"], "item": [*"xyyy"], "n": 1})
CELLS = {("a", "x"): 1, ("a", "y"): 1, ("b", "y"): 2}
PIVOT = EVENTS.pivot_table("n", "user", "item", "sum")
COUNTS = np.array([[0, 2, 1], [3, 0, 0]])


@pytest.mark.parametrize(
    "table",
    [
        PIVOT,
        PIVOT.astype("Int64"),
        pl.from_pandas(PIVOT),
        EVENTS.groupby(["user", "item"]).size().to_xarray(),
    ],
)
def test_the_gaps_of_a_pivot_are_pointed_out(table):
    with pytest.warns(UserWarning, match="1 cell missing, not zero.*fill them with 0"):
        tensor = CountTensor.from_array(table)
    assert (tensor.total, tensor.num_missing) == (4, 1)


@pytest.mark.parametrize(
    "kind", ["Int64", "UInt8", "Float64", "int64[pyarrow]", object, pd.SparseDtype(int, 0)]
)
def test_frames_of_any_type_of_numbers(cells, kind):
    assert cells(CountTensor.from_array(PIVOT.fillna(0).astype(int).astype(kind))) == CELLS


def test_a_column_of_labels_is_no_part_of_an_array():
    with pytest.raises(TypeError, match=r"column 'user'.*wide=True"):
        CountTensor.from_array(PIVOT.reset_index())


@pytest.mark.parametrize("read", [CountTensor.from_array, CountTensor.from_frame, read_tensor])
def test_a_series_of_counts(cells, read):
    groups = EVENTS.groupby(["user", "item"])
    for series in (groups.size(), groups["n"].sum(), EVENTS[["user", "item"]].value_counts()):
        assert cells(read(series, None)) == cells(read(series, ["who", "what"])) == CELLS
        assert read(series, None).modes == ("user", "item")
        assert cells(read(series, ["item", "user"])) == {k[::-1]: n for k, n in CELLS.items()}
    with pytest.raises(ValueError, match="Group by two or more"):
        read(EVENTS["n"], None)


def test_the_dates_of_a_series_are_binned():
    dated = EVENTS.assign(day=pd.date_range("2024-01-30", periods=4), count="x")
    tensor = read_tensor(dated.groupby(["day", "user", "count"]).size(), ["count", "day:month"])
    assert (tensor.shape, tensor.counts.tolist()) == ((1, 2), [2, 2])


@pytest.mark.parametrize(
    "words",
    [["x", "y", "z"], np.array([*"xyz"]), {"z": 2, "x": 0, "y": 1}, {2: "z", 0: "x", 1: "y"}],
)
def test_a_vocabulary_labels_a_matrix(cells, words):
    tensor = CountTensor.from_array(sparse.csr_matrix(COUNTS), ["doc", "word"], {"word": words})
    assert cells(tensor) == {(0, "y"): 2, (0, "z"): 1, (1, "x"): 3}


def test_labels_may_name_the_modes():
    tensor = CountTensor.from_array(COUNTS, labels={"doc": [*"ab"], "word": [*"xyz"]})
    assert tensor.modes == ("doc", "word")


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"word": [*"xy"]}, "size 3 but 2 labels"),
        ({"words": [*"xyz"]}, "Did you mean 'word'"),
        ({"word": {*"xyz"}}, "in the order of its positions"),
        ({"word": {"x": 1, "y": 2, "z": 3}}, "positions 0, 1, 2"),
        ([*"xyz"], "must map modes"),
    ],
)
def test_faults_in_labels_are_named(labels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CountTensor.from_array(COUNTS, ["doc", "word"], labels)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array])
def test_a_subset_of_an_anndata(cells, form):
    anndata = pytest.importorskip("anndata")
    data = anndata.AnnData(form(COUNTS), layers={"counts": form(COUNTS)})
    view = data[:, np.array([True, False, True])]
    for tensor in (CountTensor.from_array(view), read_tensor(view, variable="counts")):
        assert cells(tensor) == {("0", "2"): 1, ("1", "0"): 3}
    assert CountTensor.from_array(view.X).total == 4

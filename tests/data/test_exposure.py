"""Exposures and missing cells by some of the modes, and held-out blocks."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import main

LABELS = {"town": ["a", "b", "c"], "cause": ["x", "y"], "year": [2020, 2021]}
COUNTS = np.array([[[1, 2], [0, 4]], [[5, 0], [7, 0]], [[0, 1], [2, 3]]])
PEOPLE = np.array([[10.0, 20], [30, 0], [50, 60.5]])
TENSOR = bnbcp.CountTensor.from_array(COUNTS, labels=LABELS)
SERIES = pd.DataFrame(PEOPLE, LABELS["town"], LABELS["year"]).stack().rename_axis(["town", "year"])
CELLS = np.argwhere(np.ones(COUNTS.shape))


def by_cell(tensor):
    return tensor.exposure.of(CELLS).reshape(COUNTS.shape)


@pytest.mark.parametrize(
    "given",
    [
        PEOPLE[:, None],
        np.repeat(PEOPLE[:, None], 2, axis=1),
        SERIES,
        SERIES.swaplevel().iloc[::-1],
        pd.concat([SERIES, SERIES.rename({"a": "elsewhere"}).iloc[:2]]),
        SERIES.to_xarray().T,
        xr.DataArray(PEOPLE.T, dims=["year", "town"]),
        SERIES.unstack(),
        SERIES.rename("people").reset_index(),
    ],
)
def test_every_form_gives_the_same_exposure(given):
    tensor = TENSOR.with_exposure(given)
    np.testing.assert_allclose(by_cell(tensor), np.repeat(PEOPLE[:, None], 2, axis=1))
    assert tensor.num_missing == 2 and tensor.total == TENSOR.total


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (SERIES.iloc[1:], "town='a', year=2020 has no exposure"),
        (SERIES.replace(50, -1), "town='c', year=2020 has a negative"),
        (SERIES.replace(20, 0), "town='a', year=2021 has a count but"),
        (pd.concat([SERIES, SERIES[:1] + 1]), "town='a', year=2020 has two exposures"),
        (PEOPLE, "fits several"),
        (SERIES.rename_axis(["towns", "year"]), "no mode 'towns'"),
    ],
)
def test_a_wrong_exposure_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        TENSOR.with_exposure(given)


def test_a_missing_cell_needs_no_exposure():
    tensor = TENSOR.with_missing({"town": ["a"], "year": [2020]})
    assert tensor.with_exposure(SERIES.iloc[1:]).num_missing == 4


@pytest.mark.parametrize("kind", ["frame", "csv", "parquet", "jsonl"])
def test_a_column_gives_its_exposure_to_the_cells_without_a_row(kind, tmp_path):
    frame = TENSOR.to_frame().merge(SERIES.rename("people").reset_index())
    frame.loc[len(frame)] = ["b", "x", 2021, 0, 0.0]
    frame.to_csv(tmp_path / "t.csv", index=False, sep=";", decimal=",")
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_json(tmp_path / "t.jsonl", orient="records", lines=True)
    source = frame if kind == "frame" else tmp_path / f"t.{kind}"
    tensor = bnbcp.read_tensor(source, list(LABELS), "count", exposure="people")
    assert tensor.exposure.modes == (0, 2) and "exposure by town x year" in repr(tensor)
    np.testing.assert_allclose(by_cell(tensor)[:, 1], PEOPLE)


def followed(frame, modes, message):
    call = re.search(r"with_exposure\(.*\)", str(message))[0]
    return eval(f"tensor.{call}", {"tensor": bnbcp.read_tensor(frame, modes, "n"), "frame": frame})


def test_cells_without_a_row_or_an_exposure_get_a_remedy_that_works():
    frame = pd.DataFrame({"a": list("ppq"), "b": list("xyx"), "n": 1, "people": [5, 6, 7]})
    with pytest.raises(ValueError, match=r"a='q', b='y' has no exposure") as caught:
        bnbcp.read_tensor(frame, ["a", "b"], "n", exposure="people")
    assert followed(frame, ["a", "b"], caught.value).num_missing == 1
    frame.loc[3] = ["q", "y", 0, 0]
    assert bnbcp.read_tensor(frame, ["a", "b"], "n", exposure="people").num_missing == 1


@pytest.mark.parametrize(
    ("visit", "depth", "first"), [("visit", "depth", 100), ("visit:month", "depth:sum", 300)]
)
def test_the_remedy_keeps_the_zeros_of_a_sample(visit, depth, first):
    rows = [("A", "2024-01-01", "x", 90, 100), ("A", "2024-01-01", "y", 10, 100)]
    rows += [("A", "2024-01-31", "x", 200, 200)] * (first == 300)
    rows += [("A", "2024-02-29", "x", 50, 50), ("B", "2024-01-01", "z", 70, 70)]
    frame = pd.DataFrame(rows, columns=["subject", "visit", "taxon", "n", "depth"])
    with pytest.raises(ValueError, match="has no exposure") as caught:
        bnbcp.read_tensor(frame, modes := ["subject", visit, "taxon"], "n", exposure=depth)
    tensor = followed(frame, modes, caught.value)
    assert tensor.num_missing == 3 and tensor.exposure.values.tolist() == [[first, 50], [70, 0]]


def test_sums_that_an_absent_row_cuts_short_are_pointed_out():
    rows = [("A", "x", 9, 100), ("A", "y", 1, 100), ("A", "x", 20, 200)]
    rows += [("B", "x", 5, 50), ("B", "y", 7, 50)]
    frame = pd.DataFrame(rows, columns=["subject", "taxon", "n", "depth"])
    with pytest.warns(UserWarning, match="sums of 'depth' differ") as caught:
        bnbcp.read_tensor(frame, modes := ["subject", "taxon"], "n", exposure="depth:sum")
    assert followed(frame, modes, caught[0].message).exposure.values.tolist() == [300, 50]


@pytest.mark.slow
def test_the_command_fits_rates_and_tests_them(tmp_path, capsys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(np.argwhere(np.ones((15, 8, 6))), columns=["town", "cause", "year"])
    frame["people"] = 100.0 * (1 + frame["town"]) * (1 + frame["year"] % 2)
    frame["n"] = rng.poisson(frame["people"] / 100)
    frame.to_csv(table := tmp_path / "t.csv", index=False)
    flags = "--modes town,cause,year --count n --exposure people --max-rank 3 --hold-out 0.3"
    assert not main(
        ["fit", str(table), *flags.split(), "--bootstrap", "3", "--out", f"{tmp_path}/f.nc"]
    )
    assert (
        "predictions? Yes" in (printed := capsys.readouterr().out) and "too narrow" not in printed
    )
    assert "shares of the rate" in printed
    fit = bnbcp.load(tmp_path / "f.nc")
    assert fit.predict([[3, 2, 1]], exposure=100) == pytest.approx(1, rel=0.2)
    assert not main(["report", f"{tmp_path}/f.nc"]) and "PIT" in (tmp_path / "f.html").read_text()


def test_samples_that_were_never_taken_are_not_listed():
    huge = bnbcp.CountTensor([[0, 0, 0], [1, 1, 5]], [1, 2], (3, 3, 10**6), modes=list("svt"))
    tensor = huge.with_missing(pd.DataFrame({"v": [1, 2], "s": [1, 0]}))
    tensor = tensor.with_exposure(np.arange(1, 10).reshape(3, 3, 1))
    assert (tensor.num_missing, len(tensor.missing), tensor.total) == (2 * 10**6, 0, 1)
    with pytest.raises(ValueError, match="no mode 'visit'"):
        huge.with_missing(pd.DataFrame({"s": [1], "visit": [0]}))


@pytest.mark.parametrize(
    "how",
    [
        {"fraction": 0.3, "by": "town"},
        {"fraction": 0.5, "by": ["year", "town"]},
        {"cells": pd.DataFrame({"town": ["a", "b", "a"], "cause": ["y", "x", "y"]})},
        {"cells": [[0, 1, 0], [1, 0, 0]]},
    ],
)
def test_a_split_by_blocks_loses_no_cell(how):
    train, heldout = TENSOR.split(**how)
    assert (
        train.num_missing == len(heldout) > 0 and train.total + heldout.counts.sum() == TENSOR.total
    )
    np.testing.assert_array_equal(heldout.counts, COUNTS[tuple(heldout.indices.T)])
    assert train.with_missing(heldout.indices).num_missing == train.num_missing
    assert "by" not in how or not len(train.missing)


def test_the_zeros_of_a_vast_block_are_sampled():
    huge = bnbcp.CountTensor([[0, 0, 0], [1, 1, 5]], [1, 2], (3, 1000, 10**6))
    heldout = huge.split(cells={"mode_0": [1]}, max_zeros=500)[1]
    assert len(heldout) == 501 and heldout.weights.sum() == pytest.approx(10**9, rel=1e-3)
    with pytest.raises(ValueError, match="either a fraction"):
        huge.split()

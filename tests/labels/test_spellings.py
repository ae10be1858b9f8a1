"""The same day is one label, whatever its type and spelling."""

import itertools

import numpy as np
import pandas as pd
import pytest
from oracles import quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.data.merging.combination import combine

DAYS = pd.date_range("2024-03-10", periods=8)
FORMS = {
    "ISO": DAYS.strftime("%Y-%m-%d"),
    "midnight": DAYS.strftime("%Y-%m-%d %H:%M:%S"),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "month first": DAYS.strftime("%m/%d/%y"),
    "named": DAYS.strftime("%d %b %Y"),
    "times": DAYS,
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "dates": pd.Index(DAYS.date),
    "periods": DAYS.to_period("D"),
    "categories": pd.CategoricalIndex(DAYS),
}


def daily(labels, counts=None):
    counts = np.full(len(labels), 50) if counts is None else counts
    return bnbcp.CountTensor.from_array(counts[None], labels={"town": ["a"], "day": labels})


@pytest.mark.parametrize(("ours", "theirs"), list(itertools.product(FORMS, repeat=2)))
def test_new_data_find_their_days(ours, theirs):
    counts = 2 ** np.arange(8)
    total, _ = combine(daily(FORMS[ours][:6], counts[:6]), daily(FORMS[theirs][3:], counts[3:]))
    sums = np.bincount(total.indices[:, 1], total.counts)
    assert sums.tolist() == (counts * [1, 1, 1, 2, 2, 2, 1, 1]).tolist()
    assert total.with_missing(slices={"day": FORMS[theirs][[4, 7]]}).total == sums.sum() - 32 - 128


def test_update_does_too():
    assert bnbcp.update(quiet_fit(daily(FORMS["ISO"]), 2), daily(DAYS)).tensor.shape == (1, 8)


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (DAYS[:1].to_period("W"), FORMS["ISO"], "Bin its dates in the same way"),
        (pd.Index(["2024-03"]), DAYS, "Bin its dates in the same way"),
        (FORMS["periods"], pd.Index(["soon"]), "Bin its dates in the same way"),
        (DAYS, FORMS["day first"][:2], "ambiguous.*Write dates like"),
        (FORMS["day first"][:2], DAYS, "ambiguous.*Write dates like"),
    ],
)
def test_what_cannot_be_matched_is_refused(ours, theirs, message):
    with pytest.raises(ValueError, match=message):
        combine(daily(ours), daily(theirs))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["1001", "1002"], ["1001-1", "1-1001"]),
        (["2001", "2002"], ["2001-1", "X"]),
        (["2015", "2016"], ["42005", "42006"]),
        (["2020 Mon", "2020 Tue"], ["2020 Wed", "2021 Mon"]),
        (["2024-01-01", "2024-01-02"], ["2024-01-02 10:00", "unknown"]),
    ],
)
def test_labels_that_only_look_like_those_dates_stay_apart(ours, theirs):
    assert combine(daily(ours), daily(theirs))[0].shape == (1, 4)
    frame = pd.DataFrame({"a": "x", "b": ours + theirs})
    assert bnbcp.read_tensor(frame, ["a", "b"]).shape == (1, 4)


def test_the_hour_that_comes_twice_is_two_labels():
    hours = pd.date_range("2020-10-25 01:00", periods=3, freq="h", tz="Europe/Oslo")
    for labels in (hours, hours.astype(str)):
        assert combine(daily(labels[:2]), daily(labels[2:]))[0].shape == (1, 3)
        assert bnbcp.read_tensor(pd.DataFrame({"a": "x", "t": labels}), ["a", "t"]).shape == (1, 3)


@pytest.mark.parametrize("read", [bnbcp.read_tensor, bnbcp.scan_parquet])
def test_files_that_spell_a_day_differently(tmp_path, read):
    for name in ("ISO", "day first", "times", "dates"):
        pd.DataFrame({"a": "x", "day": FORMS[name]}).to_parquet(tmp_path / f"{name}.parquet")
    tensor = read(sorted(tmp_path.iterdir()), ["a", "day"])
    assert (tensor.shape, tensor.total) == ((1, 8), 32)
    np.testing.assert_allclose(quiet_fit(tensor, 1).predict({"a": "x", "day": DAYS}), 4, rtol=0.3)


def test_a_spelling_that_may_be_either_of_two_labels():
    frame = pd.DataFrame({"a": "x", "day": ["2024-02-01", "01/02/2024"]})
    with pytest.raises(ValueError, match=r"'01/02/2024' is ambiguous.*--date-order dmy"):
        bnbcp.read_tensor(frame, ["a", "day"])
    shapes = [bnbcp.read_tensor(frame, ["a", "day"], date_order=x).shape for x in ("dmy", "mdy")]
    assert shapes == [(1, 1), (1, 2)]


def test_a_placeholder_for_never_is_a_label():
    until = pd.Index(["2020-01-01 00:00:00", "2021-01-01 00:00:00", "9999-12-31 23:59:59"])
    assert quiet_fit(daily(until), 2).diagnose().checks


def test_wide_files_that_spell_a_day_differently():
    frames = [pd.DataFrame([range(8)], ["a"], FORMS[x]) for x in ("named", "ISO")]
    tensor = bnbcp.read_tensor(frames, ["town", "day"], wide=True)
    assert list(tensor.labels["day"]) == list(FORMS["named"]) and tensor.total == 56

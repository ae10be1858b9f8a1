"""Whatever has labels is matched by them."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import quiet_fit

import bnbcp_ppl as bnbcp

MONTHS = pd.period_range("2019-07", periods=18, freq="M", name="t")
TOWNS = pd.Index(["d", "a", "c", "b"], name="town")
PEOPLE = pd.DataFrame(np.outer([1e3, 1e4, 3e3, 500], np.linspace(1, 2, 18)), TOWNS, MONTHS)
COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(0.02 * PEOPLE), TOWNS, MONTHS)
TENSOR = bnbcp.CountTensor.from_array(COUNTS)
FORMS = {
    "wide": lambda table: table,
    "wide, turned": lambda table: table.T,
    "Series": lambda table: table.stack(),
    "Series, turned": lambda table: table.T.stack(),
    "long": lambda table: table.stack().reset_index(),
    "long, half indexed": lambda table: table.stack().reset_index("t"),
    "Polars": lambda x: pl.from_pandas(x.rename(columns=str).stack().reset_index(name="n")),
    "xarray": lambda table: xr.DataArray(table.T),
    "xarray with towns alone": lambda table: xr.DataArray(table[MONTHS]).drop_vars("t"),
}
shuffles = given(st.permutations(range(4)), st.permutations(range(18)))
few = settings(max_examples=4, deadline=None, derandomize=True)


@functools.cache
def fit():
    return quiet_fit(TENSOR.with_exposure(PEOPLE.to_numpy()), 2, prior=bnbcp.Prior(dynamic="t"))


@pytest.mark.parametrize("form", FORMS)
@few
@shuffles
def test_the_order_of_an_arguments_labels_changes_nothing(form, rows, columns):
    people, counts = (FORMS[form](x.iloc[rows, columns]) for x in (PEOPLE, COUNTS))
    np.testing.assert_array_equal(TENSOR.with_exposure(people).exposure.values, PEOPLE)
    cells, at = {"town": ["b", "d", "a"], "t": "2020-02"}, np.array([[3, 7], [0, 7], [1, 7]])
    np.testing.assert_allclose(fit().predict(cells, exposure=people), fit().predict(at))
    pd.testing.assert_frame_equal(
        fit().predict_interval(cells, exposure=people), fit().predict_interval(at)
    )
    plain = fit().log_prob(at, COUNTS.to_numpy()[tuple(at.T)])
    np.testing.assert_array_equal(fit().log_prob(cells, counts), plain)
    later = PEOPLE.set_axis(MONTHS + 18, axis=1)
    if "alone" not in form:
        ours, theirs = FORMS[form](later.iloc[rows, columns]), later.to_numpy()[:, :2]
        pd.testing.assert_frame_equal(*(fit().forecast(2, exposure=x) for x in (ours, theirs)))


@few
@shuffles
def test_nor_does_that_of_new_data_or_groups(rows, columns):
    shuffled = bnbcp.CountTensor.from_array(COUNTS.iloc[rows, columns].T, ["town", "t"])
    shuffled = shuffled.with_exposure(PEOPLE)
    ours, theirs = (bnbcp.fold_in(fit(), x, "town") for x in (shuffled, fit().tensor))
    np.testing.assert_allclose(ours.loc[TOWNS], theirs, rtol=1e-4)
    groups = pd.Series(list("xxyz"), TOWNS)
    pd.testing.assert_frame_equal(
        *(fit().top_groups("town", x) for x in (groups, groups.iloc[rows]))
    )


@few
@shuffles
def test_nor_does_that_of_an_anndata(rows, columns):
    data = pytest.importorskip("anndata").AnnData(COUNTS.rename(columns=str).iloc[rows, columns])
    fit().annotate(data)
    np.testing.assert_array_equal(data.varm["bnbcp_loadings"], fit().factors["t"].iloc[columns])


def test_a_series_beside_a_frame_of_cells_is_matched_to_its_rows():
    frame = PEOPLE.stack().reset_index(name="people").iloc[::7]
    right, turned = fit().predict(frame), frame.iloc[::-1]
    np.testing.assert_allclose(fit().predict(frame, exposure=turned["people"]), right)
    np.testing.assert_allclose(fit().predict({"town": frame["town"], "t": turned["t"]}), right)


@pytest.mark.parametrize(
    ("exposure", "message"),
    [
        (pd.Series({"a": 1, "b": 2}), "Name the index"),
        (pd.Series({"a": 1}).rename_axis("town"), "town='b' is not among"),
        (pd.Series([1, 2, 3], pd.Index([*"abb"], name="town")), "town='b' has two values"),
        (xr.DataArray([1, 2], dims="town"), "Give that dimension coordinates"),
    ],
)
def test_an_exposure_that_cannot_be_matched_is_refused(exposure, message):
    with pytest.raises(ValueError, match=message):
        fit().predict({"town": ["b", "a"], "t": "2020-02"}, exposure=exposure)


@pytest.mark.filterwarnings("ignore:.*(not unique|repeats 3 labels)")
def test_repeated_names_of_an_anndata_that_cannot_be_told_apart_are_refused():
    counts = np.repeat([[50, 50, 0, 0], [0, 0, 50, 50]], 3, axis=0)
    data = pytest.importorskip("anndata").AnnData(counts, obs=pd.DataFrame(index=list("abcabc")))
    found = quiet_fit(bnbcp.read_tensor(data), 5)
    found.annotate(data)
    assert data.obsm["X_bnbcp"][0].argmax() != data.obsm["X_bnbcp"][3].argmax()
    for part in (data[3:], data[::-1]):
        with pytest.raises(ValueError, match="comes twice"):
            found.annotate(part.copy())


@pytest.mark.parametrize("labels", [MONTHS, MONTHS.to_timestamp(), MONTHS.strftime("%b %Y")])
@pytest.mark.parametrize(
    ("date", "size"),
    [("2020", 12), (2019, 6), ("2020Q2", 3), (pd.Period("2020"), 12), ("March 2020", 1)],
)
def test_a_coarser_date_selects_every_period_within_it(labels, date, size):
    tensor = bnbcp.CountTensor.from_array(COUNTS.to_numpy(), ["town", "t"], {"t": labels})
    assert tensor.with_missing(slices={"t": [date]}).num_missing == 4 * size
    assert tensor.with_missing({"town": [0, 1], "t": date}).num_missing == 2 * size
    assert len(tensor.split(cells={"t": [date]})[1]) == 4 * size


def test_a_day_selects_its_hours_and_a_time_its_own():
    hours = pd.period_range("2024-03-14", periods=72, freq="h")
    for labels in (hours, hours.to_timestamp()):
        tensor = bnbcp.CountTensor.from_array(np.ones((1, 72)), ["s", "t"], {"t": labels})
        assert tensor.with_missing(slices={"t": ["3/15/24", "2024-03-16 09:00"]}).num_missing == 25


def test_a_coarser_date_in_a_question():
    assert len(fit().predict_interval({"town": "a", "t": "2020"})) == 12
    assert len(fit().completions("town", {"t": "2019"}, top=1)) == 6
    assert fit().top_groups("t", {"2019": "before", 2020: "during"})["num_labels"].max() == 12
    for ask in (
        lambda: fit().predict({"town": "a", "t": 2020}),
        lambda: fit().mixture("t", "2020"),
    ):
        with pytest.raises(ValueError, match=r"stands for 12 labels of mode 't'.*'2020-01'"):
            ask()
    with pytest.raises(ValueError, match="no label '2031'"):
        TENSOR.with_missing(slices={"t": "2031"})


def test_lists_of_unequal_length_get_a_remedy_that_works():
    lists = {"town": ["a", "b", "c"], "t": MONTHS[-2:]}
    with pytest.raises(ValueError, match=r"lengths are \[2, 3\].*from_product"):
        TENSOR.split(cells=lists)
    cells = pd.MultiIndex.from_product(lists.values(), names=list(lists)).to_frame()
    assert len(TENSOR.split(cells=cells)[1]) == 6


def test_a_score_of_cells_that_were_fitted_says_so():
    heldout = fit().tensor.split(0.2)[1]
    with pytest.warns(bnbcp.FitWarning, match=f"saw {len(heldout)} of these {len(heldout)}"):
        fit().score(heldout)


def shifts(days_of_b):
    days = pd.date_range("2024-01-01", periods=28)
    rows = [("A", t) for t in days] + [("B", t) for t in days[::days_of_b]]
    return pd.DataFrame(rows, columns=["s", "t"]).assign(hours=8, n=80)


def by_column(frame, how=None):
    return bnbcp.read_tensor(
        frame, ["s", "t:week"], "n", exposure=f"hours:{how}" if how else "hours"
    )


def by_series(frame, how=None):
    tensor = bnbcp.read_tensor(frame, ["s", "t:week"], "n")
    return tensor.with_exposure(frame.set_index(["s", "t"])["hours"], how)


@pytest.mark.parametrize("read", [by_column, by_series])
def test_binning_does_not_guess_whether_an_exposure_adds_up(read):
    with pytest.raises(ValueError, match=r"7 rows in the cell s='A'.*sum.*mean"):
        read(shifts(7))
    with pytest.warns(UserWarning, match=r"7 rows in the cell.*sum.*mean.*taken once"):
        assert read(shifts(1)).exposure.unit == 8
    assert read(shifts(7), "mean").exposure.unit == 8
    rates = quiet_fit(read(shifts(7), "sum"), 3).predict(
        {"s": [*"AB"], "t": "2024-01-08"}, exposure=1
    )
    np.testing.assert_allclose(rates, 10, rtol=0.02)


def test_the_events_of_one_day_share_its_exposure():
    events = pd.concat([shifts(7)] * 3)
    tensor = bnbcp.read_tensor(events, ["s", "t:week"], exposure="hours:sum")
    assert tensor.exposure.values.tolist() == [56, 8]


def test_a_yearly_exposure_for_months_must_be_said_to_hold_for_each():
    census = pd.Series({2019: 100, 2020: 110}).rename_axis("t")
    with pytest.raises(ValueError, match="spans several periods"):
        TENSOR.with_exposure(census)
    assert TENSOR.with_exposure(census, "mean").exposure.values.tolist() == [100] * 6 + [110] * 12

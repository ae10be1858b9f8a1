"""A dynamic mode is a regular axis of time, however its labels are written."""

import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.labels.timeline import timeline

PRIOR = bnbcp.Prior(dynamic="t", season=12)
MONTHS = pd.period_range("2018-01", periods=60, freq="M")
WINTER = np.exp(np.cos(np.arange(63) * np.pi / 6))
COUNTS = np.random.default_rng(0).poisson(30 * WINTER[:60], (8, 60))
ABSENT = MONTHS[[27, 28, 34, 49, 55]]


def monthly(labels=MONTHS, columns=slice(None)):
    return bnbcp.CountTensor.from_array(COUNTS[:, columns], ["s", "t"], {"t": labels[columns]})


def fitted(tensor):
    return bnbcp.fit(tensor, 5, prior=PRIOR, progress=False)


def assert_forecasts_the_winter(fit):
    np.testing.assert_allclose(fit.forecast(3)["expected"], 240 * WINTER[60:], rtol=0.06)


def spelled(freq, form=None, start="2019-11-04", **options):
    dates = pd.date_range(start, periods=40, freq=freq, **options)
    return dates if form is None else pd.Index(dates.strftime(form))


AXES = {
    "years": pd.Index(range(1980, 2020)),
    "years as text": pd.Index(map(str, range(1980, 2020))),
    "censuses": pd.Index(range(1700, 2100, 10)),
    "tenths": pd.Index(np.round(np.arange(40) / 10, 1)),
    "months": MONTHS[:40],
    "quarters": pd.period_range("2001", periods=40, freq="Q"),
    "quarters as text": pd.period_range("2001", periods=40, freq="Q").strftime("Q%q %Y"),
    "named months": spelled("MS", "%b %Y"),
    "months in digits": spelled("MS", "%Y%m").astype(int),
    "days in digits": spelled("D", "%Y%m%d").astype(int),
    "weeks in digits": spelled("W-MON", "%G%V", "2020-10-05").astype(int),
    "ISO weeks": spelled("W-MON", "%G-W%V", "2020-10-05"),
    "month starts": spelled("MS"),
    "month ends": spelled("ME"),
    "month starts, month first": spelled("MS", "%m/%d/%Y"),
    "month starts, day first": spelled("MS", "%d/%m/%Y"),
    "year starts": spelled("YS"),
    "fortnights": spelled("14D", "%d %B %Y"),
    "business days": spelled("B"),
    "business days as text": spelled("B", "%Y-%m-%d"),
    "days over a change of the clocks": spelled("D", start="2020-03-10", tz="Europe/Oslo"),
    "hours over a change of the clocks": spelled("h", start="2020-10-24", tz="Europe/Oslo"),
    "quarters of an hour as text": spelled("15min", "%d.%m.%Y %H:%M"),
    "date objects": pd.Index(spelled("7D").date),
    "categories": pd.CategoricalIndex(range(2000, 2040)),
    "periods as objects": MONTHS[:40].astype(object),
    "Arrow's times": spelled("D").astype("timestamp[us][pyarrow]"),
    "durations": pd.timedelta_range(0, periods=40, freq="5min"),
    "bins": pd.interval_range(0, periods=40, freq=60, closed="left"),
}


@pytest.mark.parametrize("name", AXES)
def test_labels_find_their_periods_and_go_on(name):
    labels = AXES[name]
    kept = np.random.default_rng(0).permutation(np.delete(np.arange(37), [5, 6, 20]))
    line = timeline(labels[kept])
    assert line.is_even and line.periods.tolist() == kept.tolist()
    coming = line.after(np.arange(1, 4))
    whole = bnbcp.CountTensor.from_array(np.ones((1, 40)), ["s", "t"], {"t": labels})
    if "first" in name:  # whose labels alone do not say whether the day comes first
        assert list(coming.to_timestamp()) == list(spelled("MS")[37:])
    elif "digits" in name or "years" in name:
        assert list(coming) == list(labels[37:])
    else:
        assert whole.with_missing(slices={"t": coming}).observed("t").tolist() == [1] * 37 + [0] * 3


def test_months_in_words_from_a_file(tmp_path):
    frame = monthly(MONTHS.strftime("%b %Y")).to_frame()
    frame.to_csv(tmp_path / "m.csv", index=False)
    fit = fitted(bnbcp.read_tensor(tmp_path / "m.csv", ["s", "t"], "count"))
    assert fit.labels["t"][-1] == "Dec 2022" and str(fit.forecast(1)["t"][0]) == "2023-01"
    assert_forecasts_the_winter(fit)


@pytest.mark.slow
def test_shuffled_periods_keep_their_cells_exposures_and_gaps(tmp_path):
    effort = pd.Series(np.linspace(1, 1.2, 60), MONTHS.rename("t"))
    shuffled = monthly(columns=np.random.default_rng(0).permutation(60))
    tensors = [
        x.with_exposure(effort).with_missing({"s": 1, "t": "2019"}, slices={"t": "2020-03"})
        for x in (monthly(), shuffled)
    ]
    with pytest.warns(bnbcp.FitWarning, match="put in order of time"):
        fit = fitted(tensors[1])
    assert fit.labels["t"].equals(MONTHS) and fit.tensor.num_missing == 20
    ours, theirs = (x.forecast(3, exposure=1)["expected"] for x in (fit, fitted(tensors[0])))
    np.testing.assert_allclose(ours, theirs, rtol=0.01)


@pytest.mark.parametrize("labels", [MONTHS, MONTHS.to_timestamp(), MONTHS.strftime("%B %Y")])
@pytest.mark.slow
def test_absent_months_do_not_shift_the_season(labels):
    with pytest.warns(bnbcp.FitWarning, match=r"skips 5 periods.*unobserved"):
        assert_forecasts_the_winter(fitted(monthly(labels, ~MONTHS.isin(ABSENT))))


@pytest.mark.slow
def test_months_without_a_row_are_queried_until_the_user_says_what_they_are():
    frame = monthly().to_frame()
    is_absent = frame["t"].isin(ABSENT)
    tensor = bnbcp.read_tensor(frame[~is_absent], ["s", "t:month"], "count")
    with pytest.warns(bnbcp.FitWarning, match=r"no row in 5 periods.*2020-04"):
        fitted(tensor)
    zeros = frame.assign(count=frame["count"].mask(is_absent, 0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert_forecasts_the_winter(fitted(tensor.with_missing(slices={"t": ABSENT})))
        fitted(bnbcp.read_tensor(zeros, ["s", "t:month"], "count"))
    assert not [each for each in caught if "no row" in str(each.message)]


def test_other_text_keeps_the_users_order_and_a_readers_order_is_told():
    names = ["winter", "spring", "summer", "autumn"]
    frame = pd.DataFrame([(s, t, 20) for s in "ab" for t in names], columns=[*"stn"])
    prior = bnbcp.Prior(dynamic="t")
    with pytest.warns(bnbcp.FitWarning, match=r"by the alphabet.*ordered categorical"):
        bnbcp.fit(bnbcp.read_tensor(frame, ["s", "t"], "n"), 2, prior=prior, progress=False)
    frame["t"] = pd.Categorical(frame["t"], names, ordered=True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = bnbcp.fit(bnbcp.read_tensor(frame, ["s", "t"], "n"), 2, prior=prior, progress=False)
    assert list(fit.labels["t"]) == names
    assert not [each for each in caught if "alphabet" in str(each.message)]


def test_uneven_dates_are_rounded_and_a_long_gap_stays():
    dates = pd.Timestamp("2020") + pd.to_timedelta([0, 9, 20, 30, 41, 101, 110], "D")
    line = timeline(dates)
    assert line.periods.tolist() == [0, 1, 2, 3, 4, 10, 11] and not line.is_even


def test_years_from_a_file_take_a_coming_exposure_and_an_earlier_year(tmp_path):
    rows = [
        (s, t, 50, n + t) for s, n in zip("ab", (1e3, 1e4), strict=True) for t in range(1999, 2010)
    ]
    frame = pd.DataFrame(rows, columns=["s", "t", "n", "pop"])
    parts = []
    for part in (frame[frame["t"] > 1999], frame[frame["t"] == 1999]):
        part.to_csv(tmp_path / "y.csv", index=False)
        parts.append(bnbcp.read_tensor(tmp_path / "y.csv", ["s", "t"], "n", exposure="pop"))
    fit = quiet_fit(parts[0], 3, prior=bnbcp.Prior(dynamic="t"))
    coming = pd.Series({("b", 2010): 12010, ("a", 2010): 3010}).rename_axis(["s", "t"])
    for each in (fit, bnbcp.update(fit, parts[1])):
        table = each.forecast(1, exposure=coming)
        assert table["t"][0] == "2010" and table["expected"][0] == pytest.approx(100, rel=0.05)


@pytest.mark.slow
def test_requests_beyond_memory_are_refused():
    fit = fitted(monthly())
    for name, request in {
        "A forecast of 10,000,000,000 periods": lambda: fit.forecast(10**10),
        "Making 1,000,000,000,000 draws": lambda: fit.to_arviz(num_draws=10**12, factors=False),
        "A fit of 2,000,000,000,000 draws": lambda: quiet_fit(
            monthly(), 2, "gibbs", num_samples=10**12
        ),
        "Drawing 1e.12 events": lambda: bnbcp.simulate((10**5,) * 3, 1, weights=[1e12]),
    }.items():
        with pytest.raises(ValueError, match=rf"{name}.* needs about"):
            request()

"""Part periods, blank rows, bounded counts and unlisted zeros; and what `update` keeps of them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import (
    SHORT_CHAINS,
    all_cells,
    component_rates,
    dense_counts,
    quiet_fit,
    random_parameters,
    unstack,
)
from scipy import stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.data.merging.combination import combine
from bnbcp_ppl.data.merging.numbered import with_labels
from bnbcp_ppl.data.missing import is_observed
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.model import density
from bnbcp_ppl.model.likelihoods import find_likelihood
from bnbcp_ppl.model.minibatch import Minibatch

pytestmark = pytest.mark.filterwarnings("ignore:.*the count is blank or withheld")
from_array = bnbcp.CountTensor.from_array


def rows(days, rate=100):
    frame = pd.MultiIndex.from_product([list("abc"), days], names=["shop", "day"]).to_frame(
        index=False
    )
    return frame.assign(n=np.random.default_rng(0).poisson(rate, len(frame)))


def read(frame, unit="week", **options):
    return bnbcp.read_tensor(frame, ["shop", f"day:{unit}"], "n", **options)


def ends(tensor):
    fractions = tensor.partial.fractions(np.array([[0, 0], [0, tensor.shape[1] - 1]]), tensor.shape)
    return [1, 1] if fractions is None else fractions.tolist()


HOURS = pd.date_range("2024-01-01", "2024-01-20 12:00", freq="h")


@pytest.mark.parametrize(
    ("days", "unit", "fractions"),
    [
        (pd.date_range("2024-01-03", "2024-04-01"), "week", [5 / 7, 1 / 7]),
        (pd.date_range("2024-01-01", "2024-01-10"), "week", [1, 3 / 7]),
        (pd.bdate_range("2024-01-01", "2024-03-29"), "week", [1, 1]),
        (pd.bdate_range("2024-01-01", "2024-03-26"), "week", [1, 2 / 5]),
        (pd.date_range("2022-11-01", "2023-02-28"), "month", [1, 1]),
        (pd.date_range("2020-01-01", "2023-06-01", freq="MS"), "year", [1, 1 / 2]),
        (pd.date_range("2020-01-31", "2021-02-28", freq="ME"), "month", [1, 1]),
        (pd.date_range("2020-01-01", "2021-01-01", freq="MS"), "month", [1, 1]),
        (pd.date_range("2022-07-01", "2023-06-30"), "year", [184 / 365, 181 / 365]),
        (pd.date_range("2023-01-20", "2023-02-10"), "month", [12 / 31, 10 / 28]),
        (pd.date_range("2023-01-05", "2023-02-25"), "month", [27 / 31, 25 / 28]),
        (pd.date_range("2024-01-05", "2024-01-09"), "week", [3 / 7, 2 / 7]),
        (pd.date_range("2023-01-01", "2023-02-14"), "month", [1, 1 / 2]),
        (pd.date_range("2023-01-03", "2023-04-30"), "month", [29 / 31, 1]),
        (pd.bdate_range("2024-01-01", "2024-01-12"), "week", [1, 1]),
        (pd.to_datetime(["2023-01-29", "2023-02-12", "2023-03-17", "2023-04-02"]), "month", [1, 1]),
        (pd.to_datetime(["2023-01-29", "2023-02-02"]), "month", [1, 1]),
        (HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17)][:16], "day", [1, 1]),
        (HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17)], "day", [1, 1 / 2]),
    ],
)
def test_the_first_and_last_period_have_the_fraction_that_their_dates_cover(days, unit, fractions):
    frame = rows(days)
    np.testing.assert_allclose(ends(long := read(frame, unit)), fractions, atol=0.02)
    wide = frame.pivot(index="shop", columns="day", values="n").reset_index()
    assert ends(bnbcp.read_tensor(wide, ["shop", f"day:{unit}"], wide=True)) == ends(long)


def test_chance_seldom_makes_a_log_of_events_look_cut_short():
    fractions = []
    for seed in range(30):
        seconds = np.random.default_rng(seed).integers(70 * 86400, size=300)
        times = pd.to_datetime(seconds, unit="s", origin="2024-01-01")
        fractions += ends(read(pd.DataFrame({"shop": "a", "day": times, "n": 1})))
    assert np.mean(np.equal(fractions, 1)) > 0.95


def test_a_last_week_with_one_event_early_on_is_no_fall():
    seconds = np.random.default_rng(0).integers(70 * 86400, size=400)
    times = pd.to_datetime([*seconds, 70 * 86400 + 8 * 3600], unit="s", origin="2024-01-01")
    last = ends(read(pd.DataFrame({"shop": "a", "day": times, "n": 1})))[1]
    assert last == pytest.approx(8 / 168, abs=0.03)


@pytest.mark.parametrize("method", ["vb", "svi", "gibbs"])
def test_a_part_week_and_a_blank_day_pull_no_rate_down(method, tmp_path):
    frame = rows(pd.date_range("2024-01-01", periods=7 * 12 + 1)).astype({"n": float})
    frame.loc[14:18, "n"] = np.nan
    tensor, options = read(frame), SHORT_CHAINS if method == "gibbs" else {}
    assert tensor.total == frame["n"].sum() and "part periods of day" in repr(tensor)
    quiet_fit(tensor, 3, method, prior=bnbcp.Prior(dynamic="day"), **options).save(
        tmp_path / "f.nc"
    )
    fit = bnbcp.load(tmp_path / "f.nc")
    np.testing.assert_allclose(fit.predict(all_cells(tensor.shape)), 700, rtol=0.1)
    assert fit.forecast(1)["expected"].iloc[0] == pytest.approx(2100, rel=0.05)
    assert fit.likelihood == "poisson" and fit.surprises()["surprise"].max() < 3
    assert fit.summary()["events"].sum() == pytest.approx(tensor.total, rel=0.01)


def test_a_held_out_part_week_is_scored_as_one():
    tensor = read(rows(pd.date_range("2024-01-01", periods=7 * 12 + 1)))
    train, heldout = tensor.split(cells=[[0, 12]])
    assert quiet_fit(train, 2).score(heldout).mae < 30


@pytest.mark.parametrize(("how", "rate"), [("sum", 100 / 8), ("mean", 700 / 8)])
def test_an_exposure_and_a_fraction_are_not_both_counted(how, rate):
    frame = (
        rows(pd.date_range("2024-01-01", periods=7 * 8 + 2)).assign(hours=8.0).astype({"n": float})
    )
    frame.loc[14:18, ["n", "hours"]] = np.nan
    tensor = read(frame, exposure=f"hours:{how}")
    fit = quiet_fit(tensor, 2)
    # The last week has 600 events, and so a standard error of 4%.
    np.testing.assert_allclose(fit.predict(all_cells(tensor.shape), exposure=1), rate, rtol=0.15)


def withheld(rates):
    counts = np.random.default_rng(0).poisson(rates)
    frame = (
        pd.DataFrame(counts)
        .rename_axis(index="town", columns="year")
        .stack()
        .rename("n")
        .reset_index()
    )
    return frame.assign(n=frame["n"].astype(str).mask(frame["n"] < 5, "<5")), counts


@pytest.mark.parametrize("method", ["vb", "cdf", "gibbs"])
def test_a_count_under_five_is_predicted_small(method):
    rates = np.outer(np.geomspace(1, 30, 30), np.linspace(0.7, 1.4, 10))
    frame, counts = withheld(rates)
    tensor, options = (
        bnbcp.read_tensor(frame, ["town", "year"], "n"),
        SHORT_CHAINS if method == "gibbs" else {},
    )
    assert (tensor.total, tensor.num_missing) == (counts[counts >= 5].sum(), (counts < 5).sum())
    expected = quiet_fit(tensor, 3, method, **options).predict(np.argwhere(counts < 5))
    assert expected.mean() == pytest.approx(rates[counts < 5].mean(), abs=0.5)


def test_a_bounded_row_among_others_counts_for_half_its_bound():
    frame = pd.DataFrame({"a": list("ppqqr"), "b": "x", "n": ["18", "<5", "<=3", "<5", "<1"]})
    tensor = bnbcp.read_tensor(frame, ["a", "b"], "n")
    assert (tensor.total, tensor.missing.tolist()) == (18, [[1, 0]])
    assert tensor.partial.cells.weights == pytest.approx(
        [0.9]
    ) and tensor.partial.bounds.weights == [7]
    assert tensor.with_missing([[1, 0]]).partial.bounds is None


@pytest.mark.parametrize("size", [5, 9000])  # in JAX, and by the kernels
def test_the_density_is_that_of_the_observed_parts(size):
    frame = rows(pd.date_range("2024-01-03", periods=24), rate=size).astype({"n": str})
    frame.loc[7, "n"], frame.loc[24:28, "n"] = "", "<3"
    tensor, family = read(frame), find_likelihood("poisson")
    at = random_parameters(tensor.shape, 2, np.random.default_rng(0), scale=40.0 * size)
    cells = all_cells(tensor.shape)
    rates = component_rates(*unstack(at, tensor.shape)).sum(axis=-1).ravel()
    rates *= tensor.partial.fractions(cells, tensor.shape)
    logs = stats.poisson.logpmf(dense_counts(tensor).ravel(), rates)[is_observed(tensor, cells)]
    data = batches.whole(tensor, family)
    assert data.without_missing_prior.log_prob(at) == pytest.approx(logs.sum(), rel=1e-5)
    in_jax = density.log_prob(tensor, family, jax.tree.map(np.asarray, at))
    assert in_jax == pytest.approx(logs.sum(), rel=1e-3)
    prior = density.missing_prior(Minibatch.of(tensor), family, jax.tree.map(jnp.asarray, at))
    assert prior == pytest.approx(data.log_prob(at) - logs.sum(), rel=1e-3)


@pytest.mark.parametrize("clump", [1, 3])
def test_split_does_not_bias_a_sparse_fit(clump):
    rng = np.random.default_rng(0)
    counts = rng.logseries(1 - 1 / clump, 12_000) if clump > 1 else np.ones(12_000)
    tensor = bnbcp.CountTensor(rng.integers(150, size=(12_000, 3)), counts, (150, 150, 150))
    train, heldout = tensor.split(0.3, max_zeros=20_000)
    fit = quiet_fit(train, 2)
    assert fit.weights.sum() == pytest.approx(tensor.total, rel=0.03)
    assert fit.predict(heldout.indices) @ heldout.weights == pytest.approx(
        0.3 * tensor.total, rel=0.04
    )
    assert fit.summary()["events"].sum() == pytest.approx(train.total, rel=0.01)


MARKS = [
    {},
    {"slices": {"town": [1]}},
    {"slices": {"month": [2]}},
    {"cells": {"town": [1, 2], "cause": [0, 1]}},
    {"cells": [[1, 0, 2]]},
]


@pytest.mark.parametrize("new_labels", [{"town": [4, 5, 6]}, {"month": [4, 5, 6]}])
def test_the_sum_keeps_what_either_part_lacks(new_labels):
    labels = {"town": range(4), "cause": range(2), "month": range(4)}
    for first, second in itertools.product(MARKS, repeat=2):
        old = from_array(np.ones((4, 2, 4)), labels=labels).with_missing(**first)
        own = {mode: pd.RangeIndex(len(x)) for mode, x in (labels | new_labels).items()}
        new = from_array(np.ones(list(map(len, own.values()))), labels=own).with_missing(**second)
        total = combine(old, with_labels(new, new_labels))[0]
        is_seen = is_observed(total, all_cells(total.shape)).reshape(total.shape)
        np.testing.assert_array_equal(is_seen, dense_counts(total) > 0)


def test_a_late_report_ends_only_its_own_gap():
    labels = {"town": list("ABC"), "month": [1, 2, 3]}
    old = from_array(np.ones((3, 3)), [*labels], labels).with_missing(slices={"month": [2]})
    total = combine(old, from_array([[4]], [*labels], {"town": ["B"], "month": [2]}))[0]
    assert total.missing.tolist() == [[0, 1], [2, 1]] and total.total == 10


def test_two_parts_of_a_week_make_it_whole():
    frame = rows(pd.date_range("2024-01-01", periods=7 * 10 + 3))
    is_old = frame["day"] < "2024-02-07"
    total = combine(read(frame[is_old]), read(frame[~is_old]))[0]
    fractions = total.partial.fractions(all_cells(total.shape)[:11], total.shape)
    np.testing.assert_allclose(fractions, [1] * 10 + [3 / 7], atol=0.03)


def test_a_day_at_a_time_gives_the_fractions_of_one_table(tmp_path):
    days = pd.date_range("2024-01-01", periods=7 * 6 + 2)
    frame = rows(days)
    fit = quiet_fit(read(frame[frame["day"] < days[28]]), 2)
    for day in days[28:]:
        fit.save(tmp_path / "f.nc")
        fit = bnbcp.update(bnbcp.load(tmp_path / "f.nc"), read(frame[frame["day"] == day]))
        (ours,), (at_once,) = (
            x.partial.periods or [None] for x in (fit.tensor, read(frame[frame["day"] <= day]))
        )
        np.testing.assert_equal(ours, at_once)
        assert (ours is None) == (day.day_of_week == 6)
    np.testing.assert_allclose(fit.predict(all_cells(fit.tensor.shape)), 700, rtol=0.1)


def test_a_day_that_is_skipped_is_unobserved_and_one_that_comes_twice_is_observed_once():
    days = pd.date_range("2024-01-01", periods=7 * 6 + 2)
    frame = rows(days)
    total = read(frame[frame["day"] < days[23]])
    for part in (frame["day"] > days[23], frame["day"] == days[-1]):
        total = combine(total, read(frame[part]))[0]
    fractions = total.partial.fractions(all_cells(total.shape)[:7], total.shape)
    np.testing.assert_allclose(fractions, [1, 1, 1, 6 / 7, 1, 1, 2 / 7], atol=0.03)


@pytest.mark.parametrize(
    ("days", "unit", "finer", "num_beyond"),
    [
        (pd.date_range("2024-01-01", "2024-03-05"), "week", "%A", 5),
        (pd.date_range("2024-01-01 03:00", "2024-01-12 05:00", freq="h"), "day", "%H", 3 + 18),
        (pd.date_range("2019-01-01", "2024-04-30"), "year", "%B", 8),
    ],
)
def test_a_mode_that_divides_the_period_is_missing_beyond_the_dates(days, unit, finer, num_beyond):
    frame = rows(days).assign(part=lambda x: x["day"].dt.strftime(finer))
    tensor = bnbcp.read_tensor(frame, ["shop", "part", f"day:{unit}"], "n")
    assert (tensor.total, tensor.num_missing) == (frame["n"].sum(), 3 * num_beyond)
    fit = quiet_fit(tensor, 3)
    assert fit.rank == 1
    np.testing.assert_allclose(fit.predict(all_cells(tensor.shape)), tensor.counts.mean(), rtol=0.2)


def test_labels_whose_counts_are_all_bounded_are_not_called_empty():
    frame, _ = withheld(np.outer([1] * 3 + [20] * 27, np.ones(12)))
    fit = quiet_fit(bnbcp.read_tensor(frame, ["town", "year"], "n"), 3)
    assert "wholly empty" not in str(fit.diagnose())


def test_a_second_split_with_the_same_seed_holds_out_its_own_share():
    dense = from_array(np.ones((60, 50)))
    assert len(dense.split(0.3)[0].split(0.3)[1]) == pytest.approx(0.21 * 3000, rel=0.1)
    sparse = bnbcp.simulate((300, 200, 50), 2, weights=[6000, 3000]).tensor
    fit = quiet_fit(sparse.split(0.3)[0].split(0.3)[0], 4)
    assert fit.weights.sum() == pytest.approx(sparse.total, rel=0.03)


@pytest.mark.parametrize("season", [5, 7])
def test_business_days_stay_so_and_their_week_has_five(season):
    days = pd.bdate_range("2024-01-01", periods=65).to_period("D")
    counts = np.random.default_rng(0).poisson(
        np.outer([10, 20, 30], np.where(days.day_of_week, 1, 5))
    )
    old, new = (
        from_array(counts[:, part], labels={"shop": list("abc"), "day": days[part]})
        for part in (slice(63), slice(63, 65))
    )
    fit = bnbcp.update(quiet_fit(old, 2, prior=bnbcp.Prior(dynamic="day", season=season)), new)
    assert fit.labels["day"].equals(days) and 260 < fit.forecast(1)["expected"].iloc[0] < 340


def test_the_collapsed_sampler_takes_part_periods_and_bounds():
    frame = rows(pd.date_range("2024-01-01", periods=7 * 20 + 2), rate=5).astype({"n": str})
    frame.loc[frame["shop"] == "c", "n"] = "<2"
    fit = quiet_fit(read(frame), 3, "gibbs", likelihood="poisson", **SHORT_CHAINS)
    expected = fit.predict(all_cells(fit.tensor.shape)).reshape(3, -1)
    assert fit.progress.is_collapsed and expected[2].max() < 7
    np.testing.assert_allclose(expected[:2], 35, rtol=0.2)

"""Whatever is accepted as a label comes back from a file."""

import dataclasses
import datetime
import zoneinfo

import pandas as pd
import pytest
from dateutil import tz
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from oracles import quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.storage import schema

HOUR = datetime.timedelta(hours=1)
OSLO = tz.gettz("Europe/Oslo")
ZONES = [
    tz.tzutc(),
    tz.tzlocal(),
    tz.tzoffset("IST", 19800),
    tz.tzoffset(None, -3600),
    zoneinfo.ZoneInfo("America/New_York"),
    datetime.UTC,
    datetime.timezone(-3 * HOUR),
    datetime.timezone(2 * HOUR, "CEST"),
    datetime.timezone(5 * HOUR, "CET"),
]
days = st.dates(datetime.date(1980, 1, 1), datetime.date(2030, 1, 1))
times = days.map(lambda day: datetime.datetime.combine(day, datetime.time(12, 30, 1, 5)))
texts = st.text(st.characters(codec="utf-8") | st.just("\0"), max_size=4)
KINDS = [
    texts,
    st.integers(),
    st.floats(allow_nan=False),
    st.booleans(),
    st.binary(max_size=3),
    st.decimals(allow_nan=False, places=2),
    st.fractions(),
    st.uuids(),
    st.dates(),
    st.times(),
    st.datetimes(),
    st.timedeltas(-999 * HOUR, 999 * HOUR),
    st.dates().map(lambda day: pd.Period(day.isoformat(), "M")),
    st.integers(-9, 9).map(lambda start: pd.Interval(start, start + 1, "left")),
    st.frozensets(st.integers(), max_size=2),
    st.builds(pd.Timestamp, times, tz=st.sampled_from(ZONES)),
    *(times.map(lambda time, zone=zone: time.replace(tzinfo=zone)) for zone in ZONES[:5]),
    st.tuples(times.map(lambda time: time.replace(tzinfo=OSLO))),
]
mixed = st.one_of(*KINDS, st.none())
indexes = st.sampled_from([*KINDS, mixed, st.tuples(mixed, mixed)]).flatmap(
    lambda kind: st.lists(kind, min_size=2, max_size=2, unique=True)
)


@pytest.fixture(scope="module")
def fit_with():
    """One fit, under any labels."""
    tensor = bnbcp.CountTensor([[0] * 6], [3], [2] * 6)
    fit = quiet_fit(tensor, 1, num_steps=1)

    def relabelled(labels):
        labels = labels | {f"other {i}": [0, 1] for i in range(6 - len(labels))}
        other = bnbcp.CountTensor(tensor.indices, tensor.counts, tensor.shape, labels=labels)
        return bnbcp.Fit(dataclasses.replace(fit.decomposition, tensor=other))

    return relabelled


def assert_round_trip(fit, path):
    fit.save(path)
    loaded = bnbcp.load(path)
    assert loaded.modes == fit.modes
    for ours, theirs in zip(fit.labels.values(), loaded.labels.values(), strict=True):
        for label, back in zip(ours, theirs, strict=True):
            assert type(back) is type(label)
            assert back == label or (pd.isna(back) and pd.isna(label))
            assert not isinstance(label, datetime.datetime) or str(back) == str(label)


@settings(
    derandomize=True,
    database=None,
    max_examples=20,
    phases=[Phase.generate],  # shrinking takes minutes, at a file an example
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(st.dictionaries(texts, indexes, min_size=6, max_size=6))
def test_any_label_comes_back(fit_with, tmp_path, labels):
    assert_round_trip(fit_with(labels), tmp_path / "fit.nc")


def zoned(zones):
    naive = pd.DatetimeIndex(["2024-01-01", "2024-07-01"])
    return {f"zone {i}": naive.tz_localize(zone) for i, zone in enumerate(zones)}


@pytest.mark.parametrize("zones", [ZONES[:5], ZONES[5:]])
@pytest.mark.parametrize("is_early", [False, True])
def test_zones_come_back(fit_with, tmp_path, monkeypatch, zones, is_early):
    def as_first_released(index, write=schema.index_to_plain):
        plain = write(index)
        return plain if plain.pop("offsets", None) is None else plain | {"zone": str(index.tz)}

    if is_early:
        monkeypatch.setattr(schema, "index_to_plain", as_first_released)
    assert_round_trip(fit_with(zoned(zones) | {"a\0": ["\0", "x\0y"]}), tmp_path / "fit.nc")


def test_an_early_file_with_a_zone_from_dateutils_files_opens(fit_with, tmp_path, monkeypatch):
    def named_so(index, write=schema.index_to_plain):
        plain, name = write(index), "tzfile('/usr/share/zoneinfo/Europe/Oslo')"
        return plain if plain.pop("offsets", None) is None else plain | {"zone": name}

    monkeypatch.setattr(schema, "index_to_plain", named_so)
    assert_round_trip(fit_with(zoned(["Europe/Oslo"])), tmp_path / "fit.nc")


def test_objects_of_other_classes_come_back_as_distinct_text(fit_with, tmp_path):
    thing = type("Thing", (), {"__str__": lambda _: "thing"})
    fit_with({"a": [thing(), thing()]}).save(tmp_path / "fit.nc")
    assert list(bnbcp.load(tmp_path / "fit.nc").labels["a"]) == ["thing", "thing (2)"]


@pytest.mark.parametrize(
    "modes",
    [
        ["weight", "weight_", "cell_weight", "cell", "chain", "counts"],
        ["weights", "mode_weights", "component", "draw", "factor_draw", "p"],
    ],
)
def test_any_name_of_a_mode_reaches_arviz(fit_with, modes):
    data = fit_with({mode: ["a", "b"] for mode in modes}).to_arviz(num_draws=2)
    assert sum(name.startswith("factor_") for name in data.posterior.data_vars) == 6
    assert len(data.constant_data.coords) == 7 and "cell_weight" in data.constant_data.data_vars

"""Questions come in any library's frames, and answers go into typed files."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from example_fits import example
from oracles import quiet_fit

from bnbcp_ppl import CountTensor, read_tensor
from bnbcp_ppl.data.selection import locate

TIMES = pd.date_range("2024-03-09 22:30", periods=6, freq="11h", tz="America/New_York")
EVENTS = pd.DataFrame({"place": [*"ababab"], "time": TIMES, "n": [9, 1, 7, 2, 30, 4]})
FORMS = {
    "pandas": lambda frame: frame,
    "indexed": lambda frame: frame.set_index("time"),
    "arrow types": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("time", ["time", "time:hour", "time:day", "time:week"])
def test_a_frame_finds_the_cells_that_it_was_read_into(form, time):
    frame = FORMS[form](EVENTS)
    tensor = read_tensor(frame, ["place", time], "n")
    again = CountTensor(
        locate(frame, tensor.labels), EVENTS["n"], tensor.shape, labels=tensor.labels
    )
    assert set(again.to_frame().itertuples(index=False)) == set(
        tensor.to_frame().itertuples(index=False)
    )


def test_times_with_a_zone_are_asked_by_their_own_clock():
    frame = pl.from_pandas(EVENTS)
    fit = quiet_fit(read_tensor(frame, ["place", "time:day"], "n"), 2)
    expected = fit.predict(EVENTS.assign(time=TIMES.tz_localize(None)))
    np.testing.assert_array_equal(fit.predict(frame), expected)
    np.testing.assert_array_equal(fit.predict(frame.to_dict()), expected)
    best = fit.completions("place", frame.lazy().select("time").head(1))
    assert str(best["time"][0]) == "2024-03-09"


@pytest.mark.parametrize(
    ("mode", "values"),
    [
        ("t:day", ["01.02.2024", "02.02.2024"]),
        ("t:day", ["01/02/2024", "13/02/2024"]),
        ("t:day", [1_706_745_600, 1_706_900_000]),
        ("t:0.1", [0.3, 0.1 + 0.7]),
        ("t", [" Oslo", "Zu\u0308rich"]),
    ],
)
def test_spellings_mean_what_they_do_in_data(mode, values):
    frame = pd.DataFrame({"A": "x", "t": values})
    tensor = read_tensor(frame, ["a", mode])
    np.testing.assert_array_equal(locate(frame, tensor.labels), tensor.indices)


def test_an_ambiguous_date_is_not_guessed():
    with pytest.raises(ValueError, match=r"ambiguous.*Write dates like 2024-03-25"):
        example().mixture("week", "01/02/2024")


def test_tables_go_into_parquet(tmp_path):
    fit = example()
    tables = [fit.top_labels(), fit.top_labels("week"), fit.top_groups("user", {"user 1": 7})]
    tables += [tables[0].query("mode == 'week'").reset_index(drop=True), tables[0].head(25)]
    for table in (*tables, fit.bursts(), fit.surprises(), fit.summary(), fit.mixtures("week")):
        table.to_parquet(tmp_path / "table.parquet")
        assert pd.read_parquet(tmp_path / "table.parquet").astype(str).equals(table.astype(str))


def test_the_mixtures_of_all_labels():
    fit = example()
    mixtures = fit.mixtures("user")
    assert mixtures.index.equals(fit.labels["user"])
    for label, shares in mixtures.iterrows():
        alone = fit.mixture("user", label).sort_values("component")
        np.testing.assert_allclose(shares, alone["share"])

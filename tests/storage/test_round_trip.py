import datetime
import inspect
import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from oracles import ENGINES, assert_same_fit, planted, planted_fit, quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.storage import schema


def round_trip(fit, folder):
    fit.save(folder / "fit.nc")
    return bnbcp.load(folder / "fit.nc")


@pytest.mark.parametrize("method", ENGINES)
def test_a_loaded_fit_is_the_saved_one(method, tmp_path):
    fit = planted_fit(method, "negative_binomial")
    loaded = round_trip(fit, tmp_path)
    assert_same_fit(loaded, fit)
    assert loaded.settings == fit.settings and repr(loaded.tensor) == repr(fit.tensor)
    assert loaded.to_arviz().posterior["factor_who"].equals(fit.to_arviz().posterior["factor_who"])
    with xr.open_dataset(tmp_path / "fit.nc") as plain:
        np.testing.assert_array_equal(plain["factor_who"].sel(component=1), fit.factors["who"][1])
        assert json.loads(plain.attrs["settings"])["seed"] == 0


def test_missing_cells_are_saved(tmp_path):
    tensor = (
        planted()
        .tensor.split(0.1)[0]
        .with_missing(slices={"when": [1]}, self_pairs=("who", "what"))
    )
    fit = quiet_fit(tensor, 3, num_steps=5)
    loaded = round_trip(fit, tmp_path)
    assert loaded.tensor.num_missing == tensor.num_missing
    np.testing.assert_array_equal(loaded.tensor.missing, tensor.missing)


def fit_with(labels):
    shape = [len(each) for each in labels.values()]
    return quiet_fit(
        bnbcp.CountTensor([[0] * len(shape)], [3], shape, labels=labels), 1, num_steps=1
    )


def test_labels_keep_their_kind(tmp_path):
    labels = {
        "component": pd.period_range("2024-03-04", periods=2, freq="W"),
        "a/b": pd.date_range("2024-01-01", periods=2, tz="Europe/Oslo"),
        "weights": [1, "1"],
        "draw": [0.5, 2.5],
        "": [datetime.date(2024, 1, 1), ("x", 2)],
        "flag": [False, True],
        "zip": pd.CategoricalIndex(["01234", "NA"]),
    }
    fit = fit_with(labels)
    loaded = round_trip(fit, tmp_path)
    assert {mode: index.tolist() for mode, index in loaded.labels.items()} == {
        mode: list(each) for mode, each in labels.items()
    }
    assert len(loaded.to_arviz(num_draws=4).posterior.data_vars) == 1 + len(labels)


@settings(derandomize=True, max_examples=25, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.dictionaries(
        st.text(max_size=6),
        st.lists(st.text(max_size=6), min_size=1, max_size=3, unique=True),
        min_size=2,
        max_size=3,
    )
)
def test_any_text_survives_as_a_mode_or_label(tmp_path, labels):
    loaded = round_trip(fit_with(labels), tmp_path)
    assert [(mode, list(index)) for mode, index in loaded.labels.items()] == list(labels.items())


def test_unreadable_files_get_clear_messages(tmp_path):
    path = tmp_path / "fit.nc"
    planted_fit("vb").save(path)
    whole = path.read_bytes()
    stats = planted_fit("vb").decomposition.posterior.conditional.stats.tobytes()
    cases = {
        whole[: len(whole) // 2]: "cut short or damaged",
        whole.replace(stats, stats[:-8] + b"12345678"): "cut short or damaged",
        b"": "not a saved fit",
        b"place,item\nOslo,milk\n": "not a saved fit",
    }
    for content, message in cases.items():
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            bnbcp.load(path)
    xr.Dataset({"x": ("t", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a fit saved by"):
        bnbcp.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = schema.VERSION + 1
    with pytest.raises(ValueError, match="Upgrade"):
        bnbcp.load(path)
    with pytest.raises(FileNotFoundError, match="no file"):
        bnbcp.load(tmp_path / "absent.nc")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    planted_fit("vb").save(path)

    def fail_half_way(_, target, **__):
        Path(target).write_bytes(b"\x89HDF")
        raise OSError("No space left on device")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail_half_way)
    with pytest.raises(OSError, match="No space"):
        planted_fit("svi").save(path)
    assert bnbcp.load(path).method == "vb" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("kind", schema.RECORDS)
def test_the_schema_leaves_no_attribute_out(kind):
    record = schema.RECORDS[kind]
    own = set(inspect.signature(record.value_type).parameters)
    assert own - set(record.attributes().values()) == ({"rows"} if kind == "conditional" else set())

import datetime
import errno
import gc
import inspect
import io
import json

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from oracles import ENGINES, ROOT, assert_same_fit, full_disk, planted, planted_fit, quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.storage import packing, schema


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
        bnbcp.CountTensor([[0] * len(shape)], [3], shape, labels=labels),
        1,
        likelihood="poisson",
        num_steps=1,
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
    assert len(loaded.to_arviz(num_draws=4).posterior.data_vars) == 3 + len(labels)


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


@pytest.mark.parametrize("share", [0.001, 0.1, 0.5, 0.99])
def test_a_full_disk_is_an_error_that_leaves_the_old_file_and_the_fit(share, tmp_path):
    path, fit = tmp_path / "fit.nc", planted_fit("svi")
    fit.save(path)
    room = int(share * path.stat().st_size)
    planted_fit("vb").save(path)
    with (
        pytest.raises(OSError, match=r"Cannot write .*fit\.nc.* Make room") as caught,
        full_disk(room),
    ):
        fit.save(path)
    assert caught.value.errno == errno.EFBIG
    assert bnbcp.load(path).method == "vb" and list(tmp_path.iterdir()) == [path]
    assert_same_fit(round_trip(fit, tmp_path), fit)


def test_the_error_of_a_full_disk_is_collected_without_a_fault(tmp_path, monkeypatch):
    """A view of the file's bytes, kept in the traceback, crashes Python 3.12 and upsets 3.13."""

    def fail_and_keep_the_error_in_a_cycle():
        with pytest.raises(OSError, match="Make room") as caught, full_disk(100):
            fit.save(tmp_path / "fit.nc")
        assert caught.value.errno == errno.EFBIG

    fit, faults = planted_fit("vb"), []
    monkeypatch.setattr("sys.unraisablehook", faults.append)
    fail_and_keep_the_error_in_a_cycle()
    gc.collect()
    assert not faults


@pytest.mark.filterwarnings("ignore::bnbcp_ppl.FitWarning")
def test_a_sparse_chain_of_many_variables_is_saved_in_a_few(tmp_path):
    def num_variables(path):
        with h5py.File(path) as file:
            return len(file["record"])

    path = ROOT / "tests" / "released" / "dcc4aff" / "v4-sparse-gibbs.nc"
    earlier = bnbcp.load(path)
    loaded = round_trip(earlier, tmp_path)
    assert num_variables(tmp_path / "fit.nc") < 5 and num_variables(path) > 100
    assert (
        loaded.to_arviz()
        .posterior["factor_word"]
        .equals(earlier.to_arviz().posterior["factor_word"])
    )
    assert_same_fit(*(bnbcp.resume(x, num_samples=20, progress=False) for x in (loaded, earlier)))


ARRAYS = arrays(
    st.sampled_from(["?", "u1", "<u2", ">i4", "f4", "f8"]), array_shapes(min_dims=0, min_side=0)
)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(ARRAYS, max_size=4), ARRAYS)
def test_arrays_of_any_type_and_shape_come_back_aligned_and_writable(several, one):
    record = {"several": several, "turned": one.T, "ragged": [one, one.ravel()[:1], one]}
    with h5netcdf.File(io.BytesIO(), "w") as file:
        packing.pack(record, file)
        variables = {name: each[...] for name, each in file.variables.items()}
        assert packing.checksum(variables) == file.attrs["sha256"]
    found = packing.unpack(variables)
    flat = ([*x["several"], x["turned"], *x["ragged"]] for x in (found, record))
    for ours, right in zip(*flat, strict=True):
        np.testing.assert_array_equal(ours, right, strict=True)
        assert ours.flags.aligned and ours.flags.writeable


@pytest.mark.parametrize("kind", schema.RECORDS)
def test_the_schema_leaves_no_attribute_out(kind):
    record = schema.RECORDS[kind]
    own = set(inspect.signature(record.value_type).parameters)
    assert own - set(record.attributes().values()) == ({"rows"} if kind == "conditional" else set())

"""Fits whose cells are on disk or on a cluster must be the fits that memory gives."""

import os
import signal
import tempfile

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from oracles import SHORT_CHAINS, assert_same_fit, factor_match, full_disk, planted, quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.cluster import ClusterAllocator
from bnbcp_ppl.cli import main
from bnbcp_ppl.inference.search.restarts import SearchRun
from bnbcp_ppl.inference.sources.batches import whole

pytestmark = pytest.mark.slow

MODES = ["who", "what", "when:week"]


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    """One row an event, sorted by time, in small row groups, so that cells repeat across them."""
    frame = planted().tensor.to_frame()
    frame = frame.loc[frame.index.repeat(frame.pop("count"))].sample(frac=1, random_state=0)
    frame["who"] = "person " + frame["who"].astype(str)
    frame["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * frame["when"], "D")
    path = tmp_path_factory.mktemp("scale") / "events.parquet"
    frame.sort_values("when").to_parquet(path, row_group_size=700, index=False)
    return path


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",  # even None takes port 8787, for which tests would vie
        "scheduler_kwargs": {"dashboard": False},
        "local_directory": str(tmp_path_factory.mktemp("dask")),
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=3, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_close(first, second):
    np.testing.assert_allclose(first.history["elbo"], second.history["elbo"], rtol=1e-6)
    for mode in first.modes:
        pd.testing.assert_frame_equal(
            first.factors[mode], second.factors[mode], rtol=1e-3, atol=1e-6
        )


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_vb_over_scanned_files_is_vb_in_memory(events, likelihood):
    scanned, loaded = bnbcp.scan_parquet(events, MODES), bnbcp.read_tensor(events, MODES)
    assert (scanned.shape, scanned.total) == (
        loaded.shape,
        loaded.total,
    ) and scanned.nnz > loaded.nnz
    assert_close(
        *(quiet_fit(each, 5, likelihood=likelihood, num_steps=25) for each in (scanned, loaded))
    )


@pytest.mark.parametrize("method", ["svi", "cdf"])
def test_minibatch_engines_stream_files_sorted_by_time(events, method, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    fit = quiet_fit(bnbcp.scan_parquet(events, MODES), 6, method)
    reference = quiet_fit(bnbcp.read_tensor(events, MODES), 6)
    assert fit.rank == 3 and factor_match(reference, fit) > 0.99
    assert not list(tmp_path.iterdir())


def test_a_full_temporary_folder_is_the_one_that_tmpdir_names(events, tmp_path, monkeypatch):
    scanned = bnbcp.scan_parquet(events, MODES)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)  # as when Python starts
    assert quiet_fit(scanned, 3, num_steps=2).tensor.total == scanned.total
    with pytest.raises(OSError, match="start Python with TMPDIR") as caught, full_disk(100):
        quiet_fit(scanned, 3, num_steps=2)
    assert str(tmp_path) in str(caught.value)


@pytest.mark.filterwarnings("ignore::bnbcp_ppl.FitWarning")
def test_a_streamed_fit_saves_resumes_updates_and_says_what_it_cannot_do(events, tmp_path):
    scanned = bnbcp.scan_parquet(events, MODES)
    quiet_fit(scanned, 4, "svi", num_steps=20).save(tmp_path / "fit.nc")
    fit = bnbcp.resume(tmp_path / "fit.nc", num_steps=50, progress=False)
    assert_same_fit(fit, quiet_fit(scanned, 4, "svi", num_steps=50))
    assert fit.diagnose().checks[-1].passed is None and "weights" in fit.to_arviz().posterior
    assert bnbcp.update(fit, bnbcp.read_tensor(events, MODES)).weights.sum() == pytest.approx(
        2 * scanned.total, rel=0.02
    )
    assert main(["report", str(tmp_path / "fit.nc"), "--out", str(tmp_path / "fit.html")]) == 0
    with pytest.raises(ValueError, match="needs the tensor's cells"):
        fit.surprises()


def test_bad_or_changed_files_are_refused(events, tmp_path):
    path, frame = tmp_path / "copy.parquet", pd.read_parquet(events)
    frame.assign(n=np.where(np.arange(len(frame)) == 1200, -1, 1)).to_parquet(
        path, row_group_size=1000
    )
    with pytest.raises(ValueError, match=r"row group 1.*row 200.*-1"):
        bnbcp.scan_parquet(path, MODES, "n")
    with pytest.raises(ValueError, match="whom"):
        bnbcp.scan_parquet(path, ["whom", "what"])
    scanned = bnbcp.scan_parquet(path, MODES)
    frame[:-5].to_parquet(path)
    with pytest.raises(ValueError, match="have changed"):
        bnbcp.fit(scanned)
    path.write_text("who,what\n")
    with pytest.raises(ValueError, match="cannot be read as Parquet"):
        bnbcp.scan_parquet(path, MODES)


def test_vb_on_a_cluster_equals_local_vb(events, client):
    scanned, loaded = (
        bnbcp.scan_parquet(events, MODES, client=client),
        bnbcp.read_tensor(events, MODES),
    )
    options = {"likelihood": "negative_binomial", "num_steps": 20}
    assert_close(quiet_fit(scanned, 5, client=client, **options), quiet_fit(loaded, 5, **options))
    masked = loaded.split(0.1)[0].with_missing(slices={"what": [3]})
    assert_close(quiet_fit(masked, 5, client=client, **options), quiet_fit(masked, 5, **options))


def test_sampled_allocation_on_a_cluster_has_the_right_moments(client):
    fit, rng = quiet_fit(planted().tensor, 3), np.random.default_rng(0)
    (parameters,), tensor = fit.decomposition.posterior.predictors(), fit.tensor
    allocator = ClusterAllocator(client, tensor, fit.decomposition.likelihood, 3)
    draws, local = (
        np.array([each.allocate(parameters, rng).stats for _ in range(100)])
        for each in (allocator, whole(tensor, fit.decomposition.likelihood))
    )
    assert (draws.sum(axis=(1, 2)) == 3 * tensor.total).all()
    errors = np.sqrt((draws.var(axis=0) + local.var(axis=0)) / 100)
    assert (np.abs(draws.mean(axis=0) - local.mean(axis=0)) <= 4.5 * errors + 0.03).all()
    assert draws.var(axis=0).sum() == pytest.approx(local.var(axis=0).sum(), rel=0.15)


def test_the_command_line_runs_gibbs_on_a_scheduler(events, client, tmp_path):
    arguments = [
        "fit",
        str(events),
        "--modes",
        ",".join(MODES),
        "--max-rank",
        "3",
        "--out",
        str(tmp_path / "fit.nc"),
    ]
    chains = ["--method", "gibbs", "--num-chains", "1", "--num-steps", "40"]
    assert main([*arguments, *chains, "--scheduler", client.scheduler.address]) == 0
    local = quiet_fit(bnbcp.read_tensor(events, MODES), 3, "gibbs", **SHORT_CHAINS)
    assert factor_match(local, bnbcp.load(tmp_path / "fit.nc")) > 0.99


@pytest.mark.parametrize("method", ["vb", "gibbs"])
def test_a_killed_worker_changes_nothing(events, client, monkeypatch, method):
    client.wait_for_workers(2)
    scanned, options = bnbcp.scan_parquet(events, MODES), {"num_steps": 12, "client": client}
    expected, before = quiet_fit(scanned, 4, method, **options), client.run(os.getpid)
    advance, victims = SearchRun.advance, [next(iter(before.values()))]

    def kill_then_advance(run):
        if victims and run.progress.searches and run.progress.searches[0].steps == 5:
            os.kill(victims.pop(), signal.SIGKILL)
        advance(run)

    monkeypatch.setattr(SearchRun, "advance", kill_then_advance)
    assert_same_fit(quiet_fit(scanned, 4, method, **options), expected)
    client.wait_for_workers(2)
    assert client.run(os.getpid) != before


@pytest.mark.slow
def test_a_cluster_takes_an_exposure_under_the_negative_binomial(client):
    tensor = planted("negative_binomial").tensor.with_exposure(np.geomspace(1, 5, 12)[None, None])
    options = {"likelihood": "negative_binomial", "num_steps": 10}
    fits = (quiet_fit(tensor, 2, client=each, **options) for each in (client, None))
    np.testing.assert_allclose(*(fit.weights for fit in fits), rtol=1e-3)

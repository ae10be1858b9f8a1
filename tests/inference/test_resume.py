import contextlib
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from numpyro import handlers
from oracles import (
    ENGINES,
    SHORT_PATHS,
    assert_same_fit,
    full_disk,
    planted,
    press_ctrl_c,
    quiet_fit,
    variant,
)

import bnbcp_ppl as bnbcp
from bnbcp_ppl.api import driver

pytestmark = pytest.mark.filterwarnings("ignore::bnbcp_ppl.FitWarning")
TENSOR = planted("negative_binomial", scale=0.2).tensor.split(0.1)[0]


def options(method):
    lengths = {"num_warmup": 200, "num_samples": 40} if method == "gibbs" else {"num_restarts": 2}
    tuning = bnbcp.Tuning(tolerance=1e-4, max_draw_bytes=40_000)
    return lengths | {"likelihood": "negative_binomial", "tuning": tuning}


def fit_in_pieces(path, *args, model=None, **kwargs):
    with pytest.warns(bnbcp.FitWarning, match="Interrupted"):
        fit = bnbcp.fit(*args, checkpoint=path, progress=False, model=model, **kwargs)
    assert np.isfinite(fit.predict(TENSOR.indices)).all() and not fit.converged
    while fit.was_interrupted:
        fit = bnbcp.resume(path, checkpoint=path, progress=False, model=model)
    return fit


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.slow
def test_ctrl_c_keeps_the_work_and_resuming_changes_nothing(method, monkeypatch, tmp_path):
    expected = quiet_fit(TENSOR, 6, method, **options(method))
    press_ctrl_c(monkeypatch, every=37)
    found = fit_in_pieces(tmp_path / "fit.nc", TENSOR, 6, method, **options(method))
    assert_same_fit(found, expected)
    np.testing.assert_array_equal(found.predict(TENSOR.indices), expected.predict(TENSOR.indices))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("method", "lengths", "every"),
    [
        ("svi", {"num_steps": 260, "batch_size": 200}, 170),
        ("nuts", {"num_warmup": 6, "num_samples": 6, "num_chains": 1}, 8),
    ],
)
@pytest.mark.slow
def test_numpyro_engines_resume_exactly_too(method, lengths, every, monkeypatch, tmp_path):
    model, path = variant("smooth_time"), tmp_path / "fit.nc"
    if method == "svi":  # which the updates refuse, so that it goes to NumPyro
        model = handlers.scale(model, 0.9)
    expected = quiet_fit(TENSOR, 2, method, model=model, **lengths)
    press_ctrl_c(monkeypatch, every)
    assert_same_fit(fit_in_pieces(path, TENSOR, 2, method, model=model, **lengths), expected)
    with pytest.raises(ValueError, match="holds no code"):
        bnbcp.resume(path)


@pytest.mark.parametrize("method", ["vb", "svi", "cdf"])
def test_raising_the_cap_continues_and_leaves_the_original_alone(method):
    early = quiet_fit(TENSOR, 6, method, num_steps=15)
    later = bnbcp.resume(early, num_steps=90, progress=False)
    assert_same_fit(later, quiet_fit(TENSOR, 6, method, num_steps=90))
    assert_same_fit(early, quiet_fit(TENSOR, 6, method, num_steps=15))


@pytest.mark.slow
def test_a_sampler_can_draw_more():
    early = quiet_fit(TENSOR, 6, "gibbs", num_warmup=20, num_samples=10)
    expected = quiet_fit(TENSOR, 6, "gibbs", num_warmup=20, num_samples=30)
    assert_same_fit(bnbcp.resume(early, num_samples=30, progress=False), expected)


def test_an_unwritable_checkpoint_is_found_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "Job", None)
    for path in (tmp_path / "absent" / "fit.nc", tmp_path):
        with pytest.raises(OSError, match="Cannot write"):
            bnbcp.fit(TENSOR, checkpoint=path)


@pytest.mark.parametrize("room", [2000, 15_000])
def test_a_full_disk_loses_neither_the_fit_nor_the_last_checkpoint(room, tmp_path):
    path = tmp_path / "fit.nc"
    earlier = quiet_fit(TENSOR, 6, checkpoint=path)
    with pytest.warns(bnbcp.FitWarning, match="checkpoint was not written"), full_disk(room):
        fit = bnbcp.fit(TENSOR, 6, progress=False, checkpoint=path)
    assert fit.converged and list(tmp_path.iterdir()) == [path]
    assert_same_fit(bnbcp.load(path), earlier)


CONTINUE = (
    "import sys, bnbcp_ppl as b; b.resume(sys.argv[1], num_steps=400, checkpoint=sys.argv[1])"
)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.slow
def test_a_killed_fit_leaves_a_checkpoint_that_resumes_to_the_same_result(method, tmp_path):
    path, rng = tmp_path / "fit.nc", np.random.default_rng(ENGINES.index(method))
    settings = options(method)
    settings["tuning"] = replace(SHORT_PATHS, checkpoint_seconds=0)  # a save after every step
    with pytest.MonkeyPatch.context() as patch:
        press_ctrl_c(patch, every=3)
        quiet_fit(TENSOR, 6, method, num_steps=400, checkpoint=path, **settings)

    for during_a_save in (False, True):
        before, partial = path.stat().st_mtime_ns, partial_files(tmp_path)
        with subprocess.Popen(
            [sys.executable, "-c", CONTINUE, path], stderr=subprocess.DEVNULL
        ) as child:
            while path.stat().st_mtime_ns == before and child.poll() is None:
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.5))
            while during_a_save and child.poll() is None and partial_files(tmp_path) <= partial:
                time.sleep(0.001)
            child.kill()
        assert child.returncode == -signal.SIGKILL

    killed = bnbcp.load(path)
    assert not killed.converged
    assert_same_fit(
        bnbcp.resume(killed, progress=False),
        quiet_fit(TENSOR, 6, method, num_steps=400, **settings),
    )


def partial_files(folder):
    with contextlib.suppress(FileNotFoundError):  # a save may end while we look
        return set(folder.glob(".*/fit.nc"))
    return set()


def test_collapsed_chains_interrupted_early_are_of_the_dynamic_model(monkeypatch):
    cells = np.random.default_rng(0).integers((30, 20, 12), size=(200, 3))
    tensor = bnbcp.CountTensor(cells, np.ones(200), (30, 20, 12))
    press_ctrl_c(monkeypatch, 10)
    with pytest.warns(bnbcp.FitWarning, match="Interrupted"):
        fit = bnbcp.fit(tensor, 8, "gibbs", prior=bnbcp.Prior(dynamic="mode_2"), progress=False)
    assert 5 < fit.forecast(1)["expected"].item() < 40

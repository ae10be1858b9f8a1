"""Threads, pickles, containers and read-only installs."""

import pickle
import runpy
import time
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import joblib
import numba
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numba.core import caching
from oracles import ROOT, assert_same_fit, quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.kernels.support import special, threads

TENSOR = bnbcp.CountTensor([[0, 0], [1, 2], [2, 1]], [30, 9, 4], (3, 3))


@pytest.mark.filterwarnings("ignore::bnbcp_ppl.FitWarning")
@pytest.mark.slow
def test_variants_are_fitted_in_threads_as_they_are_alone():
    def fit(name):
        def model(tensor, rank):
            logs = numpyro.sample(name, dist.Normal().expand([rank, 3]))
            time.sleep(0.02)  # so that the other thread would enter its handlers here
            bnbcp.observe(tensor, [jnp.exp(logs), np.ones((rank, 3))])

        return bnbcp.fit(TENSOR, 1, model=model, progress=False)

    with ThreadPoolExecutor(2) as pool:
        for name, found in zip("ab", list(pool.map(fit, "ab")), strict=True):
            assert list(found.updates) == [name]
            assert_same_fit(found, fit(name))


def test_numpyros_stack_of_handlers_is_left_alone():
    assert bnbcp.fit and type(numpyro.primitives._PYRO_STACK) is list
    assert numpyro.handlers._PYRO_STACK is numpyro.primitives._PYRO_STACK


def test_factors_and_labels_pickle():
    path = ROOT / "tests" / "data" / "inputs" / "tables" / "mode_weight.csv"
    fit = quiet_fit(bnbcp.read_tensor(path, ["weight", "item"]), 2, num_steps=3)
    for name in ("factors", "factor_sds", "labels"):
        copy = pickle.loads(pickle.dumps(getattr(fit, name)))
        assert copy["weight"].equals(getattr(fit, name)["weight"])
    assert list(fit.to_arviz(num_draws=2).posterior["weight"].values) == ["heavy", "light"]


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    def refuse(_):
        raise PermissionError("Read-only file system")

    for locator in vars(caching).values():
        if isinstance(locator, type) and "ensure_cache_path" in vars(locator):
            monkeypatch.setattr(locator, "ensure_cache_path", refuse)
    with pytest.warns(UserWarning, match="set NUMBA_CACHE_DIR"):
        names = runpy.run_path(special.__file__)
    assert names["compiled"](lambda x: x + 1)(1) == 2


def test_every_kernel_obeys_that_switch():
    sources = (ROOT / "bnbcp_ppl").rglob("*.py")
    asking = [path.name for path in sources if "cache=True" in path.read_text(encoding="utf-8")]
    assert asking == ["special.py"]


def test_threads_respect_a_quota_unless_their_number_is_set(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 64)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)
    assert threads._default_count() == 64
    monkeypatch.delenv("NUMBA_NUM_THREADS")
    assert threads._default_count() == 3

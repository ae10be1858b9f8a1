"""Threads, pickles and containers."""

import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import joblib
import numba
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import threadpoolctl
from oracles import ROOT, assert_same_fit, quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.memory import ThreadedAllocator
from bnbcp_ppl.inference.search.restarts import SearchRun
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.model.callback import floats, on_host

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


def test_threads_respect_a_quota_unless_their_number_is_set(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 64)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)
    assert threads._default_count() == 64
    monkeypatch.delenv("NUMBA_NUM_THREADS")
    assert threads._default_count() == 3


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture
def blas_has_three_threads():
    with threadpoolctl.threadpool_limits(3, "blas"):
        if blas_threads() != {3}:
            pytest.skip("This BLAS takes no number of threads.")
        yield


@pytest.mark.filterwarnings("ignore::bnbcp_ppl.FitWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda fit: quiet_fit(TENSOR, 2, num_steps=3, tuning=bnbcp.Tuning(num_threads=2)),
        lambda fit: bnbcp.resume(quiet_fit_of_two_threads(2), num_steps=4, progress=False),
        lambda fit: bnbcp.update(fit, TENSOR, append=False, num_steps=3),
        lambda fit: bnbcp.bootstrap(fit, 2, progress=False),
        lambda fit: bnbcp.fold_in(fit, TENSOR, "mode_0"),
    ],
    ids=["fit", "resume", "update", "bootstrap", "fold_in"],
)
def test_num_threads_holds_during_a_call_and_no_longer(call, blas_has_three_threads, monkeypatch):
    fit, found, allocate = quiet_fit_of_two_threads(), set(), ThreadedAllocator.allocate

    def noting(*args):
        found.add((threads.available(), *blas_threads()))
        return allocate(*args)

    monkeypatch.setattr(ThreadedAllocator, "allocate", noting)
    call(fit)
    assert found == {(2, 1)}
    assert (threads.available(), *blas_threads()) == (1, 3)


def quiet_fit_of_two_threads(num_steps=None):
    return quiet_fit(TENSOR, 2, num_steps=num_steps, tuning=bnbcp.Tuning(num_threads=2))


def test_blas_is_held_while_a_model_is_read_and_let_go_after_an_error(blas_has_three_threads):
    def model(tensor, max_rank):
        raise ZeroDivisionError(f"BLAS has {blas_threads()}")

    with pytest.raises(ZeroDivisionError, match=r"BLAS has \{1\}"):
        quiet_fit(TENSOR, model=model)
    assert blas_threads() == {3}


def test_a_fit_that_outlasts_another_takes_over_its_hold_on_blas(monkeypatch):
    has_begun, is_alone, found, advance = (
        threading.Event(),
        threading.Event(),
        [],
        SearchRun.advance,
    )

    def noting(run):
        found.append(blas_threads())
        has_begun.set()
        is_alone.wait()
        advance(run)

    def set_blas_threads(count):
        with ThreadPoolExecutor(1) as pool:  # threadpoolctl would let no other thread change it
            pool.submit(threadpoolctl.threadpool_limits, count, "blas").result()

    monkeypatch.setattr(SearchRun, "advance", noting)
    set_blas_threads(3)
    try:
        before = blas_threads()
        with ThreadPoolExecutor(1) as pool:
            with threads.limit(1):
                pool.submit(quiet_fit, TENSOR, 2, num_steps=3)
                has_begun.wait(60)
            is_alone.set()
        assert len(found) > 2 and set().union(*found) == {1} and blas_threads() == before
    finally:
        set_blas_threads(1)


def test_a_callback_from_jax_has_the_callers_number_of_threads():
    with threads.limit(5):
        count = jax.jit(lambda x: on_host(lambda _: threads.available(), floats(), x))
        assert count(0.0) == 5
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(count, 0.0).result() == 5

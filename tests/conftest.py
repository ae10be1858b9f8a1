import gc
import os
import signal
import sys
import tempfile
from importlib.metadata import version

import pytest

# A seed fixes a result only for a given number of threads. Tests of threading ask for more.
os.environ["NUMBA_NUM_THREADS"] = "1"
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

# Most of the tests' JAX programs take longer to compile than to run.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if version("jaxlib").startswith("0.10."):  # later ones lack this quicker generator of code
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

# The workers, commands and notebooks of one run share a folder, for fits and compiled programs.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _SHARED = tempfile.TemporaryDirectory(prefix="bnbcp-tests-")
    os.environ["BNBCP_SHARED_FITS"] = _SHARED.name
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{_SHARED.name}/jax")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

# Compiling makes millions of objects, which Python would go through again and again.
gc.set_threshold(100_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture
def optimised_jax():
    """For a test that runs its JAX programs for longer than it compiles them."""
    import jax

    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A test run in the background inherits an ignored SIGINT, and some tests press Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True)
def figures_are_closed():
    """Matplotlib warns of the twenty-first open figure, whichever tests left the others."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")

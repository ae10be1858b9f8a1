import os
import signal
import sys

import pytest

# A seed fixes a result only for a given number of threads. Tests of threading ask for more.
os.environ["NUMBA_NUM_THREADS"] = "1"
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


def pytest_configure(config):
    if config.option.markexpr == "not slow":  # these take longer to compile than to run
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"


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

"""Machine code on disk is used while its source stands, and never after that."""

import os
import shutil
import subprocess
import sys

import pytest
from numba.core import caching
from oracles import ROOT, full_disk

from bnbcp_ppl.kernels.support import cache

KERNELS = """
from bnbcp_ppl.kernels.inner import step
from bnbcp_ppl.kernels.support.special import addressed, compiled
from numba import types

@compiled
def outer(x):
    return x + step()

def by_address(x):
    return x + step()

callback = addressed(by_address, types.int64(types.int64))
print(outer(10), callback.ctypes(10), len(outer.stats.cache_hits) + callback.cache_hits)
"""
INNER = "from bnbcp_ppl.kernels.support.special import inlined\n\nstep = inlined(lambda: {})\n"


def test_a_change_to_an_inlined_function_compiles_its_callers_again(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "bnbcp_ppl", tmp_path / "bnbcp_ppl", ignore=ignored)
    kernels = tmp_path / "bnbcp_ppl" / "kernels"
    (kernels / "outer.py").write_text(KERNELS)

    def results_and_hits(step):
        (kernels / "inner.py").write_text(INNER.format(step))
        command = [sys.executable, "-B", "-m", "bnbcp_ppl.kernels.outer"]
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).split()

    assert results_and_hits(1) == ["11", "11", "0"]
    assert results_and_hits(1) == ["11", "11", "2"]
    assert results_and_hits(2) == ["12", "12", "0"]


def doubled(x):
    return 2 * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    cache._warn_of_compiling.cache_clear()
    return tmp_path


def result_and_hits(x):
    kernel = cache.cached()(doubled)
    return kernel(x), len(kernel.stats.cache_hits)


def test_each_signature_is_kept_and_a_file_that_was_cut_short_is_made_again(folder):
    assert [result_and_hits(x) for x in (1, 0.25, 1, 0.25)] == [(2, 0), (0.5, 0), (2, 1), (0.5, 1)]
    for path in folder.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:500])
    assert [result_and_hits(1), result_and_hits(1)] == [(2, 0), (2, 1)]


def test_an_upgrade_on_a_full_disk_runs_and_does_not_revive_the_older_code(folder, monkeypatch):
    assert result_and_hits(1) == (2, 0)
    monkeypatch.setattr(cache, "_SOURCES", b"of the next release")
    with pytest.warns(UserWarning, match="set NUMBA_CACHE_DIR"), full_disk(2000):
        found = result_and_hits(1)
    assert [found, result_and_hits(1), result_and_hits(1)] == [(2, 0), (2, 0), (2, 1)]


def test_kernels_compile_where_no_folder_can_be_written(folder, monkeypatch):
    def refuse(_):
        raise PermissionError("Read-only file system")

    for locator in vars(caching).values():
        if isinstance(locator, type) and "ensure_cache_path" in vars(locator):
            monkeypatch.setattr(locator, "ensure_cache_path", refuse)
    with pytest.warns(UserWarning, match="set NUMBA_CACHE_DIR"):
        assert result_and_hits(1) == (2, 0)


def test_no_kernel_takes_numbas_own_cache():
    sources = (ROOT / "bnbcp_ppl").rglob("*.py")
    assert [path.name for path in sources if "cache=" in path.read_text(encoding="utf-8")] == []

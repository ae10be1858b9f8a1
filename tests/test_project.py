"""The public names, the manual's links and the benchmarks' imports."""

import ast
import importlib
import importlib.util
import re
import subprocess
import sys

import pytest
from oracles import PAGES, ROOT

import bnbcp_ppl as bnbcp


def test_every_public_name_exists_and_is_in_the_manual():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [
        name for kind in (bnbcp.Fit, bnbcp.CountTensor) for name in dir(kind) if name[0] != "_"
    ]
    assert all(getattr(bnbcp, name).__doc__ for name in bnbcp.__all__)
    assert [
        name for name in (*bnbcp.__all__, *members) if not re.search(rf"[`.]{name}\b", page)
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_benchmarks_import_only_what_exists():
    """They use private names, and no test runs them."""
    wanted = {
        (node.module, alias.name)
        for path in (ROOT / "benchmarks").glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("bnbcp_ppl")
        for alias in node.names
    }
    assert wanted
    for module, name in wanted:
        has_it = hasattr(importlib.import_module(module), name)
        assert has_it or importlib.util.find_spec(f"{module}.{name}")


@pytest.mark.slow
def test_arviz_may_be_imported_first():
    fit = "b.fit(b.CountTensor([[0, 1]], [3], (2, 2)), 2)"
    code = f"import arviz, numpyro.distributions, bnbcp_ppl as b; print({fit})"
    assert "rank 1" in subprocess.check_output([sys.executable, "-c", code], text=True)

"""The layout's order of imports, the public names, and the code in the manual."""

import ast
import re
import shutil
import subprocess
import sys

import pytest
from oracles import ROOT

import bnbcp_ppl as bnbcp

LAYERS = ["data", "kernels", "model", "posterior", "inference", "report", "cli"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_down(layer):
    imported = set()
    for path in (ROOT / "bnbcp_ppl" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0
                imported.add(node.module)
            elif isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
    own = {
        [*name.split("."), "the top level"][1] for name in imported if name.startswith("bnbcp_ppl")
    }
    assert layer in own and own <= set(LAYERS[: LAYERS.index(layer) + 1])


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


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "manual"}
    for block in python_blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert len(names) > 2


def test_arviz_may_be_imported_first():
    fit = "b.fit(b.CountTensor([[0, 1]], [3], (2, 2)), 2)"
    code = f"import arviz, numpyro.distributions, bnbcp_ppl as b; print({fit})"
    assert "rank 1" in subprocess.check_output([sys.executable, "-c", code], text=True)

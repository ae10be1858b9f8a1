"""The notebooks run, and what is stored with them is fit to show."""

import json
import os
import re

import arviz as az
import nbformat
import pytest
from nbclient import NotebookClient
from notebook_claims import CLAIMS
from oracles import ROOT

pytestmark = pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_the_stored_outputs_are_of_one_clean_run(path):
    cells = code_cells(nbformat.read(path, 4))
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert outputs and not [
        output for output in outputs if "traceback" in output or output.get("name") == "stderr"
    ]
    assert not re.search(r"site-packages|ipykernel_\d", json.dumps(outputs))


@pytest.mark.slow
@pytest.mark.parametrize("seed", os.environ.get("BNBCP_SEEDS", "0").split(","))
def test_it_runs_and_its_text_holds(path, seed, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")  # their chains are long
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    cells = code_cells(notebook)
    shown = [bool(cell.outputs) for cell in cells]
    assert "seed = 0" in cells[0].source
    cells[0].source = cells[0].source.replace("seed = 0", f"seed = {seed}")
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert sum(bool(cell.outputs) for cell in cells) >= sum(shown) - 1  # one may only have warned


FEW_DRAWS = """
import bnbcp_ppl

def shortened(*args, fit=bnbcp_ppl.fit, **options):
    lengths = {"num_warmup": 10, "num_samples": 60} if "gibbs" in args[2:] else {}
    return fit(*args, **options | lengths)

bnbcp_ppl.fit = shortened
"""


@pytest.mark.slow
@pytest.mark.skipif(az.__version__.startswith("0."), reason="the test above covers this generation")
def test_it_runs_with_few_draws_under_the_second_generation_of_arviz(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    if "import arviz" not in code_cells(notebook)[0].source:
        pytest.skip("It does not use ArviZ.")
    notebook.cells.insert(0, nbformat.v4.new_code_cell(FEW_DRAWS))
    notebook.cells.append(nbformat.v4.new_code_cell("assert summary['r_hat'].notna().all()"))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

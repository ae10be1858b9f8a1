"""The notebooks run, and what is stored with them is fit to show."""

import json
import re

import nbformat
import pytest
from nbclient import NotebookClient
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
def test_it_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    shown = [bool(cell.outputs) for cell in code_cells(notebook)]
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert all(cell.outputs for cell, was in zip(code_cells(notebook), shown, strict=True) if was)

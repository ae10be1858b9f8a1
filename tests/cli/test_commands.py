import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from oracles import ROOT, assert_same_fit, full_disk, planted

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import main
from bnbcp_ppl.inference.search.restarts import SearchRun
from bnbcp_ppl.storage.netcdf import stored_checksum

FIT = ["fit", "events.csv", "--modes", "who,what,when", "--count", "n", "--max-rank", "5"]


@pytest.fixture(autouse=True)
def events(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    planted().tensor.to_frame("n").to_csv("events.csv", index=False)


def test_help_loads_no_heavy_library():
    code = (
        "import sys; from bnbcp_ppl.cli import _parser; print(_parser().format_help(), "
        "*sys.modules)"
    )
    words = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "demo" in words and not {"numpy", "pandas", "jax", "numba"} & set(words)


def test_demo_names_components_and_writes_a_report(capsys, tmp_path):
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    assert "2013-02-08" in out and err == ""
    page = (tmp_path / "flights.html").read_text(encoding="utf-8")
    assert (
        "found a problem: patterns." in page
        and "But do not rely on them for day 2013-02-09" in page
    )
    assert "Yes: they hold up on held-out cells" in page


def test_fit_saves_what_python_would_fit(capsys):
    assert main([*FIT, "--seed", "3", "--out", "out.nc"]) == 0
    tensor = bnbcp.read_tensor("events.csv", ["who", "what", "when"], "n")
    assert_same_fit(bnbcp.load("out.nc"), bnbcp.fit(tensor, 5, seed=3, progress=False))
    assert "Saved to out.nc" in capsys.readouterr().out
    assert main(["summary", "out.nc"]) == 0


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_every_variant_runs_from_the_command_line(path, tmp_path):
    for name in ("covariates", "cell_covariates", "exposure", "profiles"):
        rows = "".join(f"{i},{1 + i % 7}\n" for i in range(30))
        (tmp_path / f"{name}.csv").write_text(f"who,age\n{rows}")
    if path.stem == "symmetric_network":
        events = pd.read_csv("events.csv")
        events.assign(what=events["who"]).to_csv("events.csv", index=False)
    assert main([*FIT, "--model", str(path), "--num-steps", "40"]) == 0
    assert bnbcp.load("fit.nc").weights.sum() == pytest.approx(planted().tensor.total, rel=0.2)


def test_a_likelihood_comes_from_a_file_and_each_command_asks_for_it(capsys):
    own = ["--likelihood", str(ROOT / "models" / "zero_inflated.py")]
    assert main([*FIT, *own, "--num-steps", "10"]) == 0
    assert " ".join(own) in (said := capsys.readouterr().out) and "  gate: 0." in said
    for command in (
        ["fit", "--resume", "fit.nc", "--num-steps", "2000"],
        ["predict", "fit.nc", "--surprises"],
        ["summary", "fit.nc", "--diagnose"],
        ["report", "fit.nc"],
    ):
        assert main(command) == 1 and "--likelihood FILE.py" in capsys.readouterr().err
        assert main([*command, *own]) == 0
    assert main(["summary", "fit.nc"]) == 0 and bnbcp.load("fit.nc").converged
    assert main([*FIT, "--likelihood", str(ROOT / "models" / "bnbcp.py")]) == 1
    assert "likelihood(mean, cells)" in capsys.readouterr().err


def test_ctrl_c_saves_and_resume_finishes(capsys):
    assert main([*FIT, "--out", "whole.nc"]) == 0
    advance = SearchRun.advance
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            SearchRun, "advance", lambda run: (signal.raise_signal(signal.SIGINT), advance(run))
        )
        assert main(FIT) == 130
    assert "--resume fit.nc" in capsys.readouterr().err
    assert main(["fit", "--resume", "fit.nc"]) == 0
    assert_same_fit(bnbcp.load("fit.nc"), bnbcp.load("whole.nc"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*FIT, "--max-rank", "0"], "max_rank must be"),
        ([*FIT, "--out", "absent/fit.nc"], "Cannot write"),
        ([*FIT, "--out", "events.csv"], "would overwrite the data"),
        ([*FIT, "--model", "events.csv"], "failed to run"),
        (["fit", "absent.csv", "--modes", "a,b"], "absent.csv"),
        (["fit", "--resume", "events.csv"], "not a saved fit"),
        (["summary", "events.csv"], "not a saved fit"),
    ],
)
def test_errors_are_one_line(arguments, message, capsys):
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("bnbcp: error: ") and message in line


def test_an_older_fit_is_not_resumed_in_place_of_one_that_never_began(capsys, tmp_path):
    assert main(FIT) == 0
    older = (tmp_path / "fit.nc").read_bytes()
    assert main([*FIT, "--count", "absent"]) == 1
    assert not list(tmp_path.glob("*.pending"))
    killed = "import os, sys; from bnbcp_ppl import cli; from bnbcp_ppl.cli import source; "
    killed += "source.read = lambda _: os._exit(9); cli.main(sys.argv[1:])"
    assert subprocess.run([sys.executable, "-c", killed, *FIT]).returncode == 9
    assert main(["fit", "--resume", "fit.nc"]) == 1
    assert "fit.nc is an older fit" in capsys.readouterr().err
    assert (tmp_path / "fit.nc").read_bytes() == older
    assert main(FIT) == 0 and not list(tmp_path.glob("*.pending"))
    assert main(["fit", "--resume", "fit.nc"]) == 0
    assert "Continuing <Fit of" in capsys.readouterr().out


def saved_fits():
    return {path.name: stored_checksum(path) for path in Path().glob("*.nc")}


@pytest.mark.parametrize(
    "change", [["--seed", "1"], ["--modes", "who,what"], ["--bootstrap", "2"], ["--num-steps", "3"]]
)
def test_without_out_an_earlier_fit_is_kept_and_the_new_one_is_fit_nc(change, capsys):
    assert main([*FIT, *change, "--out", "named.nc"]) == main(FIT) == 0
    new, earlier = (saved_fits()[name] for name in ("named.nc", "fit.nc"))
    Path("named.nc").rename("fit-1.nc")
    assert main([*FIT, *change]) == 0
    assert "The earlier fit.nc is now fit-2.nc." in capsys.readouterr().out
    assert new != earlier
    assert saved_fits() == {"fit.nc": new, "fit-1.nc": new, "fit-2.nc": earlier}


def test_the_same_command_again_or_one_that_fails_or_names_its_file_leaves_no_copy(capsys):
    assert main([*FIT, "--bootstrap", "2"]) == 0
    first = saved_fits()
    assert main([*FIT, "--bootstrap", "2"]) == 0 and main([*FIT, "--count", "absent"]) == 1
    with full_disk(5000):
        status = main([*FIT, "--seed", "1"])
    assert status == 1 and saved_fits() == first
    assert main([*FIT, "--seed", "1", "--out", "fit.nc"]) == 0 and list(saved_fits()) == ["fit.nc"]
    assert "earlier" not in capsys.readouterr().out and not list(Path().glob("*.pending"))


def test_a_file_that_is_no_fit_is_kept_too():
    Path("fit.nc").write_text("notes")
    assert main(FIT) == 0 and Path("fit-1.nc").read_text() == "notes"


def test_a_fit_that_another_command_finished_meanwhile_is_kept(monkeypatch):
    def another_command_first(tensor, **options):
        monkeypatch.setattr(bnbcp, "fit", fit)
        assert main([*FIT, "--seed", "1"]) == 0
        return fit(tensor, **options)

    fit = bnbcp.fit
    monkeypatch.setattr(bnbcp, "fit", another_command_first)
    assert main(FIT) == 0
    assert [bnbcp.load(name).settings["seed"] for name in ("fit.nc", "fit-1.nc")] == [0, 1]


def test_a_file_without_a_header_reaches_a_report_and_predictions(capsys, tmp_path):
    path = ROOT / "tests" / "data" / "inputs" / "tables" / "contacts.dat"
    assert (
        main(["fit", str(path), "--columns", "t,i,j", "--modes", "i,j,t:40", "--max-rank", "2"])
        == 0
    )
    assert main(["report", "fit.nc", "--time-mode", "t"]) == 0
    (tmp_path / "cells.csv").write_text("i,j,t\n101,102,45\n")
    capsys.readouterr()
    assert main(["predict", "fit.nc", "--cells", "cells.csv"]) == 0
    assert main(["predict", "fit.nc", "--cell", "i=101", "j=102", "t=45"]) == 0
    assert capsys.readouterr().out.count("[40, 80)") == 2

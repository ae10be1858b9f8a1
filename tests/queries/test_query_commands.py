import pandas as pd
import pytest
from example_fits import awkward, example

from bnbcp_ppl.cli import main, summary
from bnbcp_ppl.cli.tables import width_of

CELL = ["user=user 2", "item=item 4", "week=2024-01-10"]


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    example().save("fit.nc")


@pytest.mark.parametrize(
    "flags",
    [
        ["--top", "11"],
        ["--component", "0", "--top", "11"],
        ["--similar", "item=@home"],
        ["--bursts"],
    ],
)
def test_output_fits_the_terminal_and_cannot_command_it(flags, capsys):
    awkward().save("awkward.nc")
    assert main(["summary", "awkward.nc", *flags]) == 0
    lines = capsys.readouterr().out.split("\n")
    assert len(lines) > 3 and max(map(width_of, lines)) <= 80
    assert all(line.isprintable() for line in lines)


def test_show_says_what_it_leaves_out(capsys):
    summary.show(example(), limit=1)
    assert f"and {example().rank - 1} lighter components" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "ask"),
    [
        (["summary", "--mixture", "week=2024-01-10"], lambda f: f.mixture("week", "2024-01-08")),
        (
            ["summary", "--component", "1", "--prob", "0.5"],
            lambda f: f.top_labels(component=1, prob=0.5),
        ),
        (["predict", "--cell", *CELL], lambda f: f.predict_interval([[2, 4, 1]])),
        (["predict", "--cells", "cells.csv"], lambda f: f.predict_interval([[0, 1, 0], [2, 4, 1]])),
        (["predict", "--surprises", "--top", "3"], lambda f: f.surprises(top=3)),
        (
            ["predict", "--complete", "item", "--given", CELL[0], CELL[2], "--exclude-seen"],
            lambda f: f.completions(
                "item", {"user": "user 2", "week": "2024-01-10"}, exclude_seen=True
            ),
        ),
    ],
)
def test_commands_answer_as_python_does(command, ask, tmp_path):
    (tmp_path / "cells.csv").write_text(
        "Week;item;user\n2024-01-10;item 4;user 2\n2024-01-02;item 1;user 0\n"
    )
    assert main([command[0], "fit.nc", *command[1:], "--out", "answer.csv"]) == 0
    wanted = ask(example()).select_dtypes("number")
    pd.testing.assert_frame_equal(pd.read_csv("answer.csv")[wanted.columns], wanted)


def test_files_are_written_where_asked(tmp_path):
    assert main(["summary", "fit.nc", "--export", "tables", "--format", "parquet"]) == 0
    assert main(["report", "fit.nc", "--title", "A & B"]) == 0
    assert len(list(tmp_path.glob("tables/*.parquet"))) == 3
    assert "<h1>A &amp; B</h1>" in (tmp_path / "fit.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["predict", "--cell", *CELL[:2]], "add week=LABEL"),
        (["predict", "--cell", *CELL, "user=user 3"], "given twice"),
        (["predict", "--complete", "item"], "needs --given"),
        (["predict", "--surprises", "--exclude-seen"], "go with --complete"),
        (["summary", "--similar", "item=iten 4"], "Did you mean 'item 4'"),
        (["summary", "--out", "fit.nc"], "csv or parquet"),
        (["report", "--out", "fit.nc"], "overwrite the fit"),
    ],
)
def test_mistakes_get_one_line(command, message, capsys):
    assert main([command[0], "fit.nc", *command[1:]]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line

import argparse
import shlex
import subprocess
import sys

import numpy as np
import pytest

from bnbcp_ppl import CountTensor
from bnbcp_ppl.cli import inspect, source
from bnbcp_ppl.readers.description import dispersion


def parse(module, *arguments):
    parser = argparse.ArgumentParser()
    module.add_arguments(parser)
    return parser.parse_args(map(str, arguments))


@pytest.fixture
def run(capsys):
    def output(*arguments):
        inspect.run(parse(inspect, *arguments))
        return capsys.readouterr().out

    return output


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("name", ["clean.csv", "excel-de.csv", "unicode-text.txt"])
def test_the_suggestion_can_be_followed(inputs, run, name):
    flags = shlex.split(run(inputs / name).partition("try: ")[2])
    assert " ".join(flags).lower() == "--modes place,item,date:day --count n"
    output = run(inputs / name, *flags)
    for fact in ("3 x 2 x 22", "1,210", "density", "dispersion", "MB for a fit"):
        assert fact in output


def test_ambiguous_dates_are_pointed_out(inputs, run):
    assert "--date-order dmy" in run(inputs / "ambiguous-dates.csv")


@pytest.mark.parametrize("content", ["a,b\n", "a\nx\n", "a,b\n,\n"])
def test_a_table_with_too_little_in_it(write, run, content):
    assert "needs two or more columns" in run(write(content))


def test_numbered_cells_need_no_modes(inputs, run):
    assert "4 x 3 x 2" in run(inputs / "frostt.tns")


@pytest.mark.parametrize("flags", [[], ["--modes", "a,b"]])
def test_control_characters_are_shown_not_obeyed(write, run, flags):
    output = run(write("a,b,\x1b[1m\n\x1b[2J,y,z\n"), *flags)
    assert "\x1b" not in output
    assert r"\x1b[2J" in output


def test_flags_reach_the_reader(write):
    path = write("a, b;día;n\nx;01/02/2024;2.000\n".encode("cp850"))
    flags = ["--count", "n", "--encoding", "cp850", "--decimal", ".", "--date-order", "mdy"]
    tensor = source.read(parse(source, path, "--modes", '"a, b", día:month', *flags))
    assert (tensor.modes, tensor.total) == (("a, b", "día"), 2)
    assert str(tensor.labels["día"][0]) == "2024-01"


def test_dispersion_counts_zeros_and_skips_missing_cells():
    values = np.array([[0, 9, np.nan], [1, 0, 2]])
    expected = np.nanvar(values) / np.nanmean(values)
    assert dispersion(CountTensor.from_array(values)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("module", "heavy"),
    [("cli.inspect", {"numpy", "pandas", "pyarrow"}), ("readers.read", {"jax", "numba", "xarray"})],
)
def test_imports_stay_light(module, heavy):
    code = f"import sys, bnbcp_ppl.{module}; print(*sys.modules)"
    assert not heavy & set(subprocess.check_output([sys.executable, "-c", code], text=True).split())

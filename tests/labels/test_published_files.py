"""Files as agencies publish them, and the advice that `inspect` gives on them."""

import shlex
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import main

RNG = np.random.default_rng(0)
DEATHS = pd.DataFrame(
    [(s, y, 31 + y % 7, 9000 + y) for s in ("North", "South") for y in range(2015, 2021)],
    columns=["State", "Year", "Deaths", "Population"],
)
FOOTERS = [
    '"---"\n"Dataset: Deaths, 2015-2020"\n"1. Figures are provisional."\n',
    "\nSource: Office of Statistics, 2021, table 3\n",
    ",,,\nNotes,,,\nRates are of the mid-year population,,,\n",
    "* Figures for the last year are provisional\n",
]


def written(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text)
    return path


@pytest.mark.parametrize("footer", FOOTERS)
def test_a_footer_of_notes_is_left_out(tmp_path, footer):
    path = written(tmp_path, DEATHS.to_csv(index=False) + footer)
    with pytest.warns(UserWarning, match=r"line 1[45]: .* starts a footer"):
        tensor = bnbcp.read_tensor(path, ["State", "Year:year"], "Deaths", exposure="Population")
    assert (tensor.shape, tensor.total) == ((2, 6), DEATHS["Deaths"].sum())


def test_the_footer_of_a_wide_table_or_a_workbook(tmp_path):
    wide = DEATHS.pivot(index="State", columns="Year", values="Deaths").reset_index()
    pd.concat([wide, pd.DataFrame({"State": ["Source: made up"]})]).to_excel(
        tmp_path / "table.xlsx", index=False
    )
    for path in (tmp_path / "table.xlsx", written(tmp_path, wide.to_csv(index=False) + FOOTERS[1])):
        with pytest.warns(UserWarning, match="starts a footer"):
            assert bnbcp.read_tensor(path, ["State", "Year"], wide=True).shape == (2, 6)


def test_a_row_that_was_cut_short_is_no_footer(tmp_path):
    with pytest.raises(ValueError, match=r"line 14.*has 2 fields"):
        path = written(tmp_path, DEATHS.to_csv(index=False) + "South,2021\n")
        bnbcp.read_tensor(path, ["State", "Year"], "Deaths")


@pytest.mark.parametrize("word", ["Suppressed", "Not Applicable", "<5", "..", "[c]", "*"])
def test_a_withheld_count_or_exposure_is_a_missing_cell(tmp_path, word):
    text = f"a,b,n,people\nx,u,{word},10\nx,v,3,20\ny,u,4,30\ny,v,5,{word}\n"
    with pytest.warns(UserWarning, match="withheld") as caught:
        tensor = bnbcp.read_tensor(written(tmp_path, text), ["a", "b"], "n", exposure="people")
    assert (tensor.total, tensor.num_missing, len(caught)) == (7, 2, 2)


def test_an_exposure_with_three_decimals(tmp_path):
    text, arguments = "a;b;n;e\nx;u;1;2.375\ny;u;1;2\n", (["a", "b"], "n")
    with pytest.raises(ValueError, match=r"decimal='.'"):
        bnbcp.read_tensor(written(tmp_path, text), *arguments, exposure="e")
    for content, mark in ((text, "."), (text.replace(";", ","), None)):
        tensor = bnbcp.read_tensor(
            written(tmp_path, content), *arguments, exposure="e", decimal=mark
        )
        assert tensor.exposure.values.tolist() == [2.375, 2]


def counters(names):
    hours = pd.date_range("2024-01-01", periods=300, freq="h", name="Date")
    table = pd.DataFrame(RNG.poisson(30, (300, 2)), hours, names, dtype="Int64")
    return pd.concat([table, table[50:51] * pd.NA]).reset_index(), table.sum().sum()


def places(form):
    dates = pd.date_range("2020-01-22", periods=30).strftime(form)
    labels = {"Province": ["", "Anhui", "Hubei"], "Country": ["Chad", "China", "China"]}
    labels |= {"Lat": [15.45, 31.83, 30.98], "Population": [16, 61, 58]}
    counts = pd.DataFrame(RNG.poisson(9, (3, 30)), columns=dates)
    return pd.DataFrame(labels).join(counts), counts.sum().sum()


TABLES = {
    "counters": counters(["West", "East"]),
    "counters that are named so": counters(["north_count", "south_count"]),
    "dates across": places("%m/%d/%y"),
    "dates in words across": places("%d %b %Y"),
    "two measures": (DEATHS.assign(**{"Year Code": DEATHS["Year"]}), DEATHS["Deaths"].sum()),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", TABLES)
def test_the_advice_of_inspect_gives_the_total(tmp_path, capsys, name):
    table, total = TABLES[name]
    path = str(written(tmp_path, table.to_csv(index=False)))
    main(["inspect", path])
    flags = shlex.split(capsys.readouterr().out.rpartition("try: ")[2])
    main(["inspect", path, *flags])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    modes = flags[flags.index("--modes") + 1]
    assert not any(x in modes for x in ("West", "East", "count", "Deaths", "Population", "Lat"))
    found = next(int(x[1].replace(",", "")) for x in lines if x[:1] == ["total"])
    assert found == total


def test_columns_of_dates_beside_several_of_labels(tmp_path):
    table, total = TABLES["dates across"]
    path = written(tmp_path, table.to_csv(index=False))
    with (
        pytest.warns(UserWarning, match="3 columns whose name is not a date"),
        pytest.warns(UserWarning, match="repeats the name of 1 row, such as 'China'"),
    ):
        assert bnbcp.read_tensor(path, ["Country", "date:week"], wide=True).total == total
    with pytest.raises(ValueError, match=r"exclude=\['Lat', 'Population'\]"), pytest.warns():
        bnbcp.read_tensor(path, ["Country", "date"], wide=True)


def test_a_lazy_anndata_is_loaded():
    data = pytest.importorskip("anndata").AnnData(da.ones((4, 3)).map_blocks(sparse.csr_matrix))
    assert bnbcp.read_tensor(data).total == 12


def test_a_lazy_array_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"lazy, needs about 9 TB.*compute\(\)"):
        bnbcp.read_tensor(da.ones((10**6, 10**6), chunks=10**5))


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces this limit.")
@pytest.mark.slow
def test_a_limit_on_address_space_counts_as_the_memory():
    program = """
import resource, psutil, bnbcp_ppl as bnbcp
fit, tensor = bnbcp.fit, bnbcp.CountTensor([[0, 0]], [1], (10**6, 5))
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, -1))
fit(tensor, 50)
"""
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=False
    )
    assert "ValueError: A fit of shape (1000000, 5) at max_rank=50 needs" in run.stderr

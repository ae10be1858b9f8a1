import argparse
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from bnbcp_ppl import CountTensor
from bnbcp_ppl.cli import inspect, source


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


def test_a_population_is_offered_as_the_exposure(write, run):
    rows = [
        f"{t},{y},{3 + y % 4 + n},{900 + n}" for n, t in enumerate("abc") for y in range(2000, 2009)
    ]
    path = write("\n".join(["town,year,count,pop", *rows]))
    assert "For rates, add: --exposure pop" in run(path)
    assert "For rates" not in run(path, "--exposure", "pop")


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
    assert inspect._dispersion(CountTensor.from_array(values)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("module", "heavy"),
    [("cli.inspect", {"numpy", "pandas", "pyarrow"}), ("readers.read", {"jax", "numba", "xarray"})],
)
def test_imports_stay_light(module, heavy):
    code = f"import sys, bnbcp_ppl.{module}; print(*sys.modules)"
    assert not heavy & set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def followed(run, path, *given):
    """The total that each suggestion gives."""
    lines = [line for line in run(path, *given).splitlines() if "try: " in line]
    flags = [shlex.split(line.partition("try: ")[2]) for line in lines]
    return [source.read(parse(source, path, *each)).total for each in flags]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "total"),
    {
        "wide.tsv": 407,
        "otu.tsv": 13,
        "totals.csv": 10,
        "edges_comments.txt": 5,
        "ratings.dat": 3,
        "konect.txt": 4,
        "r_table.txt": 17,
        "tokens.tsv": 19,
        "log.jsonl": 3,
        "table.dta": 6,
        "table.feather": 6,
        "returns.csv": 11,
        "unix_zero.csv": 3,
        "otus.shared": 45,
        "features.txt": 45,
        "plays.dat": 45,
        "bare_matrix.txt": 21,
    }.items(),
)
def test_suggestions_run_and_keep_the_total(tables, run, name, total):
    assert followed(run, tables / name) == [total]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("content", "totals"),
    [
        ("country,2019,2020\nNO,5,7\nSE,0,9\n", [21]),
        (",oak,elm,ash\n1,5,7,0\n2,0,9,1\n", [22]),
        ("id,S1,S2\n101,5,7\n102,0,9\n", [21]),
        ("place,item,Jan,Feb,Mar\nOslo,tea,1,2,3\nOslo,jam,4,5,6\n", [21]),
        ("otu,a,b,taxonomy\no1,1,2,k__B\no2,4,5,k__B\n", [12]),
        ("place,item,visits\nOslo,tea,10\nOslo,jam,20\nRiga,tea,30\n", [60]),
        ("place,item,n,price\nOslo,tea,10,3\nOslo,jam,20,4\n", [30]),
        ("label,Group,numOtus,x,y\n0.03,a,2,1,2\n0.03,b,2,4,0\n", [7]),
        ("gene,bp,S1,S2,S3\ng1,9000,1,2,3\ng2,7000,4,0,6\n", [16]),
        ("id,chr,start,end,S1,S2\ng1,1,10;40,20;90,1,2\ng2,2,30,70,4,0\n", [7]),
        ("place,item,note,n\nOslo,tea,,1\nOslo,jam,x,2\nRiga,tea,x,4\nRiga,jam,y,8\n", [15]),
        ('-a,"b, ""c""",n\nx,y,1\nx,z,2\n', [3]),
        ("place,date,n\nOslo,01/02/2024,1\nOslo,03/04/2024,2\n", [3, 3]),
        ("place\titem\tn\nOslo\ttea\t1.000\nOslo\tjam\t2.000\n", [3, 3000]),
        ("g" + "".join(f",s{i}" for i in range(201)) + f"\nx{',1' * 201}" * 250, [50_250]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_suggestions_for_other_tables(write, run, content, totals):
    assert followed(run, write(content)) == totals


@pytest.mark.parametrize(
    ("name", "shape"), {"otus.shared": (3, 25), "features.txt": (3, 3), "plays.dat": (3, 3)}.items()
)
def test_columns_that_are_no_labels_become_no_modes(tables, run, name, shape):
    flags = shlex.split(run(tables / name).partition("try: ")[2])
    assert source.read(parse(source, tables / name, *flags)).shape == shape


def test_an_excluded_column_is_not_suggested(write, run):
    output = run(write("a,b,c\nx,y,u\nx,z,u\nw,z,v\n"), "--exclude", "b")
    assert "try: --modes a,c " in output


def test_a_suggestion_repeats_the_flags_that_it_needs(write, run):
    path = write("Plzeň,čaj,3\nPlzeň,džem,4\n".encode("cp1250"))
    assert followed(run, path, "--encoding", "cp1250", "--columns", "a,b,n") == [7]


def test_nothing_is_suggested_that_would_fail(write, run):
    output = run(write("a,b,n\nx,y,1\nx,z,0.5\n"))
    assert "try:" not in output and "line 3, column 'n'" in output


@pytest.mark.parametrize(
    ("name", "guess"),
    [
        ("ratings.data", "last column was taken for counts"),
        ("ratings.dat", "seems to be no header"),
        ("edges_comments.txt", "comment on line 3 was taken for the header"),
        ("r_table.txt", "as R writes them"),
        ("wide.tsv", "tabs; line 1 was taken for the header"),
    ],
)
def test_guesses_are_shown(tables, run, name, guess):
    assert guess in run(tables / name)


def test_a_column_of_years_is_a_mode_beside_the_labels(write, run):
    rows = [
        f"{a},{b},{year},{year % 7}" for a in "pq" for b in "xyz" for year in (2001, 2002, 2003)
    ]
    output = run(write("\n".join(["disease,state,year,count", *rows])))
    assert "--modes disease,state,year --count count" in output


def example_tables():
    """With the modes and the count that are right."""
    rng = np.random.default_rng(0)
    levels = [range(2001, 2007), range(1, 9), [11, 13, 15], ["ant a", "ant b", "ant c"]]
    ants = pd.MultiIndex.from_product(levels, names=["year", "plot", "stake", "species"])
    ants = ants.to_frame(index=False).sample(frac=0.5, random_state=0)
    ants["abundance"] = rng.geometric(0.1, len(ants))
    yield ants, "year,plot,stake,species", "abundance"
    yield ants.iloc[:, ::-1], "species,stake,plot,year", "abundance"
    yield (
        ants.assign(fenced=ants["plot"] % 2 == 0, code=ants["species"].str[-1]),
        "year,plot,stake,species",
        "abundance",
    )
    genes = pd.DataFrame(
        {"id": [f"E{n}" for n in range(30)], "symbol": [f"G{n}" for n in range(30)]}
    )
    genes = genes.join(pd.DataFrame(rng.poisson(9, (30, 3)), columns=[*"ABC"]))
    yield genes, "id,column", None
    yield genes.melt(["id", "symbol"], var_name="sample"), "id,sample", "value"
    people = pd.DataFrame({"land": np.repeat([*"abc"], 9), "year": [*range(2001, 2010)] * 3})
    people["cases"], people["pop"] = rng.poisson(40, 27), rng.integers(2e8, 14e8, 27)
    yield people, "land,year", "cases"
    ratings = pd.DataFrame({"user": rng.zipf(1.3, 900) % 999, "film": rng.zipf(1.3, 900) % 777})
    ratings = ratings.drop_duplicates()
    yield ratings.assign(stars=1 + rng.binomial(4, 0.75, len(ratings))), "user,film", None


@pytest.mark.parametrize(("table", "modes", "count"), list(example_tables()))
def test_columns_are_judged_by_their_values_under_any_names(write, run, table, modes, count):
    misleading = ["count", "user_id", "total", "day", "n", "code", "time"]
    for names in (table.columns, misleading):
        renamed = dict(zip(table, names, strict=False))
        path = write(table.rename(columns=renamed).to_csv(index=False))
        chosen = parse(source, path, *shlex.split(run(path).partition("try: ")[2]))
        assert chosen.modes == [renamed.get(mode, mode) for mode in modes.split(",")]
        assert chosen.count == renamed.get(count)


def test_choices_are_shown_with_their_totals(write, run):
    path = write("userId,movieId,rating\n1,7,5\n1,8,3\n2,7,4\n")
    rows = [line for line in run(path).splitlines() if line[:1].isdecimal()]
    shown = [int(row.split()[0]) for row in rows]
    flags = [shlex.split(row[row.index("--") :]) for row in rows]
    assert shown == [source.read(parse(source, path, *each)).total for each in flags] == [12, 3]


def test_the_count_of_replicates_is_among_the_choices(write, run):
    rows = [f"{a},{b},{n * n + 10}" for a in "pq" for b in "xyz" for n in range(9)]
    assert "--modes wool,tension --count breaks" in run(
        write("\n".join(["wool,tension,breaks", *rows]))
    )


def test_a_table_with_an_exposure_is_long(write, run):
    path = write("people,town,cause,a,b,c\n50,p,x,1,2,3\n50,p,y,4,0,6\n90,q,x,7,8,2\n")
    assert "--wide" not in (output := run(path, "--exposure", "people")) and "try: " in output

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bnbcp_ppl import CountTensor, read_tensor

MODES = ["gene", "sample"]
FRAME = pd.DataFrame(
    {"Jan": [0, 3, 0], "Feb": [5, 0, 0], "Mar": [0, 0, 0], "Apr": [1200, 2, 0]},
    pd.Index(["b", "a", "é"], name="gene"),
)
CELLS = {("a", "Jan"): 3, ("b", "Feb"): 5, ("b", "Apr"): 1200, ("a", "Apr"): 2}


@pytest.mark.parametrize(
    ("name", "modes", "shape", "total"),
    [
        ("wide.tsv", ["type", "sample"], (4, 3), 407),
        ("otu.tsv", ["otu", "sample"], (3, 3), 13),
        ("otu.tsv", ["OTU ID", "sample"], (3, 3), 13),
    ],
)
def test_catalogues(tables, name, modes, shape, total):
    tensor = read_tensor(tables / name, modes, wide=True)
    assert (tensor.shape, tensor.total, list(tensor.modes)) == (shape, total, modes)


WRITERS = {
    "csv": lambda path: FRAME.to_csv(path),
    "unnamed": lambda path: FRAME.rename_axis(None).to_csv(path, float_format="%.2f"),
    "r": lambda path: FRAME.to_csv(path, sep=" ", index_label=False, quoting=2),
    "r tabs": lambda path: FRAME.to_csv(path, sep="\t", index_label=False),
    "r commas": lambda path: FRAME.to_csv(path, index_label=False),
    "german": lambda path: FRAME.astype(float).to_csv(path, sep=";", decimal=","),
    "utf-16": lambda path: FRAME.to_csv(path, sep="\t", encoding="utf-16"),
    "marked": lambda path: FRAME.to_csv(path, encoding="utf-8-sig"),
    "titled": lambda path: path.write_bytes(gzip.compress(f"Run 7\n\n{FRAME.to_csv()}".encode())),
    "zstd": lambda path: path.write_bytes(pa.compress(FRAME.to_csv().encode(), "zstd", True)),
    "parquet": lambda path: FRAME.to_parquet(path),
    "unnamed parquet": lambda path: FRAME.rename_axis(None).to_parquet(path),
    "feather": lambda path: FRAME.reset_index().to_feather(path),
    "excel": lambda path: FRAME.to_excel(path.with_suffix(".xlsx")),
    "json": lambda path: FRAME.reset_index().to_json(path, orient="records", lines=True),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_files(tmp_path, cells, writer):
    WRITERS[writer](tmp_path / "table")
    tensor = read_tensor(list(tmp_path.iterdir()), MODES, wide=True)
    assert cells(tensor) == CELLS
    assert [list(each) for each in tensor.labels.values()] == [["a", "b", "é"], list(FRAME)]


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.rename_axis(None),
        FRAME.reset_index(),
        FRAME.reset_index(names="name").iloc[::-1],
        FRAME.astype(pd.SparseDtype(int, 0)),
        FRAME.astype("Int64"),
        pl.from_pandas(FRAME.reset_index()),
    ],
)
def test_frames(cells, frame):
    assert cells(CountTensor.from_frame(frame, MODES, wide=True)) == CELLS


def test_several_label_columns_and_dates_across(write):
    path = write("place,item,2024-01-05,2024-01-20,2024-03-01\nOslo,tea,1,2,4\nOslo,jam,0,8,0\n")
    tensor = read_tensor(path, ["item", "place", "date:month"], wide=True)
    assert tensor.shape == (2, 1, 3)
    assert tensor.to_frame().astype(str).to_numpy().tolist()[1] == ["tea", "Oslo", "2024-01", "3"]


def test_files_with_different_columns_are_one_table(write, cells):
    paths = [write("g,s1,s2\na,1,2\n", "one.csv"), write("g,s3,s2\nb,4,0\na,0,8\n", "two.csv")]
    expected = {("a", "s1"): 1, ("a", "s2"): 10, ("b", "s3"): 4}
    with pytest.warns(UserWarning, match="lack a sample, such as 's1'"):
        tensor = read_tensor(paths, MODES, wide=True)
    assert (cells(tensor), tensor.missing.tolist()) == (expected, [[1, 0]])


def test_margins_are_left_out_with_a_warning(tables):
    crossed = pd.crosstab(pd.Series([*"aabbb"]), pd.Series([1, 2, 2, 2, 3]), margins=True)
    for source, total in [(tables / "totals.csv", 10), (crossed, 5)]:
        with pytest.warns(UserWarning, match="'(Total|All)' in '.*' is a margin") as caught:
            assert read_tensor(source, MODES, wide=True).total == total
        assert len(caught) == 2
    with pytest.warns(UserWarning, match="'All' in .* is a margin.*was kept"):
        assert CountTensor.from_array(crossed).shape == (3, 4)


@pytest.mark.parametrize(
    ("content", "message", "total"),
    [
        ("g,x,y,both\na,1,2,3\nb,0,4,4\nc,5,1,6\n", "'both' in 'sample' is a margin.*kept", 26),
        ("g,x,y,Total\na,1,2,9\nb,0,4,4\n", "'Total' in 'sample' may be a margin", 20),
        ("g,x,y,taxonomy\na,1,2,k__B\nb,0,4,\n", "left out 1 column.*'taxonomy'", 7),
        (",gene,x,y\n0,a,1,2\n1,b,0,4\n", "left out 1 column without a name", 7),
        ("g,x,y\na,1,\nb,0,4\n", "line 2, column 'y'.*1 cell missing", 5),
        ("g,x,y\n,1,2\nb,0,4\n", "line 2.*1 such row with 3 events", 4),
        ("S1,S2,S3\n1,0,3\n7,5,0\n", "'S1' was taken for the labels.*looks like counts", 8),
        ("oak,elm,ash\n0,0,3\n0,5,0\n", "'oak' was taken for the labels|name of 1 row", 8),
        ("g,x,y\nA,1,2\nU6,4,0\nU6,0,9\n", "repeats the name of 1 row, such as 'U6'", 16),
        ("g,x,x\na,1,2\n", "repeats the name of 1 column", 3),
        ("a,7,2\nb,0,4\n", "line 1 was taken for the header, but it looks like data", 4),
        ("g,x,y\nZürich,1,2\n".encode("cp1252"), "Windows-1252", 3),
    ],
)
def test_the_user_is_told(write, content, message, total):
    with pytest.warns(UserWarning, match=message):
        assert read_tensor(write(content), MODES, wide=True).total == total


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("g,x,y\na,1,2\nb,0,2.5\n", {}, "line 3, column 'y': '2.5' is not a count"),
        ("g,x,y\na,1,0\nb,0,many\n", {}, "line 3, column 'y': 'many'"),
        ("g,x,y\na,1,-2\n", {}, "--drop-negative"),
        ("g,x,y\na,1,2\nb,1\n", {}, "line 3.*2 fields"),
        ("g,x,y\n", {}, "no rows"),
        ("g,x\na,b\n", {}, "no named column of counts"),
        ("g,x\na,1\n", {"count": "x"}, "leave out count"),
        ("g,x\na,1\n", {"modes": None}, "two or more modes"),
        ("g,x\na,1\n", {"modes": ["a", "b", "c"]}, "leaves none for counts"),
    ],
)
def test_faults_are_named(write, content, arguments, message):
    with pytest.raises(ValueError, match=message):
        read_tensor(write(content), **({"modes": MODES, "wide": True} | arguments))


@pytest.mark.parametrize("rate", [0, 0.1])
def test_hundreds_of_columns(tmp_path, rate):
    counts = np.random.default_rng(0).poisson(rate, (30, 250))
    frame = pd.DataFrame(counts, [f"g{i}" for i in range(30)]).add_prefix("s")
    frame.to_csv(tmp_path / "a.csv")
    for source in (frame, tmp_path / "a.csv"):
        tensor = read_tensor(source, MODES, wide=True)
        assert (tensor.shape, tensor.total) == (counts.shape, counts.sum())
        np.testing.assert_array_equal(tensor.counts, counts[tuple(tensor.indices.T)])


ANNOTATIONS = ["Chr", "Start", "End", "Strand", "Length"]


def test_columns_are_excluded(tables, tmp_path):
    frame = pd.read_csv(tables / "features.txt", sep="\t", comment="#")
    frame.to_parquet(tmp_path / "features.parquet")
    moved = frame[["Chr", *frame.columns.drop("Chr")]]
    for source in (tables / "features.txt", tmp_path / "features.parquet", frame, moved):
        tensor = read_tensor(source, MODES, wide=True, exclude=ANNOTATIONS)
        assert (tensor.shape, tensor.total, tensor.labels["gene"][0]) == ((3, 3), 45, "g1")
    assert CountTensor.from_frame(frame, MODES, wide=True, exclude=ANNOTATIONS).total == 45


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"wide": True, "exclude": ["Strat"]}, "no column 'Strat' to exclude.*'Start'"),
        ({"modes": ["Geneid", "Chr"], "exclude": ["Strat"]}, "no column 'Strat' to exclude"),
        ({"modes": ["Geneid", "Chr"], "exclude": ["chr"]}, "both used and excluded"),
        ({"wide": True, "exclude": [*ANNOTATIONS, "a.bam", "b.bam", "c.bam"]}, "none for counts"),
    ],
)
def test_faults_in_exclude_are_named(tables, arguments, message):
    with pytest.raises(ValueError, match=message):
        read_tensor(tables / "features.txt", **({"modes": MODES} | arguments))


def test_numbers_that_are_no_counts_are_pointed_out(tables, write):
    with pytest.warns(UserWarning, match="'Start', 'End', 'Length' .* dwarf.*--exclude Chr,"):
        read_tensor(tables / "features.txt", MODES, wide=True, exclude=["Chr", "Strand"])
    with pytest.warns(UserWarning, match="'numOtus' may hold"):
        read_tensor(tables / "otus.shared", ["Group", "otu"], wide=True, exclude=["label"])
    with pytest.warns(UserWarning, match="'bp' may hold"):
        read_tensor(write("g,x,y,z,bp\na,1,2,0,900\nb,0,4,1,700\n"), MODES, wide=True)
    words = write("doc,at,end,length,of\na,1,2,3,1\nb,2,4,1,7\n")
    assert read_tensor(words, MODES, wide=True).total == 21


def test_a_matrix_without_a_header(tables, write):
    with pytest.warns(UserWarning, match="seems to be no header.*--columns gene"):
        guessed = read_tensor(tables / "bare_matrix.txt", MODES, wide=True)
    told = read_tensor(tables / "bare_matrix.txt", MODES, wide=True, columns=["gene"])
    assert (guessed.shape, guessed.total) == (told.shape, told.total) == ((3, 6), 21)
    assert read_tensor(write("a,7,2\nb,0,4\n"), MODES, wide=True, columns=["gene"]).total == 13
    with pytest.raises(ValueError, match="--wide"):
        read_tensor(tables / "bare_matrix.txt", MODES)


def test_wide_is_suggested_before_the_rows_are_parsed(write):
    path = write("gene,x,y\n" + "a,1,2\n" * 1000 + "a damaged line\n")
    for source, modes in ((path, MODES), (FRAME, MODES), (FRAME, None)):
        with pytest.raises(ValueError, match=r"wide=True \(--wide\)"):
            read_tensor(source, modes)


def test_a_stray_quote_far_down_is_text(write):
    rows = "".join(f"g{n}\t1\t2\n" for n in range(300))
    tensor = read_tensor(write(f'g\tx\ty\n{rows}"odd\t1\t1\nb\t1\t1\nc"\t1\t1\n'), MODES, wide=True)
    assert tensor.total == 906 and {'"odd', 'c"'} < {*tensor.labels["gene"]}

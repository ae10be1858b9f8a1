"""Files without a header row, with one in a comment or one name short, and with bare quotes."""

import pandas as pd
import pytest

from bnbcp_ppl import read_tensor

RATING = ["user", "item", "stars", "time"]
ROWS = [["ann", "tea", "3"], ["bob", "jam", "4"], ["ann", "jam", "1"]]
CELLS = {("ann", "tea"): 3, ("bob", "jam"): 4, ("ann", "jam"): 1}


def text(separator, rows=ROWS):
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("name", "columns", "modes", "count", "shape", "total"),
    [
        ("ratings.data", RATING, ["user", "item"], None, (3, 3), 4),
        ("ratings.dat", RATING, ["user", "item"], None, (2, 2), 3),
        ("contacts.dat", ["t", "i", "j"], ["i", "j", "t:40"], None, (3, 3, 3), 5),
        ("edges_comments.txt", None, ["FromNodeId", "ToNodeId"], None, (3, 3), 5),
        ("konect.txt", ["a", "b", "n", "time"], ["a", "b"], "n", (3, 3), 4),
        ("tokens.tsv", None, ["author", "word"], "n", (3, 3), 19),
        ("r_table.txt", None, ["site", "species"], "n", (2, 3), 17),
    ],
)
def test_the_fields_text_files(tables, name, columns, modes, count, shape, total):
    tensor = read_tensor(tables / name, modes, count, columns=columns)
    assert (tensor.shape, tensor.total) == (shape, total)


@pytest.mark.parametrize(("name", "total"), [("ratings.data", 6837604800), ("contacts.dat", 515)])
def test_numbers_alone_are_numbered_cells_with_a_warning(tables, name, total):
    with pytest.warns(UserWarning, match="last column was taken for counts.*--columns"):
        assert read_tensor(tables / name).total == total


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", "::", " ", "   ", " \t"])
@pytest.mark.parametrize("top", ["", "# made up, today\n\n", "% 3 2 2\n", "#\n#comment\n"])
def test_columns_names_them(write, cells, separator, top):
    path = write(top + text(separator), "data.txt")
    assert cells(read_tensor(path, ["a", "b"], "n", columns=["a", "b", "n"])) == CELLS


@pytest.mark.parametrize(
    ("header", "separator"),
    [
        ("# who\twhat\tn", "\t"),
        ("#who\twhat\tn", "\t"),
        ("# who what n", "\t"),
        ("# who what n", " "),
        ("% who, what, n\n%-----", " "),
        ("## who,what,n", ","),
        ("#Fields: who what n", " "),
    ],
)
def test_a_header_in_a_comment(write, cells, header, separator):
    path = write(f"# who bought what, and n of it\n{header}\n{text(separator)}", "data.txt")
    assert cells(read_tensor(path, ["who", "what"], "n")) == CELLS


def test_comments_and_hashtags_among_rows_without_a_header(write, cells):
    path = write("# a b\n#tag x\n# next part\ny x\n", "data.txt")
    assert cells(read_tensor(path, ["a", "b"])) == {("#tag", "x"): 1, ("y", "x"): 1}


def test_a_comment_that_names_a_count_is_reported(write):
    with pytest.warns(UserWarning, match="If 'count' holds the counts"):
        assert read_tensor(write("# i j count\n1 1 5\n2 1 7\n", "a.txt"), ["i", "j"]).total == 2


@pytest.mark.parametrize("content", [text(","), "1 2\n2 3\n", "ann,tea\nbob,jam\nann,jam\n"])
def test_a_missing_header_is_named(write, content):
    with pytest.raises(ValueError, match=r"no header.*--columns"):
        read_tensor(write(content, "data.txt"), ["a", "b"])


@pytest.mark.parametrize(
    ("content", "modes"),
    [
        ("1,10\n2,11\n3,10\n", ["1", "10"]),
        ("ann,tea\nbob,tea\nann,jam\n", ["ann", "tea"]),
        ("ann,tea\nuser,item\nbob,jam\n", ["user", "item"]),
    ],
)
def test_a_row_of_data_is_not_taken_for_a_header_in_silence(write, content, modes):
    with pytest.warns(UserWarning, match="taken for the header.*--columns"):
        read_tensor(write(content), modes)


def test_columns_and_a_header(write, cells):
    arguments = {"modes": ["a", "b"], "count": "n", "columns": ["a", "b", "n"]}
    assert cells(read_tensor(write("A,B,N\n" + text(",")), **arguments)) == CELLS
    with pytest.warns(UserWarning, match="line 1 looks like a header"):
        assert cells(read_tensor(write("who,what,visits\n" + text(",")), **arguments)) == CELLS
    with pytest.warns(UserWarning, match="line 1 does not have 3 values"):
        assert cells(read_tensor(write("cy,tea\n" + text(",")), **arguments)) == CELLS
    with pytest.raises(ValueError, match=r"has 4 columns, but.*names 3"):
        read_tensor(write("a,b,1,2\nc,d,3,4\n"), **arguments)


def test_columns_of_sheets_and_frames(tmp_path, cells):
    frame = pd.DataFrame(ROWS)
    frame.to_excel(tmp_path / "a.xlsx", header=False, index=False, startcol=1)
    for source in (frame, tmp_path / "a.xlsx"):
        assert cells(read_tensor(source, ["a", "b"], "n", columns=["a", "b", "n"])) == CELLS
        with pytest.raises(ValueError, match="has 3 columns"):
            read_tensor(source, ["a", "b"], columns=["a", "b"])


def test_what_r_writes(write, cells):
    quoted = '"a" "b" "n"\n"7" "5\\" nail" "x y" 3\n"9" "bolt" "z" 4\n'
    expected = {('5" nail', "x y"): 3, ("bolt", "z"): 4}
    assert cells(read_tensor(write(quoted), ["a", "b"], "n")) == expected
    plain = "a\tb\tn\n" + text("\t", [[str(i + 1), *row] for i, row in enumerate(ROWS)])
    assert cells(read_tensor(write(plain), ["a", "b"], "n")) == CELLS
    with pytest.raises(ValueError, match=r"line 2.*4 fields"):
        read_tensor(write("a,b,n\nann,tea,1,200\nbob,jam,2,300\n"), ["a", "b"], "n")


@pytest.mark.parametrize("words", [['"', '"'], ['"so', 'said"'], ['"Hi" there', "x"], ['5"', '"']])
@pytest.mark.parametrize("before", [0, 300])
@pytest.mark.parametrize("ending", ["", "\n\n"])
def test_a_bare_quote_is_text(write, cells, words, before, ending):
    rows = [["z", "z", "0"]] * before + [
        ["p", words[0], "1"],
        ["q", "mid", "2"],
        ["r", words[1], "3"],
    ]
    tensor = read_tensor(write("a\tb\tn\n" + text("\t", rows) + ending), ["a", "b"], "n")
    assert cells(tensor) == {("p", words[0]): 1, ("q", "mid"): 2, ("r", words[1]): 3}


def test_quotes_that_swallow_rows_of_a_csv_are_reported(write):
    with pytest.warns(UserWarning, match="line 2: a value in quotes runs over several lines"):
        read_tensor(write('a,b,n\nann,",4\nann,cat,2\nbob,",5\n'), ["a", "b"], "n")


def test_the_school(shared_data):
    columns = ["t", "i", "j", "class_i", "class_j"]
    tensor = read_tensor(shared_data / "primaryschool.csv.gz", ["i", "j", "t:780"], columns=columns)
    assert (tensor.total, tensor.shape[2]) == (125_773, 150)

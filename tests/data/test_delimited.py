import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from bnbcp_ppl import read_tensor
from bnbcp_ppl.readers.common import files

WEEKLY = (["place", "item", "date:week"], "n")
PLAIN = (["place", "item"], "n")
TEXT = "place,item,n\nZürich,milk,3\nOslo,bread,1200\n"
CELLS = {("Zürich", "milk"): 3, ("Oslo", "bread"): 1200}


def test_clean_file(inputs):
    tensor = read_tensor(inputs / "clean.csv", *WEEKLY)
    assert (tensor.shape, tensor.nnz, tensor.total) == ((3, 2, 4), 4, 1210)
    assert tensor.modes == ("place", "item", "date")
    assert list(tensor.labels["place"]) == ["NA", "Oslo", "Zürich"]
    assert tensor.labels["date"].equals(pd.period_range("2024-03-04", periods=4, freq="W-SUN"))
    assert tensor.counts.tolist() == [1200, 7, 2, 1]


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("name", ["excel-de.csv", "unicode-text.txt", "grouped-digits.csv"])
def test_saved_files_give_the_clean_tensor(inputs, name):
    clean, other = (read_tensor(inputs / file, *WEEKLY) for file in ("clean.csv", name))
    assert other.shape == clean.shape
    pd.testing.assert_frame_equal(other.to_frame(), clean.to_frame())


def test_leading_zeros_make_another_label(inputs):
    tensor = read_tensor(inputs / "leading-zeros.csv", ["zip", "item"], "n")
    assert tensor.shape == (2, 2)
    assert list(tensor.labels["zip"]) == ["01234", "1234"]


def test_leading_zeros_among_small_numbers(write, cells):
    tensor = read_tensor(write("a,b\n1,2\n01,2\n1,0\n"), ["a", "b"])
    assert cells(tensor) == {("01", "2"): 1, ("1", "0"): 1, ("1", "2"): 1}


def test_blank_count_is_missing_and_zero_is_not(inputs):
    with pytest.warns(UserWarning, match="line 3, column 'n'.*1 cell missing") as caught:
        tensor = read_tensor(inputs / "blank-count.csv", *PLAIN)
    assert (tensor.nnz, tensor.missing.tolist()) == (2, [[0, 0]])
    assert caught[0].filename == __file__


def test_a_blank_count_keeps_the_rest_of_a_repeated_cell(write, cells):
    with pytest.warns(UserWarning, match="1 cell became observed in part"):
        tensor = read_tensor(write(TEXT + "Zürich,milk,NA\n"), *PLAIN)
    assert cells(tensor) == {("Oslo", "bread"): 1200, ("Zürich", "milk"): 3}
    assert tensor.num_missing == 0 and tensor.partial.cells.weights.tolist() == [0.5]


@pytest.mark.parametrize(("name", "value"), [("negative.csv", "-1"), ("fractional.csv", "0.25")])
def test_bad_count_is_located(inputs, name, value):
    with pytest.raises(ValueError, match=f"{name}, line 3, column 'n': '{value}'"):
        read_tensor(inputs / name, *PLAIN)


def test_markup_stays_text(inputs):
    tensor = read_tensor(inputs / "markup.csv", *PLAIN)
    assert list(tensor.labels["item"]) == ["=1+1", "@SUM(A1)", "milk"]
    assert "&lt;script&gt;" in tensor._repr_html_()
    assert "<script" not in tensor._repr_html_()


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")),
        ("\ufeff" + TEXT).encode("utf-16-be"),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", " \n")),
        *(TEXT.replace(",", separator) for separator in (";", "\t", "|", " , ", " ", "   ")),
        TEXT.rstrip(),
        TEXT + "\x1a",
        TEXT + ",,\n  \n",
        TEXT.replace("ü", "u\u0308"),
        TEXT.replace("Oslo", "\u00a0Oslo"),
        TEXT.replace("place,item,n", " PLACE ,Item,N"),
        TEXT.replace("milk", ' "milk"'),
        TEXT.replace("Oslo", "# a remark\nOslo"),
        TEXT.replace("Oslo", "place,item,n\nOslo"),
        "sep=;\n" + TEXT.replace(",", ";"),
        "Sales, by place; 2024\n\nExported,today\n" + TEXT,
        'note,place,item,n\n"two\nlines",Zürich,milk,3\n5" nail,Oslo,bread,1200\n',
    ],
)
def test_layouts(write, cells, content):
    assert cells(read_tensor(write(content), *PLAIN)) == CELLS


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("folder/data.csv", content)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "compress",
    [gzip.compress, bz2.compress, lzma.compress, zipped, lambda b: pa.compress(b, "zstd", True)],
)
def test_compression(write, cells, compress):
    packed = compress(TEXT.encode())
    assert cells(read_tensor(write(packed), *PLAIN)) == CELLS
    with pytest.raises(ValueError, match=r"data\.csv cannot be read as"):
        read_tensor(write(packed[:-12]), *PLAIN)


@pytest.mark.parametrize("text", [TEXT, TEXT.replace("ü", "u")])
def test_utf16_without_its_mark_must_be_named(write, text):
    path = write(text.encode("utf-16-le"))
    with pytest.raises(ValueError, match=r"--encoding.*utf-16-le"):
        read_tensor(path, *PLAIN)
    assert read_tensor(path, *PLAIN, encoding="utf-16-le").total == 1203


def test_only_the_start_of_a_file_tells_its_encoding(write, cells, monkeypatch):
    for size in range(12, 48, 4):  # it may end inside a character
        monkeypatch.setattr(files, "_SAMPLE_BYTES", size)
        for encoding in ("utf-8", "utf-16"):
            path = write(TEXT.replace("Zürich", "東京😀").encode(encoding))
            assert ("東京😀", "milk") in cells(read_tensor(path, *PLAIN))
    monkeypatch.setattr(files, "_SAMPLE_BYTES", 12)
    with pytest.raises(ValueError, match="--encoding"):
        read_tensor(path := write(TEXT.encode("cp1252")), *PLAIN)
    assert cells(read_tensor(path, *PLAIN, encoding="cp1252")) == CELLS


def test_a_mark_outranks_the_named_encoding_and_content_the_suffix(write, cells):
    path = write(TEXT.encode("utf-8-sig"), "unpacked.csv.gz")
    assert cells(read_tensor(path, *PLAIN, encoding="cp1250")) == CELLS


def test_a_guessed_code_page_is_reported(write, cells):
    path = write(TEXT.replace("Zürich", "Plzeň").encode("cp1250"))
    with pytest.warns(UserWarning, match="'Plzeò'.*--encoding"):
        read_tensor(path, *PLAIN)
    assert ("Plzeň", "milk") in cells(read_tensor(path, *PLAIN, encoding="cp1250"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("place,item,n\n", "no rows"),
        ("place,item,n\n,,\n", "no rows"),
        ("place,item,n\nOslo,,1\n", "line 2, column 'item'.*no row has a label"),
        ("place,items,n\nOslo,milk,1\n", "no column 'item'. Did you mean 'items'"),
        ("place,item,item,n\nOslo,a,b,1\n", "2 columns called 'item'"),
        (TEXT + "Riga,milk\n", "line 4: 'Riga,milk' has 2 fields"),
        (TEXT + "Riga,milk,1,200\n", "line 4.*4 fields"),
        (TEXT + 'Riga,"milk,1\nRiga,"tea,2\n', "line 4.*quote"),
        (TEXT + 'Riga,milk,"12', "line 4.*quote"),
        (TEXT + '\n"Ri\nga",milk,1\n\nRiga,tea,x\n', "line 8, column 'n': 'x'"),
        ("Title\n\n" + TEXT + "\nRiga,tea,x\n", "line 7, column 'n': 'x'"),
        (TEXT + "place,item,n\nRiga,tea,x\n", "line 5, column 'n': 'x'"),
        (TEXT.encode() + b"Z\xfcrich,tea,1\n", "line 4 has the byte 0xfc.*--encoding"),
        (TEXT + "Riga,\0,1\n", "line 4 has the byte 0x00"),
    ],
)
def test_faults_are_named(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_tensor(write(content), *PLAIN)


@pytest.mark.parametrize(
    ("separator", "spelling", "count"),
    [
        (",", '"1,234,567"', 1234567),
        (",", '"12,34,567"', 1234567),
        (",", '"1.200,00"', 1200),
        (",", "1.200E+03", 1200),
        (",", "+7.0", 7),
        (",", "9007199254740991", 2**53 - 1),
        (";", "1.200", 1200),
        (";", "1\u202f200", 1200),
        (";", "1'200.0", 1200),
    ],
)
def test_count_spellings(write, separator, spelling, count):
    path = write("place,item,n\nOslo,milk,".replace(",", separator) + spelling)
    assert read_tensor(path, *PLAIN).total == count


@pytest.mark.parametrize("spelling", ["1,2,3", "0.250", "inf", "1e99", "(5)", "5%", "0x10", "-"])
def test_what_is_not_a_count(write, spelling):
    with pytest.raises(ValueError, match=r"line 2.*is not a count"):
        read_tensor(write(f'place,item,n\nOslo,milk,"{spelling}"'), *PLAIN)


def test_an_unclear_decimal_mark_is_asked_for(write):
    path = write("place\titem\tn\nOslo\tmilk\t2.000\n")
    with pytest.raises(ValueError, match=r"line 2.*--decimal"):
        read_tensor(path, *PLAIN)
    assert [read_tensor(path, *PLAIN, decimal=mark).total for mark in ".,"] == [2, 2000]


def test_rows_with_blank_labels_are_reported(write, cells):
    with pytest.warns(UserWarning, match="line 4, column 'item'.*1 such row with 1,203 events"):
        tensor = read_tensor(write(TEXT + "Total,,1203\n,,\n"), *PLAIN)
    assert (cells(tensor), tensor.shape) == (CELLS, (2, 2))


def test_a_row_filled_only_in_other_columns_is_reported(write):
    with pytest.warns(UserWarning, match="line 3"):
        read_tensor(write("a,b,note\nx,y,\n,,lost\n"), ["a", "b"])


@pytest.mark.parametrize("labels", [["9", "10", "100"], ["x", "x2", "x10"], ["a9z", "a10", "b1"]])
def test_labels_are_in_natural_order(write, labels):
    path = write("a,b\n" + "".join(f"{label},y\n" for label in reversed(labels)))
    assert list(read_tensor(path, ["a", "b"]).labels["a"]) == labels


@pytest.mark.parametrize("slip", ["OSLO", "Oslo.", "\uff2fslo"])
def test_labels_that_look_alike_are_kept_apart_and_reported(write, slip):
    with pytest.warns(UserWarning, match="'place' has 2 labels.*kept apart"):
        assert read_tensor(write(f"{TEXT}{slip},milk,1\n"), *PLAIN).shape == (3, 2)


def test_several_files_are_one_table(write, cells):
    first, empty = write(TEXT), write("place,item,n\n", "empty.csv")
    second = write("N;Item;Place\n2,0;milk;Zürich\n", "second.csv")
    tensor = read_tensor([first, empty, second], *PLAIN)
    assert cells(tensor) == {**CELLS, ("Zürich", "milk"): 5}
    with pytest.warns(UserWarning, match="third.csv, line 2"):
        read_tensor(iter([first, write("place,item,n\nRiga,tea,\n", "third.csv")]), *PLAIN)


def test_rare_labels_go_and_periods_stay(inputs):
    with pytest.warns(UserWarning, match="1 of 3 in 'place'.*3 of 1,210 events"):
        tensor = read_tensor(inputs / "clean.csv", *WEEKLY, min_count=4)
    assert (tensor.shape, tensor.total) == ((2, 2, 4), 1207)
    with pytest.raises(ValueError, match="leaves no events"):
        read_tensor(inputs / "clean.csv", *WEEKLY, min_count=10_000)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, ValueError, "--modes place,item"),
        ({"modes": "place,item"}, TypeError, "list of names"),
        ({"modes": ["place", "date:wek"]}, ValueError, "Did you mean 'week'"),
        ({"modes": ["place", "Place"]}, ValueError, "named twice"),
        ({"encoding": "klingon"}, ValueError, "no encoding"),
        ({"date_order": "dm"}, ValueError, "date_order must be"),
        ({"min_count": 0.5}, ValueError, "whole number"),
    ],
)
def test_bad_arguments(inputs, arguments, error, message):
    with pytest.raises(error, match=message):
        read_tensor(inputs / "clean.csv", **arguments)


def test_paths_that_are_no_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        read_tensor(tmp_path / "absent.csv")
    with pytest.raises(IsADirectoryError):
        read_tensor(tmp_path)


def test_a_long_log_agrees_with_pandas(tmp_path, cells):
    rng, size = np.random.default_rng(0), 80_000
    frame = pd.DataFrame(
        {
            "user": np.char.add("u", rng.integers(30, size=size).astype(str)),
            "item": rng.integers(40, size=size).astype(str),
            "time": np.datetime64("1969-11-01T00:00:00") + rng.integers(10**7, size=size),
        }
    )
    frame.to_csv(tmp_path / "log.csv", index=False)
    expected = frame.groupby(["user", "item", frame["time"].dt.to_period("W")]).size().to_dict()
    for source in (tmp_path / "log.csv", frame):
        assert cells(read_tensor(source, ["user", "item", "time:week"])) == expected


def test_icews(shared_data):
    modes = ["sender", "action", "receiver", "date:day"]
    tensor = read_tensor(shared_data / "icews14.csv.gz", modes)
    assert (tensor.shape, tensor.total) == ((5856, 230, 5536, 365), 90_730)


def test_three_decimals_on_every_count_are_not_taken_for_thousands(write):
    text = "place;item;n\nOslo;milk;1.000\nRiga;milk;2.000\n"
    with pytest.raises(ValueError, match="--decimal"):
        read_tensor(write(text), *PLAIN)
    assert read_tensor(write(text), *PLAIN, decimal=".").total == 3
    assert read_tensor(write(text + "Riga;bread;7\n"), *PLAIN).total == 3007


def test_a_remark_that_may_be_a_row_is_reported(write, cells):
    with pytest.warns(UserWarning, match="line 4 starts with '# '"):
        assert cells(read_tensor(write(TEXT + "# 5 Main Street,milk\n"), *PLAIN)) == CELLS


@pytest.mark.parametrize("header", ["Place,item", "item,place"])
def test_another_header_among_the_rows_is_reported(write, header):
    path = write(f"place,item\nOslo,milk\nitem,item\n{header}\nRiga,bread\n")
    with pytest.warns(UserWarning, match="line 4 looks like the header"):
        assert read_tensor(path, ["place", "item"]).total == 4


def test_a_codec_that_is_not_for_text(write):
    with pytest.raises(ValueError, match="no encoding 'hex'"):
        read_tensor(write(TEXT), *PLAIN, encoding="hex")

"""JSON Lines, Feather, Stata, NumPy, MATLAB, UCI, 10x and AnnData, and what is none of them."""

import gzip
import io
import pickle
import sqlite3
import tarfile

import numpy as np
import pandas as pd
import pyarrow.feather
import pytest
import scipy.io
import scipy.sparse
import xarray as xr

from bnbcp_ppl import CountTensor, read_tensor

MATRIX = np.array([[0, 2, 1], [3, 0, 0]])


@pytest.mark.parametrize(
    ("name", "arguments", "shape", "total"),
    [
        ("log.jsonl", [["user", "item"]], (2, 2), 3),
        ("table.feather", [["user", "item"], "n"], (2, 2), 6),
        ("table.dta", [["user", "item"], "n"], (2, 2), 6),
        ("docword.txt", [], (3, 4), 10),
        ("dense.npy", [], (2, 3, 4), 276),
        ("sparse.npz", [], (3, 4), 66),
        ("sptensor.mat", [], (2, 3, 4), 8),
    ],
)
def test_formats_are_known_by_content_and_refused_when_cut(
    tables, write, name, arguments, shape, total
):
    content = (tables / name).read_bytes()
    for path in (tables / name, write(gzip.compress(content), "renamed.gz")):
        tensor = read_tensor(path, *arguments)
        assert (tensor.shape, tensor.total) == (shape, total)
    with pytest.raises(ValueError, match=name):
        read_tensor(write(content[: len(content) * 3 // 5], name), *arguments)


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ('{"u": {"id": "2024-03-01"}, "b": "x"}\n', ["2024-03-01"]),
        ('{"u": {"id": "007"}, "b": "x"}\n\n{"b": "x", "u": {"id": 7}}', ["007", "7"]),
        ('[\n {"u.id": 2, "b": "x", "tags": [1]},\n {"u.id": 1, "b": "x"}\n]', [1, 2]),
        ("".join(f'{{"u.id": {2**63 + i}, "b": "x"}}\n' for i in (1, 2)), [2**63 + 1, 2**63 + 2]),
    ],
)
def test_json_keeps_labels_as_they_are(write, content, labels):
    assert list(read_tensor(write(content, "log"), ["u.id", "b"]).labels["u.id"]) == labels


def test_feather_with_an_index_and_unused_columns(tmp_path, cells):
    frame = pd.DataFrame({"note": ["?"], "b": ["y"], "n": [4]}, pd.Index(["x"], name="a"))
    pyarrow.feather.write_feather(frame, tmp_path / "a.feather")
    assert cells(read_tensor(tmp_path / "a.feather", ["a", "b"], "n")) == {("x", "y"): 4}


def test_stata_gives_the_labels_of_values_and_dates(tmp_path, cells):
    frame = pd.DataFrame({"size": pd.Categorical(["big", "small"], ["small", "big"])})
    frame.assign(day=pd.Timestamp("2024-03-01")).to_stata(tmp_path / "a.dta", version=118)
    tensor = read_tensor(tmp_path / "a.dta", ["size", "day:year"])
    assert cells(tensor) == {(size, pd.Period("2024")): 1 for size in ("small", "big")}


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_a_choice_of_variable(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    save = scipy.io.savemat if suffix == ".mat" else lambda path, arrays: np.savez(path, **arrays)
    save(path, {"x": MATRIX, "rank": 3, "names": np.array(["a", "b"], object)})
    assert read_tensor(path).total == 6
    save(path, {"x": MATRIX, "y": 2 * MATRIX})
    with pytest.raises(ValueError, match="--variable x"):
        read_tensor(path)
    assert read_tensor(path, variable="y").total == 12
    with pytest.raises(ValueError, match="no variable 'z'"):
        read_tensor(path, variable="z")


def test_tensor_toolbox_structs(tmp_path, cells):
    sparse = {"subs": [[1, 3], [2, 1]], "vals": [[4], [5]], "size": [2, 7]}
    variables = {"S": sparse, "T": {"data": MATRIX, "size": [2, 3]}, "B": sparse | {"size": [2, 2]}}
    scipy.io.savemat(path := tmp_path / "a.mat", variables)
    assert cells(read_tensor(path, variable="S")) == {(0, 2): 4, (1, 0): 5}
    assert read_tensor(path, variable="T").total == 6
    with pytest.raises(ValueError, match=r"B\.subs\(1, 2\).*outside"):
        read_tensor(path, variable="B")


def test_a_pickle_in_a_numpy_file_is_not_run(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, {}]]))
    with pytest.raises(ValueError, match="cannot be read as a NumPy file of numbers"):
        read_tensor(tmp_path / "a.npy")


def test_a_bag_of_words_takes_its_vocabulary(tables, write):
    path = write(gzip.compress((tables / "docword.txt").read_bytes()), "docword.kos.txt.gz")
    write("able\nnull\nnan\nzoo\n", "vocab.kos.txt")
    assert list(read_tensor(path).labels["word"]) == ["able", "null", "nan", "zoo"]


@pytest.mark.parametrize(
    "names",
    ["matrix.mtx genes.tsv barcodes.tsv", "x_matrix.mtx.gz x_features.tsv.gz x_barcodes.tsv.gz"],
)
def test_a_10x_folder(tmp_path, write, cells, names):
    scipy.io.mmwrite(matrix := io.BytesIO(), scipy.sparse.coo_array(MATRIX))
    contents = [
        matrix.getvalue(),
        b"E2\tTP53\tGene Expression\nE1\tTP53\tGene Expression\n",
        b"AC-1\nAA-1\nAG-1\n",
    ]
    for name, content in zip(names.split(), contents, strict=True):
        last = write(gzip.compress(content) if name.endswith(".gz") else content, name)
    tensor = read_tensor(tmp_path)
    assert tensor.modes == ("feature", "barcode")
    assert cells(tensor) == {("E2", "AA-1"): 2, ("E2", "AG-1"): 1, ("E1", "AC-1"): 3}
    last.write_text("AC-1\n")
    with pytest.raises(ValueError, match="2 features and 1 barcode"):
        read_tensor(tmp_path)
    last.unlink()
    with pytest.raises(FileNotFoundError, match=r"no barcodes\.tsv"):
        read_tensor(tmp_path)


@pytest.mark.filterwarnings("ignore:Variable names", "ignore::Warning:anndata")
def test_anndata(tmp_path, cells):
    anndata = pytest.importorskip("anndata")
    data = anndata.AnnData(scipy.sparse.csr_matrix(MATRIX, dtype=np.float32))
    data.obs_names, data.var_names = ["c1", "c2"], ["g1", "g2", "g3"]
    expected = {("c1", "g2"): 2, ("c1", "g3"): 1, ("c2", "g1"): 3}
    assert cells(CountTensor.from_array(data, ["cell", "gene"])) == expected
    data.layers["counts"], data.X = data.X.copy(), data.X / 7
    with pytest.raises(ValueError, match=r"is not a count.*--variable counts"):
        read_tensor(data)
    assert cells(read_tensor(data, variable="counts")) == expected
    data.write_h5ad(tmp_path / "a.h5ad")
    assert cells(read_tensor(tmp_path / "a.h5ad", variable="counts")) == expected
    data.var_names = ["g", "h", "g"]
    with pytest.warns(UserWarning, match="repeats 1 label"):
        assert list(read_tensor(data, variable="counts").labels["var"]) == ["g", "h", "g (2)"]


def write_sqlite(path):
    connection = sqlite3.connect(path)
    connection.execute("create table t (a)")
    connection.close()


def write_tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("matrix.mtx"))


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda path: xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf"), "HDF5"),
        (write_sqlite, "SQLite"),
        (write_tar, "tar archive"),
        (lambda path: path.write_bytes(pickle.dumps(MATRIX)), "pickle"),
        (lambda path: path.write_bytes(gzip.compress(b"X\n\0\0\0\3\0\4")), "R data"),
        (lambda path: path.write_bytes(b"%PDF-1.7\n"), "PDF"),
        (lambda path: path.write_bytes(np.random.default_rng(0).bytes(999)), "binary file"),
        (lambda path: np.arange(99, dtype=np.int16).tofile(path), "binary file"),
    ],
)
def test_other_binary_files_are_named(tmp_path, make, kind):
    make(tmp_path / "data.csv")
    with pytest.raises(ValueError, match=kind) as caught:
        read_tensor(tmp_path / "data.csv", ["a", "b"])
    assert "encoding" not in str(caught.value)


def test_a_stray_index_is_reported(tables):
    with pytest.warns(UserWarning, match="line 3, column 1: the index 5000000.*5,000,000 long"):
        assert read_tensor(tables / "stray_index.tns").total == 4


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('{\n "id": null,\n "format_url": "http://biom-format.org"}', "t.json"),
        ('{"rows": []}', "t.biom"),
        (b"\x89HDF\r\n", "t.biom"),
    ],
)
def test_biom_is_named_with_the_command_that_converts_it(write, content, name):
    with pytest.raises(ValueError, match=f"BIOM.*biom convert -i .*{name} -o table.tsv --to-tsv"):
        read_tensor(write(content, name))

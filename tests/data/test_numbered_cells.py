"""FROSTT, Tensor Toolbox, Matrix Market, MATLAB and arrays."""

import gzip

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr

from bnbcp_ppl import CountTensor, read_tensor

DENSE = np.random.default_rng(0).poisson(1.0, (4, 3, 2))


def dense(tensor):
    array = np.zeros(tensor.shape, int)
    array[tuple(tensor.indices.T)] = tensor.counts
    return array


@pytest.mark.parametrize("name", ["frostt.tns", "zero-based.tns"])
def test_frostt(inputs, cells, name):
    tensor = read_tensor(inputs / name, ["a", "b", "c"])
    assert (tensor.shape, tensor.modes) == ((4, 3, 2), ("a", "b", "c"))
    assert cells(tensor) == {(0, 0, 0): 2, (1, 2, 0): 5, (3, 0, 1): 10}


def test_outside_the_declared_shape(inputs):
    with pytest.raises(ValueError, match=r"line 6.*outside the declared shape"):
        read_tensor(inputs / "outside-shape.tns")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("1 1 4\r2 3 1\r", "a.tns"),
        ("2 2\n2 3\n1 1 4\n2 3 1\n", "a.tns"),
        ("# cells\n1 1 4\n2 3 1\n", "a.tns"),
        ("sptensor\n2\n2 3\n2\n0 0 4\n1 2 1\n", "a.txt"),
        ("1 1 4 % first\n2 3 1".encode("utf-16"), "a.tns"),
        (gzip.compress(b"1 1 4\n2 3 1\n", mtime=0), "a.tns.gz"),
    ],
)
def test_dialects(write, content, name):
    assert dense(read_tensor(write(content, name))).tolist() == [[4, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# nothing\n", "is empty"),
        ("1 1 1\n\n2 x 1\n", "line 3, column 2: 'x' is not a number"),
        ("1 1 1\n2 1\n", "line 2: '2 1' has 2 numbers, not 3"),
        ("1 1 1\n# remark\n2 1 -3\n", "line 3, column 3: -3.* is not a count"),
        ("1 1 1\n2 1.5 1\n", "line 2, column 2: the index 1.5"),
        ("1 1 1\n2 1 9007199254740993\n", "2\\*\\*53"),
        ("1 1 1\n1 1000000000000 1\n", "line 2, column 2.*TB.*stray index"),
        ("sptensor\n2\n2 1000000000000\n1\n1 1 1\n", "line 3.*TB.*stray index"),
        ("sptensor\n2\n2 2\n2\n1 1 1\n", "declares 2 cells but holds 1"),
        ("sptensor\n2\n", "line 3.*end of the file"),
        ("tensor\n2\n2 2\n1 2\n3 0.5\n", "line 5, column 2: 0.5"),
        ("%%MatrixMarket matrix coordinate complex general\n", "does not describe counts"),
        ("%%MatrixMarket matrix coordinate integer general\n2 2 1\n0 1 1\n", "--index-base 0"),
    ],
)
def test_faults_are_named(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_tensor(write(content, "a.tns"))


def test_index_base(write):
    assert read_tensor(write("1 1 1\n", "a.tns"), index_base=0).shape == (2, 2)
    with pytest.warns(UserWarning, match="line 2, column 1.*count from 0"):
        assert read_tensor(write("1 1 1\n0 2 1\n", "a.tns")).shape == (2, 3)


def test_nan_is_missing(write):
    with pytest.warns(UserWarning, match="line 2.*1 cell missing"):
        assert read_tensor(write("1 1 1\n2 2 NaN\n", "a.tns")).missing.tolist() == [[1, 1]]


def test_table_arguments_are_refused(inputs):
    with pytest.raises(ValueError, match="leave out count"):
        read_tensor(inputs / "frostt.tns", count="n")
    with pytest.raises(ValueError, match="only tables"):
        read_tensor([inputs / "frostt.tns"] * 2)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize("matrix", [DENSE[:, :, 0], DENSE[:, :, 0] @ DENSE[:, :, 0].T])
def test_matrix_market(tmp_path, matrix, convert):
    scipy.io.mmwrite(tmp_path / "a.mtx", convert(matrix))
    np.testing.assert_array_equal(dense(read_tensor(tmp_path / "a.mtx")), matrix)


def test_matrix_market_pattern(write):
    text = "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n2 1\n2 2\n"
    assert dense(read_tensor(write(text, "a.mtx"))).tolist() == [[0, 1], [1, 1]]


def test_matlab_keeps_the_order_of_the_file(tmp_path):
    ids = np.empty(2, object)
    ids[:] = [np.uint8([255, 1, 2]), np.uint8([1, 2, 1])]
    scipy.io.savemat(tmp_path / "a.mat", {"xi": [5, 6, 7], "id": ids})
    tensor = read_tensor(tmp_path / "a.mat")
    assert tensor.indices.tolist() == [[254, 0], [0, 1], [1, 0]]
    scipy.io.savemat(tmp_path / "a.mat", {"xi": [5, -6, 7], "id": ids})
    with pytest.raises(ValueError, match=r"xi\(2\): -6"):
        read_tensor(tmp_path / "a.mat")


def test_other_matlab_files(tmp_path, write):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"y": DENSE})
    np.testing.assert_array_equal(dense(read_tensor(path)), DENSE)
    with pytest.raises(ValueError, match="cannot be read"):
        read_tensor(write(path.read_bytes()[:150], "cut.mat"))
    scipy.io.savemat(path, {"y": DENSE, "z": DENSE})
    with pytest.raises(ValueError, match="variables"):
        read_tensor(path)


def test_numpy_and_xarray():
    values = np.array([[0, 2], [np.nan, 1]])
    assert read_tensor(values).missing.tolist() == [[1, 0]]
    assert read_tensor(np.ma.masked_equal([[0, 2], [-1, 1]], -1)).missing.tolist() == [[1, 0]]
    array = xr.DataArray(values, {"user": ["b", "a"]}, dims=["user", "item"])
    assert list(read_tensor(array).labels["user"]) == ["b", "a"]
    assert list(CountTensor.from_array(array, ["who", "what"]).labels["who"]) == ["b", "a"]
    assert CountTensor.from_array(array, ["item", "user"]).missing.tolist() == [[0, 1]]
    with pytest.raises(ValueError, match=r"cell \[0, 1\]: -2"):
        read_tensor(-values)
    with pytest.raises(TypeError, match="not dict"):
        read_tensor({"a": 1})


@pytest.mark.parametrize("kind", ["coo_array", "csr_matrix", "dok_array", "lil_matrix"])
def test_scipy(kind):
    tensor = CountTensor.from_array(getattr(scipy.sparse, kind)(DENSE[0]))
    np.testing.assert_array_equal(dense(tensor), DENSE[0])


def test_sparse():
    sparse = pytest.importorskip("sparse")
    np.testing.assert_array_equal(dense(read_tensor(sparse.COO.from_numpy(DENSE))), DENSE)
    with pytest.raises(ValueError, match="fill value"):
        read_tensor(sparse.COO.from_numpy(DENSE, fill_value=1))


def test_pyttb_objects_and_their_files(tmp_path):
    pyttb = pytest.importorskip("pyttb")
    full = pyttb.tensor(DENSE.astype(float))
    for data, expected in [(full, DENSE), (full.to_sptensor(), DENSE), (DENSE[0], DENSE[0])]:
        pyttb.export_data(data, str(tmp_path / "a.tns"))
        for source in (data, tmp_path / "a.tns"):
            np.testing.assert_array_equal(dense(read_tensor(source)), expected)


def test_pyttb_files(shared_data, cells):
    folder = shared_data / "pyttb"
    one, zero = (read_tensor(folder / name) for name in ("sptensor.tns", "sptensor_0_based.tns"))
    assert (one.shape, one.nnz) == ((5, 4, 3), 18)
    assert cells(one) == cells(zero)
    assert read_tensor(folder / "tensor.tns").shape == (3, 3, 3)
    refusals = {"ktensor": "factored model", "invalid_type": "'list'", "invalid_dims": "line 3"}
    for name, message in refusals.items():
        with pytest.raises(ValueError, match=message):
            read_tensor(folder / f"{name}.tns")


def test_gdelt(shared_data):
    tensor = read_tensor(shared_data / "gdelt.mat")
    assert (tensor.shape, tensor.nnz, tensor.total) == ((220, 220, 20, 52), 1_030_625, 68_762_159)
    in_file = scipy.io.loadmat(shared_data / "gdelt.mat", spmatrix=False)["xi"].ravel()
    np.testing.assert_array_equal(tensor.counts, in_file)


@pytest.mark.parametrize("modes", [["item", "who"], ["Item", "User"]])
def test_a_mode_follows_the_dimension_of_its_name(modes):
    array = xr.DataArray([[1, 2, 3], [4, 5, 6]], {"user": ["a", "b"], "item": ["x", "y", "z"]})
    tensor = CountTensor.from_array(array, modes)
    assert [list(tensor.labels[mode]) for mode in modes] == [["x", "y", "z"], ["a", "b"]]
    np.testing.assert_array_equal(dense(tensor), array.T)


def test_a_cross_table_keeps_its_labels(cells):
    table = pd.crosstab(pd.Series(["a", "b", "b"], name="user"), pd.Series([*"xyy"], name="item"))
    tensor = CountTensor.from_array(table)
    assert tensor.modes == ("user", "item")
    assert cells(tensor) == {("a", "x"): 1, ("b", "y"): 2}


def test_numbered_cells_cannot_be_binned(inputs):
    with pytest.raises(ValueError, match="only the dates of a table"):
        read_tensor(inputs / "frostt.tns", ["place", "item", "date:week"])


def test_lda_c(tables, write, cells):
    tensor = read_tensor(tables / "corpus.ldac")
    assert (tensor.shape, tensor.total, tensor.modes) == ((3, 5), 14, ("document", "word"))
    other = read_tensor(write("2 1:3 2:1\n0\n", "corpus.dat"), index_base=1)
    assert (other.shape, cells(other)) == ((2, 2), {(0, 0): 3, (0, 1): 1})
    with pytest.raises(ValueError, match=r"line 2.*load_svmlight_file"):
        read_tensor(write("2 1:3 2:1\n-1 1:2 4:1\n", "corpus.txt"))


@pytest.mark.parametrize("modes", [None, ["basket", "item"]])
def test_baskets_are_refused_with_code_that_converts_them(tables, modes):
    with pytest.raises(ValueError, match="seems to hold baskets") as caught:
        read_tensor(tables / "baskets.csv", modes)
    code = str(caught.value).partition("as in ")[2].removesuffix(", and read that.")
    with (tables / "baskets.csv").open() as file:
        frame = eval(code, {"pandas": pd, "open": lambda _: file, "path": None})
    tensor = read_tensor(frame, ["basket", "item"])
    assert (tensor.shape, tensor.total) == ((3, 4), 6)

"""A table of samples beside their sheet, and an AnnData's obs."""

import shlex

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.io
from scipy import sparse

import bnbcp_ppl as bnbcp
from bnbcp_ppl import read_tensor
from bnbcp_ppl.cli import main
from bnbcp_ppl.data.merging.combination import combine

MODES, TAXA = ["subject", "visit", "taxon"], ["Veillonella", "Rothia", "Actinomyces", "Fuso"]
# Ann has two samples at her first visit, and Zoë missed her second.
SHEET = pd.DataFrame(
    [("s1", "Ann", 1), ("s2", "Ann", 1), ("s3", "Ann", 2), ("s4", "Zoë", 1), ("s5", "Bo", 2)],
    columns=["id", "subject", "visit"],
).assign(depth=[100, 200.5, 150, 80, 90])
TABLE = pd.DataFrame(
    [[9, 0, 14, 3, 21], [0, 31, 8, 0, 5], [17, 6, 0, 44, 2], [0, 0, 0, 12, 0]], TAXA, SHEET["id"]
).rename_axis(index="taxon", columns=None)
LONG = TABLE.rename_axis(columns="id").stack().reset_index(name="n").query("n > 0")


def as_arrays(tensor):
    """The counts with NaN where missing, and the exposure, by labels as text."""
    cells = np.argwhere(np.ones(tensor.shape))
    counts = np.zeros(tensor.shape)
    counts[tuple(tensor.indices.T)] = tensor.counts
    counts[tuple(tensor.missing.T)] = np.nan
    counts[tuple(cells[tensor.pattern.covers(cells, tensor.shape)].T)] = np.nan
    index = pd.MultiIndex.from_product([x.astype(str) for x in tensor.labels.values()])
    exposure = tensor.exposure.of(cells) if tensor.exposure else 1.0
    return pd.DataFrame({"n": counts.ravel(), "depth": exposure}, index).dropna().sort_index()


def by_pandas(table=TABLE, sheet=SHEET):
    rows = table.rename_axis(columns="id").stack().reset_index(name="n").merge(sheet)
    return rows.astype({"visit": str}).groupby(MODES)[["n", "depth"]].sum().astype(float)


def assert_right(tensor, expected=None):
    expected = by_pandas() if expected is None else expected
    pd.testing.assert_frame_equal(as_arrays(tensor), expected, check_index_type=False)


def saved(path, frame, **options):
    frame.to_csv(path, **options)
    return path


def ten_x(folder):
    scipy.io.mmwrite(folder / "matrix.mtx", sparse.coo_array(TABLE.to_numpy()))
    (folder / "features.tsv").write_text("\n".join(TAXA))
    (folder / "barcodes.tsv").write_text("\n".join(TABLE))
    return folder


TABLES = {
    "tabs": lambda x: saved(x / "t.tsv", TABLE, sep="\t", index_label="#OTU ID"),
    "samples in rows": lambda x: saved(x / "t.csv", TABLE.T),
    "as R writes it": lambda x: saved(x / "t.txt", TABLE, sep=" ", index_label=False, quoting=2),
    "mothur": lambda x: saved(x / "t.csv", TABLE.T.rename_axis("id").reset_index(), index=True),
    "files by sample": lambda x: [
        saved(x / "a.csv", TABLE.iloc[:3, :3]),
        saved(x / "b.csv", TABLE.iloc[:, 3:]),
    ],
    "files by sample, in rows": lambda x: [
        saved(x / "a.csv", TABLE.iloc[:3, :3].T),
        saved(x / "b.csv", TABLE.iloc[:, 3:].T),
    ],
    "frame": lambda x: TABLE,
    "unnamed frame": lambda x: TABLE.T.rename_axis(columns=None),
    "Polars": lambda x: pl.from_pandas(TABLE.reset_index()),
    "10x": ten_x,
}
SHEETS = {
    "shuffled": lambda x: saved(x / "s.csv", SHEET.iloc[[3, 0, 4, 2, 1]], index=False),
    "numbered rows": lambda x: saved(x / "s.csv", SHEET),
    "German": lambda x: saved(x / "s.csv", SHEET, sep=";", decimal=",", index=False),
    "QIIME": lambda x: saved(
        x / "s.tsv",
        pd.concat([SHEET[:1].map(lambda _: "numeric").assign(id="#q2:types"), SHEET]),
        sep="\t",
        index=False,
    ),
    "with a comment": lambda x: (
        (x / "s.txt").write_text(
            SHEET.to_csv(sep="\t", index=False).replace("\n", "\n#Our study\n", 1)
        )
        and x / "s.txt"
    ),
    "a row twice": lambda x: pd.concat([SHEET, SHEET[:1]]),
    "indexed": lambda x: SHEET.set_index("id"),
    "unnamed index": lambda x: SHEET.set_index("id").rename_axis(None),
    "Polars": lambda x: pl.from_pandas(SHEET),
    "Excel": lambda x: SHEET.to_excel(x / "s.xlsx", index=False, startrow=2) or x / "s.xlsx",
}


@pytest.mark.filterwarnings("ignore:.*left out 1 column without a name")
@pytest.mark.parametrize("form", TABLES)
def test_every_form_of_table(tmp_path, form):
    tensor = read_tensor(TABLES[form](tmp_path), MODES, samples=SHEET, exposure="depth")
    assert_right(tensor)
    assert list(tensor.labels["taxon"]) == TAXA and tensor.num_missing == 8


@pytest.mark.parametrize("form", SHEETS)
def test_every_form_of_sheet(tmp_path, form):
    assert_right(read_tensor(TABLE, MODES, samples=SHEETS[form](tmp_path), exposure="depth"))


def test_a_long_table_has_zeros_where_a_sample_lacks_a_feature():
    assert_right(bnbcp.CountTensor.from_frame(LONG, MODES, "n", samples=SHEET, exposure="depth"))
    with pytest.raises(ValueError, match="--count"), pytest.warns():
        read_tensor(LONG.rename(columns={"id": "sample"}), MODES, samples=SHEET)


def test_numbers_name_both_samples_and_features(tmp_path):
    table = TABLE.set_axis([1, 2, 3, 4, 5], axis=1).set_axis(pd.Index([1, 2, 3, 9], name="taxon"))
    sheet = SHEET.assign(id=[1, 2, 3, 4, 5])
    expected = by_pandas(table.rename(str), sheet)
    for each in (table, table.T.rename_axis("id")):
        path = saved(tmp_path / "t.csv", each)
        assert_right(read_tensor(path, MODES, samples=sheet, exposure="depth"), expected)


def test_numbers_that_leave_a_doubt(tmp_path):
    table = pd.DataFrame([[10, 20, 31], [1, 7, 2], [100, 250, 500]], [1, 2, 3], [1, 2, 3])
    sheet, modes = pd.DataFrame({"id": [1, 2, 3], "arm": [*"xxy"]}), ["arm", "otu"]
    with pytest.raises(ValueError, match="Both the rows and the columns"):
        read_tensor(table, modes, samples=sheet)
    by_name = [read_tensor(table.rename_axis(x), modes, samples=sheet) for x in ("id", "otu")]
    assert [x.counts[0] for x in by_name] == [11, 30]
    table, sheet = table.rename_axis("otu"), sheet.assign(id=[3, 1, 2]).set_axis([1, 2, 3])
    with pytest.raises(ValueError, match="Either of the first two columns"):
        read_tensor(table, modes, samples=saved(tmp_path / "s.csv", sheet))
    assert read_tensor(table, modes, samples=sheet.rename_axis("name")).counts[0] == 30
    assert read_tensor(table, modes, samples=sheet.set_index("id")["arm"]).counts[0] == 41


def test_names_that_look_like_a_year_and_its_month():
    names = {"s1": "2001", "s2": "2001-2", "s3": "2002", "s4": "2003", "s5": "2004"}
    table, sheet = TABLE.rename(columns=names), SHEET.replace(names).drop(index=1)
    with pytest.warns(UserWarning, match="lacks 1 sample of the table: '2001-2'"):
        assert_right(
            read_tensor(table, MODES, samples=sheet, exposure="depth"), by_pandas(table, sheet)
        )


def test_a_column_that_is_no_sample_hides_no_margin():
    table = pd.concat([TABLE, TABLE.sum().to_frame("Total").T]).assign(taxid=[7, 2, 9, 5, 1])
    with pytest.warns(UserWarning, match="'Total' in 'taxon' is a margin|lacks 1 sample"):
        assert_right(read_tensor(table, MODES, samples=SHEET, exposure="depth"))


def test_a_column_of_the_sheet_may_be_excluded_from_the_table():
    table = TABLE.T.rename_axis("id").assign(visit=7, depth=9)
    assert_right(
        read_tensor(table, MODES, samples=SHEET, exposure="depth", exclude=["visit", "depth"])
    )


def test_one_workbook_for_both(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "both.xlsx") as book:
        TABLE.to_excel(book, sheet_name="Counts")
        SHEET.assign(depth=1).to_excel(book, sheet_name="Samples", index=False)
    with pytest.raises(ValueError, match="--sheet"), pytest.warns():
        read_tensor(path, MODES, samples=path)
    assert read_tensor(path, MODES, samples=path, sheet="Counts").total == TABLE.sum().sum()


@pytest.mark.parametrize("exposure", [None, "depth"])
@pytest.mark.parametrize("late", [["s5"], ["s3", "s5"], ["s4"]])
def test_samples_that_come_later_give_the_same_tensor(late, exposure):
    parts = [
        read_tensor(TABLE[sheet["id"]], MODES, samples=sheet, exposure=exposure)
        for _, sheet in SHEET.groupby(SHEET["id"].isin(late))
    ]
    whole = read_tensor(TABLE, MODES, samples=SHEET, exposure=exposure)
    assert_right(combine(*parts)[0], as_arrays(whole))


def test_inspect_sees_that_the_table_is_long(tmp_path, capsys):
    table, sheet = saved(tmp_path / "t.csv", LONG, index=False), SHEETS["shuffled"](tmp_path)
    main(["inspect", str(table), "--samples", str(sheet)])
    assert "try: --modes subject,visit,taxon --count n" in capsys.readouterr().out


def test_samples_on_one_side_are_reported():
    with pytest.warns(UserWarning) as caught:
        tensor = read_tensor(TABLE.iloc[:, 1:], MODES, samples=SHEET[:4], exposure="depth")
    assert_right(tensor, by_pandas(TABLE.iloc[:, 1:4]))
    lacks, absent = (str(each.message) for each in caught)
    assert "lacks 1 sample of the table: 's5'" in lacks and "28 events" in lacks
    assert "The table lacks 1 sample" in absent and "'s1'" in absent


def test_a_sample_without_a_label_is_reported():
    with pytest.warns(UserWarning, match="row 4, column 'subject'.*28 events"):
        sheet = SHEET.assign(subject=SHEET["subject"][:4])
        tensor = read_tensor(TABLE, MODES, samples=sheet, exposure="depth")
    assert_right(tensor, by_pandas(TABLE.iloc[:, :4]))


@pytest.mark.parametrize(
    ("sheet", "modes", "message"),
    [
        (SHEET.assign(id=SHEET["id"].str.upper()), MODES, r"No sample.*S1.*spell them alike"),
        (SHEET.assign(id=[*"aabcd"]), MODES, "'a' names two samples that differ"),
        (SHEET.assign(depth=[1, np.nan, 1, 1, 1]), MODES, "row 1, column 'depth'.*not an exposure"),
        (SHEET, ["subjet", "taxon"], "sheet has no column 'subjet'. Did you mean 'subject'"),
        (SHEET, ["taxon"], "two or more modes"),
    ],
)
def test_faults_are_named(sheet, modes, message):
    with pytest.raises(ValueError, match=message):
        read_tensor(TABLE, modes, samples=sheet, exposure="depth")


def test_a_file_of_other_features_that_lacks_a_sample(tmp_path):
    parts = TABLE[:2], TABLE[2:].drop(columns=["s1", "s4"])
    for turned in (parts, [part.T for part in parts]):
        paths = [saved(tmp_path / f"{n}.csv", part) for n, part in enumerate(turned)]
        with pytest.warns(UserWarning, match="lack a sample, such as 's1'"):
            tensor = read_tensor(paths, MODES, samples=SHEET, exposure="depth")
        assert tensor.missing.tolist() == [[2, 0, 2], [2, 0, 3]]
        assert tensor.partial.cells.indices.tolist() == [[0, 0, 2], [0, 0, 3]]
        np.testing.assert_allclose(tensor.partial.cells.weights, 200.5 / 300.5)


def test_bounds_dates_means_and_rare_features():
    table = TABLE.astype(object)
    table.loc["Rothia", ["s1", "s4"]] = "<5"
    sheet = SHEET.assign(day=["2024-01-05", "2024-01-20", "2024-03-01", "2024-01-09", "2024-03-30"])
    modes = ["subject", "day:month", "taxon"]
    with pytest.warns(UserWarning, match="withheld|fewer than 13"):
        tensor = read_tensor(table, modes, samples=sheet, exposure="depth:mean", min_count=13)
    assert tensor.shape == (3, 3, 3) and list(tensor.observed("day")) == [True, False, True]
    assert tensor.exposure.values[0, 0] == 150.25
    assert (tensor.partial.bounds.indices.tolist(), tensor.partial.bounds.weights) == (
        [[2, 0, 1]],
        4,
    )


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_array])
def test_the_obs_of_an_anndata_is_its_sheet(tmp_path, form):
    counts, obs = form(TABLE.T.to_numpy(np.float32)), SHEET.set_index("id")
    data = pytest.importorskip("anndata").AnnData(counts, obs, pd.DataFrame(index=TAXA))
    data.write_h5ad(tmp_path / "a.h5ad")
    for source in (data, tmp_path / "a.h5ad"):
        assert_right(read_tensor(source, MODES, exposure="depth"))
    assert_right(read_tensor(data, MODES, exposure="depth", samples=SHEET[::-1]))
    assert read_tensor(data, ["subject", "taxon"]).shape == (3, 4)
    assert read_tensor(data, ["cell", "taxon"]).shape == (5, 4)
    assert bnbcp.CountTensor.from_array(data, ["subject", "taxon"]).shape == (5, 4)
    assert read_tensor(data[1:3], MODES).total == TABLE[["s2", "s3"]].sum().sum()
    data.layers["counts"], data.X = data.X.copy(), data.X / 2
    with pytest.raises(ValueError, match=r"cell \[0, 0\]: 4.5 is not a count.*--variable counts"):
        read_tensor(data, MODES)
    assert_right(read_tensor(data, MODES, exposure="depth", variable="counts"))


def test_an_anndata_with_nan_and_two_assays():
    counts = TABLE.T.to_numpy(float, copy=True)
    counts[[0, 3], 2] = np.nan
    var = pd.DataFrame({"feature_types": ["Gene Expression"] * 3 + ["Peaks"]}, TAXA)
    data = pytest.importorskip("anndata").AnnData(counts, SHEET.set_index("id"), var)
    with pytest.warns(UserWarning, match="'Peaks'"), pytest.warns(UserWarning, match="2 counts"):
        tensor = read_tensor(data, MODES)
    assert (tensor.total, tensor.missing.tolist()) == (np.nansum(counts), [[2, 0, 2]])
    assert tensor.partial.cells.weights.tolist() == [0.5]


def test_the_commands_take_a_sheet(tmp_path, capsys):
    table, sheet = (str(x(tmp_path)) for x in (TABLES["tabs"], SHEETS["shuffled"]))
    main(["inspect", table, "--samples", sheet])
    flags = shlex.split(capsys.readouterr().out.partition("try: ")[2])
    assert flags[:2] == ["--modes", "subject,visit,feature"]
    flags += ["--exposure", "depth", "--max-rank", "2", "--out", str(tmp_path / "f.nc")]
    assert not main(["fit", table, *flags])
    tensor = bnbcp.load(tmp_path / "f.nc").tensor
    assert_right(tensor, by_pandas().rename_axis(list(tensor.modes)))


def test_gingivitis_reads_back(shared_data, tmp_path):
    with np.load(shared_data / "gingivitis.npz") as archive:
        data = dict(archive)
    counts = data["counts"].transpose(0, 2, 1)
    sheet = pd.MultiIndex.from_product([data["subject"], data["visit"]], names=MODES[:2]).to_frame()
    sheet = sheet.assign(depth=counts.sum(axis=2).ravel()).rename(index=str)
    sheet.index = pd.Index([f"S{n}" for n in range(len(sheet))], name="sample")
    table = pd.DataFrame(counts.reshape(len(sheet), -1).T, data["genus"], sheet.index)
    table = saved(tmp_path / "t.tsv", table, sep="\t")
    sheet = saved(tmp_path / "s.csv", sheet.sample(frac=1, random_state=0))
    tensor = read_tensor(table, MODES, samples=sheet, exposure="depth")
    counts = counts[pd.Index(data["subject"]).get_indexer(tensor.labels["subject"])]
    assert tensor.shape == counts.shape and (tensor.nnz, tensor.num_missing) == (
        (counts > 0).sum(),
        0,
    )
    np.testing.assert_array_equal(tensor.counts, counts[tuple(tensor.indices.T)])
    np.testing.assert_array_equal(tensor.exposure.values, counts.sum(axis=2))

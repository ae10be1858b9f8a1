"""Rows that are sums of others, a tool's summaries, and other assays."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from bnbcp_ppl import read_tensor

RNG = np.random.default_rng(0)
LEAVES = pd.DataFrame(RNG.poisson(50, (8, 5)), columns=[*"ABCDE"])
TOTAL = LEAVES.sum().sum()


def wide(table):
    return read_tensor(table.rename_axis("row"), ["row", "sample"], wide=True)


def long(table):
    rows = table.rename_axis(index="row", columns="sample").stack().reset_index(name="n")
    return read_tensor(rows.assign(people=10), ["sample", "row"], "n", exposure="people")


def lineages(separator):
    names = [["k__B", f"p__{n // 4}", f"g__{min(n, 6) // 2 + n // 7}", f"s__{n}"] for n in range(8)]
    ranks = (LEAVES.groupby([separator.join(x[:depth]) for x in names]) for depth in (1, 2, 3, 4))
    return pd.concat(rank.sum() for rank in ranks)


def with_subtotals(name, are_first):
    parts = []
    for region, rows in {"North": LEAVES[:3], "South": LEAVES[3:]}.items():
        subtotal = rows.sum().to_frame(name.format(region)).T
        parts += [rows.rename("town {}".format), subtotal][:: -1 if are_first else 1]
    return pd.concat(parts)


@pytest.mark.parametrize("read", [wide, long])
@pytest.mark.parametrize("separator", ["|", ";", "; ", " > "])
def test_the_higher_ranks_of_a_lineage_go(read, separator):
    with pytest.warns(UserWarning, match="'k__B' in 'row' is a margin.*left out.*7 more"):
        tensor = read(lineages(separator).sample(frac=1, random_state=0))
    assert (tensor.total, len(tensor.labels["row"])) == (TOTAL, 8)


def test_ranks_with_counts_of_their_own_are_named():
    table = lineages("|")
    table.loc["k__B"] += 1
    with pytest.warns(UserWarning) as caught:
        assert wide(table).total == 2 * TOTAL + 5
    assert "'k__B' in 'row' may be a margin" in str(caught[1].message)


@pytest.mark.filterwarnings("ignore:.*repeats the name of 1 row", "ignore:Some cells have several")
@pytest.mark.parametrize("read", [wide, long])
@pytest.mark.parametrize("name", ["{} total", "Total, {}", "Subtotal"])
@pytest.mark.parametrize("are_first", [False, True])
def test_named_subtotals_go(read, name, are_first):
    table = pd.concat([with_subtotals(name, are_first), LEAVES.sum().to_frame("All ages").T])
    with pytest.warns(UserWarning, match="is a margin.*left out"):
        assert read(table).total == TOTAL


@pytest.mark.parametrize("are_first", [False, True])
def test_other_subtotals_are_named(are_first):
    with pytest.warns(UserWarning, match="'North' in 'row' is a margin.*was kept.*'South'"):
        assert wide(with_subtotals("{}", are_first)).total == 2 * TOTAL


@pytest.mark.parametrize("rate", [0.02, 0.3, 5])
def test_rows_that_add_up_by_chance_pass_in_silence(rate):
    words = [f"w{n}" if n % 50 else f"total{n}" for n in range(2000)] + ["a", "a/b", "a/c", "sum"]
    table = pd.DataFrame(RNG.poisson(rate, (len(words), 12)), words)
    with warnings.catch_warnings(action="error"):
        assert wide(table).total == table.sum().sum()


@pytest.mark.parametrize("name", ["TotalEnergies", "sum", "a/b"])
def test_a_label_that_only_equals_its_neighbour_stays(name):
    table = LEAVES.set_axis([name, "a/b/c", "u/v", "u/v/w", *"wxyz"])
    table.iloc[:2] = [1, 1, 1, 0, 0]
    table.loc["u/v"] = table.loc["u/v/w"] = [2, 0, 0, 0, 1]
    assert wide(table).total == table.sum().sum()


def test_a_margin_that_is_not_exact_is_named():
    table = pd.concat([LEAVES, LEAVES.sum().to_frame("All ages").T + 1])
    with pytest.warns(UserWarning, match="'All ages' in 'row' may be a margin"):
        assert long(table).total == 2 * TOTAL + 5


@pytest.mark.parametrize("name", ["__no_feature", "N_multimapping", "UNMAPPED"])
def test_the_summary_rows_of_tools_go(name):
    table = LEAVES.set_axis([name, "__init__", "ambiguous", *"vwxyz"])
    with pytest.warns(UserWarning, match=f"'{name}' in 'row' is a tool's summary"):
        assert wide(table).total == LEAVES[1:].sum().sum()


def test_a_10x_folder_gives_one_assay(tmp_path):
    counts = scipy.sparse.coo_array(np.array([[1, 2], [410, 290], [3, 0]], np.uint32))
    scipy.io.mmwrite(tmp_path / "matrix.mtx", counts)
    (tmp_path / "barcodes.tsv").write_text("AAAC-1\nAAAG-1\n")
    kinds = ["Gene Expression", "Antibody Capture", "Gene Expression"]
    (tmp_path / "features.tsv").write_text("".join(f"f{n}\tF\t{x}\n" for n, x in enumerate(kinds)))
    with pytest.warns(UserWarning, match="variable='Antibody Capture'"):
        genes = read_tensor(tmp_path)
    assert (genes.total, list(genes.labels["feature"])) == (6, ["f0", "f2"])
    assert read_tensor(tmp_path, variable="Antibody Capture").total == 700


def test_files_of_other_samples_have_zeros_for_the_rows_that_they_lack(write):
    paths = [write("g,s1\na,1\nb,2\n", "one.csv"), write("g,s2\nb,4\nc,8\n", "two.csv")]
    with pytest.warns(UserWarning, match="taken for zeros.*blank counts"):
        assert read_tensor(paths, ["g", "s"], wide=True).num_missing == 0

import numpy as np
import pandas as pd
import pytest
from example_fits import topics
from oracles import quiet_fit
from scipy import sparse

import bnbcp_ppl as bnbcp

anndata = pytest.importorskip("anndata")


@pytest.fixture
def data():
    names = [pd.DataFrame(index=[f"{x}{i}" for i in range(n)]) for x, n in (("c", 60), ("g", 200))]
    return anndata.AnnData(sparse.csr_matrix(topics()[0][:60]), *names)


def test_from_file_to_file(data, tmp_path):
    data.write_h5ad(tmp_path / "cells.h5ad")
    fit = quiet_fit(bnbcp.read_tensor(tmp_path / "cells.h5ad"), 6)
    fit.annotate(data)
    data.write_h5ad(tmp_path / "programmes.h5ad")
    saved = anndata.read_h5ad(tmp_path / "programmes.h5ad")
    np.testing.assert_array_equal(saved.obsm["X_bnbcp"], fit.mixtures("obs"))
    np.testing.assert_array_equal(saved.varm["bnbcp_loadings"], fit.factors["var"])
    np.testing.assert_array_equal(saved.uns["bnbcp"]["weights"], fit.weights)
    assert saved.uns["bnbcp"]["params"]["max_rank"] == 6


def test_names_are_matched_in_any_order_of_labels_and_modes(data):
    part = data[:50, 20:].to_df().T.iloc[::-1, ::-1]
    fit = quiet_fit(bnbcp.CountTensor.from_array(part, ["gene", "cell"]), 6)
    with pytest.warns(UserWarning, match="lacks 10 of the 60 observations, such as 'c50'"):
        fit.annotate(data, "topics")
    mixtures, loadings = data.obsm["X_topics"], data.varm["topics_loadings"]
    np.testing.assert_array_equal(mixtures, fit.mixtures("cell").reindex(data.obs_names))
    np.testing.assert_array_equal(loadings, fit.factors["gene"].reindex(data.var_names).fillna(0))


def test_a_fit_without_labels_goes_by_position_if_the_sizes_agree(data):
    fit = quiet_fit(bnbcp.CountTensor.from_array(data.X), 6)
    fit.annotate(data)
    np.testing.assert_array_equal(data.obsm["X_bnbcp"], fit.mixtures("mode_0"))
    fewer = anndata.AnnData(data.X[10:])
    with pytest.raises(ValueError, match="must have their number"):
        fit.annotate(fewer)
    assert not fewer.obsm and not fewer.uns
    with pytest.raises(TypeError, match="takes an AnnData"):
        fit.annotate(data.X)


@pytest.mark.filterwarnings("ignore:.*(not unique|repeats 1 label)")
def test_repeated_names_keep_their_own_loadings(data):
    data.var_names = ["g1", *data.var_names[1:]]
    fit = quiet_fit(bnbcp.read_tensor(data), 6)
    fit.annotate(data)
    np.testing.assert_array_equal(data.varm["bnbcp_loadings"], fit.factors["var"])


def test_cells_without_names_are_not_added_unawares():
    first, second = (bnbcp.read_tensor(anndata.AnnData(x)) for x in np.split(topics()[0][:60], 2))
    fit = quiet_fit(first, 6)
    with pytest.raises(ValueError, match="append='obs'"):
        bnbcp.update(fit, second)
    labels = bnbcp.update(fit, second, append="obs").labels["obs"]
    assert list(labels) == list(map(str, range(60)))

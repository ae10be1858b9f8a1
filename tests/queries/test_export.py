import sys

import numpy as np
import pandas as pd
import pytest
from example_fits import AWKWARD, awkward, example, partly_stable


def test_csv_keeps_numbers_and_disarms_formulas(tmp_path):
    fit = awkward()
    weights, tops, factors = map(pd.read_csv, fit.export(tmp_path / "new", top=11))
    np.testing.assert_allclose(weights.weight, fit.weights)
    np.testing.assert_allclose(factors.iloc[:, 2:], np.vstack(list(fit.factors.values())))
    wanted = [f"'{label}" if label[0] in "=@" else label for label in AWKWARD]
    assert factors.label[factors["mode"] == "item"].tolist() == wanted
    assert set(tops.label[tops["mode"] == "item"]) == set(wanted)


def test_parquet_keeps_labels_as_they_are(tmp_path):
    _, tops, factors = map(pd.read_parquet, awkward().export(tmp_path, "parquet"))
    assert factors.label[factors["mode"] == "item"].tolist() == AWKWARD
    np.testing.assert_array_equal(tops.high, awkward().top_labels().high)


def test_stability_goes_with_every_table_of_components(tmp_path):
    weights, tops, _ = map(pd.read_csv, partly_stable().export(tmp_path))
    assert (
        weights.stable.tolist() == partly_stable().summary().stable.tolist() == [True, False, True]
    )
    np.testing.assert_array_equal(tops.stability, weights.stability[tops.component])


def test_an_unknown_format_writes_nothing(tmp_path):
    with pytest.raises(ValueError, match="csv or parquet"):
        example().export(tmp_path / "new", "xlsx")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("library", ["tensorly", "pyttb"])
def test_other_libraries_rebuild_the_same_rates(library):
    pytest.importorskip(library)
    fit = example()
    dense = fit.to_tensorly().to_tensor() if library == "tensorly" else fit.to_pyttb().full().data
    np.testing.assert_allclose(
        dense, np.einsum("r,ir,jr,kr->ijk", fit.weights, *fit.factors.values())
    )


@pytest.mark.parametrize("library", ["tensorly", "pyttb"])
def test_an_absent_library_is_named(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        getattr(example(), f"to_{library}")()

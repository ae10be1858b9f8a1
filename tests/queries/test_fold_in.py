import numpy as np
import pytest
from example_fits import KINDS, example

from bnbcp_ppl import CountTensor, fold_in


def as_new(fit, modes=("week", "user", "item")):
    """The fit's own data, with the modes in another order and the users under new names."""
    frame = fit.tensor.to_frame()
    frame["user"] = "new " + frame["user"]
    frame["week"] = frame["week"].dt.start_time
    return CountTensor.from_frame(frame, [m + ":week" * (m == "week") for m in modes], "count")


def misplaced(loadings, fit):
    """The share of the events that the loadings put elsewhere than the fit does."""
    theirs = fit.factors["user"].loc[loadings.index.str.removeprefix("new ")].to_numpy()
    return (np.abs(loadings.to_numpy() - theirs) @ fit.weights).sum() / (theirs @ fit.weights).sum()


@pytest.mark.parametrize("kind", KINDS)
def test_folded_labels_come_close_to_their_fitted_loadings(kind):
    fit = example(kind)
    before = fit.factors["user"]
    assert misplaced(fold_in(fit, as_new(fit), "user"), fit) < 0.06
    assert fit.factors["user"].equals(before)


def test_missing_cells_are_not_taken_for_zeros():
    fit, new = example(), as_new(example())
    weeks = new.labels["week"][::2]
    sliced = new.with_missing(slices={"week": weeks})
    cells = np.argwhere(np.ones(new.shape))
    listed = new.with_missing(cells[cells[:, 0] % 2 == 0])
    as_zeros = CountTensor(sliced.indices, sliced.counts, new.shape, labels=new.labels)
    loadings = fold_in(fit, sliced, "user")
    np.testing.assert_allclose(fold_in(fit, listed, "user"), loadings, atol=1e-4)
    assert misplaced(loadings, fit) < 0.15 < misplaced(fold_in(fit, as_zeros, "user"), fit)


def test_a_label_without_events_gets_the_least_loadings():
    labels = {"user": ["busy", "idle"], "item": ["item 3"], "week": example().labels["week"][:1]}
    loadings = fold_in(example(), CountTensor([[0, 0, 0]], [50], (2, 1, 1), labels=labels), "user")
    events = loadings @ example().weights
    assert events["busy"] - events["idle"] == pytest.approx(50, rel=0.02)
    assert (loadings.loc["idle"] > 0).all()


def test_bad_data_is_refused():
    fit = example()
    with pytest.raises(ValueError, match="Only 'item' may have new labels"):
        fold_in(fit, as_new(fit), "item")
    with pytest.raises(ValueError, match="the fit's modes"):
        fold_in(fit, as_new(fit, ["user", "item"]), "user")
    with pytest.raises(TypeError, match="from_frame"):
        fold_in(fit, fit.tensor.to_frame(), "user")
    with pytest.raises(ValueError, match="takes counts up to 1"):
        fold_in(example("bernoulli"), as_new(fit), "user")

import numpy as np
import pytest
from example_fits import KINDS, example, topics
from oracles import quiet_fit

from bnbcp_ppl import CountTensor, FitWarning, fold_in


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
    loadings = fold_in(
        example(), CountTensor([[0, 0, 0]], [50], (2, 1, 1), labels=labels), "user", absent="zero"
    )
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


def folded_shares(counts, words, **options):
    new = CountTensor.from_array(counts, ["doc", "word"], {"word": words})
    events = fold_in(topics()[1], new, "doc", **options) * topics()[1].weights
    return events.div(events.sum(axis=1), axis=0).to_numpy()


def test_labels_that_were_not_measured_are_not_zeros():
    counts, words = topics()[0][300:], topics()[1].labels["word"]
    whole, panel = folded_shares(counts, words), (counts[:, :40], words[:40])
    measured = folded_shares(*panel, absent="missing")
    np.testing.assert_allclose(measured.mean(axis=0), whole.mean(axis=0), atol=0.01)
    np.testing.assert_array_equal(folded_shares(*panel, absent={"word": "missing"}), measured)
    with pytest.warns(FitWarning, match="lacks 160 of the fit's 200.*absent='missing'"):
        as_zeros = folded_shares(*panel)
    np.testing.assert_array_equal(folded_shares(*panel, absent="zero"), as_zeros)
    assert np.abs(as_zeros - whole).mean() > 2 * np.abs(measured - whole).mean()
    with pytest.raises(ValueError, match="'zero' or 'missing'"):
        folded_shares(*panel, absent="nan")


def test_unknown_labels_are_left_out_on_request():
    counts, words = topics()[0][300:], topics()[1].labels["word"]
    more = (np.column_stack([np.full(100, 2), counts]), ["extra", *words])
    with pytest.raises(ValueError, match=r"no label 'extra'.*drop_unknown=True"):
        folded_shares(*more)
    with pytest.warns(UserWarning, match="Left out the 200 of"):
        shares = folded_shares(*more, drop_unknown=True)
    np.testing.assert_allclose(shares, folded_shares(counts, words))
    with pytest.raises(ValueError, match="Nor has it any other"):
        folded_shares(counts, words.str.upper(), drop_unknown=True)


def test_a_narrower_matrix_without_labels_is_pointed_out():
    counts = topics()[0]
    fit = quiet_fit(CountTensor.from_array(counts[:50]), 6)
    with pytest.warns(UserWarning, match="40 positions where the fit has 200"):
        fold_in(fit, CountTensor.from_array(counts[50:60, -40:]), "mode_0", absent="missing")


def test_a_label_does_not_depend_on_those_beside_it():
    counts, words = topics()[0][300:], topics()[1].labels["word"]
    together = folded_shares(counts, words)
    np.testing.assert_allclose(folded_shares(counts[:1], words), together[:1], atol=1e-6)

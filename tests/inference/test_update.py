import numpy as np
import pandas as pd
import pytest
from example_fits import topics
from oracles import (
    ENGINES,
    SHORT_CHAINS,
    assert_same_fit,
    component_rates,
    factor_match,
    planted,
    quiet_fit,
    variant,
)
from scipy import sparse

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import main

MODES = ["who", "what", "when:week"]


def events(likelihood="poisson"):
    frame = planted(likelihood).tensor.to_frame("n")
    frame["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * frame["when"], "D")
    return frame


def tensor_of(frame, modes=MODES):
    return bnbcp.CountTensor.from_frame(frame, modes, "n")


@pytest.mark.parametrize(
    ("method", "likelihood"), [*((m, "poisson") for m in ENGINES), ("vb", "negative_binomial")]
)
@pytest.mark.filterwarnings("ignore:The fit saw")
@pytest.mark.slow
def test_an_update_with_new_labels_comes_close_to_a_batch_fit(method, likelihood):
    frame = events(likelihood)
    is_old = (frame["when"] < "2024-02-10") & (frame["who"] < 24)
    options = {"likelihood": likelihood} | (SHORT_CHAINS if method == "gibbs" else {})
    first = quiet_fit(tensor_of(frame[is_old]), 6, method, **options)
    updated = bnbcp.update(first, tensor_of(frame[~is_old], MODES[::-1]))
    batch = quiet_fit(tensor_of(frame), 6, likelihood=likelihood)
    assert updated.tensor.total == batch.tensor.total and updated.converged
    assert updated.labels["when"].equals(batch.labels["when"])
    cells = batch.tensor.split(0.9)[1]
    assert updated.score(cells).log_likelihood == pytest.approx(
        batch.score(cells).log_likelihood, rel=0.03
    )
    assert_same_fit(first, quiet_fit(tensor_of(frame[is_old]), 6, method, **options))


def test_negative_binomial_events_in_cells_already_seen_match_a_refit():
    truth, rng = planted(), np.random.default_rng(0)
    means = component_rates(truth.weights, truth.factors.values()).sum(axis=-1)
    batches = rng.negative_binomial(means / 9, 0.1, (4, *means.shape))  # of dispersion 10
    first, *later = map(bnbcp.CountTensor.from_array, batches)
    fit = quiet_fit(first, 4, likelihood="negative_binomial")
    for batch in later:
        fit = bnbcp.update(fit, batch, append=False)
    refit = quiet_fit(fit.tensor, 4, likelihood="negative_binomial")
    assert fit.dispersion == pytest.approx(refit.dispersion, rel=0.01)
    assert fit.dispersion == pytest.approx(10, rel=0.1)
    np.testing.assert_allclose(fit.weights, refit.weights, rtol=0.02)


def test_a_new_pattern_becomes_a_new_component():
    truth = planted()
    burst = bnbcp.CountTensor(
        [[30, 25, 3], [31, 25, 3]], [300, 200], (32, 26, 12), modes=truth.tensor.modes
    )
    updated = bnbcp.update(quiet_fit(truth.tensor, 6), burst)
    assert updated.rank == 4 and updated.weights[3] == pytest.approx(500, rel=0.02)
    assert updated.factors["who"][3].idxmax() == 30


def test_counts_for_missing_cells_replace_what_was_imputed():
    tensor = planted().tensor
    train = tensor.with_missing(slices={"when": [2]}).split(0.1)[0]
    arrived = tensor.indices[:, 2] == 2
    new = bnbcp.CountTensor(
        tensor.indices[arrived], tensor.counts[arrived], tensor.shape, modes=tensor.modes
    )
    updated = bnbcp.update(quiet_fit(train, 6), new, append=False)
    assert updated.tensor.num_missing == len(train.missing)
    assert updated.weights.sum() == pytest.approx(tensor.total, rel=0.02)
    assert factor_match(planted(), updated) > 0.98


def test_what_cannot_be_absorbed_is_refused():
    frame, tensor = events(), planted().tensor
    fit = quiet_fit(tensor_of(frame), 3, num_steps=3)
    with pytest.raises(ValueError, match="must have the modes"):
        bnbcp.update(fit, tensor_of(frame, MODES[:2]))
    with pytest.raises(ValueError, match="Bin its dates in the same way"):
        bnbcp.update(fit, tensor_of(frame, ["who", "what", "when:month"]))
    with pytest.raises(ValueError, match="Self-pairs"):
        bnbcp.update(
            quiet_fit(tensor.with_missing(self_pairs=("who", "what")), 3, num_steps=3),
            tensor,
            append=False,
        )
    with pytest.raises(ValueError, match="cannot be updated"):
        bnbcp.update(
            quiet_fit(tensor, 2, model=variant("bayes_ptf"), num_steps=1), tensor, append=False
        )


def test_the_command_matches_numbers_in_a_csv_to_the_fits_labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = quiet_fit(tensor_of(events()), 5)
    fit.save("old.nc")
    events().to_csv("new.csv", index=False)
    assert (
        main(
            [
                "update",
                "old.nc",
                "new.csv",
                "--modes",
                ",".join(MODES),
                "--count",
                "n",
                "--out",
                "new.nc",
            ]
        )
        == 0
    )
    updated = bnbcp.load("new.nc")
    assert updated.tensor.shape == fit.tensor.shape
    np.testing.assert_allclose(updated.weights, 2 * fit.weights, rtol=0.02)


def documents(counts, **labels):
    return bnbcp.CountTensor.from_array(
        sparse.csr_array(counts), ["doc", "word"], {"word": topics()[1].labels["word"]} | labels
    )


def test_the_rows_of_a_matrix_are_appended_on_request():
    counts, fit = topics()
    for start, stop in ((300, 350), (350, 400)):
        fit = bnbcp.update(fit, documents(counts[start:stop]), append="doc")
    assert list(fit.labels["doc"]) == list(range(400)) and fit.rank == 4
    np.testing.assert_array_equal(fit.tensor.counts, counts[tuple(fit.tensor.indices.T)])
    assert fit.tensor.total == counts.sum()


@pytest.mark.parametrize("size", [100, 300, 400])
def test_positions_are_never_added_unawares(size):
    counts, fit = topics()
    added = counts[: min(size, 300)].sum()
    with pytest.raises(ValueError, match=f"{added:,} new events would be added.*append='doc'"):
        bnbcp.update(fit, documents(counts[:size]))
    confirmed = bnbcp.update(fit, documents(counts[:size]), append=False)
    assert confirmed.tensor.shape == (max(size, 300), 200)


def test_what_cannot_be_appended_is_refused():
    counts, fit = topics()
    with pytest.raises(ValueError, match="has 1 of its labels already, such as 299"):
        bnbcp.update(fit, documents(counts[:2], doc=[299, 300]), append="doc")
    with pytest.raises(ValueError, match="only positions in mode 'word'"):
        bnbcp.update(fit, documents(counts[:2], word=range(200)), append="doc")
    with pytest.raises(ValueError, match="Did you mean 'doc'"):
        bnbcp.update(fit, documents(counts[:2]), append="docs")
    with pytest.raises(TypeError, match="must name one of the modes"):
        bnbcp.update(fit, documents(counts[:2]), append=True)


@pytest.mark.parametrize("method", ["vb", "gibbs"])
def test_an_update_says_which_component_became_which(method, tmp_path):
    blocks = np.kron(np.diag([30, 20, 10]), np.ones((4, 4), int))
    options = SHORT_CHAINS if method == "gibbs" else {}
    first = quiet_fit(bnbcp.CountTensor.from_array(blocks), 5, method, **options)
    updated = bnbcp.update(first, bnbcp.CountTensor.from_array(9 * blocks[8:]), append="mode_0")
    assert first.renumbering == {} and updated.renumbering == {0: 1, 1: 2, 2: 0}
    updated.save(tmp_path / "fit.nc")
    assert bnbcp.load(tmp_path / "fit.nc").renumbering == updated.renumbering


def test_the_command_appends(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    counts = topics()[0]
    quiet_fit(bnbcp.CountTensor.from_array(counts[:50]), 6).save("old.nc")
    sparse.save_npz("new.npz", sparse.csr_array(counts[50:70]))
    for flags, rows in ((["--append", "mode_0"], 70), (["--no-append"], 50)):
        assert main(["update", "old.nc", "new.npz", "--out", "new.nc", *flags]) == 0
        output = capsys.readouterr()
        assert bnbcp.load("new.nc").tensor.shape == (rows, 200)
        assert "0 -> " in output.out
    assert main(["update", "old.nc", "new.npz", "--out", "new.nc"]) == 1
    assert "--append mode_0" in capsys.readouterr().err


def test_a_placeholder_among_new_dates_is_pointed_out():
    late = pd.DataFrame({"who": [0], "what": [0], "when": ["9999-12-31"], "n": [1]})
    modes = ["who", "what", "when:year"]
    with pytest.warns(UserWarning, match="from 2024 to 9999.*stray date"):
        bnbcp.update(quiet_fit(tensor_of(events(), modes), 2), tensor_of(late, modes))

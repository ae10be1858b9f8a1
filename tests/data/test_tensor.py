import copy
import itertools
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from bnbcp_ppl import CountTensor, load_flights
from bnbcp_ppl.data.cells import find_cells, sorted_sums

HUGE = (10**5,) * 5  # more cells than int64 can count
LABELS = {"sender": list("abcd"), "receiver": list("dcbez"), "week": [1, 2, 3]}


def random_tensor(shape, rate, seed=0):
    counts = np.random.default_rng(seed).poisson(rate, shape)
    labels = LABELS if shape == (4, 5, 3) else None
    return CountTensor(np.argwhere(counts), counts[counts > 0], shape, labels=labels), counts


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"counts": [-1]}, ValueError, r"counts\[0\] is -1"),
        ({"counts": [0.5]}, ValueError, "whole numbers"),
        ({"counts": [np.nan]}, ValueError, "is nan"),
        ({"counts": [2**53 + 1]}, ValueError, "whole numbers"),
        ({"counts": ["1"]}, TypeError, "must be numbers"),
        ({"counts": [1, 2]}, ValueError, "one for each row"),
        ({"indices": [[0, 0], [0, 1]], "counts": [2**53, 1]}, ValueError, "add up"),
        ({"indices": [[0, 2]]}, ValueError, "outside the shape"),
        ({"indices": [[0, -1]]}, ValueError, "whole numbers"),
        ({"indices": [0, 1]}, ValueError, r"shape \(n, 2\)"),
        ({"shape": (2,)}, ValueError, "from 2 to 32 modes"),
        ({"shape": (2, 0)}, ValueError, "at least one label"),
        ({"shape": (2, 2.0)}, TypeError, "whole numbers"),
        ({"shape": (2, 10**12)}, ValueError, "stray index"),
        ({"missing": [[0, 1]]}, ValueError, "also missing"),
        ({"modes": ["a", "a"]}, ValueError, "different names"),
        ({"modes": "ab"}, TypeError, "list of names"),
        ({"modes": ["a", "b"], "labels": {"a": ["x"]}}, ValueError, "size 2 but 1"),
        ({"modes": ["a", "b"], "labels": {"a": ["x", "x"]}}, ValueError, "twice"),
    ],
)
def test_validation(change, error, message):
    with pytest.raises(error, match=message):
        CountTensor(**{"indices": [[0, 1]], "counts": [1], "shape": (2, 2), **change})


def test_a_tensor_is_independent_of_its_arguments_and_pickles():
    indices, counts = np.array([[0, 1], [1, 0]]), np.array([2, 3])
    tensor = CountTensor(indices, counts, (2, 2))
    indices[:], counts[:] = 0, 0
    assert tensor.counts.tolist() == [2, 3]
    for each in (tensor, pickle.loads(pickle.dumps(tensor)), copy.deepcopy(tensor)):
        assert each.indices.tolist() == [[0, 1], [1, 0]]
        assert not any(array.flags.writeable for array in (each.indices, each.counts, each.missing))
    labels = pickle.loads(pickle.dumps(tensor.labels))
    assert list(labels["mode_0"]) == [0, 1]
    with pytest.raises(TypeError):
        labels["mode_0"] = None


@pytest.mark.parametrize("shape", [(3, 1, 4), HUGE, (2**16,) * 8])
def test_repeats_add_up_in_any_shape(shape):
    rng = np.random.default_rng(0)
    indices = rng.integers(2, size=(300, len(shape))) * (np.array(shape) - 1)
    counts = rng.integers(1, 9, size=300)
    expected = Counter()
    for cell, count in zip(map(tuple, indices), counts, strict=True):
        expected[cell] += count
    tensor = CountTensor(indices, counts, shape)
    assert list(zip(map(tuple, tensor.indices), tensor.counts, strict=True)) == [*expected.items()]
    assert (tensor.indices[find_cells(indices, tensor.indices, shape)] == indices).all()
    in_order, sums = sorted_sums(list(indices.T), counts, shape)
    assert list(zip(map(tuple, in_order), sums, strict=True)) == sorted(expected.items())


@pytest.mark.parametrize("seed", range(30))
def test_missing_cells_against_a_dense_mask(seed):
    rng = np.random.default_rng(seed)
    tensor, counts = random_tensor((4, 5, 3), 1.0, seed)
    mask = np.zeros(tensor.shape, bool)
    for step in rng.integers(5, size=4):
        if step < 3:
            mode = tensor.modes[step]
            positions = rng.integers(tensor.shape[step], size=2)
            tensor = tensor.with_missing(slices={mode: tensor.labels[mode][positions]})
            np.moveaxis(mask, step, 0)[positions] = True
        elif step == 3:
            tensor = tensor.with_missing(self_pairs=("receiver", "sender"))
            mask[np.equal.outer(LABELS["sender"], LABELS["receiver"])] = True
        else:
            listed = rng.integers(tensor.shape, size=(6, 3))
            tensor = tensor.with_missing(listed)
            mask[tuple(listed.T)] = True

    times_covered = np.zeros(tensor.shape, int)
    np.add.at(times_covered, tuple(tensor.missing.T), 1)
    for block in tensor.pattern.blocks(tensor.shape):
        modes = [mode for side in block for mode in side.modes]
        for parts in itertools.product(*(side.indices for side in block)):
            times_covered[tuple(np.concatenate(parts)[np.argsort(modes)])] += 1
    np.testing.assert_array_equal(times_covered, mask)
    assert tensor.num_missing == mask.sum()
    np.testing.assert_array_equal(tensor.indices, np.argwhere(counts * ~mask))
    assert tensor.total == counts[~mask].sum()


def test_missing_cells_by_label():
    tensor, _ = random_tensor((4, 5, 3), 1.0)
    frame = pd.DataFrame({"sender": ["b"], "receiver": ["z"], "week": ["3"]})
    assert tensor.with_missing(frame).missing.tolist() == [[1, 4, 2]]
    with pytest.raises(ValueError, match="no label 'q'"):
        tensor.with_missing(slices={"sender": "q"})


def test_split_takes_its_fraction_of_observed_cells():
    tensor, counts = random_tensor((40, 50, 30), 0.5)
    tensor = tensor.with_missing(np.argwhere(counts == 2), slices={"mode_0": [0]})
    train, heldout = tensor.split(0.1, seed=1)
    assert len(heldout) == pytest.approx(0.1 * (counts.size - tensor.num_missing), rel=0.05)
    np.testing.assert_array_equal(heldout.counts, counts[tuple(heldout.indices.T)])
    assert (heldout.weights == 1).all()
    assert train.num_missing == tensor.num_missing + len(heldout)
    assert train.total + heldout.counts.sum() == tensor.total
    np.testing.assert_array_equal(tensor.split(0.1, seed=1)[1].indices, heldout.indices)
    assert not np.array_equal(tensor.split(0.1, seed=2)[1].indices, heldout.indices)


@pytest.mark.parametrize("fraction", [0, 1, np.nan, 1e-9])
def test_split_refuses_a_useless_fraction(fraction):
    with pytest.raises(ValueError, match="fraction"):
        random_tensor((4, 5, 3), 1.0)[0].split(fraction)


def test_sampled_zeros_are_unbiased():
    rates = 3 * np.einsum("i,j,k->ijk", *(1 / np.arange(1, size + 1) for size in (30, 20, 10)))
    tensor, counts = random_tensor(rates.shape, rates)
    estimates = []
    for seed in range(200):
        _, heldout = tensor.split(0.2, seed=seed, max_zeros=300)
        weights = heldout.weights * (heldout.counts == 0)
        estimates.append([weights.sum(), weights @ rates[tuple(heldout.indices.T)]])
    truth = 0.2 * np.array([(counts == 0).sum(), rates[counts == 0].sum()])
    errors = np.std(estimates, axis=0) / np.sqrt(len(estimates))
    assert (abs(np.mean(estimates, axis=0) - truth) < 4 * errors).all()
    assert (errors < 0.02 * truth).all()


def test_a_shape_beyond_int64():
    indices = np.random.default_rng(0).integers(HUGE, size=(500, 5))
    tensor = CountTensor(indices, np.ones(500), HUGE)
    train, heldout = tensor.split(0.1, max_zeros=5000)
    assert heldout.weights.sum() == pytest.approx(0.1 * 10**25, rel=0.1)
    assert train.total + heldout.counts.sum() == 500
    assert tensor.with_missing(slices={"mode_0": [3]}).num_missing == 10**20
    assert "500 nonzeros" in repr(tensor)


def test_flights():
    tensor = load_flights()
    assert tensor.modes == ("carrier", "origin", "dest", "hour", "week")
    assert (tensor.shape, tensor.nnz) == ((16, 3, 105, 20, 53), 62_360)
    assert tensor.labels["week"].equals(pd.period_range("2013-01-01", "2013-12-31", freq="W-SUN"))

import numpy as np
import pytest
from scipy import stats

from bnbcp_ppl.allocators.buckets import shuffle


@pytest.mark.parametrize("num_buckets", [1, 7, 16])
def test_a_shuffle_keeps_every_row_and_brings_repeats_together(num_buckets):
    cells = np.random.default_rng(0).integers(6, size=(2000, 3))
    tables = shuffle(cells, np.arange(2000), num_buckets, salt=5)
    rows = np.concatenate(tables)
    np.testing.assert_array_equal(rows[np.argsort(rows[:, -1]), :-1], cells)
    distinct = [len(np.unique(table[:, :-1], axis=0)) for table in tables]
    assert len(tables) == num_buckets and sum(distinct) == len(np.unique(cells, axis=0))


@pytest.mark.parametrize("salt", [0, 2**62 - 1])
def test_a_bucket_says_nothing_of_a_label(salt):
    cells = np.argwhere(np.ones((32, 32, 32)))
    tables = shuffle(cells, np.ones(len(cells), np.int64), 16, salt)
    for mode in range(3):
        seen = [np.bincount(table[:, mode], minlength=32) for table in tables]
        assert stats.chi2_contingency(seen).pvalue > 1e-3

"""Which splits are given up early."""

import numpy as np
import pytest
from scipy.special import xlogy

import bnbcp_ppl as bnbcp
from bnbcp_ppl.compiler.built_in import built_in
from bnbcp_ppl.inference.search import moves
from bnbcp_ppl.inference.search.ascent import Ascent, differentiate
from bnbcp_ppl.inference.search.halves import Halves
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.factors.rows import quantile_rows
from bnbcp_ppl.updates.tally import Tally


def state_of(groups):
    """The sum of these arrays of counts, and a state that has a component for each."""
    tensor = bnbcp.CountTensor.from_array(sum(groups))
    model, axes = built_in(tensor, 10, None, "poisson")[0], set(range(groups[0].ndim))
    margins = [np.hstack([x.sum(axis=tuple(axes - {k})) for k in sorted(axes)]) for x in groups]
    state = State(model.capped(0.1), Tally.of(np.transpose(margins) + 1e-9, len(axes)))
    return state, batches.whole(tensor, model.likelihood)


def survivors(groups):
    """The components whose splits outlast 16 steps."""
    (state, data), rng = state_of(groups), np.random.default_rng(0)
    state, parents = moves.split(state, rng, len(groups))
    ascent, halves = Ascent(state), Halves(parents)
    for steps in range(1, 17):
        ascent = differentiate(ascent, data)
        if steps % 4 == 0:
            halves, state = halves.reviewed(ascent.state, steps, rng)
            ascent = ascent if state is ascent.state else ascent.at(state)
    assert state.totals.sum() == pytest.approx(data.total)
    return sorted(parents if len(state.totals) == 2 * len(groups) else halves.parents)


def block(number, rng):
    counts, own = np.zeros((90, 90, 90), int), slice(30 * number, 30 * number + 30)
    counts[own, own, own] = rng.poisson(0.03, (30, 30, 30))
    return counts


def test_a_split_of_one_block_is_undone_and_one_of_two_blocks_stays():
    first, second, third = (block(number, np.random.default_rng(number)) for number in range(3))
    assert survivors([first, second + third]) == [1]


def test_a_split_stays_if_its_events_are_so_many_that_a_faint_difference_would_pay():
    assert survivors([np.random.default_rng(0).poisson(500, (20, 30))]) == [0]


def test_a_split_stays_if_other_components_share_its_cells():
    assert survivors([block(0, np.random.default_rng(seed)) for seed in range(3)]) == [0, 1, 2]


def test_a_pairs_gain_is_its_divergence_from_its_merger():
    rng = np.random.default_rng(0)
    groups = [n * np.einsum("i,j,k", *rng.dirichlet(np.ones(6), 3)) for n in (1e5, 3e5)]
    state, _ = state_of([x.round().astype(int) for x in groups])
    both = sum(groups)
    merged = np.einsum("i,j,k", both.sum((1, 2)), both.sum((0, 2)), both.sum((0, 1))) / 4e5**2
    gains = [Halves(np.array([0])).reviewed(state, 8, rng)[0].gains for _ in range(40)]
    assert np.mean(gains) == pytest.approx(xlogy(both, both / merged).sum(), rel=0.08)


def test_the_sample_of_a_column_is_its_quantiles():
    stats = np.random.default_rng(0).gamma(0.1, size=(50, 3))
    levels, totals = (np.arange(16) + 0.5) / 16, stats.sum(axis=0)
    expected = [np.searchsorted(np.cumsum(x), levels * x.sum()) for x in stats.T]
    np.testing.assert_array_equal(quantile_rows(stats, totals, 16).T, expected)

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from oracles import planted, quiet_fit
from scipy import stats

import bnbcp_ppl as bnbcp

TRAIN, HELDOUT = planted().tensor.split(0.3)


@cache
def short_fit(seed, max_rank=3, **options):
    """Stopped early, so that the seed matters."""
    return quiet_fit(TRAIN, max_rank, likelihood="poisson", seed=seed, num_steps=6, **options)


def terms(fit):
    return stats.poisson.logpmf(HELDOUT.counts, fit.predict(HELDOUT.indices))


def test_the_error_adds_the_seeds_variance_to_the_cells():
    models = {rank: [short_fit(seed, rank) for seed in range(3)] for rank in (1, 3)}
    low, high = (np.array([terms(fit) for fit in fits]) for fits in models.values())
    differences = low.mean(axis=0) - high.mean(axis=0)
    of_seeds = sum(stats.sem(each.sum(axis=1)) ** 2 for each in (low, high))
    row = bnbcp.compare(models, HELDOUT).loc[1]
    assert row["difference"] == pytest.approx(differences.sum(), rel=1e-5) and row["runs"] == 3
    variance = len(differences) * differences.var() + of_seeds
    assert row["difference_se"] ** 2 == pytest.approx(variance, rel=1e-4)


def test_the_restarts_of_one_fit_are_jackknifed():
    singles = [short_fit(seed) for seed in range(2)]
    first, second = (fit.decomposition for fit in singles)
    pooled = replace(first.posterior, replicates=[second.posterior.mean], shared_thetas={0: {}})
    both = bnbcp.Fit(replace(first, posterior=pooled))
    table = bnbcp.compare({"a": both, "b": both}, HELDOUT)
    assert table["log_likelihood"].tolist() == pytest.approx([terms(both).sum()] * 2, rel=1e-5)
    gap = abs(terms(singles[0]).sum() - terms(singles[1]).sum())
    assert table["difference_se"].iloc[1] == pytest.approx(gap / np.sqrt(2), rel=1e-3)


def test_single_runs_warn_and_their_labels_err_together():
    with pytest.warns(bnbcp.FitWarning, match="only one run of"):
        table = bnbcp.compare({"a": short_fit(0), "b": short_fit(1)}, HELDOUT)
    dense, differences = np.zeros(TRAIN.shape), terms(short_fit(0)) - terms(short_fit(1))
    dense[tuple(HELDOUT.indices.T)] = differences - differences.mean()
    errors = [np.linalg.norm(dense.sum(axis=axes)) for axes in ((0, 1), (0, 2), (1, 2))]
    assert table["difference_se"].iloc[1] == pytest.approx(max(errors), rel=1e-4)


@pytest.mark.parametrize("truth", ["poisson", "negative_binomial"])
def test_the_negative_binomial_wins_only_on_overdispersed_data(truth):
    train, heldout = planted(truth).tensor.split(0.3)
    names = ("poisson", "negative_binomial")
    fits = {name: quiet_fit(train, 4, likelihood=name, num_restarts=2) for name in names}
    loser = bnbcp.compare(fits, heldout).iloc[1]
    is_clear = -loser["difference"] > 2 * loser["difference_se"]
    assert (is_clear and loser.name == "poisson") == (truth == "negative_binomial")


def test_what_cannot_be_compared_is_refused():
    with pytest.raises(ValueError, match="trained on counts of these"):
        bnbcp.compare({"all": quiet_fit(planted().tensor, 1, num_steps=1)}, HELDOUT)
    with pytest.raises(TypeError, match="map names to fits"):
        bnbcp.compare({"none": []}, HELDOUT)

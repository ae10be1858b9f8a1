"""Geweke's test through `fit` itself: over data from the prior, its draws are like the truths."""

import numpy as np
import pytest
from oracles import quiet_fit

import bnbcp_ppl as bnbcp

SHAPE, NUM_SEEN, RANK = (2500, 100), 150, 2
A = {"mode_0": 0.002, "mode_1": 0.05}
PRIOR = bnbcp.Prior(c=302.0, eps=300 / 302, g=1.0, concentration=A)


def statistics(total):
    """The second is on either side of where the missing cells' events are too many to list."""
    return np.array([np.log(total), total > 500], float)


@pytest.mark.slow
def test_the_schedule_is_exact_with_most_cells_missing():
    rng, gaps = np.random.default_rng(0), []
    while len(gaps) < 120:
        p = rng.beta(300, 2, RANK)
        weights = rng.gamma(1.0, p / (1 - p))
        u, v = (rng.dirichlet(np.full(n, a), RANK) for n, a in zip(SHAPE, A.values(), strict=True))
        counts = rng.poisson(np.einsum("r,ri,rj", weights, u[:, :NUM_SEEN], v))
        if not counts.any():
            continue
        tensor = bnbcp.CountTensor(np.argwhere(counts), counts[counts > 0], SHAPE)
        tensor = tensor.with_missing(slices={"mode_0": range(NUM_SEEN, SHAPE[0])})
        lengths = {"num_warmup": 80, "num_samples": 120, "num_chains": 1, "seed": len(gaps)}
        fit = quiet_fit(tensor, RANK, "gibbs", prior=PRIOR, **lengths)
        totals = np.sum(fit.decomposition.posterior.chains[0].weights, axis=1)
        gaps.append(statistics(totals).mean(axis=1) - statistics(weights.sum()))
    scores = np.mean(gaps, axis=0) / np.std(gaps, axis=0) * np.sqrt(len(gaps))
    assert np.abs(scores).max() < 3, scores

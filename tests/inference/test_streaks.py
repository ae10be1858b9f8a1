"""Streaks of sweeps against the sweep that Geweke's test checks."""

import numpy as np
from numpyro.diagnostics import effective_sample_size
from oracles import planted

import bnbcp_ppl as bnbcp
from bnbcp_ppl.inference import batches, gibbs, streaks
from bnbcp_ppl.inference.search.phases import solve
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.kernels.allocation import Parameters
from bnbcp_ppl.model.bnbcp_sites import read_bnbcp


def test_a_streak_samples_what_single_sweeps_do():
    tensor, rng = planted().tensor, np.random.default_rng(0)
    model, _ = read_bnbcp(bnbcp.bnbcp_model, tensor, 3)
    state = solve(tensor, model, Settings("vb", 3))
    data = batches.whole(tensor, model.likelihood)
    assert streaks.suits(tensor, state.model)
    after, together = streaks.Streaks(tensor).sweep(state, 1500, rng)
    np.testing.assert_array_equal(after.stats.sum(axis=1), state.stats.sum(axis=1).round())

    last = Parameters(together.log_weights[-1], together.log_factors[-1].T)
    prior = state.model.log_prior(last, {"logit_p": together.logit_p[-1]})
    np.testing.assert_allclose(together.lp[-1], prior + data.log_prob(last), atol=0.01)

    singles = []
    for _ in range(1500):
        state, sample = gibbs.sweep(state, data, rng)
        singles.append(streaks.Samples.of(sample))
    apart = streaks.Samples(*map(np.concatenate, zip(*singles, strict=True)))
    first, second = (
        np.column_stack([x.logit_p, x.log_weights, np.exp(x.log_factors).reshape(1500, -1), x.lp])
        for x in (together, apart)
    )
    errors = np.sqrt(sum(x.var(axis=0) / effective_sample_size(x[None]) for x in (first, second)))
    assert (np.abs(first.mean(axis=0) - second.mean(axis=0)) < 4.5 * errors).all()
    assert abs(np.median(first.std(axis=0) / second.std(axis=0)) - 1) < 0.03

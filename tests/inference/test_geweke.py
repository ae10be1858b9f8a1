"""Alternating a sweep with a fresh draw of the data must leave the prior in place."""

import functools

import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from oracles import LIKELIHOODS, component_rates, counts_like, unstack
from scipy import special

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.compiler.bnbcp_sites import read_bnbcp
from bnbcp_ppl.inference.algorithms import collapsed, gibbs
from bnbcp_ppl.inference.mcmc.transitions import as_state
from bnbcp_ppl.inference.sources import batches
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.collapsed.urns import Priors
from bnbcp_ppl.model.likelihoods import built_in
from bnbcp_ppl.updates.beta_gamma import BetaGamma
from bnbcp_ppl.updates.tally import Tally

pytestmark = pytest.mark.slow

SHAPE, RANK, SWEEPS = (3, 2, 2), 2, 2500
LISTED = [[0, 0, 0], [1, 1, 0]]  # missing cells, beside a missing slice
PRIOR = bnbcp.Prior(c=14.0, eps=0.6, g=1.5, concentration=0.8)


def from_prior(rng):
    p = rng.beta(14 * 0.6, 14 * 0.4, RANK)
    factors = np.vstack([rng.dirichlet(np.full(size, 0.8), RANK).T for size in SHAPE])
    weights = rng.gamma(1.5, p / (1 - p))
    return special.logit(p), Parameters(
        np.log(weights), np.log(factors), {"logit_pi": rng.logistic()}
    )


def draw_counts(parameters, likelihood, rng):
    rates = component_rates(*unstack(parameters, SHAPE)).sum(axis=-1)
    if likelihood == "negative_binomial":
        q = np.logaddexp(0, parameters.theta["logit_pi"])
        rates = rng.gamma(rates / q, np.exp(parameters.theta["logit_pi"]))
    return np.minimum(rng.poisson(rates), 1 if likelihood == "bernoulli" else 10**9)


def statistics(logit_p, parameters, likelihood):
    log_weights, log_factors, theta = *parameters[:2], parameters.theta.get("logit_pi")
    values = [
        logit_p.mean(),
        log_weights.mean(),
        np.square(log_weights).mean(),
        (logit_p * log_weights).mean(),
    ]
    values += [*log_factors[[0, 2, 3, 5]].mean(axis=1), np.exp(2 * log_factors).mean()]
    return values + ([theta, abs(theta)] if likelihood == "negative_binomial" else [])


@functools.cache
def under_the_prior(likelihood):
    rng = np.random.default_rng(1)
    return np.array([statistics(*from_prior(rng), likelihood) for _ in range(5000)])


def blocked(draw, sites, updates, data, rng):
    empty = State(updates, Tally(np.zeros((7, RANK)), np.zeros(RANK)), draw.theta)
    return gibbs.allocate_at(draw, sites, empty, data, rng)[0]


def by_events(draw, sites, updates, data, rng):
    state, _ = collapsed.refresh(draw, sites, updates, data, rng)
    if isinstance(state, collapsed.Events):
        collapsed.sweep(state, rng)
    return as_state(state)


def largest_z_score(likelihood, missing, hide_missing=False, sweep=blocked, num_sweeps=SWEEPS):
    rng = np.random.default_rng(0)
    logit_p, parameters = from_prior(rng)
    updates, _ = read_bnbcp(
        bnbcp.bnbcp_model, bnbcp.CountTensor([], [], SHAPE), RANK, PRIOR, likelihood
    )
    template, chain = bnbcp.CountTensor([], [], SHAPE), []
    if missing and not hide_missing:
        template = template.with_missing(LISTED, slices={"mode_0": [2]})
    with counts_like(template) as as_tensor:
        for _ in range(num_sweeps):
            counts = draw_counts(parameters, likelihood, rng)
            if hide_missing:
                counts[2] = counts[tuple(np.transpose(LISTED))] = 0
            data = batches.whole(as_tensor(counts), updates.likelihood)
            state = sweep(parameters, {"logit_p": logit_p}, updates, data, rng)
            parameters, sites = state.conditional().draw(rng)
            logit_p = sites["logit_p"]
            chain.append(statistics(logit_p, parameters, likelihood))
    chain, prior = np.array(chain), under_the_prior(likelihood)
    errors = np.sqrt(
        chain.var(axis=0) / effective_sample_size(chain[None]) + prior.var(axis=0) / len(prior)
    )
    return np.abs((chain.mean(axis=0) - prior.mean(axis=0)) / errors).max()


@pytest.mark.parametrize("sweep", [blocked, by_events])
@pytest.mark.parametrize(
    ("likelihood", "missing"), [("poisson", False), *((each, True) for each in LIKELIHOODS)]
)
def test_the_sampler_passes(likelihood, missing, sweep):
    assert largest_z_score(likelihood, missing, sweep=sweep) < 3.7


def test_it_fails_if_the_collapsed_sweep_forgets_the_weights_prior(monkeypatch):
    monkeypatch.setattr(collapsed, "Priors", lambda a, masses, *_: Priors(a, masses, 0.1, 0.1, 0.1))
    # This wrong sampler also mixes slowly, which hides its bias in a short chain.
    assert largest_z_score("poisson", False, sweep=by_events, num_sweeps=4 * SWEEPS) > 6


def test_it_fails_if_the_exposure_update_takes_missing_cells_for_observed(monkeypatch):
    monkeypatch.setattr(batches.Unobserved, "masses", lambda _, logs: np.zeros_like(logs))
    assert largest_z_score("poisson", True) > 6


def test_it_fails_if_p_forgets_g(monkeypatch):
    monkeypatch.setattr(BetaGamma, "posterior", lambda w, s: (w.p_a + s, w.p_b, w.g + s))
    assert largest_z_score("poisson", False) > 6


def test_it_fails_if_missing_cells_count_as_zeros():
    assert largest_z_score("poisson", True, hide_missing=True) > 6


def test_it_fails_if_the_dispersion_ignores_its_prior(monkeypatch):
    monkeypatch.setattr(
        built_in.NegativeBinomial, "theta_log_prior", lambda _, theta: -(theta["logit_pi"] ** 2)
    )
    assert largest_z_score("negative_binomial", False) > 6

"""Gibbs under the three example likelihoods, by Geweke's test and against NUTS."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size
from nuts_reference import by_nuts, largest_gap, means_and_errors
from oracles import all_cells, component_rates, example_likelihood, quiet_fit, unstack
from scipy import special

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.dense import ObservedCells
from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.inference.mcmc.chains import GibbsRun
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources.preparation import prepare
from bnbcp_ppl.model.likelihoods.function import FunctionLikelihood

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised_jax")]
EXAMPLES = ["zero_inflated", "dispersion_by_label", "cell_covariates"]


def covariate(shape):
    """It is centred, and has a standard deviation of 1."""
    x = np.random.default_rng(0).normal(size=shape)
    return (x - x.mean()) / x.std(ddof=1)


def function_of(name, shape):
    if name != "cell_covariates":
        return example_likelihood(name)
    index = pd.MultiIndex.from_product(map(range, shape), names=["mode_0", "mode_1"])
    table = pd.DataFrame({"x": covariate(shape).ravel()}, index)
    return functools.partial(example_likelihood(name), covariates=table)


SHAPE, EXPOSURE = (4, 2), np.array([1, 0.4, 0.7, 1])[:, None]  # the last row is missing


def from_prior(name, rng):
    """The sites on their unconstrained scale, written apart from the examples."""
    p = rng.beta(14 * 0.6, 14 * 0.4, 2)
    factors = np.vstack([rng.dirichlet(np.full(size, 0.6), 2).T for size in SHAPE])
    usual = rng.normal([0, 1], 2)
    vector = {
        "zero_inflated": [rng.logistic()],
        "dispersion_by_label": [*usual, *rng.normal(usual.repeat(2))],
        "cell_covariates": rng.normal([0, 0, 3], [1, 2, 2]),
    }[name]
    theta = {"(unconstrained)": np.array(vector)}
    return Parameters(np.log(rng.gamma(4, p / (1 - p))), np.log(factors), theta)


def draw_counts(name, draw, rng):
    means = component_rates(*unstack(draw, SHAPE)).sum(axis=-1) * EXPOSURE
    vector = draw.theta["(unconstrained)"]
    if name == "zero_inflated":
        return rng.poisson(means) * (rng.random(SHAPE) > special.expit(vector[0]))
    if name == "cell_covariates":
        means = means * np.exp(vector[0] * covariate(SHAPE))
    excess, k = np.exp(vector[1:] if name == "cell_covariates" else vector[2:].reshape(2, 2))
    return rng.poisson(rng.gamma(means / (excess + means / k), excess + means / k))


def statistics(draw):
    vector, loadings = draw.theta["(unconstrained)"], np.exp(draw.log_factors)
    of_weights = [draw.log_weights.mean(), np.square(draw.log_weights).mean()]
    return [*of_weights, np.square(loadings).mean(), loadings[0].mean(), *vector, *abs(vector)]


def largest_z_score(name, num_sweeps=2000):
    """A fit warms its chain up. Then the data are drawn anew before each of its sweeps."""
    rng, prior = np.random.default_rng(0), bnbcp.Prior(c=14.0, eps=0.6, g=4.0, concentration=0.6)
    first = bnbcp.CountTensor.from_array(np.array([[2, 0], [1, 1], [0, 3], [0, 0]]))
    first = first.with_exposure(EXPOSURE).with_missing(slices={"mode_0": [3]})
    options = {"num_warmup": 40, "num_samples": 1, "num_chains": 1, "prior": prior}
    options |= {"likelihood": function_of(name, SHAPE), "tuning": bnbcp.Tuning(leapfrog_steps=8)}
    fit = quiet_fit(first, 2, "gibbs", **options)
    settings, progress = Settings.from_record(fit.settings)[0], fit.progress
    data, likelihood = prepare(first, progress.starts.model, settings), fit.decomposition.likelihood
    fibres, _, function = likelihood.observed
    at = tuple((np.sort(fibres.rows, axis=1) - [0, 4]).T)
    draw, chain, drawn = from_prior(name, rng), [], []
    progress.chains[0].add = lambda each, *_: drawn.append(each)
    for _ in range(num_sweeps):
        likelihood.observed = ObservedCells(fibres, draw_counts(name, draw, rng)[at], function)
        state = progress.states[0]
        noise = dataclasses.replace(state.noise, draw=draw)
        progress.states = [dataclasses.replace(state, noise=noise)]
        GibbsRun(data, settings, progress).advance()
        chain.append(statistics(draw := drawn[-1]))
    chain = np.array(chain)
    prior = np.array([statistics(from_prior(name, rng)) for _ in range(8000)])
    spreads = np.minimum(chain.var(axis=0), 4 * prior.var(axis=0))  # a wrong chain may run away
    errors = spreads / effective_sample_size(chain[None]) + prior.var(axis=0) / len(prior)
    return np.abs((chain.mean(axis=0) - prior.mean(axis=0)) / np.sqrt(errors)).max()


@pytest.mark.parametrize("name", EXAMPLES)
def test_it_passes_gewekes_test(name):
    assert largest_z_score(name) < 3.7


def test_it_fails_with_half_of_the_sites_log_prior(monkeypatch):
    right = FunctionLikelihood.pulled_back

    def wrong(self, position, units, *others):
        log_prior, gradient = right(self, position, units, *others)
        of_prior = units * self.log_priors((position * units)[None])[1][0]
        return log_prior / 2, gradient - of_prior / 2

    monkeypatch.setattr(FunctionLikelihood, "pulled_back", wrong)
    assert largest_z_score("cell_covariates") > 6


def dense_model(name, counts, exposure):
    """The same model from NumPyro's own distributions alone."""
    with numpyro.plate("component", 2):
        p = numpyro.sample("p", dist.Beta(2000 * 0.99, 2000 * 0.01))
        weights = numpyro.sample("weights", dist.Gamma(3.0, (1 - p) / p))
        factors = [numpyro.sample(f"u{n}", dist.Dirichlet(np.full(n, 0.8))) for n in counts.shape]
    means = jnp.einsum("r,ri,rj->ij", weights, *factors) * exposure / exposure.max()
    numpyro.deterministic("means", means)
    if name == "zero_inflated":
        cells = dist.ZeroInflatedPoisson(numpyro.sample("gate", dist.Beta(1, 1)), means)
    else:
        if name == "cell_covariates":
            means *= jnp.exp(numpyro.sample("effects", dist.Normal()) * covariate(counts.shape))
            excess = numpyro.sample("excess", dist.LogNormal(0, 2))
            k = numpyro.sample("k", dist.LogNormal(3, 2))
        else:
            usual = numpyro.sample("usual", dist.Normal(np.array([0, 1]), 2))
            logs = usual[:, None] + numpyro.sample("own", dist.Normal().expand([2, 6]))
            excess = jnp.exp(numpyro.deterministic("log_excess", logs[0]))
            k = numpyro.deterministic("k", jnp.exp(logs[1]))
        cells = dist.NegativeBinomial2(means, means / (excess + means / k))
    numpyro.sample("cells", cells.mask(np.arange(12)[:, None] != 5), obs=counts)


def summaries(draws, centres=None):
    positive = [np.log(draws[x]) for x in ("means", "gate", "excess", "k") if x in draws]
    real = [draws[x] for x in ("effects", "log_excess") if x in draws]
    values = np.hstack([x.reshape(len(x), -1) for x in positive + real])
    centres = np.median(values, axis=0) if centres is None else centres
    found = means_and_errors(np.hstack([values, abs(values - centres)]))
    return {"centres": centres, "values": found}


@pytest.mark.parametrize(
    ("name", "method"), [*((name, "gibbs") for name in EXAMPLES), ("zero_inflated", "nuts")]
)
def test_it_agrees_with_nuts_on_the_dense_model(name, method):
    rng, shape = np.random.default_rng(0), (12, 6)
    exposure = rng.lognormal(0, 0.6, shape)
    means = np.exp(np.outer(np.sin(np.arange(12) / 3), [1, -1])) @ rng.gamma(1, 1, (2, 6))
    counts = rng.poisson(means * exposure * rng.gamma(8, 0.4, shape)) * (rng.random(shape) > 0.1)
    tensor = bnbcp.CountTensor.from_array(counts).with_exposure(exposure)
    # No component is empty under this prior. NUTS is poor where one is.
    prior = bnbcp.Prior(concentration=0.8, c=2000.0, eps=0.99, g=3.0)
    options = {"num_warmup": 150, "num_samples": 1000, "num_chains": 1, "prior": prior}
    tensor = tensor.with_missing(slices={"mode_0": [5]})
    fit = quiet_fit(tensor, 2, method, likelihood=function_of(name, shape), **options)
    with jax.enable_x64():
        model = functools.partial(dense_model, name, counts, exposure)
        theirs = by_nuts(f"function {name}", model, summaries, 500, 4000)
    ours = {site: x.values[0] for site, x in fit.to_arviz(factors=False).posterior.items()}
    found, cells = fit.decomposition, all_cells(shape)
    draws = found.posterior.draws(0, rng).parameters()
    ours["means"] = np.array([found.rates_at(at, cells) for at in draws])
    assert largest_gap(summaries(ours, theirs["centres"])["values"], theirs["values"]) < 4.5

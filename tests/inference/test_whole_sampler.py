"""The chains that `fit` runs, by Geweke's test and against NUTS on a dense likelihood."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from nuts_reference import by_nuts, largest_gap, means_and_errors
from oracles import component_rates, counts_like, quiet_fit, unstack, variant
from scipy import special

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.compiler.reading import read_model
from bnbcp_ppl.compiler.site_values import shared_values
from bnbcp_ppl.inference.algorithms import gibbs
from bnbcp_ppl.inference.hamiltonian import density
from bnbcp_ppl.inference.hamiltonian.step_size import StepSize
from bnbcp_ppl.inference.mcmc.chains import GibbsRun
from bnbcp_ppl.inference.mcmc.transitions import as_state
from bnbcp_ppl.inference.settings import Settings
from bnbcp_ppl.inference.sources.batches import Noise
from bnbcp_ppl.inference.sources.preparation import prepare
from bnbcp_ppl.model.forward import rebind
from bnbcp_ppl.model.likelihoods import find_likelihood
from bnbcp_ppl.model.running import intercept
from bnbcp_ppl.support import hamiltonian

pytestmark = pytest.mark.slow
LIKELIHOODS = ["poisson", "negative_binomial", "overdispersed", "bernoulli"]
SHAPE, RANK, EXPOSURE = (3, 2, 2), 2, np.array([1, 0.4]).reshape(1, 2, 1)


def from_prior(rng):
    p = rng.beta(14 * 0.6, 14 * 0.4, RANK)
    factors = np.vstack([rng.dirichlet(np.full(size, 0.4), RANK).T for size in SHAPE])
    theta = {"logit_pi": rng.logistic(), "log_k": rng.logistic()}
    return Parameters(np.log(rng.gamma(1.5, p / (1 - p))), np.log(factors), theta)


def draw_counts(draw, likelihood, is_even, rng):
    means = component_rates(*unstack(draw, SHAPE)).sum(axis=-1) * (1 if is_even else EXPOSURE)
    if likelihood in ("negative_binomial", "overdispersed"):
        means *= np.exp(draw.theta["logit_pi"]) / np.logaddexp(0, draw.theta["logit_pi"])
        odds = np.exp(draw.theta["logit_pi"]) + (
            means / np.exp(draw.theta["log_k"]) if likelihood == "overdispersed" else 0
        )
        means = rng.gamma(means / odds, odds)
    return np.minimum(rng.poisson(means), 1 if likelihood == "bernoulli" else 10**9)


def as_tensor(counts, is_even):
    tensor = bnbcp.CountTensor(np.argwhere(counts), counts[counts > 0], SHAPE)
    return (
        tensor if is_even else tensor.with_exposure(EXPOSURE).with_missing(slices={"mode_0": [2]})
    )


def statistics(draw, likelihood):
    log_weights, loadings = draw.log_weights, np.exp(draw.log_factors)
    values = [log_weights.mean(), np.square(log_weights).mean(), np.square(loadings).mean()]
    values += [*np.maximum(draw.log_factors[[0, 2, 3]], -15).mean(axis=1)]
    return values + [special.expit(draw.theta[name]) for name in find_likelihood(likelihood).sites]


@functools.cache
def under_the_prior(likelihood):
    rng = np.random.default_rng(1)
    return np.array([statistics(from_prior(rng), likelihood) for _ in range(8000)])


def largest_z_score(likelihood, is_even, num_sweeps=1500):
    """A fit warms its chain up. Then the data are drawn anew before each of its sweeps."""
    rng, prior = np.random.default_rng(0), bnbcp.Prior(c=14.0, eps=0.6, g=1.5, concentration=0.4)
    options = {"num_warmup": 40, "num_samples": 1, "num_chains": 1, "likelihood": likelihood}
    first = as_tensor(np.full(SHAPE, 1 if likelihood == "bernoulli" else 4), is_even)
    tuning = bnbcp.Tuning(leapfrog_steps=8)
    fit = quiet_fit(first, RANK, "gibbs", prior=prior, tuning=tuning, **options)
    settings, progress = Settings.from_record(fit.settings)[0], fit.progress
    assert progress.is_collapsed == (is_even and likelihood != "overdispersed")
    draw, chain, drawn = from_prior(rng), [], []
    progress.chains[0].add = lambda each, *_: drawn.append(each)
    with counts_like(first) as like_first:
        for _ in range(num_sweeps):
            tensor = like_first(counts := draw_counts(draw, likelihood, is_even, rng))
            data, state = (
                prepare(tensor, progress.starts.model, settings),
                as_state(progress.states[0]),
            )
            if likelihood == "overdispersed":
                zeros = np.argwhere(counts[: 3 if is_even else 2] == 0).astype(np.int32)
                state = dataclasses.replace(state, noise=Noise(zeros, draw))
            else:
                draw = draw._replace(theta=state.model.likelihood.start(draw.theta))
                weights = np.exp(draw.log_weights)  # `p` given those, by resampling its prior
                odds = rng.gamma(8.4, size=(400, RANK)) / rng.gamma(5.6, size=(400, RANK))
                picks = (rng.gumbel(size=odds.shape) - 1.5 * np.log(odds) - weights / odds).argmax(
                    0
                )
                sites = {"logit_p": np.log(odds[picks, range(RANK)])}
                state = gibbs.allocate_at(draw, sites, state, data.whole, rng)[0]
            progress.states, progress.movers[0].geometry = [state], None
            GibbsRun(data, settings, progress).advance()
            chain.append(statistics(draw := drawn[-1], likelihood))
    chain, prior = np.array(chain), under_the_prior(likelihood)
    spreads = np.minimum(chain.var(axis=0), 4 * prior.var(axis=0))  # a wrong chain may run away
    errors = spreads / effective_sample_size(chain[None]) + prior.var(axis=0) / len(prior)
    return np.abs((chain.mean(axis=0) - prior.mean(axis=0)) / np.sqrt(errors)).max()


@pytest.mark.parametrize(
    ("likelihood", "is_even"), [("poisson", True), *((each, False) for each in LIKELIHOODS)]
)
def test_it_passes_gewekes_test(likelihood, is_even):
    assert largest_z_score(likelihood, is_even) < 3.7


@pytest.mark.parametrize("is_corrected", [True, False])
def test_a_wrong_gradient_fails_it_only_if_every_path_is_accepted(is_corrected, monkeypatch):
    right = density.Density.gradient

    def wrong(self, position):
        return None if (slopes := right(self, position)) is None else self.projected(slopes - 0.3)

    monkeypatch.setattr(density.Density, "gradient", wrong)
    monkeypatch.setattr(density.Passes, "compiled", None)  # which has a gradient of its own
    if not is_corrected:
        monkeypatch.setattr(hamiltonian, "acceptance_rate", lambda error: 1.0)
        monkeypatch.setattr(StepSize, "tune", lambda self, *_: vars(self).update(average=0.4))
    score = largest_z_score("poisson", True, 1500)
    assert (score < 3.7) if is_corrected else (score > 6), score


def test_it_fails_without_the_jacobian(monkeypatch):
    value, gradient = density.Density.value, density.Density.gradient

    def wrong_value(self, position):
        roots = position[len(self.columns) :]
        return value(self, position) + (np.sign(roots - 2) * np.log1p(abs(roots / 2 - 1))).sum()

    def wrong_gradient(self, position):
        if (slopes := gradient(self, position)) is not None:
            slopes[len(self.columns) :] += 1 / (2 + abs(position[len(self.columns) :] - 2))
        return slopes

    monkeypatch.setattr(density.Density, "value", wrong_value)
    monkeypatch.setattr(density.Density, "gradient", wrong_gradient)
    monkeypatch.setattr(density.Passes, "compiled", None)
    assert largest_z_score("overdispersed", True, 1000) > 6


def dense_model(model, tensor, counts, exposure, is_seen):
    """The model's own priors, and a likelihood that is written out cell by cell."""
    with intercept() as calls:
        model(tensor)
    _, factors, log_weights, likelihood, theta, _ = calls.observation
    means = jnp.einsum("r,ri,rj->ij", jnp.exp(log_weights), *factors) * exposure / exposure.max()
    if likelihood.sites:
        logit_pi, k = theta["logit_pi"], jnp.exp(theta.get("log_k", jnp.inf))
        means *= jnp.exp(logit_pi) / jax.nn.softplus(logit_pi)
        cells = dist.NegativeBinomial2(means, means / (jnp.exp(logit_pi) + means / k))
    else:
        is_binary = likelihood.name == "bernoulli"
        cells = dist.Bernoulli(-jnp.expm1(-means)) if is_binary else dist.Poisson(means)
    numpyro.deterministic("means", means)
    numpyro.sample("cells", cells.mask(is_seen), obs=counts)


def conditioned(tensor, max_rank, likelihood):
    """The weights and the concentrations need steps."""
    tilts = numpyro.sample("tilts", dist.Normal(1, 0.5).expand([max_rank, 6]))
    towns = numpyro.sample("towns", dist.Dirichlet(jnp.exp(tilts)))
    weeks = numpyro.sample("weeks", dist.Dirichlet(np.full((max_rank, 12), 2.0)))
    log_weights = numpyro.sample("w", dist.Normal(6, 1).expand([max_rank]))
    bnbcp.observe(tensor, [towns, weeks], log_weights, likelihood)


FIRM = {"c": 2000.0, "eps": 0.99, "g": 3.0}  # so that no component is empty, where NUTS is poor
PLAIN = {"prior": bnbcp.Prior(concentration=0.8, **FIRM)}
TIME = {
    "prior": bnbcp.Prior(concentration={"town": 1, "week": 20}, dynamic="week", season=4, **FIRM)
}


def summaries(draws, centres=None):
    """Of the logs of the cells' means and of the likelihood's sites, and of their deviations."""
    sites = [draws[name] for name in ("logit_pi", "log_k") if name in draws]
    logs = np.column_stack([np.log(draws["means"]).reshape(len(draws["means"]), -1), *sites])
    centres = np.median(logs, axis=0) if centres is None else centres
    return {"centres": centres, "logs": means_and_errors(np.hstack([logs, abs(logs - centres)]))}


@pytest.mark.parametrize(
    ("name", "likelihood", "rank", "options"),
    [
        *(("plain", each, 2, PLAIN) for each in LIKELIHOODS),
        ("time", "poisson", 2, TIME),
        ("time", "overdispersed", 2, TIME),
        ("stepped", "overdispersed", 2, {"model": conditioned}),
        ("stepped", "bernoulli", 1, {"model": variant("smooth_time")}),
    ],
)
@pytest.mark.usefixtures("optimised_jax")
def test_it_agrees_with_nuts_on_a_dense_likelihood(name, likelihood, rank, options):
    rng = np.random.default_rng(0)
    exposure, is_seen = rng.lognormal(0, 0.6, (6, 12)), np.ones((6, 12), bool)
    means = (
        rng.gamma(1, 1, (6, 2)) @ np.exp(np.outer([1, -1], np.sin(np.arange(12) / 3))) * exposure
    )
    counts = rng.poisson(means * rng.gamma(5, 0.6, (6, 12)))
    counts = (counts > 4).astype(int) if likelihood == "bernoulli" else counts
    tensor = bnbcp.CountTensor.from_array(counts, ["town", "week"]).with_exposure(exposure)
    tensor, is_seen[:, [5, 11]] = tensor.with_missing(slices={"week": [5, 11]}), False
    # There both samplers wander over some thousand draws, so short chains overrate their own ESS.
    length = 12 if options is TIME and likelihood == "poisson" else 1
    lengths = {"num_warmup": 150, "num_samples": 1000 * length, "num_chains": 1}
    fit = quiet_fit(tensor, rank, "gibbs", likelihood=likelihood, **lengths, **options)

    model = rebind(fit.model, fit.settings)
    reading = read_model(model, tensor)
    learned = shared_values(reading, fit.progress.states[0].model)
    model = handlers.substitute(model, {n: learned[n] for n in reading.probe.initial})
    dense = functools.partial(dense_model, model, tensor, counts, exposure, is_seen)
    with jax.enable_x64():
        theirs = by_nuts(f"{name} {likelihood}", dense, summaries, 500, 1500 * length)

    ours = {name: x.values[0] for name, x in fit.to_arviz(factors=True).posterior.items()}
    draws = fit.decomposition.posterior.draws(0, rng)
    means = np.einsum("nr,nir,njr->nij", draws.weights[0], *np.split(draws.factors[0], [6], axis=1))
    d = ours.get("dispersion", np.ones(1))[:, None, None] + 1e-9
    means = means * exposure / exposure.max() * (d - 1) / np.log(d)
    sites = {"logit_pi": np.log(ours["dispersion"] - 1)} if "dispersion" in ours else {}
    sites |= {"log_k": np.log(ours["k"])} if "k" in ours else {}
    found = summaries({"means": means} | sites, theirs["centres"])
    assert largest_gap(found["logs"], theirs["logs"]) < 4.5

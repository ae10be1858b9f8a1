"""Models composed at random: their updates, exact or stepped, have the model's own density."""

import os
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import HealthCheck, event, given, settings
from hypothesis import strategies as st
from numpyro import handlers, param, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.compiler.reading import STEPS, read_model
from bnbcp_ppl.compiler.site_values import drawn_values, shared_values
from bnbcp_ppl.inference.gradients.other_sites import given_at_centres
from bnbcp_ppl.model.running import intercept
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.interface import Draw
from bnbcp_ppl.updates.tally import Tally

POSITIVE = dist.constraints.positive


def uneven(size):
    return np.linspace(0.5, 2, size)


def dirichlet(name, a, rank, size):
    return sample(name, dist.Dirichlet(a * np.ones((rank, size)), validate_args=False))


def walk(name, rank, size):
    def step(x, _):
        x = sample(name, dist.Normal(x, 0.5).to_event(1))
        return x, x

    return jax.nn.softmax(scan(step, jnp.zeros(rank), None, length=size)[1].T)


def under(handler, *args):
    with handler:
        return dirichlet(*args)


def hinged(name, u):
    numpyro.factor(f"hinge_{name}", -50 * jax.nn.relu(u[0, 0] - 0.97))
    return u


PRIORS = {
    "even": lambda x, r, n: dirichlet(x, 0.4, r, n),
    "by label": lambda x, r, n: dirichlet(x, uneven(n), r, n),
    "by component": lambda x, r, n: dirichlet(x, np.outer(uneven(r), uneven(n)), r, n),
    "learned": lambda x, r, n: dirichlet(x, 2 * param(f"a{x}", 0.3, constraint=POSITIVE), r, n),
    "hyperprior": lambda x, r, n: dirichlet(x, 0.5 * sample(f"a{x}", dist.Gamma(3.0)), r, n),
    "floored": lambda x, r, n: dirichlet(
        x, jnp.maximum(sample(f"a{x}", dist.Gamma(3.0)), 1e-9), r, n
    ),
    "gamma": lambda x, r, n: sample(x, dist.Gamma(1.5, uneven(n)).expand([r, n]).to_event(2)),
    "masked": lambda x, r, n: under(handlers.mask(mask=np.arange(r) > 0), x, 0.4, r, n),
    "tempered": lambda x, r, n: under(handlers.scale(scale=0.5), x, 0.4, r, n),
    "scan": walk,
}
CHANGES = {
    "known row": lambda x, u: jnp.concatenate(
        [np.arange(1.0, u.shape[1] + 1)[None] / u.shape[1] / (u.shape[1] + 1) * 2, u[1:]]
    ),
    "exposure": lambda x, u: u * uneven(u.shape[1]) ** 2,
    "scaling": lambda x, u: 3 * u,
    "rolled": lambda x, u: jnp.roll(u, 1, axis=0),
    "hinge": hinged,
    "cap": lambda x, u: jnp.minimum(u, 0.98),
    "floor": lambda x, u: jnp.clip(u, 1e-25),
    "where": lambda x, u: jnp.where(u[:1, :1] > 0.98, u[:, ::-1], u),
}
WEIGHTS = {
    "beta-gamma": lambda g, r: sample(
        "size", bnbcp.LogGamma(g, sample("odds", bnbcp.LogitBeta(4.0, 2.0).expand([r])))
    ),
    "gamma": lambda g, r: jnp.log(sample("size", dist.Gamma(g, 0.1).expand([r]))),
    "capped": lambda g, r: jnp.minimum(WEIGHTS["beta-gamma"](g, r), 150.0),
    "constant": lambda g, r: 2.0,
}
SHAPES = {"fixed": lambda: 1.5, "scaled": lambda: 0.1 * sample("g", dist.Uniform(5.0, 10.0))}

modes = st.tuples(
    st.integers(1, 5),
    st.sampled_from(["tie", *PRIORS]),
    st.lists(st.sampled_from(list(CHANGES)), max_size=2, unique=True),
)


def composed(parts, weights, g):
    def model(tensor, rank):
        log_weights, drawn, factors = WEIGHTS[weights](SHAPES[g](), rank), [], []
        for k, (size, (_, prior, changes)) in enumerate(zip(tensor.shape, parts, strict=True)):
            is_tie = prior == "tie" and k > 0
            drawn.append(
                drawn[0] if is_tie else PRIORS.get(prior, PRIORS["even"])(f"u{k}", rank, size)
            )
            factors.append(drawn[-1])
            for change in changes:
                factors[-1] = CHANGES[change](f"u{k}", factors[-1])
        bnbcp.observe(tensor, factors, log_weights)

    return model


def dense_log_likelihood(counts, log_weights, factors):
    rates = np.exp(log_weights) * np.ones(len(factors[0]))
    for factor in factors:
        rates = rates[..., None, :] * np.asarray(factor).T
    return stats.poisson.logpmf(counts, rates.sum(axis=-1)).sum()


def moved(reading, rng):
    """The updates with the stepped sites somewhere new, and those sites' prior density there."""
    updates = reading.updates
    if not reading.surrogate:
        return updates, 0.0
    sites = replace(updates.others, centres=rng.normal(updates.others.centres, 2))
    updates = given_at_centres(replace(updates, others=sites), reading.surrogate)
    log_prior, values = updates.others.objective, shared_values(reading, updates)
    for name in reading.surrogate.roles.latent:
        if (site := reading.probe.sites[name])["type"] == "sample":
            with jax.enable_x64():  # the steps are on an unconstrained scale
                back = dist.biject_to(site["fn"].support).inv
                log_prior += float(
                    back.log_abs_det_jacobian(values[name], back(values[name])).sum()
                )
    return updates, log_prior


@settings(
    max_examples=int(os.environ.get("BNBCP_MODELS", 24)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.lists(modes, min_size=2, max_size=3),
    st.sampled_from(list(WEIGHTS)),
    st.sampled_from(list(SHAPES)),
    st.integers(1, 4),
)
@pytest.mark.slow
def test_the_updates_density_is_numpyros_up_to_a_constant(parts, weights, g, rank):
    rng = np.random.default_rng(0)
    shape = [parts[0][0] if prior == "tie" else size for size, prior, _ in parts]
    counts = 1 + rng.poisson(2, shape)
    tensor, model = bnbcp.CountTensor.from_array(counts), composed(parts, weights, g)
    reading = read_model(model, tensor, rank)
    forms, places, gaps = reading.forms, np.argsort(reading.order), []
    event(f"steps: {STEPS in reading.sites.values()}")
    has_weights = forms.weights is not None and not forms.has_gamma_factors

    @jax.jit
    def of_model(values):
        with intercept() as interceptor:
            log_prior = log_density(model, (tensor, rank), {}, values)[0]
        return log_prior, interceptor.observation.log_weights, interceptor.observation.factors

    for corner in range(4):  # the later ones are near a corner, where the hinges and caps act
        updates, ours = moved(reading, rng)
        events = np.vstack([np.eye(n)[:, [0] * rank] * 300 * corner**2 + 1 for n in shape])
        draw, sites = Conditional(updates, Tally(events, np.full(rank, 20.0))).draw(rng)
        values = reading.probe.values() | shared_values(reading, updates)
        values |= drawn_values(reading, draw, sites)
        with jax.enable_x64(), numpyro.validation_enabled(False):
            log_prior, log_weights, factors = jax.tree.map(np.asarray, of_model(values))
        theirs = log_prior + dense_log_likelihood(counts, log_weights, factors)

        # The engines' view. What they do not draw is taken from the model.
        for k, (form, part) in enumerate(zip(forms.factors, updates.parts, strict=True)):
            logs = draw.log_factors[part]
            if form:
                factors[k] = np.exp(logs.T[places] + form.log_constants)
                ours += updates.modes[k].log_prior(Draw(logs, sites)).sum() * (
                    updates.ties[k][0] == k
                )
            else:
                log_weights = log_weights + np.log(factors[k].sum(axis=1))
                factors[k] = np.exp(logs.T[places])
        log_weights = (
            log_weights + forms.log_scales(rank)
            if forms.has_gamma_factors
            else draw.log_weights[places]
        )
        if has_weights:
            ours += updates.weights.log_prior(Draw(draw.log_weights, sites)).sum()
            ours -= 0 if forms.weights.is_log else draw.log_weights.sum()
        gaps.append(ours + dense_log_likelihood(counts, log_weights, factors) - theirs)
    assert np.ptp(gaps) < 0.01

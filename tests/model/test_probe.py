from dataclasses import replace

import forms
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from oracles import LIKELIHOODS, quiet_fit, small_problem, variant
from scipy import special, stats

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.compiler.bnbcp_sites import read_bnbcp
from bnbcp_ppl.compiler.built_in import built_in
from bnbcp_ppl.compiler.reading import STEPS, read_model
from bnbcp_ppl.model.running import intercept
from bnbcp_ppl.storage.schema import encode
from bnbcp_ppl.updates.beta_gamma import BetaGamma
from bnbcp_ppl.updates.interface import Statistics

TENSOR, _ = small_problem(shape=(4, 8, 3))


def changed(change=None):
    """BNBCP under other site names, with at most one change."""

    def model(tensor, max_rank):
        g = numpyro.sample("g", dist.Gamma(1.0)) if change == "hyperprior" else 0.25
        with numpyro.plate("k", max_rank):
            odds = numpyro.sample("odds", bnbcp.LogitBeta(0.5, 2.0))
            size = numpyro.sample("size", bnbcp.LogGamma(g, odds + (change == "shift")))
            factors = [
                numpyro.sample(mode, dist.Dirichlet(jnp.full(n, 0.4).at[0].add(change == "uneven")))
                for mode, n in zip(tensor.modes, tensor.shape, strict=True)
            ]
        if change == "penalty":
            numpyro.factor("penalty", -size.sum())
        if change == "transform":
            factors[1] = factors[1] ** 2
        if change == "clip":
            size = jnp.minimum(size, 12.0)
        bnbcp.observe(TENSOR.split(0.5)[0] if change == "data" else tensor, factors, size)

    return model


def test_engines_take_their_hyperparameters_from_the_model():
    updates, sites = read_bnbcp(changed(), TENSOR, 5)
    assert (updates.max_rank, updates.weights) == (5, BetaGamma(0.5, 2.0, 0.25))
    assert updates.concentrations == pytest.approx([0.4] * 3) and not sites.parameters(updates)
    assert (sites.logit_p, sites.log_weights, sites.plate) == ("odds", "size", "k")
    same = bnbcp.Prior(c=2.5, eps=0.2, g=0.25, concentration=0.4)
    assert quiet_fit(TENSOR, 5, model=changed()).elbo == pytest.approx(
        quiet_fit(TENSOR, 5, prior=same, likelihood="poisson").elbo
    )


def test_concentrations_can_be_fixed_by_mode_by_handler_or_as_the_authors_did():
    def read(model=bnbcp.bnbcp_model, **prior):
        return read_model(model, TENSOR, 5, bnbcp.Prior(**prior))[0]

    assert read(concentration="authors").concentrations == [0.375, 0.1875, 0.5]
    by_handler = read(handlers.substitute(bnbcp.bnbcp_model, {"concentration_mode_1": 0.2}))
    assert by_handler == read(concentration={"mode_1": 0.2}, base="learned")
    assert [mode.is_learned for mode in by_handler.modes] == [True, False, True]
    with pytest.raises(ValueError, match="no mode 'mode1'"):
        read(concentration={"mode1": 0.2})


def test_the_written_out_model_is_the_built_in_one():
    assert read_bnbcp(variant("bnbcp"), TENSOR, 7) == read_bnbcp(bnbcp.bnbcp_model, TENSOR, 7)


@pytest.mark.parametrize(
    ("model", "site"),
    [
        (changed("hyperprior"), "g"),
        (changed("shift"), "odds"),
        (changed("penalty"), "odds"),
        (changed("transform"), "odds"),
        (variant("bayes_ptf"), "factor_mode_0"),
        (variant("smooth_time"), "heights"),
    ],
)
def test_numpyros_own_drivers_refuse_any_other_model(model, site):
    with pytest.raises(ValueError, match=f"site '{site}'.*bnbcp_ppl.fit"):
        read_bnbcp(model, TENSOR, 5)


@pytest.mark.parametrize(
    "model", [changed("data"), handlers.scale(changed(), 0.5), handlers.mask(changed(), False)]
)
def test_a_changed_likelihood_is_left_to_numpyro(model):
    with pytest.raises(ValueError, match=r"site 'counts'.*method='svi'"):
        bnbcp.fit(TENSOR, 5, "vb", model=model)


@pytest.mark.slow
@pytest.mark.parametrize("name", forms.NEAR_MISSES)
def test_a_near_miss_gets_steps_on_the_models_own_density(name):
    model, expected = forms.NEAR_MISSES[name]
    sites = read_model(model, forms.data(missing=True), forms.RANK).sites
    assert {site for site, update in sites.items() if update == STEPS} == expected


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in forms.EXACT if "gamma" not in name])
def test_a_recognised_form_has_the_models_own_density(name):
    tensor, model = forms.data(missing=True), forms.EXACT[name]
    reading = read_model(model, tensor, forms.RANK)
    updates, order, gaps = reading.updates, reading.order, []
    assert STEPS not in reading.sites.values()
    for seed in range(3):
        with jax.enable_x64(), intercept() as interceptor, handlers.trace() as sites:
            handlers.seed(model, seed)(tensor, forms.RANK)
            logs = interceptor.observation.logs()
            values = {n: np.array(site["value"]) for n, site in sites.items() if "fn" in site}
            own = sum(
                float(s["fn"].log_prob(s["value"]).sum())
                for s in sites.values()
                if s["type"] == "sample"
            )
        log_weights, log_factors = (np.array(x)[..., order] for x in logs[:2])
        at, scales = updates, values["odds"][order]
        if name == "exposure":  # the largest moves into the weight, and the rest into the data
            largest = np.log(16)
            log_factors[:4] -= updates.log_constants[:4, None] + largest
            log_weights, scales = log_weights + largest, scales + largest
        if name == "g":
            at, own = (
                replace(at, weights=replace(at.weights, g=float(values["g"]))),
                own + np.log(values["g"]),
            )
        if name == "concentration":
            first = replace(at.modes[0], concentration=values["a"] * forms.UNEVEN.mean())
            at, own = replace(at, modes=(first, *at.modes[1:])), own + np.log(values["a"])
        if name == "dynamic":  # whose level has no say
            at = replace(at, modes=(*at.modes[:2], replace(at.modes[2], paths=values["path"].T)))
            own -= stats.norm(0, 0.7).logpdf(values["path"][:, 0]).sum()
        draw = Parameters(log_weights, log_factors)
        gaps.append(at.log_prior(draw, {at.weights.scale_site: scales}) - own)
    np.testing.assert_allclose(gaps, 0, atol=5e-3)


@pytest.mark.parametrize("name", [name for name in forms.EXACT if "gamma" in name])
def test_a_product_of_gammas_has_the_evidence_of_the_models_own_draws(name):
    tensor = forms.data(missing=False)
    updates = read_model(forms.EXACT[name], tensor, forms.RANK).updates
    rng, size = np.random.default_rng(0), 400_000
    weights = {
        "gamma": rng.gamma(6, 2, size) * rng.gamma(6, 0.5, size),
        "gamma by label": rng.gamma(1.5, rng.gamma(8, size=size) / rng.gamma(2, size=size))
        * rng.gamma(6, 1 / 0.6, size),
        "shifted gamma scale": np.e
        * rng.gamma(1.5, rng.gamma(8, size=size) / rng.gamma(2, size=size)),
        "gamma weights": rng.gamma(3, 1 / 0.3, size),
    }[name]
    totals = np.array([3.0, 12.0, 40.0])
    expected = [
        np.log(stats.poisson(weights).pmf(n).mean()) + special.gammaln(n + 1) for n in totals
    ]
    np.testing.assert_allclose(
        updates.weights.evidence(Statistics(totals, totals)), expected, atol=0.03
    )


@pytest.mark.parametrize(
    ("first", "message"),
    [
        (lambda: forms.dirichlet("u", forms.UNEVEN * [0, 1, 1, 1]), "must be positive"),
        (lambda: forms.dirichlet("u", forms.UNEVEN) * np.array([0, 1, 1, 1]), "has events"),
        (lambda: forms.dirichlet("u", forms.UNEVEN) * np.array([np.nan, 1, 1, 1]), "finite"),
        (lambda: jnp.vstack([forms.dirichlet("u", forms.UNEVEN, 1), -forms.PROFILE]), "negative"),
    ],
)
def test_impossible_priors_are_named(first, message):
    with pytest.raises(ValueError, match=message):
        bnbcp.fit(forms.data(missing=False), 2, model=forms.build(first))


def test_options_that_a_model_cannot_take_are_not_ignored():
    with pytest.raises(TypeError, match="likelihood"):
        bnbcp.fit(TENSOR, 5, model=changed(), likelihood="negative_binomial")
    with pytest.raises(ValueError, match="exactly once"):
        bnbcp.fit(TENSOR, 5, model=lambda tensor, max_rank: None)
    with pytest.raises(ValueError, match=r"one \(rank, size\) factor"):
        bnbcp.fit(
            TENSOR, 5, model=lambda tensor, rank: bnbcp.observe(tensor, [np.ones((4, rank))] * 3)
        )


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize(
    "prior",
    [
        {},
        {"c": 3.0, "eps": 0.3, "g": 2.0, "concentration": {"mode_1": 0.2}},
        {"concentration": "authors", "base": "learned"},
        {"base": "uniform", "scale": 500.0},
    ],
)
def test_the_built_in_updates_are_those_that_the_reader_finds(prior, likelihood):
    tensor, prior = small_problem(missing=True)[0], bnbcp.Prior(**prior)
    reading = read_model(bnbcp.bnbcp_model, tensor, 5, prior, likelihood)
    updates, sites = built_in(tensor, 5, prior, likelihood)
    assert sites == reading.sites
    ours, theirs = (jax.tree.flatten(encode(each)) for each in (updates, reading.updates))
    assert ours[1] == theirs[1]
    for first, second in zip(ours[0], theirs[0], strict=True):
        assert first == pytest.approx(second)

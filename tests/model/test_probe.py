import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from oracles import quiet_fit, small_problem, variant

import bnbcp_ppl as bnbcp
from bnbcp_ppl.model.reading import read_model
from bnbcp_ppl.model.updates.beta_gamma import BetaGamma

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
    updates, sites = read_model(changed(), TENSOR, 5)
    assert (updates.max_rank, updates.weights) == (5, BetaGamma(0.5, 2.0, 0.25))
    assert updates.concentrations == pytest.approx([0.4] * 3) and not sites.parameters(updates)
    assert (sites.logit_p, sites.log_weights, sites.plate) == ("odds", "size", "k")
    same = bnbcp.Prior(c=2.5, eps=0.2, g=0.25, concentration=0.4)
    assert quiet_fit(TENSOR, 5, model=changed()).elbo == pytest.approx(
        quiet_fit(TENSOR, 5, prior=same).elbo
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
    assert read_model(variant("bnbcp"), TENSOR, 7) == read_model(bnbcp.bnbcp_model, TENSOR, 7)


@pytest.mark.parametrize(
    ("model", "site"),
    [
        (changed("hyperprior"), "size"),
        (changed("shift"), "size"),
        (changed("uneven"), "mode_0"),
        (changed("penalty"), "penalty"),
        (changed("transform"), "mode_1"),
        (changed("clip"), "size"),
        (changed("data"), "counts"),
        (handlers.scale(changed(), 0.5), "counts"),
        (handlers.mask(changed(), False), "counts"),
        (handlers.condition(changed(), {"odds": np.zeros(5)}), "size"),
        (variant("bayes_ptf"), "factor_mode_0"),
        (variant("smooth_time"), "heights"),
    ],
)
@pytest.mark.parametrize("method", ["vb", "gibbs", "cdf"])
def test_conjugate_engines_refuse_any_other_model(model, site, method):
    with pytest.raises(ValueError, match=f"site '{site}'.*method='svi'"):
        bnbcp.fit(TENSOR, 5, method, model=model)


def test_options_that_a_model_cannot_take_are_not_ignored():
    with pytest.raises(TypeError, match="likelihood"):
        bnbcp.fit(TENSOR, 5, model=changed(), likelihood="negative_binomial")
    with pytest.raises(ValueError, match="exactly once"):
        bnbcp.fit(TENSOR, 5, model=lambda tensor, max_rank: None)
    with pytest.raises(ValueError, match=r"one \(rank, size\) factor"):
        bnbcp.fit(
            TENSOR, 5, model=lambda tensor, rank: bnbcp.observe(tensor, [np.ones((4, rank))] * 3)
        )

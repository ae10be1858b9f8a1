"""The files of `models/` on tables as people have them, and `lookup`, which matches those."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from oracles import example_likelihood, quiet_fit, variant

import bnbcp_ppl as bnbcp

WEEKS = pd.period_range("2024-01-01", periods=3, freq="W")
TENSOR = bnbcp.CountTensor.from_array(
    np.arange(1, 10).reshape(3, 3), labels={"site": ["101", "102", "103"], "week": WEEKS}
)
SITES = pd.DataFrame(
    {"rain": [0.4, 0.1, 0.7, 9.0], "habitat": ["wood", "field", "wood", "bog"]},
    pd.Index([103, 101, 102, 999], name="site"),
)


def test_rows_are_matched_by_label_in_any_spelling():
    assert bnbcp.lookup(SITES, TENSOR)["rain"].tolist() == [0.1, 0.7, 0.4]
    days = pd.Series([3, 1, 2], pd.Index(["2024-01-17", "2024-01-02", "2024-01-08"], name="week"))
    assert bnbcp.lookup(days, TENSOR).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (SITES.rename_axis("Site"), r"named 'Site'.*\['site', 'week'\]"),
        (SITES.rename_axis(None), r"named None.*\['site', 'week'\]"),
        (SITES.drop(102), "no row for site='102'"),
        (SITES.iloc[3:], "no row for site='10[123]'"),
        (SITES.iloc[[0, 1, 2, 0]], "several rows for site='103'"),
        (SITES.replace("field", None), "column 'habitat' for site='101'"),
        (SITES.replace(0.7, np.inf), "column 'rain' for site='102'"),
    ],
)
def test_a_wrong_table_is_refused_by_name(table, message):
    by_cell = functools.partial(example_likelihood("cell_covariates"), covariates=table)
    by_label = functools.partial(variant("covariates"), covariates=table)
    for options in ({"likelihood": by_cell}, {"model": by_label}):
        with pytest.raises(ValueError, match=message):
            quiet_fit(TENSOR, 2, **options)


@pytest.mark.slow
def test_a_covariate_of_text_becomes_indicators():
    model = functools.partial(variant("covariates"), covariates=SITES)
    effects = quiet_fit(TENSOR, 2, model=model, num_steps=5).to_arviz().posterior["effects"]
    assert effects.coords["covariate"].values.tolist() == ["rain", "habitat_wood"]


def test_more_profiles_than_components_are_refused():
    model = functools.partial(variant("known_profiles"), profiles=SITES[["rain"] * 3])
    with pytest.raises(ValueError, match="set max_rank to 3"):
        quiet_fit(TENSOR, 2, model=model)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
def test_a_profile_on_labels_without_rows_is_refused_until_they_have_zeros(seed):
    shares = [
        [30, 25, 20, 10, 10, 5, 0],
        [1.4, 1.3, 0.9, 0.6, 0.5, 0.3, 95],
        [1, 1, 3, 5, 30, 60, 0],
    ]
    profiles = pd.DataFrame(np.transpose(shares) / 100, columns=list("ABC")).rename_axis("type")
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.uniform([20, 0], [60, 30], (10, 2)) @ profiles[["A", "C"]][:6].T)
    rows = pd.DataFrame(counts).rename_axis(index="sample", columns="type").stack().rename("n")
    model = functools.partial(variant("known_profiles"), profiles=profiles)
    tensor = bnbcp.read_tensor(rows.reset_index(), ["sample", "type"], "n")
    with pytest.raises(
        ValueError, match="95% of the profile 'B' is on labels that the tensor lacks"
    ):
        quiet_fit(tensor, 3, model=model)
    assert quiet_fit(tensor, 3, model=functools.partial(model, profiles=profiles[:6])).converged
    rows.loc[0, 6] = 0
    fit = quiet_fit(bnbcp.read_tensor(rows.reset_index(), ["sample", "type"], "n"), 3, model=model)
    events = fit.summary().set_index("name")["events"]
    assert events["B"] < 0.01 * tensor.total and events["A"] > 0.6 * tensor.total


@pytest.mark.slow
@pytest.mark.parametrize("spelling", [int, str, lambda n: pd.Period("2024-01-01", "D") + n])
def test_a_smooth_curve_heeds_the_spacing_of_its_labels(spelling):
    days, rng = np.array([0, 1, 2, 3, 4, 5, 7, 14, 30, 60, 61, 300, 365]), np.random.default_rng(0)
    means, labels = np.outer(rng.gamma(9, 5, 10), np.exp(days / 150)), list(map(spelling, days))
    tensor = bnbcp.CountTensor.from_array(rng.poisson(means), ["taxon", "day"], {"day": labels})
    fit = quiet_fit(
        tensor.with_missing(slices={"day": [labels[10]]}), 2, model=variant("smooth_time")
    )
    predicted = fit.predict([[taxon, 10] for taxon in range(10)])
    assert predicted.sum() == pytest.approx(means[:, 10].sum(), rel=0.1)


@pytest.mark.slow
def test_a_tucker_model_is_fitted_by_an_engine_that_can():
    prior = bnbcp.Prior(concentration=0.5)
    train, heldout = bnbcp.simulate((30, 12, 10), 2, weights=[6e3, 4e3], prior=prior).tensor.split(
        0.1
    )

    def tucker(tensor, max_rank):
        rows = [
            numpyro.sample(f"u{n}", dist.Dirichlet(np.ones((2, n))).to_event(1))
            for n in tensor.shape
        ]
        core = numpyro.sample("core", dist.Gamma(0.5, 4 / tensor.total).expand([8]).to_event(1))
        places = np.indices((2, 2, 2)).reshape(3, -1)
        bnbcp.observe(tensor, [u[i] for u, i in zip(rows, places, strict=True)], jnp.log(core))

    with pytest.raises(ValueError, match="'u30' gives several components the same loadings"):
        quiet_fit(train, 8, "vb", model=tucker)
    plain, own = quiet_fit(train, 2), quiet_fit(train, 8, model=tucker)
    assert own.method == "svi" and own.score(heldout)[0] > plain.score(heldout)[0] - 20

import functools
import warnings

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from oracles import (
    ROOT,
    SHORT_CHAINS,
    all_cells,
    assert_same_fit,
    component_rates,
    factor_match,
    planted,
    quiet_fit,
    variant,
)

import bnbcp_ppl as bnbcp
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.model.simulation import draw_counts

pytestmark = pytest.mark.slow


def tensor_of(weights, factors, modes, rng):
    factors = [factor / factor.sum(axis=0) for factor in factors]
    cells = draw_counts(np.array(weights, float), factors, rng)
    return bnbcp.CountTensor(*cells, [len(factor) for factor in factors], modes=modes)


def held_out(tensor, cells):
    dense = np.zeros(tensor.shape, int)
    dense[tuple(tensor.indices.T)] = tensor.counts
    return HeldOut(cells, dense[tuple(cells.T)], np.ones(len(cells)), dict(tensor.labels))


def assert_clear_winner(fits, heldout, name):
    with pytest.warns(bnbcp.FitWarning, match="only one run"):
        table = bnbcp.compare(fits, heldout)
    assert table.index[0] == name
    assert table["difference"].iloc[1] < -2 * table["difference_se"].iloc[1]


def test_smooth_time_predicts_whole_periods_better_even_future_ones():
    rng = np.random.default_rng(0)
    curves = np.exp(1.5 * np.sin(2 * np.pi * (np.linspace(0, 1, 40)[:, None] + rng.random(2))))
    tensor = tensor_of(
        [9000, 5000], [*rng.gamma(0.3, size=(2, 15, 2)), curves], ["a", "b", "t"], rng
    )
    train, cells = (
        tensor.with_missing(slices={"t": [7, 18, 19, 30, 38, 39]}),
        all_cells(tensor.shape),
    )
    fits = {
        "plain": quiet_fit(train, 4),
        "smooth": quiet_fit(train, 4, model=variant("smooth_time")),
    }
    for periods in ([7, 18, 19, 30], [38, 39]):
        heldout = held_out(tensor, cells[np.isin(cells[:, 2], periods)])
        assert_clear_winner(fits, heldout, "smooth")


def test_covariates_help_rarely_seen_labels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    loadings = np.exp(x @ rng.normal(size=(2, 2)) + 0.2 * rng.normal(size=(300, 2)))
    others = rng.gamma(0.5, size=(2, 6, 2))
    tensor = tensor_of([1500, 1000], [loadings, *others], ["item", "b", "c"], rng)
    train, heldout = tensor.split(0.5)
    model = functools.partial(variant("covariates"), covariates=pd.DataFrame(x).rename_axis("item"))
    fits = {"plain": quiet_fit(train, 4), "informed": quiet_fit(train, 4, model=model)}
    is_rare = np.bincount(train.indices[:, 0], train.counts, 300) <= 2
    assert_clear_winner(
        fits,
        held_out(tensor, heldout.indices[is_rare[heldout.indices[:, 0]]]),
        "informed",
    )
    assert fits["informed"].to_arviz().posterior["effects"].dims[2] == "component"


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.filterwarnings("ignore:Leave-one-out from")
def test_a_variant_gives_the_same_kind_of_fit(tmp_path):
    truth, model = planted("negative_binomial"), variant("bayes_ptf")
    fit = quiet_fit(truth.tensor, 3, model=model, likelihood="negative_binomial")
    assert fit.method == "vb" and factor_match(truth, fit) > 0.97
    assert fit.dispersion == pytest.approx(4, rel=0.1)
    fit.save(tmp_path / "fit.nc")
    loaded = bnbcp.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.predict([[0, 1, 2]]), fit.predict([[0, 1, 2]]))
    assert {check.name: check.passed for check in loaded.diagnose().checks}["margins"]
    with pytest.raises(ValueError, match="holds no code"):
        loaded.to_arviz(prior=True)
    data = loaded.to_arviz(prior=True, log_likelihood=True, model=model, num_draws=5, num_cells=500)
    assert data.posterior.attrs["approximate"] and az.loo(data) is not None


def test_nuts_fits_a_variant():
    truth = bnbcp.simulate(
        (6, 5, 4), 2, weights=[900, 400], prior=bnbcp.Prior(concentration=0.7), seed=3
    )
    fit = quiet_fit(
        truth.tensor, 2, "nuts", model=variant("bayes_ptf"), num_warmup=100, num_samples=60
    )
    rates = component_rates(truth.weights, truth.factors.values()).sum(axis=-1).ravel()
    assert np.abs(fit.predict(all_cells((6, 5, 4))) - rates).sum() < 0.15 * rates.sum()
    assert fit.to_arviz().sample_stats["diverging"].shape == (2, 60)


def test_a_users_guide_is_the_one_fitted():
    truth = bnbcp.simulate((6, 5), 1, weights=[3000])

    def guide(tensor, max_rank):
        with numpyro.plate("component", max_rank):
            for mode, size in zip(tensor.modes, tensor.shape, strict=True):
                point = numpyro.param(
                    mode, np.full((max_rank, size), 5.0), constraint=dist.constraints.positive
                )
                numpyro.sample(f"factor_{mode}", dist.Delta(point, event_dim=1))

    fit = quiet_fit(truth.tensor, 1, model=variant("bayes_ptf"), guide=guide, num_steps=1000)
    assert factor_match(truth, fit) > 0.99
    assert fit.factor_sds["mode_0"].to_numpy().max() < 1e-6


@pytest.mark.parametrize(
    ("method", "strength", "lengths"),
    [
        ("vb", None, {}),
        ("gibbs", 500.0, SHORT_CHAINS),
        ("nuts", None, {"num_warmup": 20, "num_samples": 10, "num_chains": 1, "num_steps": 30}),
    ],
)
@pytest.mark.usefixtures("optimised_jax")
def test_known_profiles_come_back_under_their_names(method, strength, lengths, tmp_path):
    truth = planted()
    profiles = pd.DataFrame({"absent": np.arange(25) == 0, "third": truth.factors["what"][:, 2]})
    model = functools.partial(
        variant("known_profiles"), profiles=profiles.rename_axis("what"), strength=strength
    )
    quiet_fit(truth.tensor, 4 if method == "nuts" else 7, method, model=model, **lengths).save(
        tmp_path / "fit.nc"
    )
    fit = bnbcp.load(tmp_path / "fit.nc")
    assert fit.names == {2: "third", 3: "absent"} and fit.rank == 4
    assert fit.weights[2] == pytest.approx(1500, rel=0.1) and fit.weights[3] < 30
    assert fit.summary()["name"].tolist() == ["", "", "third", "absent"]
    top = fit.top_labels("what", component="third", top=1)
    assert top[["name", "label"]].to_numpy().tolist() == [["third", profiles["third"].argmax()]]


def test_a_shared_factor_is_one_and_finds_the_communities():
    rng = np.random.default_rng(0)
    members = np.kron(np.eye(3), np.ones((8, 1))) + 0.02
    tensor = tensor_of(
        [3000, 2000, 1000], [members, members, rng.random((5, 3))], ["i", "j", "t"], rng
    )
    fit = quiet_fit(
        tensor.with_missing(self_pairs=("i", "j")), 8, model=variant("symmetric_network")
    )
    np.testing.assert_allclose(fit.factors["i"].to_numpy(), fit.factors["j"].to_numpy())
    np.testing.assert_allclose(fit.factors["i"], members / members.sum(axis=0), atol=0.03)


def test_a_label_of_slight_exposure_is_expected_to_have_few_events():
    rng, exposure = (
        np.random.default_rng(0),
        pd.Series(np.geomspace(1e-4, 1, 40)).rename_axis("area"),
    )
    rates = rng.gamma(5, size=(40, 1)) * exposure.to_numpy()[:, None]
    tensor = tensor_of([2000], [rates, rng.random((6, 1))], ["area", "b"], rng)
    fit = quiet_fit(tensor, 3, model=functools.partial(variant("exposure"), exposure=exposure))
    assert np.abs(np.log(fit.factors["area"][0] / (rates / rates.sum())[:, 0])).max() < 1.5


@pytest.mark.parametrize(
    ("method", "short", "long"),
    [
        ("vb", {"num_steps": 4000}, {}),
        ("gibbs", {"num_warmup": 10, "num_samples": 5}, {"num_samples": 12}),
    ],
)
def test_other_sites_find_the_rank_and_resume_with_their_model(method, short, long, tmp_path):
    tensor, model = planted().tensor, functools.partial(variant("smooth_time"), bandwidth=0.05)
    fit = quiet_fit(tensor, 6, method, model=model, checkpoint=tmp_path / "fit.nc", **short)
    assert (
        fit.rank == 3 and "steps" in fit.updates["heights"] and "exact" in fit.updates["factor_who"]
    )
    assert fit.to_arviz().posterior["heights"].sizes["component"] == 3
    with pytest.raises(ValueError, match="holds no code"):
        bnbcp.resume(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="not the model"):
        bnbcp.resume(tmp_path / "fit.nc", model=variant("bnbcp"))
    with warnings.catch_warnings(action="ignore", category=bnbcp.FitWarning):
        resumed = bnbcp.resume(tmp_path / "fit.nc", model=model, progress=False, **long)
    assert_same_fit(
        resumed, quiet_fit(tensor, 6, method, model=model, **short | long) if long else fit
    )


def test_a_variant_runs_from_files_on_a_cluster(tmp_path):
    from distributed import Client

    tensor, options = planted().tensor, {"model": variant("smooth_time"), "num_steps": 80}
    tensor.to_frame().to_parquet(tmp_path / "cells.parquet")
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        scanned = bnbcp.scan_parquet(
            tmp_path / "cells.parquet", tensor.modes, "count", client=client
        )
        fit = quiet_fit(scanned, 3, client=client, **options)
    np.testing.assert_allclose(fit.weights, planted().weights, rtol=0.1)


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.py")), ids=lambda path: path.stem)
def test_variants_are_short(path):
    assert len(path.read_text().splitlines()) <= 60

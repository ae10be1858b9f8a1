"""Every combination of features is right against a known truth, or is refused as the manual says.

By default each pair of values is met. `BNBCP_GRID=all` runs every combination, and `BNBCP_GRID=7`
every seventh.
"""

import functools
import itertools
import os
import re
from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from oracles import ROOT, all_cells, latent_rates, quiet_fit, variant
from scipy import stats

import bnbcp_ppl as bnbcp

pytestmark = pytest.mark.filterwarnings("ignore::bnbcp_ppl.FitWarning")
MODES, SHAPE, FITTED = ["town", "cause", "month"], (12, 6, 26), 24  # the last months come later
D, K = 2.0, 15.0


class Case(NamedTuple):
    likelihood: str
    exposure: str
    missing: str
    prior: str
    engine: str


VALUES = Case(
    ["poisson", "negative_binomial", "overdispersed", "bernoulli"],
    ["unexposed", "by_town", "by_town_and_month"],
    ["complete", "cells", "patterns", "labels"],
    ["plain", "time", "stepped"],
    ["vb", "svi", "cdf", "gibbs", "nuts"],
)
# What the manual's words stand for, and what a refusal says.
TERMS = {
    '`method="gibbs"`': "gibbs",
    '`method="nuts"`': "nuts",
    "a fit with no model of time": "plain",
    "a variant with stepped sites": "stepped",
    "a likelihood function": "function",
    '`method="svi"`': "svi",
    '`method="cdf"`': "cdf",
    "`update`": "update",
    "`bootstrap`": "bootstrap",
    "`forecast`": "forecast",
}
REFUSALS = {
    "update": "cannot be updated|can be updated|^update does not",
    "bootstrap": "^bootstrap ",
    "forecast": "no model of time",
}


@functools.cache
def forbidden():
    """The sets of values that the manual's table keeps apart."""
    page = (ROOT / "docs" / "rates.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.*) \| (.*) \|$", page.partition("not work together")[2], re.M)
    found = ([first, other] for first, others in rows for other in others.split("; "))
    return [{TERMS[term] for term in terms} for terms in found if {*terms} <= {*TERMS}]


def is_refused(*values):
    return any(each <= {*values} for each in forbidden())


def cases(values):
    every = list(itertools.starmap(Case, itertools.product(*values)))
    every = [every[n] for n in np.random.default_rng(0).permutation(len(every))]
    if asked := os.environ.get("BNBCP_GRID"):
        return every[:: 1 if asked == "all" else int(asked)]
    pairs = {case: {*itertools.combinations(case, 2)} for case in every}
    if len(values.likelihood) == 1:  # it meets each other value in a fit that is not refused
        pairs = {case: {case.engine} if is_refused(*case) else {*case} for case in every}
    chosen, unmet = [], set().union(*pairs.values())
    while unmet:
        chosen.append(max(pairs, key=lambda case: len(pairs[case] & unmet)))
        unmet -= pairs[chosen[-1]]
    return chosen


def function(mean, cells):
    """The overdispersed likelihood again."""
    d = numpyro.deterministic("dispersion", 1 + numpyro.sample("excess", dist.LogNormal(0, 2)))
    return bnbcp.Overdispersed(mean, d, numpyro.sample("k", dist.LogNormal(2, 2)))


def distribution(likelihood, means, d=D, k=K):
    if likelihood in ("poisson", "bernoulli"):
        return getattr(stats, likelihood)(means)
    odds = d - 1 + means / (np.inf if likelihood == "negative_binomial" else k)
    return stats.nbinom(means / odds, 1 / (1 + odds))


def mean_of(likelihood, rates):
    return -np.expm1(-rates) if likelihood == "bernoulli" else rates


class World:
    """Two smooth components, on uneven labels, exposures and missing cells."""

    def __init__(self, case):
        self.case, rng = case, np.random.default_rng(1)
        towns = rng.lognormal(0, 0.7, (12, 1)) * rng.dirichlet([1.5, 1.5], 12)
        causes = np.geomspace([8, 1], [1, 8], 6)
        months = np.exp(0.6 * np.sin(np.arange(26)[:, None] / 6 + [0, 2.5]))
        by_town, by_month = rng.lognormal(0, 0.9, (12, 1, 1)), rng.lognormal(0, 0.5, (12, 1, 26))
        self.exposure = {"unexposed": 1, "by_town": by_town}.get(case.exposure, by_town * by_month)
        self.exposure = self.exposure * np.ones(SHAPE)
        rates = np.einsum("ir,jr,kr->ijk", towns, causes, months) * self.exposure
        rates *= (1 if case.likelihood == "bernoulli" else 20) / rates.mean()
        self.means = mean_of(case.likelihood, rates / latent_rates(case.likelihood, 1, D))
        self.truth = distribution(case.likelihood, self.means)
        self.counts, self.fresh = (self.truth.rvs(random_state=rng) for _ in range(2))

        self.has_data = np.ones(SHAPE, bool)
        if case.missing == "cells":
            self.has_data = rng.random(SHAPE) > np.linspace(0.7, 0, 12)[:, None, None]
        elif case.missing == "patterns":
            self.has_data[:5, :, 4:16] = False
        elif case.missing == "labels":
            self.has_data[3] = self.has_data[:, :, 9:11] = False

    def tensor(self, months=slice(FITTED), counts=None):
        labels = dict(zip(MODES, map(np.arange, SHAPE), strict=True))
        labels["month"], is_seen = labels["month"][months], self.has_data[..., months]
        counts = (self.counts if counts is None else counts)[..., months]
        tensor = bnbcp.CountTensor.from_array(counts, labels=labels)
        if self.case.missing == "cells":
            tensor = tensor.with_missing(np.argwhere(~is_seen))
        elif self.case.missing == "patterns":
            towns, positions = np.nonzero(~is_seen[:, 0])
            tensor = tensor.with_missing({"town": towns, "month": labels["month"][positions]})
        elif self.case.missing == "labels":
            unseen = labels["month"][~is_seen.any(axis=(0, 1))]
            tensor = tensor.with_missing(slices={"town": [3], "month": unseen})
        given = self.given_exposure(months)
        return tensor if given is None else tensor.with_exposure(given)

    def given_exposure(self, months):
        if self.case.exposure == "by_town":
            return pd.Series(self.exposure[:, 0, 0]).rename_axis("town")
        table = pd.DataFrame(self.exposure[:, 0]).iloc[:, months]
        table = table.rename_axis(index="town", columns="month")
        return None if self.case.exposure == "unexposed" else table

    def fit(self, tensor=None, **options):
        likelihood, _, _, prior, engine = self.case
        likelihood = function if likelihood == "function" else likelihood
        options = {"method": engine, "likelihood": likelihood} | options
        options |= {"prior": bnbcp.Prior(dynamic="month")} if prior == "time" else {}
        options |= {"model": variant("smooth_time")} if prior == "stepped" else {}
        if options["method"] in ("gibbs", "nuts"):
            options |= {
                "num_warmup": 50 if engine == "nuts" else 100,
                "num_samples": 60,
                "num_chains": 1,
            }
        return quiet_fit(tensor or self.tensor(), 2 if engine == "nuts" else 4, **options)

    def misfit(self, predicted, where):
        """The mean squared error, in variances of a count. With 80 free numbers and 1,200 cells or
        more, a right fit has about 0.05; a rank of one has over 1 unless counts are binary."""
        months = slice(predicted.shape[2])
        errors = (predicted - self.means[..., months]) ** 2 / (self.truth.var()[..., months] + 0.05)
        return errors[where[..., months]].mean()

    def check(self, fit):
        predicted = predictions(fit)
        assert self.misfit(predicted, self.has_data) < 0.15
        if self.case.missing in ("cells", "patterns"):
            assert self.misfit(predicted, ~self.has_data) < 0.5
        elif self.case.missing == "labels":  # a missing month is like the others, or its neighbours
            ratio = (
                np.delete(predicted[..., 9], 3, 0).sum() / np.delete(self.means[..., 9], 3, 0).sum()
            )
            assert abs(np.log(ratio)) < (0.7 if self.case.prior == "plain" else 0.25)


def predictions(fit):
    return fit.predict(all_cells(fit.tensor.shape)).reshape(fit.tensor.shape)


def predict(world, fit, folder):
    world.check(fit)
    table = fit.predict_interval(cells := np.argwhere(world.has_data[..., :FITTED]))
    counts = world.fresh[tuple(cells.T)]
    assert np.mean((table["low"] <= counts) & (counts <= table["high"])) > 0.86


def score(world, fit, folder):
    heldout = world.tensor(counts=world.fresh).split(0.5)[1]
    at = tuple(heldout.indices.T)
    d, k = fit.dispersion, fit.k
    if fit.likelihood == "function":
        d, k = np.exp(fit.decomposition.theta["(unconstrained)"]) + np.array([1, 0])
    ours = distribution(fit.likelihood, predictions(fit)[at], d, k)
    found = fit.score(heldout).log_likelihood
    assert found == pytest.approx(ours.logpmf(heldout.counts).sum(), rel=1e-4)
    assert found > world.truth.logpmf(world.fresh)[at].sum() - 0.1 * len(heldout)


def fold_in(world, fit, folder):
    is_seen = world.has_data[..., :FITTED]
    exposure = world.exposure[..., :FITTED]
    for axis, mode in ((0, "town"), (2, "month")):
        factors = {**fit.factors, mode: bnbcp.fold_in(fit, world.tensor(), mode)}
        rates = np.einsum("r,ir,jr,kr->ijk", fit.weights, *factors.values()) * exposure
        means = mean_of(fit.likelihood, rates)
        assert world.misfit(means, world.has_data) < 0.2
        if fit.likelihood == "poisson":
            others = tuple({0, 1, 2} - {axis})
            events = [(x * is_seen).sum(axis=others) for x in (means, world.counts[..., :FITTED])]
            np.testing.assert_allclose(*events, rtol=0.02, atol=1)


def update(world, fit, folder):
    updated = bnbcp.update(fit, world.tensor(slice(FITTED, None)))
    assert updated.converged and updated.tensor.shape == SHAPE
    world.check(updated)
    refits = [world.fit(world.tensor(slice(None)), method="vb", seed=n).elbo for n in range(2)]
    assert updated.elbo > min(refits) - 0.005 * abs(min(refits))


def code_of(fit):
    return {"likelihood": function} if fit.likelihood == "function" else {}


def resume(world, fit, folder):
    is_chain = fit.method in ("gibbs", "nuts")
    (fit if is_chain else world.fit(num_steps=fit.num_steps * 2 // 3)).save(folder / "short.nc")
    more = {"num_samples": 70} if is_chain else {"num_steps": 50_000}
    resumed = bnbcp.resume(
        folder / "short.nc", model=fit.model, **code_of(fit), progress=False, **more
    )
    assert resumed.num_steps == fit.num_steps + 10 if is_chain else resumed.converged
    world.check(resumed)


def save(world, fit, folder):
    fit.save(folder / "fit.nc")
    loaded, cells = bnbcp.load(folder / "fit.nc", **code_of(fit)), all_cells(fit.tensor.shape)
    assert loaded.predict_interval(cells).equals(fit.predict_interval(cells))
    assert (loaded.dispersion, loaded.k) == (fit.dispersion, fit.k)


def scale(world, fit, folder):
    """Weights times loadings are the expected count everywhere, and events are the data's."""
    fit.save(folder / "fit.nc")
    fit.export(folder, "parquet")
    drawn = fit.to_arviz(num_draws=200, factors=False).posterior["weights"].mean(["chain", "draw"])
    copies = [xr.load_dataset(folder / "fit.nc")["weights"], fit.to_tensorly().weights]
    for weights in (*copies, pd.read_parquet(folder / "weights.parquet")["weight"]):
        np.testing.assert_allclose(weights, fit.weights)
    assert drawn.sum() == pytest.approx(fit.weights.sum(), rel=0.1)

    is_seen = world.has_data[..., :FITTED]
    rates = np.einsum("r,ir,jr,kr->ijk", fit.weights, *fit.factors.values())
    means = mean_of(fit.likelihood, rates * world.exposure[..., :FITTED])[is_seen]
    # A chain's mean of products is not quite its product of means.
    assert np.abs(means - predictions(fit)[is_seen]).sum() < 0.05 * means.sum()
    assert fit.summary()["events"].sum() == pytest.approx(fit.tensor.total, rel=0.04)
    totals = (world.counts[..., :FITTED] * is_seen).sum(axis=(1, 2))
    mixtures = [fit.mixture("town", town) for town in np.flatnonzero(totals)]
    events = [mixture["events"].sum() for mixture in mixtures]
    np.testing.assert_allclose(events, totals[totals > 0], rtol=0.2, atol=10)
    np.testing.assert_allclose(mixtures[0]["share"], mixtures[0]["events"] / events[0])


def means_by_draw(world, fit, posterior):
    exposure = world.exposure[..., :FITTED]
    names = ["weights", *(f"factor_{mode}" for mode in MODES)]
    rates = np.einsum("nr,nir,njr,nkr->nijk", *(posterior[name].values[0] for name in names))
    d, k = (
        posterior[name].values[0].reshape(-1, 1, 1, 1) if name in posterior else None
        for name in ("dispersion", "k")
    )
    return mean_of(fit.likelihood, np.maximum(rates * exposure, 1e-100)), d, k


def bootstrap(world, fit, folder):
    true, is_seen = world.means[..., :FITTED], world.has_data[..., :FITTED]
    if fit.likelihood == "bernoulli" and fit.rank < 2:
        # Binary counts can hide a component. Intervals cannot show that, so the truth goes without.
        true = predictions(fit)
        counts = np.random.default_rng(2).binomial(1, true)
        fit = world.fit(world.tensor(counts=counts), init=fit)
    widened = bnbcp.bootstrap(fit, progress=False)
    np.testing.assert_array_equal(predictions(widened), predictions(fit))
    draws = (means_by_draw(world, fit, x.to_arviz(num_draws=200).posterior) for x in (fit, widened))
    narrow, (low, high) = (np.quantile(means, [0.05, 0.95], axis=0) for means, *_ in draws)
    assert 0.8 < ((low <= true) & (true <= high))[is_seen].mean() < 0.99
    assert np.median(((high - low) / np.ptp(narrow, axis=0))[is_seen]) > 0.95


def arviz(world, fit, folder):
    data = fit.to_arviz(log_likelihood=True, posterior_predictive=True, num_draws=40)
    means, d, k = means_by_draw(world, fit, data.posterior)
    at = (slice(None), *(data.log_likelihood[f"cell_{mode}"].values for mode in MODES))
    assert len(at[1]) == world.has_data[..., :FITTED].sum()
    right = distribution(fit.likelihood, means, d, k).logpmf(world.counts[..., :FITTED])[at]
    # The groups leave out the components that are too light to show, and VB widens the draws of a
    # function's sites.
    slack = 0.02 if (fit.likelihood, fit.method) == ("function", "vb") else 0.002
    assert np.median(np.abs(data.log_likelihood["counts"].values[0] - right)) < slack
    replicated = data.posterior_predictive["counts"].values.mean()
    assert replicated == pytest.approx(world.counts[at[1:]].mean(), rel=0.05)


def forecast(world, fit, folder):
    exposure = world.given_exposure(slice(FITTED, None))
    towns = np.flatnonzero(world.has_data.any(axis=(1, 2)))
    given = pd.MultiIndex.from_product([towns, range(6)], names=MODES[:2]).to_frame(index=False)
    table, at = fit.forecast(1, given, exposure=exposure), (given["town"], given["cause"], FITTED)
    assert table["expected"].sum() == pytest.approx(world.means[at].sum(), rel=0.25)
    truth = distribution(fit.likelihood, world.means[at])
    assert np.mean(truth.cdf(table["high"]) - truth.cdf(table["low"] - 1)) > 0.8
    if fit.likelihood != "bernoulli" and len(towns) == SHAPE[0]:
        low, high = fit.forecast(1, exposure=exposure).loc[0, ["low", "high"]]
        totals = truth.rvs((2000, len(given)), random_state=0).sum(axis=1)
        assert high - low > 0.85 * np.ptp(np.quantile(totals, [0.05, 0.95]))
        assert low <= totals.mean() <= high


ACTIONS = [predict, scale, score, fold_in, update, resume, save, bootstrap, arviz, forecast]


def marked(case):
    is_slow = case.engine != "vb" or case.prior != "plain" or case.likelihood == "function"
    return pytest.param(case, id="-".join(case), marks=[pytest.mark.slow] * is_slow)


CASES = cases(VALUES) + cases(VALUES._replace(likelihood=["function"]))


@pytest.mark.parametrize("case", list(map(marked, CASES)))
def test_it_is_right_or_refused(case, tmp_path, subtests, request):
    if case.engine == "nuts" or case[-2:] == ("stepped", "gibbs"):
        request.getfixturevalue("optimised_jax")
    world = World(case)
    if is_refused(*case):
        with pytest.raises(ValueError, match=f"method='{case.engine}' does not work"):
            world.fit()
        return
    fit = world.fit()
    for action in ACTIONS:
        with subtests.test(action.__name__):
            if is_refused(*case, action.__name__):
                with pytest.raises(ValueError, match=REFUSALS[action.__name__]):
                    action(world, fit, tmp_path)
            else:
                action(world, fit, tmp_path)


def test_the_manual_names_every_term():
    assert set().union(*forbidden()) == {*TERMS.values()}

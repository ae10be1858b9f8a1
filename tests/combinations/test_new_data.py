"""`fold_in` and `update`, beside uneven labels, exposures, missing cells and time."""

import numpy as np
import pandas as pd
import pytest
from oracles import all_cells, quiet_fit

import bnbcp_ppl as bnbcp

from_array = bnbcp.CountTensor.from_array
MONTHS = pd.period_range("2019-01", periods=49, freq="M")
WINTER = np.exp(np.cos(np.arange(49) * np.pi / 6))
SEASONAL = bnbcp.Prior(dynamic="month", season=12)


def events(fit, tensor, mode):
    return (bnbcp.fold_in(fit, tensor, mode) @ fit.weights).to_numpy()


def clinics(counts, months):
    return from_array(counts, labels={"clinic": range(len(counts)), "month": months})


@pytest.mark.parametrize("mixing", [0.2, 5.0, 1e4])
def test_a_fitted_label_gets_its_events_back_at_every_size(mixing):
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([mixing] * 3, 120) @ rng.dirichlet([0.3] * 30, 3)
    counts = rng.poisson(np.geomspace(8, 5000, 120)[:, None] * shares)
    tensor = from_array(counts, ["doc", "word"])
    np.testing.assert_allclose(events(quiet_fit(tensor, 6), tensor, "doc"), counts.sum(1), 0.02)


def test_periods_get_their_own_events_whether_fitted_or_new():
    counts = np.random.default_rng(0).poisson(np.outer(np.geomspace(2, 40, 9), WINTER[:48]))
    fit = quiet_fit(tensor := clinics(counts, MONTHS[:48]), 4, prior=SEASONAL)
    np.testing.assert_allclose(events(fit, tensor, "month"), counts.sum(axis=0), 0.02)
    unusual = counts[:, [0, 6]] * [4, 1]
    found = events(fit, clinics(unusual, ["boom", "lull"]), "month")
    np.testing.assert_allclose(found, unusual.sum(axis=0), 0.02)


def test_missing_cells_add_no_events_to_a_new_label():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.outer(rng.gamma(2, 15, 40), rng.gamma(2, 1, 30))).astype(float)
    fit = quiet_fit(from_array(counts), 3, prior=bnbcp.Prior(concentration=0.1))
    counts[rng.random(counts.shape) < 0.5] = np.nan
    exact = np.nansum(counts, axis=1) / (~np.isnan(counts) @ fit.factors["mode_1"][0].to_numpy())
    assert np.mean(events(fit, from_array(counts), "mode_0") / exact) == pytest.approx(1, abs=0.003)


def test_an_update_with_an_exposure_is_as_good_as_a_refit():
    rng = np.random.default_rng(0)
    hours, shares = rng.lognormal(0, 1, (50, 1)), rng.dirichlet([5] * 3, 50)
    means = hours * rng.lognormal(6, 1, (50, 1)) * shares @ rng.dirichlet([0.3] * 30, 3)
    counts = rng.poisson(means)

    def part(rows):
        tensor = from_array(counts[rows], ["doc", "word"], {"doc": range(50)[rows]})
        return tensor.with_exposure(hours[rows])

    updated = bnbcp.update(quiet_fit(part(slice(40)), 6), part(slice(40, 50)))
    refits = [quiet_fit(part(slice(50)), 6, seed=seed).elbo for seed in range(3)]
    assert updated.rank == 3 and updated.elbo > min(refits) - 0.002 * abs(min(refits))
    assert (
        np.abs(updated.predict(all_cells(means.shape)) - means.ravel()).sum() < 0.07 * means.sum()
    )


def test_an_update_takes_one_new_period_with_its_exposure():
    people = np.outer(np.geomspace(1, 30, 6), 1.02 ** np.arange(49))
    counts = np.random.default_rng(0).poisson(20 * people * WINTER)
    old, new = (
        clinics(counts[:, months], MONTHS[months]).with_exposure(people[:, months])
        for months in (slice(48), slice(48, 49))
    )
    updated = bnbcp.update(quiet_fit(old, 4, prior=SEASONAL), new)
    assert updated.labels["month"].equals(MONTHS)
    cells = {"clinic": range(6), "month": MONTHS[-1]}
    np.testing.assert_allclose(updated.predict(cells), 20 * people[:, -1] * WINTER[-1], 0.06)
    coming = pd.DataFrame(people[:, -1:], columns=MONTHS[-1:] + 1)
    forecast = updated.forecast(1, exposure=coming.rename_axis(index="clinic", columns="month"))
    assert forecast["expected"][0] == pytest.approx(20 * people[:, -1].sum() * WINTER[1], 0.06)


def test_an_update_that_skips_periods_says_so():
    counts = np.random.default_rng(0).poisson(30 * WINTER, (5, 49))
    fit = quiet_fit(clinics(counts[:, :44], MONTHS[:44]), 3, prior=SEASONAL)
    with pytest.warns(UserWarning, match="skip 4 periods"):
        updated = bnbcp.update(fit, clinics(counts[:, 48:], MONTHS[48:]))
    assert updated.forecast(1)["expected"][0] == pytest.approx(150 * WINTER[1], 0.1)

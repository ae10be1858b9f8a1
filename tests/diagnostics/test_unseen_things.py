"""`converged` and `compare` say nothing of what they have not looked at."""

from dataclasses import replace

import numpy as np
import pytest
from oracles import planted, planted_fit, quiet_fit

import bnbcp_ppl as bnbcp
from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.posterior.chain import Chain
from bnbcp_ppl.posterior.sampled import SampledPosterior


def thinned_fit(stuck):
    """Independent draws of a small site and a large one. The chains differ in the stuck one."""
    rng, found, chains = np.random.default_rng(0), planted_fit("gibbs").decomposition, []
    at = found.posterior_mean
    for number in range(2):
        chains.append(chain := Chain(found.tensor.shape, 4_000_000))
        for _ in range(300):
            sites = {"small": rng.normal(), "large": rng.normal(size=2500)}
            sites |= {stuck: sites[stuck] + 3 * number} if stuck else {}
            draw = Parameters(at.log_weights + rng.normal(0, 0.01, len(at[0])), at.log_factors)
            chain.add(draw, {"data_log_prob": rng.normal(-1e4)}, sites)
    settings = found.settings | {"model": found.settings["model"] | {"own_model": True}}
    return bnbcp.Fit(replace(found, posterior=SampledPosterior(chains), settings=settings))


@pytest.mark.parametrize("stuck", [None, "small", "large"])
def test_thinning_keeps_a_stuck_site_in_view(stuck):
    fit = thinned_fit(stuck)
    assert fit.decomposition.posterior.is_thinned and fit.converged is (stuck is None)
    assert fit.to_arviz().posterior["small"].shape == (2, 300)
    thinned = fit.to_arviz(factors=True).posterior
    assert thinned["small"].shape == thinned["large"].shape[:2] == (2, 150)


def test_chains_from_one_init_do_not_vouch_for_one_solution():
    fit = quiet_fit(
        planted().tensor, 5, "gibbs", init=planted_fit("vb"), num_warmup=20, num_samples=60
    )
    check = next(each for each in fit.diagnose().checks if each.name == "modes")
    assert check.passed is None and "Leave out init" in check.message


def test_compare_notices_fits_of_other_counts():
    tensor = planted().tensor
    presences = bnbcp.CountTensor(
        tensor.indices, tensor.counts.clip(0, 1), tensor.shape, modes=tensor.modes
    )
    (train, _), (other, heldout) = tensor.split(0.2), presences.split(0.2)
    options = {"num_restarts": 2, "likelihood": "poisson"}
    fits = {"counts": quiet_fit(train, 3, **options), "presences": quiet_fit(other, 3, **options)}
    with pytest.warns(bnbcp.FitWarning, match="'counts' and 'presences' were made of different"):
        bnbcp.compare(fits, heldout)
    fewer = quiet_fit(train.with_missing(slices={"who": [0]}), 3, **options)
    assert len(bnbcp.compare({"all": fits["counts"], "fewer": fewer}, heldout)) == 2

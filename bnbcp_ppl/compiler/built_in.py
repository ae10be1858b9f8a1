"""The updates of `bnbcp_model`, straight from its prior. They need neither JAX nor a check.

A test holds them equal to what `reading.py` makes of that model.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bnbcp_ppl.data.scanned import AnyTensor, unobserved_labels
from bnbcp_ppl.model.likelihoods import Choice, Likelihood, find_likelihood
from bnbcp_ppl.model.prior import Prior, check_dynamic, smooth_start
from bnbcp_ppl.model.time import USUAL_REVERSION, periods_of, usual_drift
from bnbcp_ppl.updates.beta_gamma import BetaGamma
from bnbcp_ppl.updates.dirichlet import Dirichlet
from bnbcp_ppl.updates.dynamic import PATH_UPDATE, Dynamic
from bnbcp_ppl.updates.gamma_product import GammaProduct
from bnbcp_ppl.updates.interface import Factor, Weights
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.season import Season

THETA_UPDATE = "drawn exactly, or set to its best value"


def built_in(
    tensor: AnyTensor, max_rank: int, prior: Prior | None, likelihood: Choice | None
) -> tuple[Updates, dict[str, str]]:
    """The updates, and what each site gets."""
    prior, family = prior or Prior(), find_likelihood(likelihood or "poisson", tensor)
    check_dynamic(prior, tensor)
    modes, sites = list[Factor](), dict[str, str]()
    for mode, size in zip(tensor.modes, tensor.shape, strict=True):
        fixed = prior.fixed_concentration(mode, tensor)
        a = fixed or smooth_start(tensor.total, max_rank, size)
        if not fixed:
            sites[f"concentration_{mode}"] = "concentration, learned"
        if mode == prior.dynamic:
            of_walk = ["drift", "reversion", "jumps"]
            learned = of_walk if fixed else ["concentration", *of_walk]
            has_data, lengths = tensor.observed(mode), prior.seasons(tensor.labels[mode])
            periods = periods_of(tensor.labels[mode])
            season = Season.flat(lengths, periods, max_rank) if lengths else None
            start = (a, usual_drift(has_data), learned, has_data, np.zeros((size, max_rank)))
            own = Dynamic(*start, is_pooled=False, season=season, reversions=USUAL_REVERSION)
            modes.append(replace(own, spans=np.r_[1, np.diff(periods)][:, None]))
            sites |= {f"{name}_{mode}": f"{name}, learned" for name in of_walk}
            sites[f"path_{mode}"] = PATH_UPDATE
            if season:
                sites |= {f"season_sd_{mode}": "learned", f"season_{mode}": "normal, with the walk"}
            continue
        if has_base := prior.learns_base(mode, tensor):
            sites[f"base_{mode}"] = "base, learned"
        modes.append(Dirichlet(size, a, not fixed, has_base, None, unobserved_labels(tensor, mode)))
    sites |= dict.fromkeys(["logit_p", "log_weights"], "beta-gamma, exact")
    sites |= {f"factor_{mode}": "Dirichlet, exact" for mode in tensor.modes}
    sites |= dict.fromkeys(family.sites, THETA_UPDATE)
    eps = prior.eps_at(max_rank)
    beta = [prior.c * eps, prior.c * (1 - eps)]
    weights: Weights = BetaGamma(beta[0], beta[1], prior.g)
    if log_scale := prior.log_scale(tensor, max_rank):
        weights = GammaProduct(prior.g, [], log_scale, beta)
    return Updates(tensor.shape, max_rank, family, weights, tuple(modes)), sites


def with_likelihood(options: dict[str, Any], chosen: Likelihood) -> dict[str, Any]:
    """A fit's record of its model, as it would be had this likelihood been named."""
    sites = {name: how for name, how in options["updates"].items() if how != THETA_UPDATE}
    sites |= dict.fromkeys(chosen.sites, THETA_UPDATE)
    return options | {"likelihood": chosen.name, "updates": sites}

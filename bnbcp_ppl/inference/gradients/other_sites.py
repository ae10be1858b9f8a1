"""Between the engines and the sites that have no exact update: counts in, entries out."""

from dataclasses import replace
from typing import cast

import numpy as np

from bnbcp_ppl.allocators.interface import mode_slices
from bnbcp_ppl.compiler.surrogate import Allocated, Counts, Surrogate, Values
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.gradients.stepper import Stepper
from bnbcp_ppl.kernels.cells.rates import Singles
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.given import GivenConcentrations, GivenFactor, GivenWeights, OtherSites
from bnbcp_ppl.updates.information import overlaps, scales
from bnbcp_ppl.updates.interface import TINY
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.tally import ObservedFractions

_KEPT_DRAWS, _KEPT_ENTRIES = 300, 2**23  # of draws in a finished fit


def optimised(
    q: Conditional,
    seen: ObservedFractions | None,
    stepper: Stepper,
    max_rounds: int = 1,
    information: Singles | float | None = None,
) -> Updates:
    """VB's entries are of the observed part, as the exact ones are; the rates add the rest.

    Given the `information` of each latent event, they are draws of the sites' joint posterior.
    """
    model, sites, counts = q.model, q.model.others, _counts(q, seen, stepper)
    assert sites is not None
    before = -np.inf
    for _ in range(max_rounds):
        sites = stepper.optimise(sites, counts)
        gain, before = sites.objective - before, sites.objective
        if gain < 0.1 + 1e-7 * abs(before):
            break
    num_draws = int(np.clip(_KEPT_ENTRIES // max(stepper.surrogate.size, 1), 8, _KEPT_DRAWS))
    values = stepper.surrogate.values(draws := stepper.draws(sites))
    if information is not None:
        uncertain = counts._replace(allocated=_allocated(q, counts, values, information) or None)
        vectors = stepper.joint_draws(sites, uncertain, num_draws)
        values = stepper.surrogate.values(vectors, len(draws))
    objective, log_weights, factors = sites.objective, values.log_weights + counts.log_overlap, {}
    for k, factor in values.factors.items():
        sums = factor.sum(axis=2)
        observed = np.maximum(np.einsum("drj,rj->dr", factor, counts.observed[k]), TINY)
        log_weights = log_weights + np.log(observed) - np.log(sums)
        objective -= np.vdot(counts.stats[k], np.log(factor).mean(axis=0))
        objective += counts.stats[k].sum(axis=1) @ np.log(observed).mean(axis=0)
        factors[k] = factor / (observed * (sums / observed).mean(axis=0))[..., None]
    for k, drawn in values.concentrations.items():  # whose entries add their own terms
        objective -= stepper.surrogate.evidence(
            drawn.mean(axis=0), counts.stats[k], counts.observed[k]
        )
    if stepper.surrogate.roles.has_weights:
        objective -= counts.totals @ log_weights.mean(axis=0)
    values = values._replace(log_weights=log_weights, factors=factors)
    return _with_values(
        model, replace(sites, objective=float(objective)), values, stepper.surrogate
    )


def given_at_centres(model: Updates, surrogate: Surrogate) -> Updates:
    """With the entries that the other sites decide, at the one point where those stand."""
    assert model.others is not None
    values = surrogate.values(model.others.centres[None])
    sites = replace(model.others, objective=float(values.log_prior[0]))
    factors = {k: x / x.sum(axis=2, keepdims=True) for k, x in values.factors.items()}
    return _with_values(model, sites, values._replace(factors=factors), surrogate)


def _counts(q: Conditional, observed: ObservedFractions | None, stepper: Stepper) -> Counts:
    roles, model, parts = stepper.surrogate.roles, q.model, mode_slices(q.model.shape)
    nothing = np.zeros(model.max_rank)
    overlap = (
        (1 - len(roles.factors)) * _padded(observed.log_shares, model) if observed else nothing
    )
    shares = np.maximum(observed.by_label, TINY) if observed else np.ones_like(q.stats)
    stats, by_mode = (
        {k: _padded(x[parts[k]].T, model, fill) for k in (*roles.factors, *roles.conditioned)}
        for x, fill in ((q.stats, 0), (shares, 1))
    )
    return Counts(_padded(q.totals, model), stats, by_mode, overlap)


def _allocated(
    q: Conditional, counts: Counts, values: Values, information: Singles | float
) -> dict[int, Allocated]:
    model, found, by_mode = q.model, {}, overlaps(q)
    width, information = len(q.totals), np.broadcast_to(information, q.stats.shape)
    for k, factor in values.factors.items():
        observed = np.maximum(np.einsum("drj,rj->dr", factor, counts.observed[k]), TINY)
        loadings = (factor / observed[..., None]).mean(axis=0)
        events = np.minimum(counts.totals[:, None] * loadings * counts.observed[k], counts.stats[k])
        x = scales(events[:width].T * information[model.parts[k]] + 1e-30, by_mode[k])
        lengths, axes = np.linalg.eigh(by_mode[k])
        root = np.pad(axes * np.sqrt(np.maximum(lengths, 0)), (0, model.max_rank - width))
        found[k] = Allocated(np.log(loadings), events, _padded(x.T, model), root)
    return found


def _padded(values: Floats, model: Updates, fill: float = 0.0) -> Floats:
    padded = np.full((model.max_rank, *values.shape[1:]), fill, float)
    padded[: len(values)] = values
    return padded


def _with_values(
    model: Updates, sites: OtherSites, values: Values, surrogate: Surrogate
) -> Updates:
    modes = list(model.modes)
    for k, factor in values.factors.items():
        logs = np.log(np.maximum(factor.mT, TINY, order="C"))
        modes[k] = replace(cast(GivenFactor, modes[k]), logs=logs)
    for k, a in values.concentrations.items():
        modes[k] = GivenConcentrations(a.mean(axis=0).T.copy(), model.shape[k])
    has_weights = surrogate.roles.has_weights
    weights = GivenWeights(values.log_weights) if has_weights else model.weights
    return replace(
        model, weights=weights, modes=tuple(modes), others=replace(sites, sites=values.sites)
    )

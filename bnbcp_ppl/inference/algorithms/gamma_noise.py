"""Gibbs sampling under the overdispersed likelihood.

Each listed cell's rate is multiplied by its own Gamma(k, k) variable, which gives its count the
variance `d mean + mean^2 / k`. Given those, the model is the negative binomial with an exposure.
That may exceed 1, so nothing is imputed: the chain holds its parameters, and redraws mode by mode.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln, log_expit

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.allocators.memory import ThreadedAllocator, check_drawable
from bnbcp_ppl.allocators.unseen import times_exposures
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.algorithms import dispersion
from bnbcp_ppl.inference.algorithms.gibbs import Sample, scored
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps import exposure
from bnbcp_ppl.inference.steps.state import State
from bnbcp_ppl.kernels.cells.latent import NEGATIVE_BINOMIAL, POISSON
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_gamma
from bnbcp_ppl.model.scalars import slice_step
from bnbcp_ppl.model.theta import draw_theta
from bnbcp_ppl.model.updates.beta_gamma import BetaGamma
from bnbcp_ppl.model.updates.gamma_product import GammaProduct
from bnbcp_ppl.model.updates.interface import Statistics
from bnbcp_ppl.model.updates.listing import Updates


def check_model(model: Updates) -> None:
    if model.is_nonconjugate or model.shared or model.hyperparameters:
        raise ValueError(
            "Under likelihood='overdispersed', Gibbs takes no model of time, shared factor, "
            "hyperprior or site that needs steps. Use method='vb' or 'nuts'."
        )


def sweep(state: State, data: Batch, rng: Generator) -> tuple[State, Sample]:
    assert state.noise is not None
    model, noise, listed = state.model, state.noise, data.listed(state.noise)
    draw, counts = noise.draw or state.conditional().draw(rng)[0], listed.cells.counts
    check_drawable(draw)
    rates, latent = listed.rates(times_exposures(draw, data.log_exposures)), np.zeros(len(counts))
    if (multipliers := noise.multipliers) is None:  # about where they would have settled
        multipliers = (noise.k + counts / model.likelihood.clump(draw.theta)) / (noise.k + rates)
    drawn, nonzero = np.empty(np.count_nonzero(counts)), counts > 0
    NEGATIVE_BINOMIAL.draw(counts[nonzero], (rates * multipliers)[nonzero], draw.theta, drawn, rng)
    latent[nonzero] = drawn
    k = _drawn_k(noise.k, latent, rates, rng)
    multipliers = np.maximum(np.exp(draw_log_gamma(k + latent, rng)) / (k + rates), 1e-200)

    events = ThreadedAllocator(POISSON, listed.cells._replace(counts=latent))
    stats = replace(data, allocator=events).allocate(draw, rng).stats
    theta = draw_theta(model.likelihood, data.total, latent.sum(), draw.theta, rng)
    state, given = state.with_stats(stats), data.given(noise, multipliers)
    assert given.unseen is not None
    observed = 1 - given.unseen.masses(draw.log_factors)[model.parts[0]].sum(axis=0)
    log_weights, scales = _drawn_weights(model, state.totals, np.maximum(observed, 1e-12), rng)
    draw = Parameters(log_weights, draw.log_factors, theta)
    draw = exposure.redraw(draw, scales, stats, model, given.unseen, rng)[0]._replace(theta=theta)
    sites = {model.weights.scale_site or "": scales}
    draw = dispersion.shifted(draw, sites, model, given, rng)

    noise = replace(noise, k=k, multipliers=multipliers, draw=draw)
    of_data = data.under(replace(noise, multipliers=None)).log_prob(draw)
    sample = scored(draw, sites | {"log_k": np.log(k)}, model, of_data)
    return replace(state, theta=draw.theta, noise=noise), sample


def _drawn_k(k: float, latent: Floats, rates: Floats, rng: Generator) -> float:
    """With the multipliers integrated out, the latent counts are negative binomial."""
    values, repeats = np.unique(latent, return_counts=True)

    def log_density(log_k: float) -> float:
        if abs(log_k) > 20:
            return -np.inf
        k = np.exp(log_k)
        rising = repeats @ (gammaln(values + k) - gammaln(k) - values * log_k)
        return rising - (latent + k) @ np.log1p(rates / k) + log_expit(log_k) + log_expit(-log_k)

    width = min(3.0, 100 / np.sqrt(np.count_nonzero(latent) + 1)) if rng.random() < 0.8 else 6.0
    return float(np.exp(slice_step(log_density, np.clip(np.log(k), -20, 20), rng, width)))


def _drawn_weights(
    model: Updates, totals: Floats, observed: Floats, rng: Generator
) -> tuple[Floats, Floats]:
    """Their logs and those of their scales, given the share of each that the data see."""
    weights, offsets = model.weights, -np.log(observed)
    if isinstance(weights, BetaGamma):
        weights = GammaProduct(weights.g, [], 0.0, [weights.p_a, weights.p_b])
    logs, sites = weights.draw(Statistics(totals, totals, offsets=offsets), rng)
    return logs + offsets, sites[GammaProduct.scale_site]

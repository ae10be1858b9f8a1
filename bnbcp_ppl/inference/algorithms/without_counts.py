"""What takes the sweep's place under a likelihood that has no latent counts.

The Hamiltonian move does most of the work. These steps do what it cannot: they redraw the
components and the loadings that hold no events, and the parameters of the priors.
"""

import functools

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.inference.hamiltonian.density import Point, concentrations
from bnbcp_ppl.inference.sources.batches import Batch
from bnbcp_ppl.inference.steps.observed import measure, with_rates
from bnbcp_ppl.inference.steps.state import State, blend
from bnbcp_ppl.updates.beta_gamma import BetaGamma
from bnbcp_ppl.updates.conditional import Conditional, resampled
from bnbcp_ppl.updates.gamma_product import GammaProduct
from bnbcp_ppl.updates.interface import Draw, Statistics
from bnbcp_ppl.updates.listing import Updates
from bnbcp_ppl.updates.tally import Tally

_EMPTY = -40.0  # the log of a loading that bears on no cell's rate


def refreshed(
    model: Updates, draw: Parameters, log_prob: float, data: Batch, rng: Generator
) -> Point:
    """`data` has the likelihood at once, and that log-probability at the draw."""
    draw = _with_light_components(model, draw, log_prob, data, rng)
    width, weights = len(draw.log_weights), model.weights
    is_free = model.by_row(np.array([x.is_free(width) for x in model.modes])) > 0
    tails = _EMPTY - rng.standard_exponential(is_free.shape) / concentrations(model, width)
    tails = np.concatenate([tails[model.parts[ties[0]]] for ties in model.ties])
    is_empty = is_free & (draw.log_factors < _EMPTY)
    draw = draw._replace(log_factors=np.where(is_empty, tails, draw.log_factors))

    if isinstance(weights, BetaGamma):
        weights = _as_product(weights.g, weights.p_a, weights.p_b)
    sites = {}
    if isinstance(weights, GammaProduct):
        sites = {model.weights.scale_site or "": weights.draw_scales(draw.log_weights, rng)}
    if model.hyperparameters:
        dropped = Statistics(*np.zeros((2, model.max_rank - width)))
        model = resampled(
            model,
            lambda x: x.log_prior(Draw(draw.log_weights, sites)).sum() + x.evidence(dropped).sum(),
            lambda k, x: x.log_prior(Draw(draw.log_factors[model.parts[k]], sites)).sum(),
            rng,
        )
    return Point(model, draw, sites | model.hyperparameters)


@functools.lru_cache(maxsize=8)  # with its grid
def _as_product(g: float, p_a: float, p_b: float) -> GammaProduct:
    return GammaProduct(g, [], 0.0, [p_a, p_b])


def counted(state: State, data: Batch, rng: Generator) -> Conditional:
    """For warm-up to learn the concentrations from: what each cell's count is worth, allocated at
    random. VB's own allocation makes loadings too sparse, and so its concentrations too low."""
    draw = state.noise.draw if state.noise else None
    assert draw is not None
    shares = (data := data.under(state.noise, lambda: draw)).allocate(draw, rng)
    state, observed = measure(state, data)
    return with_rates(blend(state, shares, data), observed).conditional()


def _with_light_components(
    model: Updates, draw: Parameters, log_prob: float, data: Batch, rng: Generator
) -> Parameters:
    """A Metropolis step. Each component is chosen with the chance `1 / (1 + weight)`, and proposed
    anew from its posterior given no events."""
    is_chosen = rng.random(len(draw.log_weights)) * (1 + np.exp(draw.log_weights)) < 1
    if not is_chosen.any():
        return draw
    empty = Tally.of(np.zeros_like(draw.log_factors), len(model.shape))
    fresh = Conditional(model, empty).draw(rng)[0]
    logs = (np.where(is_chosen, *pair) for pair in zip(fresh[:2], draw[:2], strict=True))
    proposal = Parameters._make([*logs, draw.theta])
    before, after = (
        of_data + (np.exp(at[0]) - np.logaddexp(0, at[0]))[is_chosen].sum()
        for at, of_data in ((draw, log_prob), (proposal, data.log_prob(proposal)))
    )
    return proposal if before - after < rng.standard_exponential() else draw

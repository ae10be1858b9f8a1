"""Tensors that are drawn from a model, without a dense one being formed."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from numpyro import handlers

from bnbcp_ppl.allocators.interface import Parameters, first_rows, mode_slices
from bnbcp_ppl.allocators.memory import cell_rates
from bnbcp_ppl.data.cells import MAX_COUNT, Floats, Ints, sum_repeats
from bnbcp_ppl.data.missing import observed_cells
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.model.bnbcp import bnbcp_model
from bnbcp_ppl.model.forward import bind
from bnbcp_ppl.model.likelihoods import Choice, Likelihood, SparseLikelihood
from bnbcp_ppl.model.prior import Prior
from bnbcp_ppl.model.running import Model, exclusively, intercept
from bnbcp_ppl.support.forking import require_jax
from bnbcp_ppl.support.limits import require_memory


class Simulation(NamedTuple):
    """A simulated tensor, and the weights and (size, rank) factors behind it."""

    tensor: CountTensor
    weights: Floats
    factors: dict[str, Floats]


def simulate(
    shape: Sequence[int],
    rank: int,
    *,
    seed: int = 0,
    weights: ArrayLike | None = None,
    prior: Prior | None = None,
    likelihood: Choice | None = None,
    dispersion: float | None = None,
    k: float | None = None,
    modes: Sequence[str] | None = None,
    model: Model = bnbcp_model,
) -> Simulation:
    """Draw a tensor from a model. The shape may be of any size, unless the likelihood is a
    function: only then is a dense tensor formed.

    Args:
        weights: each component's expected count, as `Fit.weights` has it. By default they come from
            the prior, under which nearly all are close to 0.
        dispersion: variance / mean of negative binomial cells; by default, from the prior.
        k: with `dispersion` as `d`, an overdispersed cell has the variance `d mean + mean^2 / k`.

    >>> truth = simulate((30, 20, 10), 2, weights=[900, 100], seed=0)
    >>> truth.tensor.shape, 850 < truth.tensor.total < 1150
    ((30, 20, 10), True)
    """
    require_jax()
    empty = CountTensor([], [], shape, modes=modes)
    with exclusively(), intercept() as interceptor:
        handlers.seed(bind(model, rank, prior, likelihood), seed)(empty)
    observation = interceptor.observation
    log_weights, log_factors = (np.asarray(logs, np.float64) for logs in observation.normalised())
    theta, family = jax.tree.map(np.float64, observation.theta), observation.likelihood
    if dispersion is not None or k is not None:
        sparse = family.sparse("dispersion= or k=", "Give the function the values that you want.")
        theta = sparse.with_dispersions(theta, dispersion, k)
    if weights is not None:
        given = np.asarray(weights, np.float64)
        if given.shape != log_weights.shape or not (given > 0).all():
            raise ValueError(f"weights must be {len(log_weights)} positive numbers, not {weights}.")
        log_weights = np.log(given / family.clump(theta))
    parameters = Parameters(log_weights, log_factors, theta)
    tensor = draw_tensor(parameters, family, empty, np.random.default_rng(seed))
    factors = [np.exp(log_factors[part]) for part in mode_slices(tensor.shape)]
    expected = np.exp(log_weights) * family.clump(theta)
    return Simulation(tensor, expected, dict(zip(tensor.modes, factors, strict=True)))


def draw_tensor(
    parameters: Parameters, likelihood: Likelihood, like: CountTensor, rng: Generator
) -> CountTensor:
    """Counts for every cell of a tensor with the shape and labels of `like`."""
    if not likelihood.is_sparse:
        rates = cell_rates(parameters, (cells := observed_cells(like)) + first_rows(like.shape))
        counts = likelihood.at(cells).sample(rates, parameters.theta, rng)
        return CountTensor(cells, counts, like.shape, labels=like.labels)
    likelihood = cast(SparseLikelihood, likelihood)
    factors = [np.exp(parameters.log_factors[part]) for part in mode_slices(like.shape)]
    cells, latent = draw_counts(np.exp(parameters.log_weights), factors, rng)
    counts = likelihood.emit(latent, parameters.theta, rng) if len(latent) else latent
    if len(cells) and not likelihood.has_latent_counts:  # fewer are nonzero, and they vary more
        rates = cell_rates(parameters, cells + first_rows(like.shape))
        chances = np.expm1(-likelihood.zero_cost(rates, parameters.theta)) / np.expm1(-rates)
        counts = likelihood.draw_nonzero(rates, parameters.theta, rng) * (
            rng.random(len(rates)) < chances
        )
    return CountTensor(cells, counts, like.shape, labels=like.labels)


def draw_counts(weights: Floats, factors: Sequence[Floats], rng: Generator) -> tuple[Ints, Ints]:
    """The nonzero cells and their counts, for (size, rank) factors whose columns sum to one.

    Each component draws its total, then splits it along one mode after another. The cost grows
    with the number of events or of cells, whichever is smaller.
    """
    if not weights.sum() < MAX_COUNT:
        raise ValueError(f"The weights add up to {weights.sum():.3g} events, too many to draw.")
    most = min(weights.sum(), len(weights) * math.prod(len(factor) for factor in factors))
    request = f"Drawing {weights.sum():.3g} events"
    require_memory(int(most) * 24 * len(factors), request, "Lower the weights.")
    all_cells, all_counts = [], []
    for component, total in enumerate(rng.poisson(weights)):
        cells, counts = np.zeros((1, 0), np.int64), np.array([total])
        for factor in factors:
            shares = factor[:, component].astype(np.float64)
            parents, positions, counts = _split(counts, shares / shares.sum(), rng)
            cells = np.column_stack([cells[parents], positions])
        all_cells.append(cells)
        all_counts.append(counts)
    shape = [len(factor) for factor in factors]
    return sum_repeats(np.concatenate(all_cells), np.concatenate(all_counts), shape)


def _split(counts: Ints, shares: Floats, rng: Generator) -> tuple[Ints, Ints, Ints]:
    """Share each count among a mode's labels: large ones at once, the others event by event."""
    is_large = counts > len(shares)
    table = rng.multinomial(counts[is_large], shares)
    rows, positions = np.nonzero(table)
    singles = np.repeat(np.flatnonzero(~is_large), counts[~is_large])
    return (
        np.concatenate([np.flatnonzero(is_large)[rows], singles]),
        np.concatenate([positions, rng.choice(len(shares), len(singles), p=shares)]),
        np.concatenate([table[rows, positions], np.ones(len(singles), np.int64)]),
    )

"""Running a model forwards: parameters from its prior, and tensors from parameters."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.random import Generator
from numpy.typing import ArrayLike
from numpyro import handlers

from bnbcp_ppl.allocators.interface import Parameters, first_rows, mode_slices
from bnbcp_ppl.allocators.memory import cell_rates
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.forking import require_jax
from bnbcp_ppl.data.simulation import draw_counts
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.model.bnbcp import bnbcp_model
from bnbcp_ppl.model.likelihoods import Likelihood, find_likelihood
from bnbcp_ppl.model.observation import intercept
from bnbcp_ppl.model.prior import Prior
from bnbcp_ppl.model.probe import Model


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
    likelihood: str | None = None,
    dispersion: float | None = None,
    k: float | None = None,
    modes: Sequence[str] | None = None,
    model: Model = bnbcp_model,
) -> Simulation:
    """Draw a tensor from a model. No dense tensor is formed, so the shape may be of any size.

    Args:
        weights: each component's expected number of latent events. By default they come from the
            prior, under which nearly all are close to 0.
        dispersion: variance / mean of negative binomial cells; by default, from the prior.
        k: with `dispersion` as `d`, an overdispersed cell has the variance `d mean + mean^2 / k`.

    >>> truth = simulate((30, 20, 10), 2, weights=[900, 100], seed=0)
    >>> truth.tensor.shape, 850 < truth.tensor.total < 1150
    ((30, 20, 10), True)
    """
    require_jax()
    empty = CountTensor([], [], shape, modes=modes)
    with intercept() as interceptor:
        handlers.seed(bind(model, rank, prior, likelihood), seed)(empty)
    observation = interceptor.observation
    log_weights, log_factors = (np.asarray(logs, np.float64) for logs in observation.normalised())
    theta = float(observation.theta)
    if dispersion is not None:
        if not (observation.likelihood.theta_site and dispersion > 1):
            raise ValueError("dispersion must be above 1, with likelihood='negative_binomial'.")
        theta = np.log(dispersion - 1)
    if k is not None and not (observation.likelihood.has_k and k > 0):
        raise ValueError("k must be above 0, with likelihood='overdispersed'.")
    family = find_likelihood(observation.likelihood.name, float(k or observation.likelihood.k))
    if weights is not None:
        given = np.asarray(weights, np.float64)
        if given.shape != log_weights.shape or not (given > 0).all():
            raise ValueError(f"weights must be {len(log_weights)} positive numbers, not {weights}.")
        log_weights = np.log(given)
    parameters = Parameters(log_weights, log_factors, theta)
    tensor = draw_tensor(parameters, family, empty, np.random.default_rng(seed))
    factors = [np.exp(log_factors[part]) for part in mode_slices(tensor.shape)]
    return Simulation(tensor, np.exp(log_weights), dict(zip(tensor.modes, factors, strict=True)))


def draw_tensor(
    parameters: Parameters, likelihood: Likelihood, like: CountTensor, rng: Generator
) -> CountTensor:
    """Counts for every cell of a tensor with the shape and labels of `like`."""
    factors = [np.exp(parameters.log_factors[part]) for part in mode_slices(like.shape)]
    cells, latent = draw_counts(np.exp(parameters.log_weights), factors, rng)
    counts = likelihood.emit(latent, parameters.theta, rng) if len(latent) else latent
    if likelihood.has_k and len(cells):  # fewer cells are nonzero, and their counts vary more
        rates = cell_rates(parameters, cells + first_rows(like.shape))
        chances = np.expm1(-likelihood.zero_cost(rates, parameters.theta)) / np.expm1(-rates)
        counts = likelihood.draw_nonzero(rates, parameters.theta, rng) * (
            rng.random(len(rates)) < chances
        )
    return CountTensor(cells, counts, like.shape, labels=like.labels)


def bind(model: Model, max_rank: int, prior: Prior | None, likelihood: str | None) -> Model:
    """`model` as a function of the tensor alone. Options that it cannot take are refused."""
    if not callable(model):
        raise TypeError(f"model must be a function model(tensor, max_rank), not {model!r}.")
    if prior is not None and not isinstance(prior, Prior):
        raise TypeError(f"prior must be a bnbcp_ppl.Prior, not {prior!r}.")
    options: dict[str, Any] = {} if prior is None else {"prior": prior}
    if likelihood is not None:
        options["likelihood"] = find_likelihood(likelihood).name
    try:
        inspect.signature(model).bind(None, max_rank, **options)
    except TypeError as error:
        arguments = ", ".join(["tensor", "max_rank", *(f"{name}=..." for name in options)])
        raise TypeError(f"The model cannot be called as model({arguments}): {error}.") from None
    return lambda tensor: model(tensor, max_rank, **options)


def rebind(model: Model | None, settings: dict[str, Any]) -> Model:
    """`bind`, with the options that a fit's settings hold."""
    prior, likelihood = settings["model"]["prior"], settings["model"]["likelihood"]
    return bind(model or bnbcp_model, settings["max_rank"], prior and Prior(**prior), likelihood)


def site_reader(model: Model, tensor: CountTensor) -> Callable[[dict[str, Any], Array], Any]:
    """A JAX function from values of some of a model's sites (the prior supplies the others) to its
    normalised parameters and the values of all its latent and deterministic sites."""
    require_jax()

    def read(values: dict[str, Any], key: Array) -> tuple[Parameters, dict[str, Array]]:
        with handlers.trace() as sites, intercept() as interceptor:
            handlers.substitute(handlers.seed(model, key), values)(tensor)
        observation = interceptor.observation
        named = {
            name: site["value"]
            for name, site in sites.items()
            if site["type"] == "deterministic"
            or (site["type"] == "sample" and not site["is_observed"])
        }
        return Parameters(*observation.normalised(), observation.theta), named

    return jax.jit(read)

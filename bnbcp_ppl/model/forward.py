"""A model with its options bound, and the parameters that values of its sites stand for."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from numpyro import handlers

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.model.bnbcp import bnbcp_model
from bnbcp_ppl.model.likelihoods import Choice, Likelihood, named
from bnbcp_ppl.model.prior import Prior
from bnbcp_ppl.model.running import Model, exclusively, intercept
from bnbcp_ppl.support.forking import require_jax


def bind(model: Model, max_rank: int, prior: Prior | None, likelihood: Choice | None) -> Model:
    """`model` as a function of the tensor alone. Options that it cannot take are refused."""
    if not callable(model):
        raise TypeError(f"model must be a function model(tensor, max_rank), not {model!r}.")
    if prior is not None and not isinstance(prior, Prior):
        raise TypeError(f"prior must be a bnbcp_ppl.Prior, not {prior!r}.")
    options: dict[str, Any] = {} if prior is None else {"prior": prior}
    if likelihood is not None:
        options["likelihood"] = likelihood if callable(likelihood) else named(likelihood).name
    try:
        inspect.signature(model).bind(None, max_rank, **options)
    except TypeError as error:
        arguments = ", ".join(["tensor", "max_rank", *(f"{name}=..." for name in options)])
        raise TypeError(f"The model cannot be called as model({arguments}): {error}.") from None
    return lambda tensor: model(tensor, max_rank, **options)


def leaves_likelihood_open(model: Model) -> bool:
    """Whether it takes `likelihood`, and has chosen none but the paper's as a default."""
    if isinstance(model, functools.partial) and "likelihood" in model.keywords:
        return False
    parameter = inspect.signature(model).parameters.get("likelihood") if callable(model) else None
    return parameter is not None and parameter.default in ("poisson", None, parameter.empty)


def rebind(model: Model | None, settings: dict[str, Any], own: Likelihood | None = None) -> Model:
    """`bind`, with the options that a fit's settings hold. They only name a likelihood function,
    so that comes from the fit's `own` likelihood."""
    likelihood = settings["model"]["likelihood"]
    likelihood = own.argument if likelihood and own else likelihood
    return bind(model or bnbcp_model, settings["max_rank"], prior_of(settings), likelihood)


def prior_of(settings: dict[str, Any]) -> Prior | None:
    """The one that a fit was given."""
    return (fields := settings["model"]["prior"]) and Prior(**fields)


def site_reader(model: Model, tensor: CountTensor) -> Callable[[dict[str, Any], Array], Any]:
    """A JAX function from values of some of a model's sites (the prior supplies the others) to its
    normalised parameters and the values of all its latent and deterministic sites."""
    require_jax()

    def read(values: dict[str, Any], key: Array) -> tuple[Parameters, dict[str, Array]]:
        with exclusively(), handlers.trace() as sites, intercept() as interceptor:
            handlers.substitute(handlers.seed(model, key), values)(tensor)
        observation = interceptor.observation
        found = {
            name: site["value"]
            for name, site in sites.items()
            if site["type"] == "deterministic"
            or (site["type"] == "sample" and not site["is_observed"])
        }
        log_weights, log_factors = observation.normalised()
        return Parameters(log_weights, log_factors, observation.theta), found

    return jax.jit(read)

"""The likelihoods: four that are built in, and any that a user writes as a function."""

from typing import Any

from bnbcp_ppl.model.likelihoods.built_in import LIKELIHOODS, SparseLikelihood, named
from bnbcp_ppl.model.likelihoods.function import Function, FunctionLikelihood
from bnbcp_ppl.model.likelihoods.interface import Likelihood

__all__ = [
    "LIKELIHOODS",
    "Choice",
    "Likelihood",
    "SparseLikelihood",
    "find_likelihood",
    "named",
    "restored",
]

Choice = str | Function  # what a user passes as `likelihood`


def find_likelihood(choice: Choice, tensor: Any = None) -> Likelihood:
    """Returns the built-in one of this name, or a function bound to this tensor's labels."""
    if isinstance(choice, FunctionLikelihood):
        return choice if choice.tensor is tensor else FunctionLikelihood(choice.function, tensor)
    return FunctionLikelihood(choice, tensor) if callable(choice) else named(choice)


def restored(options: dict[str, Any], tensor: Any, function: Function | None) -> Any:
    """Returns the likelihood function of a fit's settings, with any code that is given; or None."""
    if "function" in options:
        return FunctionLikelihood(function, tensor, options["function"])
    if function is not None:
        raise ValueError("This fit has a built-in likelihood, so leave out likelihood.")
    return None

"""The settings of the model's priors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import constraints

from bnbcp_ppl.data.labels import mode_position
from bnbcp_ppl.data.scanned import unseen_labels
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.model.minibatch import Minibatch
from bnbcp_ppl.model.updates.dirichlet import BASE_PRIOR


@dataclass(frozen=True)
class Prior:
    """Hyperparameters of `bnbcp_model`, in the paper's symbols.

    Args:
        c, eps: each component's `p` is Beta(c * eps, c * (1 - eps)). `eps` defaults to
            1 / max_rank, and to 1/2 at rank 1.
        g: the shape of the Gamma prior on the weights.
        concentration: of the Dirichlet priors on the factors. By default each mode's is learned.
            A number fixes all; a mapping fixes the modes that it names; "authors" fixes them at
            the setting of the paper's code, 0.5 * min(shape) / size.
        base: how a mode's concentration is shared among its labels: "uniform", as in the paper, or
            "learned", so that a component falls back on each label's popularity. By default it is
            learned in the modes whose concentration is, unless a label there is wholly missing.
    """

    c: float = 1.0
    eps: float | None = None
    g: float = 0.1
    concentration: float | Mapping[str, float] | Literal["authors"] | None = None
    base: Literal["uniform", "learned"] | None = None

    def __post_init__(self) -> None:
        positive: dict[str, Any] = {"c": self.c, "g": self.g}
        if isinstance(self.concentration, Mapping):
            positive |= {f"concentration[{k!r}]": a for k, a in self.concentration.items()}
        elif self.concentration not in (None, "authors"):
            positive["concentration"] = self.concentration
        for name, value in positive.items():
            if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ValueError(f"The prior's {name} must be a positive number, not {value!r}.")
        if self.eps is not None and not (isinstance(self.eps, Real) and 0 < self.eps < 1):
            raise ValueError(f"The prior's eps must lie between 0 and 1, not {self.eps!r}.")
        if self.base not in (None, "uniform", "learned"):
            raise ValueError(f"The prior's base must be 'uniform' or 'learned', not {self.base!r}.")

    def eps_at(self, max_rank: int) -> float:
        return 1 / max(max_rank, 2) if self.eps is None else self.eps

    def concentration_of(self, mode: str, tensor: CountTensor | Minibatch, max_rank: int) -> Any:
        """A mode's fixed concentration, or a NumPyro parameter if it is to be learned."""
        size, fixed = tensor.shape[tensor.modes.index(mode)], self.concentration
        if isinstance(fixed, Mapping):
            for name in fixed:
                mode_position(tensor.modes, name)
            fixed = fixed.get(mode)
        if fixed == "authors":
            return 0.5 * min(tensor.shape) / size
        if fixed is not None:
            return float(fixed)
        # A smooth start lets surplus components die, unless it would outweigh the data.
        start = min(1.0, tensor.total / (max_rank * size)) or 1.0
        return numpyro.param(f"concentration_{mode}", start, constraint=constraints.positive)


def label_concentrations(
    prior: Prior, mode: str, tensor: CountTensor | Minibatch, max_rank: int
) -> Any:
    """The parameters of a mode's Dirichlet prior, one a label."""
    a, size = prior.concentration_of(mode, tensor, max_rank), len(tensor.labels[mode])
    fixed = prior.concentration
    is_fixed = mode in fixed if isinstance(fixed, Mapping) else fixed is not None
    whole = tensor.tensor if isinstance(tensor, Minibatch) else tensor
    # A learned base says nothing of an unseen label, and would make its interval too narrow.
    is_plain = prior.base is None and (is_fixed or unseen_labels(whole, mode))
    if size == 1 or prior.base == "uniform" or is_plain:
        return a * np.ones(size)
    base = numpyro.param(f"base_{mode}", np.ones(size), constraint=constraints.positive)
    base = base / base.mean()
    numpyro.factor(f"base_prior_{mode}", BASE_PRIOR * jnp.log(base).sum())
    return a * base

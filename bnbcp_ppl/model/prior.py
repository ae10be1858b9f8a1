"""The settings of the model's priors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax.nn import logsumexp
from numpyro.distributions import GaussianRandomWalk, constraints

from bnbcp_ppl.data.labels import mode_position
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.model.minibatch import Minibatch
from bnbcp_ppl.model.updates.dirichlet import BASE_PRIOR
from bnbcp_ppl.model.updates.dynamic import periods_beyond

FIRST_DRIFT = 0.3
START_RANK = 50  # the components that a search starts with; splits make more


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
        dynamic: a mode of consecutive periods. Each component's level wanders along it, by a
            learned amount, so that missing periods are filled in and coming ones can be forecast.
    """

    c: float = 1.0
    eps: float | None = None
    g: float = 0.1
    concentration: float | Mapping[str, float] | Literal["authors"] | None = None
    base: Literal["uniform", "learned"] | None = None
    dynamic: str | None = None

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
        if not isinstance(self.dynamic, str | None):
            raise TypeError(f"The prior's dynamic must name one mode, not {self.dynamic!r}.")

    def eps_at(self, max_rank: int) -> float:
        return 1 / max(max_rank, 2) if self.eps is None else self.eps

    def fixed_concentration(self, mode: str, tensor: AnyTensor | Minibatch) -> float | None:
        """None if it is to be learned."""
        size, fixed = tensor.shape[tensor.modes.index(mode)], self.concentration
        if isinstance(fixed, Mapping):
            for name in fixed:
                mode_position(tensor.modes, name)
            fixed = fixed.get(mode)
        if fixed == "authors":
            return 0.5 * min(tensor.shape) / size
        return None if fixed is None else float(fixed)

    def learns_base(self, mode: str, tensor: AnyTensor | Minibatch) -> bool:
        if len(tensor.labels[mode]) == 1 or self.base is not None:
            return len(tensor.labels[mode]) > 1 and self.base == "learned"
        # A learned base says nothing of an unseen label, and would make its interval too narrow.
        return not self.fixed_concentration(mode, tensor) and bool(tensor.observed(mode).all())


def smooth_start(total: int, max_rank: int, size: int) -> float:
    """A concentration under which surplus components die, unless it would outweigh the data."""
    return min(1.0, total / (min(max_rank, START_RANK) * size)) or 1.0


def label_concentrations(
    prior: Prior, mode: str, tensor: CountTensor | Minibatch, max_rank: int
) -> Any:
    """The parameters of a mode's Dirichlet prior, one a label and perhaps a component."""
    a: Any = prior.fixed_concentration(mode, tensor)
    size = len(tensor.labels[mode])
    if a is None:
        start = smooth_start(tensor.total, max_rank, size)
        a = numpyro.param(f"concentration_{mode}", start, constraint=constraints.positive)
    if mode == prior.dynamic:
        return a * _levels(mode, tensor, max_rank)
    if not prior.learns_base(mode, tensor):
        return a * np.ones(size)
    base = numpyro.param(f"base_{mode}", np.ones(size), constraint=constraints.positive)
    base = base / base.mean()
    log = np.log if isinstance(base, np.ndarray) else jnp.log  # JAX would compile for each size
    numpyro.factor(f"base_prior_{mode}", BASE_PRIOR * log(base).sum())
    return a * base


def check_dynamic(prior: Prior, tensor: AnyTensor | Minibatch) -> None:
    if (mode := prior.dynamic) is None:
        return
    mode_position(tensor.modes, mode)
    labels = tensor.labels[mode]
    is_time = isinstance(labels, pd.PeriodIndex | pd.IntervalIndex) or labels.dtype.kind in "iufMm"
    if len(labels) < 2 or (is_time and not labels.is_monotonic_increasing):
        raise ValueError(f"The dynamic mode {mode!r} needs two or more labels, in order of time.")


def _levels(mode: str, tensor: CountTensor | Minibatch, max_rank: int) -> Any:
    """The exponentials of random walks, with a mean of 1 over the observed periods."""
    labels, is_seen = tensor.labels[mode], tensor.observed(mode)
    drift = numpyro.param(f"drift_{mode}", FIRST_DRIFT, constraint=constraints.positive)
    with numpyro.plate("component", max_rank):
        path = numpyro.sample(f"path_{mode}", GaussianRandomWalk(drift, len(labels)))
    logs = path - logsumexp(path[:, is_seen], axis=1, keepdims=True)
    return is_seen.sum() * jnp.exp(logs - drift**2 / 2 * periods_beyond(is_seen))

"""The settings of the model's priors."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro.distributions import constraints
from scipy import special

from bnbcp_ppl.data.partial import observed_exposure
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.data.tensor import CountTensor
from bnbcp_ppl.labels.dates import dates_of
from bnbcp_ppl.labels.modes import mode_position
from bnbcp_ppl.model.minibatch import Minibatch
from bnbcp_ppl.model.time import levels, periods_of

_DAYS_A_YEAR = 365.2425
BASE_PRIOR = 0.5  # a learned base has the log prior `BASE_PRIOR * sum(log(base))`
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
        dynamic: a mode of consecutive periods. Each component's level wanders along it, in a
            learned way, so that missing periods are filled in and coming ones can be forecast.
        season: with `dynamic`, the number of periods in a season, such as 52; or in several, such
            as (24, 168). Each component gets a seasonal shape of its own, if it has one. With
            dates, a season of about a year is exactly a year.
        scale: the total count that is expected beforehand, such as `tensor.total`. It is the
            median of the prior's totals. By default the weights have the paper's scale, under
            which most tensors are empty.
    """

    c: float = 1.0
    eps: float | None = None
    g: float = 0.1
    concentration: float | Mapping[str, float] | Literal["authors"] | None = None
    base: Literal["uniform", "learned"] | None = None
    dynamic: str | None = None
    season: float | Sequence[float] | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        positive: dict[str, Any] = {"c": self.c, "g": self.g}
        if isinstance(self.concentration, Mapping):
            positive |= {f"concentration[{k!r}]": a for k, a in self.concentration.items()}
        elif self.concentration not in (None, "authors"):
            positive["concentration"] = self.concentration
        positive |= {} if self.scale is None else {"scale": self.scale}
        for name, value in positive.items():
            if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ValueError(f"The prior's {name} must be a positive number, not {value!r}.")
        if self.eps is not None and not (isinstance(self.eps, Real) and 0 < self.eps < 1):
            raise ValueError(f"The prior's eps must lie between 0 and 1, not {self.eps!r}.")
        if self.base not in (None, "uniform", "learned"):
            raise ValueError(f"The prior's base must be 'uniform' or 'learned', not {self.base!r}.")
        if not isinstance(self.dynamic, str | None):
            raise TypeError(f"The prior's dynamic must name one mode, not {self.dynamic!r}.")

        lengths = self._lengths
        if not all(isinstance(n, Real) and 2 <= float(n) < math.inf for n in lengths):
            raise ValueError(f"A season must be 2 or more periods long, not {self.season!r}.")
        if lengths and self.dynamic is None:
            raise ValueError("A season needs a mode of time. Name it with dynamic=...")

    @property
    def _lengths(self) -> list[Any]:
        is_many = isinstance(self.season, list | tuple | np.ndarray)
        return [] if self.season is None else [*self.season] if is_many else [self.season]  # type: ignore[misc]

    def seasons(self, labels: pd.Index) -> list[float]:
        """Their lengths. A year of dates is not a whole number of weeks or days."""
        year = math.inf
        if (dates := dates_of(labels)) is not None:
            days = (dates[-1].start_time - dates[0].start_time) / pd.Timedelta(days=1)
            days /= max(np.ptp(periods_of(labels)), 1)
            year = _DAYS_A_YEAR / days if 0 < days < 27.9 else year  # months do make up a year
        if dates is not None and 1.25 < days < 1.5 and (dates.day_of_week < 5).all():
            return [_in_business_days(n) for n in self._lengths]
        return [year if abs(n / year - 1) < 0.02 else float(n) for n in self._lengths]

    def log_scale(self, tensor: AnyTensor | Minibatch, max_rank: int) -> float:
        """What is added to the logs of the weights."""
        if self.scale is None:
            return 0.0
        exposure = observed_exposure(tensor.tensor if isinstance(tensor, Minibatch) else tensor)
        size = self.scale / (exposure.shares.mean() if exposure else 1)
        return math.log(size) - _log_median_total(self.c, self.eps_at(max_rank), self.g, max_rank)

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

    def concentration_of(self, mode: str, tensor: CountTensor | Minibatch, max_rank: int) -> Any:
        """A mode's fixed concentration, or a NumPyro parameter if it is to be learned."""
        if (fixed := self.fixed_concentration(mode, tensor)) is not None:
            return fixed
        start: Any = smooth_start(tensor.total, max_rank, len(tensor.labels[mode]))
        start = np.full(max_rank, start) if mode == self.dynamic else start
        return numpyro.param(f"concentration_{mode}", start, constraint=constraints.positive)

    def learns_base(self, mode: str, tensor: AnyTensor | Minibatch) -> bool:
        if len(tensor.labels[mode]) == 1 or self.base is not None:
            return len(tensor.labels[mode]) > 1 and self.base == "learned"
        # A learned base says nothing of an unobserved label, and would narrow its interval.
        return not self.fixed_concentration(mode, tensor) and bool(tensor.observed(mode).all())


def _in_business_days(length: float) -> float:
    """A week is five of them, also if it was given as 7; and likewise a year."""
    year = _DAYS_A_YEAR * 5 / 7
    if min(abs(length / each - 1) for each in (year, _DAYS_A_YEAR)) < 0.02:
        return year
    return length * 5 / 7 if length % 7 == 0 and length % 5 else float(length)


@functools.cache
def _log_median_total(c: float, eps: float, g: float, rank: int) -> float:
    """Under the paper's prior, by simulation."""
    shapes = np.array([c * eps, c * (1 - eps), g])[:, None, None]
    rng, size = np.random.default_rng(0), (3, max(200_000 // rank, 500), rank)
    a, b, gamma = np.log(rng.gamma(shapes + 1, size=size)) - rng.exponential(size=size) / shapes
    return float(np.median(special.logsumexp(a - b + gamma, axis=1)))


def smooth_start(total: int, max_rank: int, size: int) -> float:
    """A concentration under which surplus components die, unless it would outweigh the data."""
    return min(1.0, total / (min(max_rank, START_RANK) * size)) or 1.0


def label_concentrations(
    prior: Prior, mode: str, tensor: CountTensor | Minibatch, max_rank: int
) -> Any:
    """The parameters of a mode's Dirichlet prior, one a label and perhaps a component."""
    a, size = prior.concentration_of(mode, tensor, max_rank), len(tensor.labels[mode])
    if mode == prior.dynamic:
        return jnp.asarray(a)[..., None] * levels(
            mode, tensor, max_rank, prior.seasons(tensor.labels[mode])
        )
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
    if len(labels) < 2 or (np.diff(periods_of(labels)) < 0).any():
        raise ValueError(f"The dynamic mode {mode!r} needs two or more labels, in order of time.")

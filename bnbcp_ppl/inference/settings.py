"""What a fit was asked to do."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.support.limits import MAX_RANK
from bnbcp_ppl.support.wording import suggest

METHODS = ("vb", "gibbs", "svi", "cdf", "nuts")
BACKENDS = ("numba", "jax")


class Stream(IntEnum):
    """What random numbers are for. The values decide results, so they never change."""

    DEAL, START, STEP, ORDER, SPLIT = range(5)
    SWEEP, PATH, LEARN, CHAINS = 10, 11, 12, 13
    SITES, BATCHES, DRAWS, REFIT = 20, 21, 22, 23


@dataclass(frozen=True)
class Tuning:
    """Settings that few fits need.

    Args:
        tolerance: a fit has settled once a step gains less than this share of the ELBO.
        rank_moves: whether to merge and split components. Without that, a fit starts with all
            `max_rank` of them.
        t0, kappa: SVI and CDF blend step `t` in at the rate `(t0 + t) ** -kappa`. By default `t0`
            is the number of minibatches that hold a nonzero for each loading, up to an epoch's.
        cdf_draws: CDF carries the mean of this many draws in place of the analytic means.
        learning_rate: where Adam starts, in NumPyro's SVI.
        num_threads: by default, `NUMBA_NUM_THREADS` or else every core. On a cluster, the
            number of partitions: by default one for each of its threads.
        max_draw_bytes: the memory for draws of the factors. Beyond it they are thinned; means and
            standard deviations still use every draw.
        checkpoint_seconds: the time between two checkpoints.
        leapfrog_steps: the mean length of the Hamiltonian path between two sweeps of Gibbs. By
            default warm-up sets it. 0 gives the paper's plain sampler.
    """

    tolerance: float = 1e-5
    rank_moves: bool = True
    t0: float | None = None
    kappa: float = 0.5
    cdf_draws: int | None = None
    learning_rate: float = 0.02
    num_threads: int | None = None
    max_draw_bytes: int = 250_000_000
    checkpoint_seconds: float = 60.0
    leapfrog_steps: int | None = None

    def __post_init__(self) -> None:
        for name in ("tolerance", "t0", "learning_rate", "checkpoint_seconds"):
            _require(self, name, Real, 0)
        _require(self, "leapfrog_steps", Integral, 0)
        _require(self, "kappa", Real, 0.5, 1)
        for name in ("cdf_draws", "num_threads", "max_draw_bytes"):
            _require(self, name, Integral, 1)


def negligible_gain(elbo: float, tuning: Tuning) -> float:
    """The gain a step below which a fit has settled. On a tiny tensor it has a floor."""
    return tuning.tolerance * max(abs(elbo), 1000.0)


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit`. `None` leaves the choice to the engine."""

    method: str
    max_rank: int
    seed: int = 0
    backend: str = "numba"
    num_steps: int | None = None
    batch_size: int | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    num_chains: int | None = None
    num_restarts: int | None = None
    tuning: Tuning = field(default_factory=Tuning)

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("backend", BACKENDS)):
            if (choice := getattr(self, name)) not in choices:
                raise ValueError(f"There is no {name} {choice!r}. {suggest(choice, choices)}")
        if not isinstance(self.tuning, Tuning):
            raise TypeError(f"tuning must be a bnbcp_ppl.Tuning, not {self.tuning!r}.")
        _require(self, "max_rank", Integral, 1, MAX_RANK)
        for name in ("seed", "num_warmup"):
            _require(self, name, Integral, 0)
        for name in ("num_steps", "batch_size", "num_samples", "num_chains", "num_restarts"):
            _require(self, name, Integral, 1)

    def to_record(self, model_options: dict[str, Any]) -> dict[str, Any]:
        """What `Fit.settings` holds: these, and what was handed to the model."""
        record = asdict(self) | {"model": model_options}
        return json.loads(json.dumps(record, default=_plain))

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> tuple["Settings", dict[str, Any]]:
        own = {name: value for name, value in record.items() if name != "model"}
        own["tuning"] = Tuning(**own["tuning"])
        return cls(**own), record["model"]

    def rng(self, *purpose: int) -> Generator:
        """A stream that depends on the seed and `purpose` alone, as resuming requires."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=purpose))


def _plain(value: Mapping | np.generic | np.ndarray) -> object:
    return dict(value) if isinstance(value, Mapping) else value.tolist()


def _require(
    owner: Tuning | Settings, name: str, kind: type, least: float, most: float = math.inf
) -> None:
    value = getattr(owner, name)
    if value is None and owner.__dataclass_fields__[name].default is None:
        return
    number = "a whole number" if kind is Integral else "a number"
    bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
    message = f"{name} must be {number} {bounds}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, kind):
        raise TypeError(message)
    if not least <= value <= most:  # type: ignore[operator]
        raise ValueError(message)

"""What a likelihood is to the rest of the package.

It holds no value of its own parameters. Those are the `theta` of a draw, by name.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Allocation
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells import latent
from bnbcp_ppl.kernels.cells.latent import Sites


class CountDistribution(ABC):
    """The distribution of some cells' counts, given their rates."""

    @abstractmethod
    def log_prob(self, counts: Ints, rates: Floats, theta: Sites) -> Floats: ...

    @abstractmethod
    def mean(self, rates: Floats, theta: Sites) -> Floats: ...

    @abstractmethod
    def variance(self, rates: Floats, theta: Sites) -> Floats: ...

    @abstractmethod
    def sample(self, rates: Floats, theta: Sites, rng: Generator) -> Ints:
        """Returns a count for each rate. The last axis of `rates` runs over the cells."""

    @abstractmethod
    def zero_cost(self, rates: Floats, theta: Sites) -> Floats:
        """Returns `-log P(0)`."""

    @abstractmethod
    def log_tail(self, counts: Ints, rates: Floats, theta: Sites) -> Floats:
        """Returns the log of the smaller of `P(Y >= count)` and `P(Y <= count)`."""

    @abstractmethod
    def rates(self, means: Floats, theta: Sites, near: Floats) -> Floats:
        """Returns the rates that give these means. They are known to be `near` the given ones."""


class Likelihood(ABC):
    name: str
    rule: latent.Rule = latent.POISSON  # how the kernels find a nonzero's latent count
    largest_count: float = np.inf

    wider: str | None = None  # the name of one to try if counts vary more than it allows

    # What it can do.
    observes_latent_counts = False  # the counts are the Poisson ones themselves
    has_latent_counts = True  # Poisson ones, given which every update is conjugate
    is_sparse = True  # a count depends on its cell's rate alone, and zeros need not be visited

    @property
    @abstractmethod
    def argument(self) -> "str | Callable[..., Any]":
        """What a model is passed as `likelihood` to get it."""

    @property
    @abstractmethod
    def sites(self) -> tuple[str, ...]:
        """The names of its parameters."""

    @abstractmethod
    def declare(self) -> Sites:
        """Declares its sites in the running NumPyro model, and returns their values."""

    @abstractmethod
    def at(self, cells: Ints) -> CountDistribution: ...

    @abstractmethod
    def theta_log_prior(self, theta: Sites) -> float: ...

    @abstractmethod
    def unconstrained(self, theta: Sites) -> Sites:
        """Returns its sites on the scale on which NumPyro's engines move them."""

    @abstractmethod
    def typical(self, draws: Sites) -> Sites:
        """Returns a central value of draws, whose first two axes are chain and draw."""

    @abstractmethod
    def reported(self, theta: Sites) -> Sites:
        """Returns its parameters as a user sees them, from one value or from draws."""

    # A Hamiltonian path moves its parameters in coordinates of which a unit is a standard error.

    @abstractmethod
    def coordinates_of(self, theta: Sites, units: Floats) -> Floats: ...

    @abstractmethod
    def theta_at(self, position: Floats, units: Floats) -> Sites: ...

    @abstractmethod
    def pulled_back(
        self, position: Floats, units: Floats, found: Allocation, total: float, of_scale: float
    ) -> tuple[float, Any]:
        """Returns the log prior and the posterior's gradient in the coordinates, given a pass over
        cells with this total count. `of_scale` is the gradient in the log of all weights, which
        make up for a change of `clump`."""

    def completed(self, theta: Sites) -> Sites:
        """Returns all that a draw keeps, of which a path may have needed only a part."""
        return theta

    def is_valid(self, theta: Sites) -> bool:
        """Returns whether it can be worked out there, which a diverging path may go beyond."""
        return True

    def start(self, theta: Sites) -> Sites:
        """Returns the part of an earlier fit's `theta` from which a search goes on."""
        return {}

    def clump(self, theta: Sites) -> Any:
        """Returns what turns a rate into the user's scale: the mean count of a latent event."""
        return 1.0

    def traced_clump(self, theta: Sites) -> Any:
        """Likewise, in JAX."""
        return 1.0

    def dispersion(self, theta: Sites) -> float | None:
        """Returns `d`, if its variance has one."""
        return None

    def k(self, theta: Sites) -> float | None:
        return None

    @property
    def dimensions(self) -> dict[str, list]:
        """Of its reported parameters, as `named_dimensions` gives them."""
        return {}

    @property
    def record(self) -> dict[str, Any]:
        """What a fit's settings keep of it, beside its name."""
        return {}

    def check_labels(self, mode: str, feature: str) -> None:
        """Refuses a feature that needs new labels of a mode, if it cannot take those."""
        return

    def has_prior(self, site: dict[str, Any]) -> bool:
        """Returns whether one of its sites, as a model ran it, has the prior that it declared."""
        return site["scale"] is None

    def check(self, counts: Ints) -> None:
        if len(counts) and counts.max() > self.largest_count:
            raise ValueError(
                f"The {self.name} likelihood takes counts up to {self.largest_count}, but one is "
                f"{counts.max():,}. Cap the counts, or choose another likelihood."
            )

    def sparse(self, feature: str, remedy: str) -> Any:
        """Returns itself, for a feature that only the sparse likelihoods have."""
        if not self.is_sparse:
            raise ValueError(
                f"{feature} does not work with a likelihood function, such as {self.name!r}. "
                f"{remedy}"
            )
        return self

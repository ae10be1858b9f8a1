"""A likelihood that a user wrote: a function from some cells' means to a NumPyro distribution.

The engines hold its sites as one unconstrained vector. A draw has that, and each site by name.
"""

import functools
import hashlib
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from bnbcp_ppl.allocators.dense import ObservedCells
from bnbcp_ppl.allocators.interface import Allocation
from bnbcp_ppl.allocators.pseudo_counts import rank_one
from bnbcp_ppl.allocators.unobserved import Unobserved
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells.latent import Sites
from bnbcp_ppl.model.likelihoods.built_in import LIKELIHOODS
from bnbcp_ppl.model.likelihoods.compiling import jitted
from bnbcp_ppl.model.likelihoods.function_cells import VECTOR, FunctionAtCells
from bnbcp_ppl.model.likelihoods.function_checks import Cells, Layout, read_function, some_cells
from bnbcp_ppl.model.likelihoods.function_estimates import estimate
from bnbcp_ppl.model.likelihoods.interface import Likelihood
from bnbcp_ppl.model.minibatch import Minibatch
from bnbcp_ppl.model.running import apart

Function = Callable[[Any, Any], Any]
_KEPT = 4  # sets of cells whose compiled functions are kept


class FunctionLikelihood(Likelihood):
    has_latent_counts = is_sparse = False

    def __init__(self, function: Function | None, tensor: Any, record: Any = None) -> None:
        """A loaded fit has the `record` of its function, and perhaps not the function."""
        self._function = function
        self.tensor = tensor.tensor if isinstance(tensor, Minibatch) else tensor
        self._at: dict[bytes, FunctionAtCells] = {}
        self.name = record["layout"]["name"] if record else _name_of(function)
        if record:
            self.layout, self._digest = Layout(**record["layout"]), record["digest"]
            if function is not None and not self._is_the_recorded_one():
                raise ValueError(
                    f"This is not the likelihood function that was fitted, {self.name!r}: its "
                    "sites or its probabilities differ. Pass that one, with the same covariates."
                )

    def __eq__(self, other: object) -> bool:
        """A model may make its function anew each time that it runs."""
        return isinstance(other, FunctionLikelihood) and self.layout.matches(other.layout)

    def __hash__(self) -> int:
        return hash(self.name)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return FunctionLikelihood, (self._function, self.tensor, self.record["function"])

    @functools.cached_property
    def layout(self) -> Layout:
        return self._read()

    @functools.cached_property
    def _digest(self) -> list[float]:
        return self._projections()

    def _projections(self) -> list[float]:
        """Returns random projections of all observed cells' log-probabilities at one point, which
        show a change of any covariate."""
        counts, theta = self.observed.counts, {VECTOR: 0.03 * np.cos(np.arange(self.size))}
        values = self.observed.function.derivatives(counts, 1.5 * counts + 1, theta)[0]
        rows = self.observed.fibres.rows  # whose order may change from one release to the next
        phases = np.sqrt(rows + 2.0).prod(axis=1)
        values = np.arcsinh(np.nan_to_num(values))
        return [float(values @ np.cos(n * phases)) for n in (1, 2, 3)]

    def _is_the_recorded_one(self) -> bool:
        if not self.layout.matches(self._read()):
            return False
        rounding = 1e-7 * math.sqrt(len(self.observed.counts))
        return bool(np.allclose(self._projections(), self._digest, rtol=0, atol=rounding))

    def _read(self) -> Layout:
        return read_function(self.function, self.name, self.tensor)

    @property
    def argument(self) -> Self:
        """A model gets this object, so that its function is read only once."""
        return self

    def __call__(self, mean: Any, cells: Cells) -> Any:
        return self.function(mean, cells)

    @property
    def function(self) -> Function:
        if self._function is None:
            raise ValueError(
                f"This needs the fit's likelihood function, {self.name!r}, and a file holds no "
                "code. Load it with load(path, likelihood=...), or give the command --likelihood "
                "FILE.py."
            )
        return self._function

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(self.layout.shapes)

    @property
    def dimensions(self) -> dict[str, list]:
        return self.layout.dimensions

    @property
    def record(self) -> dict[str, Any]:
        return {"function": {"layout": self.layout._asdict(), "digest": self._digest}}

    @functools.cached_property
    def observed(self) -> ObservedCells:
        return ObservedCells.of(self.tensor, self)

    @functools.cached_property
    def event_worth(self) -> float:
        """What an event tells of a rate, where under the Poisson likelihood it is 1. It weakens the
        prior on missing cells alike. A prior must not follow the fit, so this is at rank one."""
        with jax.core.eval_context():
            rates = self.observed.rates(rank_one(self.tensor, Unobserved.of(self.tensor)))
            found = estimate(self, self.observed, rates)
            counts = self.observed.weights(rates * np.exp(found.log_factor), found.theta)[1]
        return float(np.clip(counts.sum() / self.tensor.total, 1e-12, 1))

    def check_scale(self, total_rate: float) -> None:
        """The weights' prior, and the rank, take the rates to be about the size of the counts."""
        if not 1e-2 < (ratio := total_rate / self.tensor.total) < 1e4:
            raise ValueError(
                f"Under the likelihood function {self.name!r}, `mean` would be {ratio:.2g} times "
                "the counts, and it must be near their size. Centre the covariates, and give a "
                "known size as the tensor's exposure."
            )

    def check_labels(self, mode: str, feature: str) -> None:
        if mode in self.layout.modes:
            raise ValueError(
                f"{feature} needs new labels of {mode!r}, and the likelihood function "
                f"{self.name!r} reads cells[{mode!r}], so it knows only the fitted ones. Fit a "
                "tensor that has the new labels, with the cells to predict marked as missing."
            )

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(map(math.prod, self.layout.shapes.values()))

    def declare(self) -> Sites:
        def is_hidden(site: dict[str, Any]) -> bool:
            return site["type"] == "deterministic" or bool(site.get("is_observed"))

        with handlers.block(hide_fn=is_hidden), handlers.trace() as sites:
            self.function(*self._arguments)
        values = {name: sites[name]["value"] for name in self.sites}
        with apart():
            free = unconstrain_fn(self.function, self._arguments, {}, values)
        parts = [jnp.ravel(free[name]) for name in self.sites]
        return values | {VECTOR: jnp.concatenate([jnp.zeros(0), *parts])}

    def at(self, cells: Ints) -> FunctionAtCells:
        key = hashlib.blake2b(np.ascontiguousarray(cells, np.int64).data).digest()
        if (found := self._at.pop(key, None)) is None:
            own = Cells(cells, self.tensor.labels)
            found = FunctionAtCells(functools.partial(self._distribution, own), own, self.name)
        self._at = dict([*self._at.items(), (key, found)][-_KEPT:])
        return found

    def theta_log_prior(self, theta: Sites) -> float:
        return float(self.log_priors(theta[VECTOR][None])[0][0]) if self.sites else 0.0

    def unconstrained(self, theta: Sites) -> Sites:
        vector, values = theta[VECTOR], {}
        for name, shape in self.layout.shapes.items():
            values[name], vector = (
                vector[: math.prod(shape)].reshape(shape),
                vector[math.prod(shape) :],
            )
        return values

    def typical(self, draws: Sites) -> Sites:
        return {name: values.mean(axis=(0, 1)) for name, values in draws.items()}

    def reported(self, theta: Sites) -> Sites:
        return {name: values for name, values in theta.items() if name != VECTOR}

    def coordinates_of(self, theta: Sites, units: Floats) -> Floats:
        return theta[VECTOR] / units

    def theta_at(self, position: Floats, units: Floats) -> Sites:
        return {VECTOR: position * units}

    def pulled_back(
        self, position: Floats, units: Floats, found: Allocation, total: float, of_scale: float
    ) -> tuple[float, Floats]:
        log_priors, gradients = self.log_priors((position * units)[None])
        return log_priors[0], units * (found.gradient + gradients[0])

    def completed(self, theta: Sites) -> Sites:
        return {name: x[0] for name, x in self.drawn(theta[VECTOR][None]).items()}

    @functools.cached_property
    def drawn(self) -> Callable[[Floats], Sites]:
        """From rows of vectors to draws, with the deterministic sites."""

        def named(vector: Any) -> Sites:
            values, names = self._constrained(vector), (*self.sites, *self.layout.deterministic)
            return {name: values[name] for name in names} | {VECTOR: vector}

        return jitted(jax.vmap(named))

    @functools.cached_property
    def log_priors(self) -> Callable[[Floats], tuple[Floats, Floats]]:
        """From rows of vectors to their log priors, and the gradients of those."""

        def log_prior(vector: Any) -> Any:
            free = self.unconstrained({VECTOR: vector})
            return -potential_energy(self.function, self._arguments, {}, free) + 0.0 * vector.sum()

        return jitted(jax.vmap(jax.value_and_grad(log_prior)))

    @property
    def _arguments(self) -> tuple[Any, Cells]:
        """Any will do, since its sites do not depend on them."""
        cells = some_cells(self.tensor)
        return jnp.ones(len(cells)), Cells(cells, self.tensor.labels)

    def _constrained(self, vector: Any) -> Sites:
        free = self.unconstrained({VECTOR: vector})
        return constrain_fn(self.function, self._arguments, {}, free, return_deterministic=True)

    def _distribution(self, cells: Cells, means: Any, vector: Any) -> Any:
        values = self._constrained(vector)
        latent = {name: values[name] for name in self.sites}
        return handlers.substitute(self.function, latent)(means, cells)


def _name_of(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    name = getattr(function, "__name__", type(function).__name__)
    return f"{name} function" if name in LIKELIHOODS else name

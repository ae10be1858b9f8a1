"""Finding out how a NumPyro model's sites depend on each other.

The model is run a few times with arbitrary values at its sites. A hyperparameter is constant if it
is the same every time, and is a given site's value if it equals that value every time.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions.transforms import Transform
from scipy.special import softmax

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.model.minibatch import Minibatch
from bnbcp_ppl.model.observation import LIKELIHOOD_SITE, Observation, intercept
from bnbcp_ppl.model.thread_safety import unvalidated

Model = Callable[..., object]
_SPREADS = (0.5, 3.0, 30.0)


class NotConjugateError(ValueError):
    """A model that an engine cannot fit, and what can."""

    def __init__(
        self, site: str, reason: str, remedy: str = "method='svi' or method='nuts'"
    ) -> None:
        super().__init__(f"This engine cannot fit the model: site {site!r} {reason}. Use {remedy}.")


class Run(NamedTuple):
    sites: dict[str, Any]
    observation: Observation


class Probe:
    """A model, run with arbitrary values at every latent site and parameter."""

    def __init__(self, model: Model, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        self._rng = np.random.default_rng(0)
        self.probed: dict[str, Any] = {}  # the sites that were given arbitrary values
        self.initial: dict[str, Any] = {}  # where the model starts its parameters
        self.model = functools.partial(model, *args, **kwargs)
        self.runs = [self._run(functools.partial(self._value, spread=x)) for x in _SPREADS]
        self.sites, self.observation = self.runs[0]
        self.rank = len(self.observation.factors[0])

    def values(self, run: int = 0) -> dict[str, Any]:
        return {name: self.runs[run].sites[name]["value"] for name in self.probed}

    def run_at(self, values: dict[str, Any]) -> Run:
        return self._run(lambda site: values[site["name"]])

    def determined_by(self, names: Sequence[str]) -> list[str]:
        """The deterministic sites that depend on no others than these."""
        found = [name for name, site in self.sites.items() if site["type"] == "deterministic"]
        kept = {name: self.sites[name]["value"] for name in names}
        sites = self.run_at(self.values(1) | kept).sites if found else {}
        return [n for n in found if np.array_equal(sites[n]["value"], self.sites[n]["value"])]

    def _run(self, value_of: Callable[[dict[str, Any]], Any]) -> Run:
        def arbitrary(site: dict[str, Any]) -> Any:
            if site["value"] is not None or site["type"] not in ("sample", "param"):
                return None
            self.probed.setdefault(site["name"], site)
            return value_of(site)

        with (
            concretely(),
            handlers.seed(rng_seed=0),
            handlers.trace() as sites,
            handlers.substitute(substitute_fn=arbitrary),
            intercept() as interceptor,
        ):
            self.model()
        return Run(sites, interceptor.observation)

    def _value(self, site: dict[str, Any], spread: float) -> Any:
        if site["type"] == "param":
            start = self.initial[site["name"]] = site["fn"](*site["args"])
            if constraint_of(site) is dist.constraints.positive:  # in NumPy, which compiles nothing
                noise = functools.partial(self._rng.lognormal, 0, min(spread, 5))
                return jax.tree.map(lambda x: np.asarray(x) * noise(np.shape(x) or None), start)
            to_support = site_transform(site)
            free = jax.tree.map(to_support.inv, start)
            noise = functools.partial(self._rng.normal, 0, min(spread, 5))
            return jax.tree.map(lambda x: to_support(x + noise(np.shape(x))), free)
        fn, shape = site["fn"], site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        if fn.support.is_discrete:
            key = jax.random.key(int(self._rng.integers(2**31)))
            return fn.sample(key, shape[: len(shape) - len(fn.shape())])
        if isinstance(base_distribution(fn), dist.Dirichlet):
            return softmax(min(spread, 10) * self._rng.normal(size=shape), axis=-1)
        if base_support(fn) is dist.constraints.real:
            return spread * self._rng.normal(size=shape)
        if base_support(fn) is dist.constraints.positive:
            return np.exp(min(spread, 10) * self._rng.normal(size=shape))
        transform = dist.biject_to(fn.support)
        return transform(min(spread, 5) * self._rng.normal(size=transform.inverse_shape(shape)))

    def stacked(self, value_in: Callable[[Run], Any]) -> Floats:
        """Something's value in each run."""
        return np.array([np.asarray(value_in(run), np.float64) for run in self.runs])

    def value(self, name: str) -> Floats:
        return self.stacked(lambda run: run.sites[name]["value"])

    def source(self, values: Floats, kind: str) -> str | None:
        """The site that has these values in the runs."""
        for name, site in self.probed.items():
            is_array = site["type"] == kind and not isinstance(site["value"], dict | list | tuple)
            if is_array and np.size(site["value"]) == values[0].size:
                own = self.value(name)
                if same(own, values.reshape(own.shape)):
                    return name
        return None

    def argument(self, name: str, argument: str) -> Floats:
        """Of a site's distribution in each run, in the shape of its value."""
        shape = np.shape(self.sites[name]["value"])
        return self.stacked(
            lambda run: np.broadcast_to(
                getattr(base_distribution(run.sites[name]["fn"]), argument), shape
            )
        )

    def is_plain(self, name: str, family: type) -> bool:
        site = self.sites[name]
        is_sample = site["type"] == "sample" and site["scale"] is None
        return is_sample and type(base_distribution(site["fn"])) is family

    def factor(self, position: int) -> Floats:
        return self.stacked(lambda run: run.observation.factors[position])

    def factor_site(self, position: int) -> str | None:
        """The site whose value a mode's factor is."""
        for name in self.probed:  # by identity first, since all one-label factors are equal
            if all(
                run.sites[name]["value"] is run.observation.factors[position] for run in self.runs
            ):
                return name
        equal = self.source(factor := self.factor(position), "sample")
        return equal if equal and self.value(equal).shape == factor.shape else None

    def check_likelihood(self, tensor: AnyTensor | Minibatch) -> None:
        site = self.sites.get(LIKELIHOOD_SITE, {})
        plain = type(site.get("fn")) is dist.Unit and site["scale"] is None
        if not plain or np.shape(site["value"]) != (0,) or self.observation.tensor is not tensor:
            raise NotConjugateError(LIKELIHOOD_SITE, "is scaled, masked, repeated or of other data")


@contextlib.contextmanager
def concretely() -> Iterator[None]:
    """In float64 and with real values, whatever handlers or JAX transformations are at work."""
    with (
        handlers.block(),
        jax.ensure_compile_time_eval(),
        jax.enable_x64(),
        unvalidated(),
        np.errstate(all="ignore"),
    ):
        yield


def base_distribution(fn: dist.Distribution) -> dist.Distribution:
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent):
        fn = fn.base_dist
    return fn


def base_support(fn: dist.Distribution) -> dist.constraints.Constraint:
    support = fn.support
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    return support


def constraint_of(site: dict[str, Any]) -> dist.constraints.Constraint:
    return site["kwargs"].get("constraint", dist.constraints.real)


def site_transform(site: dict[str, Any]) -> Transform:
    if site["type"] == "param":
        return dist.biject_to(constraint_of(site))
    if site["fn"].support.is_discrete:
        raise ValueError(
            f"Site {site['name']!r} is discrete. Sum it out, or fit with your own guide."
        )
    return dist.biject_to(site["fn"].support)


def same(first: Floats | float, second: Floats | float) -> bool:
    """To float32's precision, which a model's own arrays may have."""
    return bool(np.allclose(first, second, rtol=1e-6, atol=1e-250))


def constant(values: Floats) -> float | None:
    """The one value that all these are."""
    return float(values.flat[0]) if same(values, values.flat[0]) else None

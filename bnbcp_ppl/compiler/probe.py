"""Finding out how a NumPyro model's sites depend on each other.

What depends on what, and by what kind of path, is read from the model's jaxpr. The constants along
those paths come from a few runs with arbitrary values at the sites.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions.transforms import Transform
from scipy.special import softmax

from bnbcp_ppl.compiler.dependence import Dependence, Path, dependence, joined
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.model.minibatch import Minibatch
from bnbcp_ppl.model.observation import LIKELIHOOD_SITE, OBSERVED_SITES, Observation
from bnbcp_ppl.model.running import Model, exclusively, intercept, unvalidated
from bnbcp_ppl.support.forking import require_jax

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


class Structure(NamedTuple):
    """What each part of a model depends on."""

    factors: list[Dependence]
    log_weights: Dependence
    densities: dict[str, Dependence]  # of the sample sites
    arguments: dict[str, Dependence]  # of their distributions
    deterministic: dict[str, Dependence]


class Probe:
    """A model, run with arbitrary values at every latent site and parameter."""

    def __init__(self, model: Model, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        require_jax()
        self._rng = np.random.default_rng(0)
        self.initial: dict[str, Any] = {}  # where the model starts its parameters
        self.model = functools.partial(model, *args, **kwargs)
        with concretely():
            with handlers.seed(rng_seed=0), _Latent(self._value) as latent, intercept() as calls:
                calls.shows_sites = True
                _run(self.model)
            self._observed = latent.observed
            self.probed = latent.sites  # the sites that are given arbitrary values
            self.runs = [
                self.trace({name: self._arbitrary(name, spread) for name in self.probed})
                for spread in _SPREADS
            ]
        self.sites, self.observation = self.runs[0]
        self.rank = len(self.observation.factors[0])
        self._check_source_of_counts()
        if any(run.observation.likelihood != self.observation.likelihood for run in self.runs):
            raise ValueError(
                f"The likelihood function {self.observation.likelihood.name!r} uses a site of the "
                "model. Declare that site inside the function."
            )
        self.deterministic = [
            n for n, site in self.sites.items() if site["type"] == "deterministic"
        ]

    def values(self, run: int = 0) -> dict[str, Any]:
        return {name: self.runs[run].sites[name]["value"] for name in self.probed}

    def check_theta(self) -> None:
        """Its updates know of the counts alone."""
        factors, log_weights, densities = self.structure[:3]
        own = self.observation.likelihood.sites
        reached = joined(
            [*factors, log_weights, *(x for n, x in densities.items() if n not in own)]
        )
        if used := [name for name in own if name in reached.sites]:
            raise NotConjugateError(used[0], "has a prior of its own, or other sites depend on it")

    def check_latent_counts(self) -> None:
        """NumPyro's drivers get only the conjugate updates."""
        if not (likelihood := self.observation.likelihood).has_latent_counts:
            site, reason = (
                (LIKELIHOOD_SITE, *likelihood.sites)[-1],
                f"is of likelihood={likelihood.name!r}",
            )
            raise NotConjugateError(site, reason, "bnbcp_ppl.fit")

    def trace(self, values: dict[str, Any] | Callable[[dict[str, Any]], Any]) -> Run:
        """A run at these values, or at those that a function gives each site."""
        given = {"substitute_fn" if callable(values) else "data": values}
        with exclusively(), handlers.block(), handlers.trace() as sites, intercept() as interceptor:
            handlers.substitute(self.model, **given)()
        return Run(sites, interceptor.observation)

    @property
    def is_traceable(self) -> bool:
        return self._traced is not None

    @property
    def structure(self) -> Structure:
        """If JAX cannot trace the model, only the runs and the check of the fit can tell."""
        if self._traced is not None:
            return self._traced
        unknown = dict.fromkeys(self.sites, Dependence())
        factors = [Dependence()] * len(self.observation.factors)
        return Structure(factors, Dependence(), unknown, unknown, {})

    def is_closed(self, names: Collection[str]) -> bool:
        """Whether these sites' priors depend on no other site, and on each other smoothly."""
        densities, arguments = self.structure[2:4]
        return all(
            densities[name].sites <= {*names} and arguments[name].path <= Path.SMOOTH
            for name in names
            if name in densities
        )

    @functools.cached_property
    def _traced(self) -> Structure | None:
        def parts(values: dict[str, Any]) -> Any:
            sites, observation = self.trace(values)
            densities = log_probs(sites)
            return (
                list(map(jnp.asarray, observation.factors)),
                jnp.asarray(observation.log_weights),
                densities,
                {name: _arguments(sites[name]["fn"]) for name in densities},
                {name: jax.tree.leaves(sites[name]["value"]) for name in self.deterministic},
            )

        try:
            with jax.enable_x64(), unvalidated(), np.errstate(all="ignore"):
                *single, arguments, deterministic = dependence(parts, self.values())
        except (TypeError, IndexError):  # JAX's own errors, when NumPy is handed a site's value
            return None
        lists = ({n: joined(x) for n, x in each.items()} for each in (arguments, deterministic))
        return Structure(*single, *lists)

    def _arbitrary(self, name: str, spread: float) -> Any:
        value = self._value(site := self.probed[name], spread)
        return jnp.asarray(value) if _is_scanned(site) else value

    def _value(self, site: dict[str, Any], spread: float) -> Any:
        if site["type"] == "param":
            if site["name"] not in self.initial:
                self.initial[site["name"]] = site["fn"](*site["args"])
            start = self.initial[site["name"]]
            if constraint_of(site) is dist.constraints.positive:  # in NumPy, which compiles nothing
                noise = functools.partial(self._rng.lognormal, 0, min(spread, 5))
                return jax.tree.map(lambda x: np.asarray(x) * noise(np.shape(x) or None), start)
            to_support = site_transform(site)
            free = jax.tree.map(to_support.inv, start)
            noise = functools.partial(self._rng.normal, 0, min(spread, 5))
            return jax.tree.map(lambda x: to_support(x + noise(np.shape(x))), free)
        fn, shape = site["fn"], site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        shape = shape if site["value"] is None else np.shape(site["value"])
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
        """Exact updates take the likelihood's sites as `observe` declares them."""
        for name in OBSERVED_SITES:
            sites = [site for site in self._observed if site["name"] == name]
            if name == LIKELIHOOD_SITE and any(np.shape(x["value"])[-1:] != (0,) for x in sites):
                raise ValueError(
                    f"Site {name!r} holds the tensor's counts, and cannot be given other values. "
                    "Fit a tensor that has those counts."
                )
            if not any(map(_is_untouched, sites)) or self.observation.tensor is not tensor:
                raise NotConjugateError(
                    name, "is scaled, masked, repeated, hidden or of other data"
                )
        for name in self.observation.likelihood.sites:
            if name not in self.probed:
                raise NotConjugateError(name, "is fixed")
            if not self.observation.likelihood.has_prior(self.sites[name]):
                raise NotConjugateError(name, "has a prior of its own")

    def _check_source_of_counts(self) -> None:
        """A fit's scores and predictions come from the likelihood that `observe` is given."""
        masks = [
            getattr(x["fn"], "_mask", True) for x in self._observed if x["name"] == LIKELIHOOD_SITE
        ]
        names = (site["name"] for site in self._observed)
        others = [name for name in names if name not in OBSERVED_SITES and "_prior_" not in name]
        if others and not any(map(np.any, masks)):
            raise ValueError(
                f"This model masks or hides observe, and observes its own site {others[0]!r}. "
                "Scores and predictions would not come from that. Write its distribution as a "
                "function (mean, cells), and pass it to fit or observe as likelihood=..."
            )


def _run(model: Model) -> None:
    try:
        model()
    except KeyError as error:
        if error.args != ("weights",):
            raise
        raise ValueError(
            "A model cannot read the site 'weights', which observe declares only under NumPyro's "
            "own drivers. Use the log weights that the model hands to observe."
        ) from error


def _is_untouched(site: dict[str, Any]) -> bool:
    is_plain = type(site["fn"]) is dist.Unit and site["scale"] is None
    return is_plain and np.shape(site["value"]) == (0,)


class _Latent(handlers.Messenger):
    """Notes the latent sites and parameters. It does not reach into `scan`, whose sites are drawn
    from their prior, and then come here as whole series."""

    def __init__(self, value_of: Callable[[dict[str, Any], float], Any]) -> None:
        self.sites: dict[str, Any] = {}
        self.observed: list[dict[str, Any]] = []
        self._value_of = value_of
        super().__init__()

    def __enter__(self) -> "_Latent":
        super().__enter__()
        return self

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg.get("is_observed"):
            self.observed.append(msg)
        if msg["type"] not in ("sample", "param") or msg.get("is_observed"):
            return
        if msg["value"] is None:
            msg["value"] = self._value_of(msg, _SPREADS[0])
        elif not _is_scanned(msg):
            return  # the model's own handler has fixed it
        self.sites.setdefault(msg["name"], msg)


def _is_scanned(site: dict[str, Any]) -> bool:
    return any("scan" in key for key in site.get("infer") or ())


def log_probs(sites: dict[str, Any]) -> dict[str, Any]:
    """Of each sample site of a trace."""
    return {
        name: jnp.sum(
            site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])
        )
        for name, site in sites.items()
        if site["type"] == "sample"
    }


def _arguments(fn: dist.Distribution) -> list[Any]:
    leaves = jax.tree.leaves(base_distribution(fn))
    return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]


@contextlib.contextmanager
def concretely() -> Iterator[None]:
    """In float64 and with real values, whatever handlers or JAX transformations are at work."""
    with (
        unvalidated(),
        handlers.block(),
        jax.ensure_compile_time_eval(),
        jax.enable_x64(),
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

"""Finding out how a NumPyro model's sites depend on each other.

The model is run a few times with arbitrary values at its sites. A hyperparameter is constant if it
is the same every time, and is a given site's value if it equals that value every time.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.model.distributions import LogGamma, LogitBeta
from bnbcp_ppl.model.minibatch import Minibatch
from bnbcp_ppl.model.observation import LIKELIHOOD_SITE, Observation, intercept
from bnbcp_ppl.model.thread_safety import unvalidated
from bnbcp_ppl.model.updates.beta_gamma import BetaGamma

Model = Callable[..., object]


class NotConjugateError(ValueError):
    def __init__(self, site: str, reason: str) -> None:
        super().__init__(
            f"The conjugate engines cannot fit this model exactly: site {site!r} {reason}. "
            "Use method='svi' or method='nuts'."
        )


class Run(NamedTuple):
    sites: dict[str, Any]
    observation: Observation


class Probe:
    """A model, run with arbitrary values at every latent site and parameter."""

    def __init__(self, model: Model, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        self._rng = np.random.default_rng(0)
        self.probed: dict[str, Any] = {}  # the sites that were given arbitrary values
        self.initial: dict[str, Any] = {}  # where the model starts its parameters
        self.runs = [self._run(model, args, kwargs, spread) for spread in (0.5, 3.0, 30.0)]
        self.sites, self.observation = self.runs[0]

    def _run(self, model: Model, args: Sequence[Any], kwargs: dict[str, Any], spread: float) -> Run:
        def arbitrary(site: dict[str, Any]) -> Any:
            if site["value"] is not None or site["type"] not in ("sample", "param"):
                return None
            self.probed[site["name"]] = site
            return self._value(site, spread)

        with (
            handlers.block(),
            jax.ensure_compile_time_eval(),
            unvalidated(),
            np.errstate(all="ignore"),
            handlers.seed(rng_seed=0),
            handlers.trace() as sites,
            handlers.substitute(substitute_fn=arbitrary),
            intercept() as interceptor,
        ):
            model(*args, **kwargs)
        return Run(sites, interceptor.observation)

    def _value(self, site: dict[str, Any], spread: float) -> Any:
        if site["type"] == "param":
            start = self.initial[site["name"]] = site["fn"](*site["args"])
            noise = functools.partial(self._rng.lognormal, 0, min(spread, 5))
            return jax.tree.map(lambda x: x * noise(np.shape(x) or None), start)
        fn, shape = site["fn"], site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        if fn.support.is_discrete:
            key = jax.random.key(int(self._rng.integers(2**31)))
            return fn.sample(key, shape[: len(shape) - len(fn.shape())])
        if isinstance(base_distribution(fn), dist.Dirichlet):
            return np.broadcast_to(self._rng.dirichlet(np.ones(shape[-1])), shape)
        if fn.support is dist.constraints.real:
            return spread * self._rng.normal(size=shape)
        transform = dist.biject_to(fn.support)
        return transform(min(spread, 3) * self._rng.normal(size=transform.inverse_shape(shape)))

    def source(self, value_in: Callable[[Run], Any], kind: str) -> str | None:
        """The site whose value this is in every run."""
        names = [name for name, site in self.probed.items() if site["type"] == kind]
        for same in (operator.is_, _equal):  # two sites can be equal, as one-label factors are
            for name in names:
                if all(same(value_in(run), run.sites[name]["value"]) for run in self.runs):
                    return name
        return None

    def argument(self, name: str, argument: str) -> Callable[[Run], Any]:
        return lambda run: getattr(base_distribution(run.sites[name]["fn"]), argument)

    def constant(self, name: str, argument: str) -> float:
        values = np.concatenate([np.ravel(self.argument(name, argument)(run)) for run in self.runs])
        if not (values == values[0]).all():
            raise NotConjugateError(name, f"needs one constant {argument} for all its entries")
        return self.positive(name, argument, values[0])

    @staticmethod
    def positive(name: str, argument: str, value: float) -> float:
        if not 0 < value < np.inf:
            raise ValueError(f"The {argument} of site {name!r} must be positive, not {value}.")
        return float(value)

    def is_plain(self, name: str, family: type) -> bool:
        site = self.sites[name]
        return type(base_distribution(site["fn"])) is family and site["scale"] is None

    def require(self, name: str, family: type, shape: tuple[int, ...]) -> None:
        if not self.is_plain(name, family) or np.shape(self.sites[name]["value"]) != shape:
            raise NotConjugateError(name, f"is not an unscaled {family.__name__} of shape {shape}")

    def factor_site(self, position: int) -> str | None:
        return self.source(lambda run: run.observation.factors[position], "sample")

    def blame(self, argument: Any, role: str, used: Sequence[str] = ()) -> NotConjugateError:
        """Name the site likeliest to have made an argument of `observe`: the last of its shape."""
        others = [name for name in self.probed if name not in used] or [LIKELIHOOD_SITE]
        alike = [
            name for name in others if np.shape(self.sites[name]["value"]) == np.shape(argument)
        ]
        return NotConjugateError((alike[-1:] or others)[0], f"stands in a model whose {role}")

    def read_weights(self) -> tuple[str, str, BetaGamma]:
        """The sites of `logit_p` and `log_weights`, and their update."""
        rank = len(self.observation.factors[0])
        weights = self.source(lambda run: run.observation.log_weights, "sample")
        if weights is None:
            raise self.blame(
                self.observation.log_weights, "log_weights are not the value of one LogGamma site"
            )
        self.require(weights, LogGamma, (rank,))
        logit_p = self.source(self.argument(weights, "log_scale"), "sample")
        if logit_p is None:
            raise NotConjugateError(weights, "needs the value of a LogitBeta site as its log_scale")
        self.require(logit_p, LogitBeta, (rank,))
        constants = (self.constant(logit_p, "a"), self.constant(logit_p, "b"))
        return logit_p, weights, BetaGamma(*constants, self.constant(weights, "concentration"))

    def check_likelihood(self, tensor: AnyTensor | Minibatch) -> None:
        site = self.sites.get(LIKELIHOOD_SITE, {})
        plain = type(site.get("fn")) is dist.Unit and site["scale"] is None
        if not plain or np.shape(site["value"]) != (0,) or self.observation.tensor is not tensor:
            raise NotConjugateError(LIKELIHOOD_SITE, "is scaled, masked, repeated or of other data")


def base_distribution(fn: dist.Distribution) -> dist.Distribution:
    while isinstance(fn, dist.ExpandedDistribution):
        fn = fn.base_dist
    return fn


def _equal(value: Any, site_value: Any) -> bool:
    comparable = np.ndim(site_value) == 0 or np.size(value) == np.size(site_value)
    if not comparable or isinstance(site_value, dict):
        return False
    return bool(np.allclose(np.ravel(value), np.ravel(site_value), rtol=1e-6, atol=0))

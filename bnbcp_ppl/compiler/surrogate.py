"""The density of the sites that have no exact update, given the latent counts.

It is the model's own prior, plus `sum(s * log u) + sum(totals * log lambda)` less the rate of the
observed cells. No cell is visited. It is in float64, since it is as large as the tensor's total.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln

from bnbcp_ppl.compiler.probe import (
    Probe,
    base_distribution,
    log_probs,
    site_transform,
)
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.model.dimensions import named_axes, site_coords
from bnbcp_ppl.model.running import unvalidated
from bnbcp_ppl.updates.given import OtherSites
from bnbcp_ppl.updates.interface import TINY

_UNOBSERVED = 1e-9  # a share that is only rounding
_ROUNDS = 6


class Roles(NamedTuple):
    latent: list[str]
    densities: list[str]  # the sites whose log-probabilities count
    factors: list[int]  # the modes whose factors these sites decide
    conditioned: dict[int, str]  # modes whose Dirichlet site they give its concentrations
    has_weights: bool
    log_scales: Floats  # what the exact factors multiply the weights by


class Values(NamedTuple):
    """What the sites decide."""

    log_prior: Any  # of the unconstrained vector
    log_weights: Any
    factors: dict[int, Any]  # (max_rank, labels), on any scale; `log_weights` include their sums
    concentrations: dict[int, Any]  # likewise a row for each component
    sites: dict[str, Any]  # those that a result shows
    latent: dict[str, Any]  # all, as the model takes them


class Allocated(NamedTuple):
    """How uncertain the latent counts of one mode are; see `updates/information.py`."""

    log_loadings: Floats  # (max_rank, labels): where the counts were allocated
    events: Floats  # likewise
    scales: Floats  # likewise: `x`
    root: Floats  # (max_rank, max_rank): of `K`

    def log_gain(self, log_loadings: Array) -> Array:
        """What other loadings gain if the counts may follow them. Changes are measured by the
        signed root of the Poisson deviance, so it never exceeds what the fixed counts lose."""
        change = jnp.clip(log_loadings - self.log_loadings, -30, 30)
        safe = jnp.where(is_small := jnp.abs(change) < 1e-4, 1.0, change)
        roots = jnp.where(is_small, change, jnp.sign(safe) * jnp.sqrt(2 * (jnp.expm1(safe) - safe)))
        kept = self.root.T @ (self.scales * roots)
        return ((self.events * roots**2).sum() - (kept**2).sum()) / 2


class Counts(NamedTuple):
    """What the sites are fitted to, for all `max_rank` components."""

    totals: Floats
    stats: dict[int, Floats]  # (max_rank, labels)
    observed: dict[int, Floats]  # likewise, the share of the other modes that is observed
    log_overlap: Floats  # the observed share, over the product of the modes' observed shares
    allocated: dict[int, Allocated] | None = None  # None: the latent counts are taken for known


@jax.jit
def _evidence(a: Array, counts: Array, observed: Array) -> Array:
    """The log-probability of each row's counts given their sum, with its loadings integrated out.

    The counts are negative binomial with the odds `t * observed`. It is exact if the labels are
    each unobserved or observed alike; what uneven shares add is taken at the best `t`.
    """
    observed = observed / observed.max(axis=1, keepdims=True)
    a = jnp.where(observed > _UNOBSERVED, a, 0) + 1e-90
    mass, totals, shapes = a.sum(axis=1), counts.sum(axis=1), a + counts
    even = (gammaln(shapes) - gammaln(a)).sum(axis=1) - gammaln(mass + totals) + gammaln(mass)
    events, ratio = totals + 1e-90, jnp.ones_like(mass)  # `t`, over that of even shares
    for _ in range(_ROUNDS):
        odds = (ratio * events / mass)[:, None] * observed
        spent, left = ((shapes * x / (1 + odds)).sum(axis=1) for x in (odds, 1))
        ratio = jax.lax.stop_gradient(ratio * events * left / (mass * spent + TINY))
    odds = (events / mass)[:, None]
    uneven = shapes * (jnp.log1p(odds) - jnp.log1p(ratio[:, None] * odds * observed))
    return (even + totals * jnp.log(ratio) + uneven.sum(axis=1)).sum()


class Surrogate:
    def __init__(self, probe: Probe, roles: Roles, order: Ints) -> None:
        self.roles, self._probe, self._order = roles, probe, order
        with jax.enable_x64():
            self._zeros = {name: self._unconstrained(name) for name in roles.latent}
            flat, self._unravel = ravel_pytree(self._zeros)
        self._start = np.array(flat, np.float64)
        self._recorded = self._sites_to_record()
        arguments = probe.structure.arguments
        drawn = {name for name in roles.latent if probe.sites[name]["type"] == "sample"}
        # Whether one site's prior may depend on another, as in a centred hierarchy.
        self.is_centred = not probe.is_traceable or any(arguments[n].sites & drawn for n in drawn)
        self._axes = {
            n: axis for n in self._recorded if (axis := self._component_axis(n)) is not None
        }

    @property
    def size(self) -> int:
        """The numbers in one draw: the sites' own, and those of the factors that they decide."""
        modes = [*self.roles.factors, *self.roles.conditioned]
        return len(self._start) + sum(np.size(self._probe.observation.factors[k]) for k in modes)

    def start(self) -> OtherSites:
        with jax.enable_x64():
            places = jax.tree.map(
                lambda x: np.array(x, int), self._unravel(jnp.arange(len(self._start), dtype=float))
            )
        is_random = np.zeros(len(self._start), bool)
        entries = [np.zeros((len(self._order), 0), int)]
        for name, own in places.items():
            if self._probe.probed[name]["type"] == "sample":
                is_random[own] = True
            axis = self._component_axis(name)
            if axis is not None and own.shape[axis] == len(self._order):
                entries.append(np.moveaxis(own, axis, 0).reshape(len(self._order), -1)[self._order])
        log_sds = np.full(len(self._start), -3.0)
        return OtherSites(self._start, log_sds, is_random, np.hstack(entries), self._axes)

    def is_exchangeable(self, num_anchored: int) -> bool:
        """Whether changing the other components' places changes nothing else."""
        start, rank = self.start(), len(self._order)
        start = replace(start, centres=np.random.default_rng(0).normal(start.centres, 0.3))
        order = np.r_[:num_anchored, np.roll(np.arange(num_anchored, rank), 1)]
        both = [start.centres, start.reorder(order).centres]
        before, after = (self.values(centres[None]) for centres in both)
        pairs = zip(jax.tree.leaves(before[2:4]), jax.tree.leaves(after[2:4]), strict=True)
        is_alike = all(np.allclose(x[:, order], y, rtol=1e-3, atol=0) for x, y in pairs)
        is_alike &= np.allclose(before.log_weights[:, order], after.log_weights, atol=1e-3)
        return is_alike and bool(np.allclose(before.log_prior, after.log_prior, rtol=1e-9))

    def values(self, vectors: Floats, at_once: int | None = None) -> Values:
        """For each row, in the engines' order. A new number of rows at once is compiled anew."""
        with jax.enable_x64():
            lots = np.split(vectors, len(vectors) // (at_once or len(vectors)))
            return jax.tree.map(lambda *each: np.concatenate(each), *map(self._compiled, lots))

    def log_density(self, vector: Array, counts: Counts) -> Array:
        """It runs for every draw at every step, so a loading costs one log and is not moved."""
        values, places = self._evaluate(vector), np.argsort(self._order)
        counts = jax.tree.map(lambda x: x[places], counts)
        total, log_observed = values.log_prior, counts.log_overlap
        for k, factor in values.factors.items():
            observed = jnp.maximum((factor * counts.observed[k]).sum(axis=1), TINY)
            total += (counts.stats[k] * jnp.log(factor)).sum()
            total -= counts.stats[k].sum(axis=1) @ jnp.log(observed)
            log_observed += jnp.log(observed) - jnp.log(factor.sum(axis=1))
            if counts.allocated:
                total += counts.allocated[k].log_gain(jnp.log(factor / observed[:, None]))
        for k, a in values.concentrations.items():
            total += _evidence(a, counts.stats[k], counts.observed[k])
        logs = values.log_weights + log_observed
        return (
            total + (counts.totals * logs - jnp.exp(logs)).sum()
            if self.roles.has_weights
            else total
        )

    def logs(self, vector: Floats) -> tuple[float, Floats]:
        """The log prior, and what the sites decide in the engines' order: a row of log weights,
        then the logs of the factors' loadings, then those of the concentrations."""
        with jax.enable_x64():
            log_prior, logs = self._with_pullback[0](vector)
        return float(log_prior), np.asarray(logs)

    def pulled_back(self, vector: Floats, gradient: Floats) -> Floats:
        """The gradient of the log prior, and of a function with this gradient in those logs."""
        with jax.enable_x64():
            return np.asarray(self._with_pullback[1](vector, gradient))

    def evidence(self, a: Floats, counts: Floats, observed: Floats) -> float:
        """A Dirichlet site's part of that."""
        with jax.enable_x64():
            return float(_evidence(a, counts, observed))

    @functools.cached_property
    def _compiled(self) -> Any:
        def ordered(vector: Array) -> Values:
            log_prior, *by_component, sites, latent = self._evaluate(vector)
            sites |= {n: sites[n].take(self._order, axis) for n, axis in self._axes.items()}
            weights, factors, concentrations = jax.tree.map(lambda x: x[self._order], by_component)
            return Values(log_prior, weights, factors, concentrations, sites, latent)

        return jax.jit(jax.vmap(ordered))

    @functools.cached_property
    def _with_pullback(self) -> tuple[Any, Any]:
        def logs(vector: Array) -> tuple[Array, Array]:
            values = self._evaluate(vector)
            shares = [x / x.sum(axis=1, keepdims=True) for x in values.factors.values()]
            by_label = map(jnp.log, [*shares, *values.concentrations.values()])
            stacked = jnp.hstack([values.log_weights[:, None], *by_label])
            return values.log_prior, stacked[self._order].T

        return jax.jit(logs), jax.jit(lambda x, gradient: jax.vjp(logs, x)[1]((1.0, gradient))[0])

    def _evaluate(self, vector: Array) -> Values:
        probe, roles = self._probe, self.roles
        free, held = self._unravel(vector), probe.values()

        def value_of(site: dict[str, Any]) -> Any:
            if site["name"] in free and site["type"] in ("sample", "param"):
                # The transform is this run's, since a support may depend on other sites.
                return jax.tree.map(site_transform(site), free[site["name"]])
            return held.get(site["name"])

        with unvalidated():
            sites, observation = probe.trace(value_of)
            log_prior = sum(
                log_probs({n: sites[n] for n in roles.densities}).values(), jnp.zeros(())
            )
        for name in roles.latent:
            if (site := sites[name])["type"] == "sample":
                log_prior += (
                    site_transform(site).log_abs_det_jacobian(free[name], site["value"]).sum()
                )
        factors = {
            k: jnp.maximum(jnp.asarray(observation.factors[k], float), TINY) for k in roles.factors
        }
        log_weights = observation.log_weights + jnp.asarray(roles.log_scales)
        log_weights += sum(jnp.log(factor.sum(axis=1)) for factor in factors.values())
        concentrations = {}
        for k, name in roles.conditioned.items():
            a = base_distribution(sites[name]["fn"]).concentration
            concentrations[k] = jnp.maximum(jnp.broadcast_to(a, sites[name]["value"].shape), 1e-90)
        return Values(
            log_prior,
            log_weights if roles.has_weights else jnp.zeros(probe.rank),
            factors,
            concentrations,
            {name: jnp.asarray(sites[name]["value"]) for name in self._recorded},
            {name: sites[name]["value"] for name in free},
        )

    def _unconstrained(self, name: str) -> Any:
        transform = site_transform(site := self._probe.probed[name])
        if site["type"] == "param":
            return jax.tree.map(
                lambda x: transform.inv(jnp.asarray(x, float)), self._probe.initial[name]
            )
        return np.zeros(transform.inverse_shape(np.shape(self._probe.sites[name]["value"])))

    def _sites_to_record(self) -> list[str]:
        """Factors and weights are kept anyway, but rescaled, unfit for a deterministic site."""
        probe = self._probe
        kept = ["log_weights", *(probe.factor_site(k) for k in self.roles.factors)]
        latent = [n for n in self.roles.latent if probe.probed[n]["type"] == "sample"]
        return [name for name in latent if probe.deterministic or name not in kept]

    def _component_axis(self, name: str) -> int | None:
        """By its plate or, failing that, its length. `is_exchangeable` checks the guess."""
        value, named = self._probe.sites[name]["value"], named_axes(self._probe.sites[name])
        shape = () if isinstance(value, dict | list | tuple) else np.shape(value)
        taken = (*self._probe.observation.tensor.modes, *site_coords(self._probe.sites[name]))
        axes = [
            a for a, n in enumerate(shape) if n == len(self._order) and named.get(a) not in taken
        ]
        return max(axes, key=lambda a: (named.get(a) == "component", a in named), default=None)

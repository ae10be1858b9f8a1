"""A model's deterministic sites, worked out at the draws of its posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import Parameters, log_column_sums
from bnbcp_ppl.compiler.reading import Reading
from bnbcp_ppl.compiler.site_values import drawn_values, padded, shared_values
from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.model.dimensions import named_axes
from bnbcp_ppl.model.running import unvalidated
from bnbcp_ppl.posterior.representations import Posterior
from bnbcp_ppl.posterior.sampled import SampledPosterior
from bnbcp_ppl.updates.listing import Updates

_NUM_DRAWS = 1000  # of a variational posterior


class Derived(NamedTuple):
    """They go with the draws that the fit's seed gives."""

    sites: dict[str, np.ndarray]  # (chain, draw, ...)
    site_axes: dict[str, int]  # that run over components, heaviest first


def derive(reading: Reading, model: Updates, posterior: Posterior, rng: Generator) -> Derived:
    probe, rank = reading.probe, model.max_rank
    size = sum(8 * np.size(probe.sites[name]["value"]) for name in probe.deterministic)
    most = getattr(posterior, "max_bytes", 0) // size + 1
    draws = posterior.draws(min(_NUM_DRAWS, most), rng)
    is_chains = isinstance(posterior, SampledPosterior)
    orders = (
        [m.first for m in posterior.consensus.matches] if is_chains else [posterior.arrangement[0]]
    )
    held = probe.values() | shared_values(reading, model)

    def deterministic(values: dict[str, Any]) -> dict[str, Any]:
        sites = probe.trace(values).sites
        return {name: sites[name]["value"] for name in probe.deterministic}

    run = jax.jit(deterministic) if probe.is_traceable else deterministic

    def at(draw: Parameters, sites: dict[str, Any], places: Ints) -> dict[str, Any]:
        """`places` are the engine's for the draw's components, and then for the dropped ones."""
        values, own = dict(held), reading.order[places]
        for name in sites.keys() & held.keys():
            if (axis := draws.site_axes.get(name)) is None:
                values[name] = sites[name]
            else:
                dropped = np.take(held[name], reading.order[len(draw.log_weights) :], axis)
                whole = np.concatenate([sites[name], dropped], axis)
                values[name] = whole.take(np.argsort(own), axis)
        (log_weights, log_factors, theta), sites = padded(
            _without_constants(draw, model), sites, model
        )
        back, scale = np.argsort(places), model.weights.scale_site or ""
        sites = {scale: sites[scale][back]} if scale in sites else {}
        draw = Parameters(log_weights[back], log_factors[:, back], theta)
        return jax.tree.map(np.asarray, run(values | drawn_values(reading, draw, sites)))

    found, axes = list[dict[str, Any]](), dict[str, int]()
    with jax.enable_x64(), unvalidated():
        for index, draw in zip(np.ndindex(draws.shape), draws.parameters(), strict=True):
            order, sites = orders[index[0]], {n: x[index] for n, x in draws.sites.items()}
            places = np.r_[order, len(order) : rank]
            if not found:
                axes = _axes(lambda p, d=draw, s=sites: at(d, s, p), places, reading)  # type: ignore[misc]
            values = at(draw, sites, places)
            found.append(values | {n: values[n].take(reading.order[order], axes[n]) for n in axes})
    stacked = {name: np.array([each[name] for each in found]) for name in probe.deterministic}
    shaped = {n: x.reshape(*draws.shape, *x.shape[1:]) for n, x in stacked.items()}
    return Derived(shaped, axes)


def _axes(at: Callable[[Ints], dict[str, Any]], places: Ints, reading: Reading) -> dict[str, int]:
    """By its plate, or else the axis along which a site moves when components change places."""
    rank, first = len(places), reading.updates.num_anchored
    first = first if first < rank - 1 else 0
    moved = np.r_[:first, np.roll(np.arange(first, rank), 1)][places]
    before, after, axes = at(places), at(moved), {}
    for name, value in before.items():
        named = {plate: axis for axis, plate in named_axes(reading.probe.sites[name]).items()}
        for axis in np.flatnonzero(np.equal(value.shape, rank))[::-1].tolist():
            pair = (
                value.take(reading.order[places], axis),
                after[name].take(reading.order[moved], axis),
            )
            if named.get("component") == axis or (
                axis not in named.values() and np.allclose(*pair)
            ):
                axes[name] = named.get("component", axis)
    return axes


def _without_constants(draw: Parameters, model: Updates) -> Parameters:
    """A result's factors hold the model's constants, and its sites do not."""
    if model.log_constants is None:
        return draw
    log_weights = draw.log_weights
    logs = draw.log_factors - np.where(model.log_constants < -600, 0, model.log_constants)[:, None]
    for part in model.parts:
        logs[part] -= (log_sums := log_column_sums(logs[part]))
        log_weights = log_weights + log_sums
    return Parameters(log_weights, logs, draw.theta)

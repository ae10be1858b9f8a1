"""A fit as ArviZ's groups, with named and labelled dimensions."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from numpy.random import Generator

from bnbcp_ppl.allocators.interface import mode_slices
from bnbcp_ppl.data.cells import Ints
from bnbcp_ppl.data.scanned import ScannedTensor
from bnbcp_ppl.data.split import HeldOut
from bnbcp_ppl.diagnostics.arviz_compat import from_groups
from bnbcp_ppl.diagnostics.pointwise import (
    blind_cells,
    by_name,
    check_sizes,
    log_likelihoods,
    rates_by_draw,
)
from bnbcp_ppl.diagnostics.priors import FittedPrior, model_sites
from bnbcp_ppl.diagnostics.stability import stability_table, stable_components, why_unknown
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.posterior.decomposition import Decomposition
from bnbcp_ppl.posterior.derived import Derived
from bnbcp_ppl.posterior.draws import Draws
from bnbcp_ppl.posterior.labelled import cell_coordinate, coordinate, dimension_names
from bnbcp_ppl.posterior.representations import Posterior
from bnbcp_ppl.posterior.sampled import SampledPosterior

_SAMPLE = ("chain", "draw")
_LARGEST_RATE = 1e15  # the prior's tail goes beyond what NumPy draws counts for


class Request(NamedTuple):
    prior: bool
    posterior_predictive: bool
    log_likelihood: bool
    factors: bool | None
    num_draws: int
    num_cells: int
    stable: bool


def to_arviz(fit: Decomposition, request: Request, model: Model | None, progress: object) -> Any:
    check_sizes(request.num_draws, request.num_cells)
    components = _stable(fit) if request.stable else np.arange(fit.rank)
    posterior, rng = fit.posterior, np.random.default_rng(fit.settings["seed"])
    needs_factors = request.posterior_predictive or request.log_likelihood
    is_thinned = isinstance(posterior, SampledPosterior) and posterior.is_thinned
    shows_factors = (
        (needs_factors or not is_thinned) if request.factors is None else request.factors
    )
    if fit.derived is None:
        draws = posterior.draws(request.num_draws, rng, with_factors=shows_factors or needs_factors)
    else:
        draws = _with_derived(posterior, fit.derived, request.num_draws, rng)
    shown = fit.sampled.joined(draws) if request.stable and fit.sampled else draws
    groups = {
        "posterior": _parameters(fit, model_sites(fit, shown), components, shows_factors),
        "sample_stats": _sample_stats(draws),
    }
    about = {"method": fit.settings["method"], "approximate": int(posterior.approximate)}
    groups["posterior"].attrs |= about
    if isinstance(fit.tensor, ScannedTensor) and not (needs_factors or request.prior):
        return from_groups(groups)

    cells = _in_common_order(blind_cells(fit.tensor, 2 * request.num_cells))
    groups["observed_data"] = _over_cells(fit, cells, cells.counts)
    groups["constant_data"] = _over_cells(fit, cells, cells.weights, "cell_weight")
    if request.log_likelihood:
        values = log_likelihoods(fit, draws, cells)
        groups["log_likelihood"] = _over_cells(fit, cells, values)
    if request.posterior_predictive:
        groups["posterior_predictive"] = _replicates(fit, draws, cells, rng)
    if request.prior:
        prior = FittedPrior(fit, model, progress)
        densities = prior.log_densities(model_sites(fit, draws))
        groups["log_prior"] = _dataset({n: (_SAMPLE, x) for n, x in densities.items()}, draws)
        from_prior = prior.draws(request.num_draws)
        every = np.arange(from_prior.weights.shape[-1])
        groups["prior"] = _parameters(fit, model_sites(fit, from_prior), every, shows_factors)
        groups["prior_predictive"] = _replicates(fit, from_prior, cells, rng)
    return from_groups(groups)


def _in_common_order(cells: HeldOut) -> HeldOut:
    """ArviZ pairs the cells of two fits by position, so the order must not depend on that of the
    modes or labels. It is by count first: before 1.0, `az.loo_pit` blends neighbouring counts."""
    ranks = [np.argsort(order)[cells.indices[:, k]] for k, order in by_name(cells.labels).items()]
    order = np.lexsort([*ranks[::-1], cells.counts])
    return HeldOut(cells.indices[order], cells.counts[order], cells.weights[order], cells.labels)


def _with_derived(posterior: Posterior, derived: Derived, num_draws: int, rng: Generator) -> Draws:
    """They go with the same number of draws as they were worked out at."""
    draws = posterior.draws(min(x.shape[1] for x in derived.sites.values()), rng)
    size = draws.shape[1] if isinstance(posterior, SampledPosterior) else num_draws
    *arrays, axes = draws._replace(sites=draws.sites | derived.sites)
    weights, thetas, factors, stats, sites = jax.tree.map(lambda x: x[:, :size], arrays)
    return Draws(weights, thetas, factors, stats, sites, axes | derived.site_axes)


def _stable(fit: Decomposition) -> Ints:
    if not (stable := stable_components(stability_table(fit))):
        reason = why_unknown(fit) or "See fit.diagnose(), or leave out stable=True."
        raise ValueError(f"No component is known to be stable. {reason}")
    return np.array(stable)


def _sample_stats(draws: Draws) -> xr.Dataset:
    """ArviZ needs the energy of every draw or of none, and a sweep without a path has none."""
    stats = dict(draws.stats)
    if np.isnan(stats.get("energy", 0)).any():
        del stats["energy"]
    if "diverging" in stats:
        stats["diverging"] = stats["diverging"] == 1
    return _dataset({name: (_SAMPLE, values) for name, values in stats.items()}, draws)


def _dataset(variables: dict[str, Any], draws: Draws, **coords: Any) -> xr.Dataset:
    sample = {name: np.arange(size) for name, size in zip(_SAMPLE, draws.shape, strict=True)}
    return xr.Dataset(variables, sample | coords, {"inference_library": "bnbcp_ppl"})


def _parameters(fit: Decomposition, draws: Draws, kept: Ints, shows_factors: bool) -> xr.Dataset:
    weights = fit.in_counts(draws.weights[..., kept], draws.thetas)
    variables: dict[str, Any] = {"weights": ((*_SAMPLE, "component"), weights)}
    coords, names = {"component": kept}, dimension_names(fit.labels)
    if shows_factors and draws.factors is not None:
        for (mode, name), part in zip(names.items(), mode_slices(fit.tensor.shape), strict=True):
            values = draws.factors[:, :, part, kept]
            variables[f"factor_{name}"] = ((*_SAMPLE, name, "component"), values)
            coords[name] = coordinate(fit.labels[mode])
    dimensions = fit.settings["model"].get("dimensions", {}) | fit.likelihood.dimensions
    own_sites = fit.likelihood.reported(draws.thetas)
    for name, values in (own_sites | draws.sites).items():
        dims = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        for axis, title, own in dimensions.get(name, ()):
            if (dim := names.get(title, title)) not in dims:
                dims[axis], coords[dim] = dim, own or coordinate(fit.labels[title])
        if (axis := draws.site_axes.get(name)) is not None:
            dims[axis], values = "component", values.take(kept, axis + 2)
        if name in variables or name in coords or name in names.values():
            name = f"{name}_" if name in own_sites else f"site_{name}"
        variables[name] = ((*_SAMPLE, *dims), values)
    return _dataset(variables, draws).assign_coords(coords)


def _over_cells(
    fit: Decomposition, cells: HeldOut, values: np.ndarray, name: str = "counts"
) -> xr.Dataset:
    dims = (*_SAMPLE, "cell")[-values.ndim :]
    coords: dict[str, Any] = dict(zip(dims, map(np.arange, values.shape), strict=True))
    for (mode, dim), at in zip(dimension_names(fit.labels).items(), cells.indices.T, strict=True):
        coords[cell_coordinate(dim, fit.labels)] = ("cell", coordinate(fit.labels[mode])[at])
    return xr.Dataset({name: (dims, values)}, coords)


def _replicates(fit: Decomposition, draws: Draws, cells: HeldOut, rng: Generator) -> xr.Dataset:
    counts = np.empty((math.prod(draws.shape), len(cells)), np.int64)
    own = fit.likelihood.at(cells.indices)
    for row, (rates, theta) in enumerate(rates_by_draw(fit, draws, cells)):
        counts[row] = own.sample(np.minimum(rates, _LARGEST_RATE), theta, rng)
    return _over_cells(fit, cells, counts.reshape(*draws.shape, -1))

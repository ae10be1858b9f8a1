"""From an engine's parameters back to the sites of the model that was read."""

from typing import Any

import jax
import numpy as np

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.compiler.forms.rows import put_rows
from bnbcp_ppl.compiler.reading import Reading
from bnbcp_ppl.updates.dynamic import Dynamic
from bnbcp_ppl.updates.listing import Updates

_DROPPED = -60.0  # the log of a dropped component's weight


def shared_values(reading: Reading, model: Updates) -> dict[str, Any]:
    """The hyperparameters, paths and stepped sites, where they stand in this fitted model."""
    forms, values = reading.forms, dict[str, Any]()
    if reading.surrogate and model.others:
        latent = reading.surrogate.values(model.others.centres[None]).latent
        values |= jax.tree.map(lambda x: x[0], latent)
    modes = reading.probe.observation.tensor.modes
    for mode, form, update in zip(modes, forms.factors, model.modes, strict=True):
        if isinstance(update, Dynamic) and not update.is_pooled:  # the built-in model's
            values |= {
                f"concentration_{mode}": update.concentrations,
                f"drift_{mode}": update.drifts,
                f"reversion_{mode}": np.maximum(update.reversions, 1e-6),  # format 2 had none
                f"jumps_{mode}": update.jumps[1:, 0],
            }
            values |= {f"season_sd_{mode}": update.season.sds.T} if update.season else {}
        elif form and form.common:
            values |= form.common.values(getattr(update, "common", update), reading.order)
    return values | (forms.weights.g.at(model.weights.g) if forms.weights else {})


def drawn_values(reading: Reading, draw: Parameters, sites: dict[str, Any]) -> dict[str, Any]:
    """The exactly updated sites at a draw that has all `max_rank` components.

    The engines draw only the product of a weight and the sums of its Gamma factors. So those sums
    are taken as 1, and the weights as arbitrary.
    """
    probe, forms, model = reading.probe, reading.forms, reading.updates
    places, values = np.argsort(reading.order), dict[str, Any]()
    for form, part in zip(forms.factors, model.parts, strict=True):
        if form:
            put_rows(probe, form.rows, np.exp(draw.log_factors[part].T[places]), values)
    if forms.weights and not forms.has_gamma_factors:
        scales = sites.get(model.weights.scale_site or "", draw.log_weights)
        values |= forms.weights.values(draw.log_weights[places], scales[places])
    values = {n: np.reshape(x, np.shape(probe.sites[n]["value"])) for n, x in values.items()}
    return values | {
        name: draw.theta[name] for name in model.likelihood.sites if name in draw.theta
    }


def padded(draw: Parameters, sites: dict[str, Any], model: Updates) -> tuple[Parameters, Any]:
    """With the dropped components, as weightless and even ones."""
    spare, scale = (0, model.max_rank - len(draw.log_weights)), model.weights.scale_site
    even = np.repeat(-np.log(model.shape), model.shape)[:, None]
    log_factors = np.hstack([draw.log_factors, np.repeat(even, spare[1], axis=1)])
    if scale in sites:
        sites = sites | {scale: np.pad(sites[scale], spare, constant_values=_DROPPED)}
    log_weights = np.pad(draw.log_weights, spare, constant_values=_DROPPED)
    return Parameters(log_weights, log_factors, draw.theta), sites

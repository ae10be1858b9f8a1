"""Reads a NumPyro model as a list of updates.

A site gets an exact update only if its prior has a known form, and it reaches nothing but its own
argument of `observe`, by harmless operations. All other sites get steps on the model's own density.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bnbcp_ppl.compiler.built_in import THETA_UPDATE
from bnbcp_ppl.compiler.dependence import Path, joined
from bnbcp_ppl.compiler.forms.factors import FactorForm, read_factor
from bnbcp_ppl.compiler.forms.weights import WeightsForm, read_weights
from bnbcp_ppl.compiler.probe import NotConjugateError, Probe, same
from bnbcp_ppl.compiler.surrogate import Roles, Surrogate
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.data.scanned import AnyTensor, label_totals
from bnbcp_ppl.model.observation import LIKELIHOOD_SITE
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.updates.given import GivenFactor, GivenWeights
from bnbcp_ppl.updates.interface import TINY
from bnbcp_ppl.updates.listing import Updates

STEPS = "optimiser or NUTS steps"
_SAME_SCALE = 1e-3  # in logs; published profiles sum to one only so nearly


@dataclass(frozen=True)
class Forms:
    """What is exact in a model. None stands for what is not."""

    weights: WeightsForm | None
    factors: list[FactorForm | None]

    @property
    def sites(self) -> dict[str, str]:
        forms = [self.weights, *self.factors]
        return {name: how for form in forms if form for name, how in form.sites.items()}

    @property
    def shared(self) -> list[list[int]]:
        rows = [form and form.rows.sites and form.rows.sources for form in self.factors]
        groups = {tuple(k for k, other in enumerate(rows) if other == own) for own in rows if own}
        return sorted(list(group) for group in groups if len(group) > 1)

    @property
    def has_gamma_factors(self) -> bool:
        return any(form and form.gamma_shape for form in self.factors)

    def log_scales(self, rank: int) -> Floats:
        return sum((form.log_scales for form in self.factors if form), np.zeros(rank))


class Reading(NamedTuple):
    updates: Updates
    forms: Forms
    probe: Probe
    order: Ints  # the model's components, as the engines have them
    surrogate: Surrogate | None

    @property
    def sites(self) -> dict[str, str]:
        """The update that each site gets."""
        exact = self.forms.sites
        exact |= dict.fromkeys(self.updates.likelihood.sites, THETA_UPDATE)
        return {name: exact.get(name, STEPS) for name in self.probe.probed}


def read_model(model: Model, tensor: AnyTensor, *args: Any, **kwargs: Any) -> Reading:
    probe = Probe(model, (tensor, *args), kwargs)
    probe.check_likelihood(tensor)
    likelihood, rank = probe.observation.likelihood, probe.rank
    probe.check_theta()
    for mode, factor in zip(tensor.modes, map(np.asarray, probe.observation.factors), strict=True):
        if not (factor >= 0).all():
            raise ValueError(
                f"The factor of {mode!r} must be finite and not negative. Check that any "
                "profiles or constants cover all its labels."
            )
    _check_rows_differ(probe)
    forms = read_forms(probe)
    names = probe.observation.names
    own = {r for form in forms.factors if form for r in (*form.informed, *form.fixed)}
    own |= {r for r, name in enumerate(names) if name is not None}
    order = np.array([*sorted(own), *(r for r in range(rank) if r not in own)])
    modes = tuple(
        form.update(order) if form else _given_factor(probe.factor(k)[:, order])
        for k, form in enumerate(forms.factors)
    )
    weights = forms.weights.update if forms.weights else GivenWeights(np.zeros((1, rank)))
    shared, constants = forms.shared or None, _log_constants(forms, tensor)
    updates = Updates(tensor.shape, rank, likelihood, weights, modes, len(own), shared, constants)
    updates = replace(
        updates, named=probe.observation.named(order), keeps_sites=bool(probe.deterministic)
    )
    if not _has_others(probe, forms):
        return Reading(updates, forms, probe, order, None)
    if not probe.is_traceable:
        raise ValueError(
            "Some of this model's sites need gradients, but JAX cannot trace it. Write it with "
            "jax.numpy in place of NumPy, and with jnp.where in place of an `if` on a site's value."
        )
    surrogate = Surrogate(probe, _roles(probe, forms), order)
    has_profiles = any(isinstance(mode, GivenFactor) and len(mode.fixed) for mode in modes)
    num_anchored = len(own) if not has_profiles and surrogate.is_exchangeable(len(own)) else rank
    updates = replace(updates, others=surrogate.start(), num_anchored=num_anchored)
    return Reading(updates, forms, probe, order, surrogate)


def _check_rows_differ(probe: Probe) -> None:
    """The search finds components one by one, so it cannot fill a Tucker model's core."""
    for k, mode in enumerate(probe.observation.tensor.modes):
        with np.errstate(all="ignore"):
            runs = probe.factor(k) / probe.factor(k).sum(axis=2, keepdims=True)
        rows = [row for row in runs.swapaxes(0, 1) if not same(row, row[0])]
        if 1 < len({row.tobytes() for row in rows}) < len(rows):
            site = min(probe.structure.factors[k].sites, default=mode)
            raise NotConjugateError(site, f"gives several components the same loadings of {mode!r}")


def read_forms(probe: Probe) -> Forms:
    """Sites that turn out to reach further are banned from exact updates, until none does."""
    banned: set[str] = set()
    while True:
        factors = [read_factor(probe, k, banned) for k in range(len(probe.observation.factors))]
        forms = Forms(None, factors)
        forms = replace(forms, weights=_weights(probe, forms, banned))
        if not (wrong := _conflicts(probe, forms) or _leaks(probe, forms)):
            return forms
        banned |= wrong


def _weights(probe: Probe, forms: Forms, banned: set[str]) -> WeightsForm | None:
    """They are exact only if the factors' sums are known."""
    scales = forms.log_scales(probe.rank)
    for k, form in enumerate(forms.factors):
        if form is None:
            if (own := probe.structure.factors[k]).path > Path.SMOOTH and not own.is_of_shares:
                return None
            scales = scales + np.log(probe.factor(k).sum(axis=2))
    if not np.ptp(scales) < _SAME_SCALE:
        return None
    shapes = [form.gamma_shape for form in forms.factors if form and form.gamma_shape]
    scale = float(np.mean(scales))
    return read_weights(probe, shapes, scale if abs(scale) > _SAME_SCALE else 0.0, banned)


def _conflicts(probe: Probe, forms: Forms) -> set[str]:
    """Sites whose updates cannot stand beside the others."""
    later = {k for group in forms.shared for k in group[1:]}
    distinct = [forms.weights, *(form for k, form in enumerate(forms.factors) if k not in later)]
    uses = Counter(name for form in distinct if form for name in form.sites)
    wrong = {name for name, count in uses.items() if count > 1}
    for k, form in enumerate(forms.factors):
        if form is None:
            continue
        is_nonconjugate = form.common is None or form.common.update.is_nonconjugate
        if (form.gamma_shape and not forms.weights) or (
            k in later and (form.gamma_shape or is_nonconjugate)
        ):
            wrong |= set(form.rows.sites)
        elif form.common and is_nonconjugate and _has_others(probe, forms):
            wrong |= set(form.common.sites)
    return wrong


def _leaks(probe: Probe, forms: Forms) -> set[str]:
    """The exact sites on which anything else depends."""
    roles, structure = _roles(probe, forms), probe.structure
    reached = [structure.factors[k] for k in roles.factors]
    reached += [structure.arguments[name] for name in roles.conditioned.values()]
    reached += [structure.densities[name] for name in roles.densities]
    reached += [structure.log_weights] if roles.has_weights else []
    recorded = joined(list(structure.deterministic.values())).sites
    return {*forms.sites} & (joined(reached).sites | (recorded & _never_drawn(forms)))


def _never_drawn(forms: Forms) -> set[str]:
    """The exact sites of which the engines keep no draws for a deterministic site to use."""
    factors = [form for form in forms.factors if form]
    names = {form.common.path for form in factors if form.common and form.common.path}
    names |= {name for form in factors if form.gamma_shape for name in form.rows.sites}
    return names | ({*forms.weights.sites} if forms.weights and forms.has_gamma_factors else set())


def _roles(probe: Probe, forms: Forms) -> Roles:
    exact = {*forms.sites, LIKELIHOOD_SITE, *probe.observation.likelihood.sites}
    pairs = list(enumerate(forms.factors))
    return Roles(
        latent=[name for name in probe.probed if name not in exact],
        densities=[
            n for n, site in probe.sites.items() if site["type"] == "sample" and n not in exact
        ],
        factors=[k for k, form in pairs if form is None],
        conditioned={k: form.rows.sites[0] for k, form in pairs if form and form.is_conditioned},
        has_weights=forms.weights is None,
        log_scales=forms.log_scales(probe.rank),
    )


def _given_factor(runs: Floats) -> GivenFactor:
    """Even, but for the rows that are the same in all runs. Those only guide the search."""
    with np.errstate(all="ignore"):
        size, shares = runs.shape[2], runs / runs.sum(axis=2, keepdims=True)
    is_fixed = np.array([size > 1 and same(row, row[0]) for row in shares.swapaxes(0, 1)])
    start = np.where(is_fixed, np.maximum(shares[0].T, TINY), 1 / size)
    return GivenFactor(np.log(start, order="C")[None], size, np.flatnonzero(is_fixed))


def _has_others(probe: Probe, forms: Forms) -> bool:
    return any(_roles(probe, forms)[:5])


def _log_constants(forms: Forms, tensor: AnyTensor) -> Floats | None:
    pairs = zip(forms.factors, tensor.shape, strict=True)
    by_mode = [form.log_constants if form else np.zeros(size) for form, size in pairs]
    if not any(logs.any() for logs in by_mode):
        return None
    for mode, logs, totals in zip(tensor.modes, by_mode, label_totals(tensor), strict=True):
        if len(impossible := np.flatnonzero((logs < -600) & (totals > 0))):
            label = tensor.labels[mode][impossible[0]]
            raise ValueError(
                f"{label!r} of {mode!r} has events, so the constant that multiplies its loadings, "
                "such as an exposure, must be above zero."
            )
    return np.concatenate(by_mode)

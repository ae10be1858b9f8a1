"""The parameters of a Dirichlet prior that all components share, or that follow a path."""

from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy.special import logsumexp

from bnbcp_ppl.compiler.forms.hyperparameters import Hyperparameter, read_hyperparameter
from bnbcp_ppl.compiler.probe import Probe, base_distribution, constant, constraint_of, same
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.model.prior import BASE_PRIOR
from bnbcp_ppl.model.time import periods_beyond
from bnbcp_ppl.updates.dirichlet import Dirichlet
from bnbcp_ppl.updates.dynamic import PATH_UPDATE, Dynamic
from bnbcp_ppl.updates.interface import Factor


class Concentrations(NamedTuple):
    update: Dirichlet | Dynamic
    sites: dict[str, str]  # what each gets
    concentration: Hyperparameter
    base: str | None = None  # the parameter, if it is learned
    path: str | None = None
    drift: Hyperparameter = Hyperparameter(0.0)

    def values(self, fitted: Factor, order: Ints) -> dict[str, Any]:
        """Its sites, where this update has them."""
        values: dict[str, Any] = self.concentration.at(fitted.concentration)
        if self.base and isinstance(fitted, Dirichlet):
            values[self.base] = fitted.a / fitted.concentration
        if self.path and isinstance(fitted, Dynamic):
            values |= {self.path: fitted.paths.T[np.argsort(order)]} | self.drift.at(
                fitted.drifts[0]
            )
        return values


def read_common(probe: Probe, a: Floats, mode: str, banned: set[str]) -> Concentrations | None:
    """`a` is (runs, size): a hyperparameter times a base, which is constant or learned."""
    means, is_seen = a.mean(axis=1), probe.observation.tensor.observed(mode)
    concentration, bases = read_hyperparameter(probe, means, banned), a / means[:, None]
    if concentration is None:
        return None
    sites, name, base = concentration.update("concentration"), None, None
    if not same(bases, bases[0]):
        if not (learned := _learned_base(probe, bases, banned)):
            return None
        name, prior = learned
        sites |= dict.fromkeys([name, prior], "base, learned")
    elif constant(bases[0]) is None:
        base = bases[0]
    unseen, is_learned = tuple(np.flatnonzero(~is_seen).tolist()), bool(concentration.site)
    update = Dirichlet(
        len(is_seen), concentration.value, is_learned, bool(name), base, unseen, concentration.prior
    )
    return Concentrations(update, sites, concentration, name)


def read_dynamic(probe: Probe, a: Floats, mode: str, banned: set[str]) -> Concentrations | None:
    """`a` is (runs, rank, size)."""
    is_seen = probe.observation.tensor.observed(mode)
    means = a[:, 0, is_seen].mean(axis=1)
    for name in probe.probed:
        if name in banned or not probe.is_plain(name, dist.GaussianRandomWalk):
            continue
        scales = [base_distribution(run.sites[name]["fn"]).scale for run in probe.runs]
        drifts = np.array([constant(np.asarray(x)) or np.nan for x in scales])
        paths = probe.value(name)
        if paths.shape != a.shape:
            continue
        logs = paths - logsumexp(paths[..., is_seen], axis=-1, keepdims=True)
        logs -= drifts[:, None, None] ** 2 / 2 * periods_beyond(is_seen)
        concentration, drift = (read_hyperparameter(probe, x, banned) for x in (means, drifts))
        if not (concentration and drift) or concentration.prior or drift.prior:
            continue
        is_one = concentration.site and concentration.site == drift.site
        if not is_one and same(a, means[:, None, None] * is_seen.sum() * np.exp(logs)):
            both = {"concentration": concentration, "drift": drift}
            learned, paths = [k for k, each in both.items() if each.site], np.zeros(a[0].T.shape)
            sites = {name: PATH_UPDATE}
            sites |= concentration.update("concentration") | drift.update("drift")
            update = Dynamic(concentration.value, drift.value, learned, is_seen, paths)
            return Concentrations(update, sites, concentration, None, name, drift)
    return None


def _learned_base(probe: Probe, bases: Floats, banned: set[str]) -> tuple[str, str] | None:
    """The parameter that these are in proportion to, and the factor that gives it its prior."""
    names = [
        name
        for name, start in probe.initial.items()
        if np.shape(start) == bases.shape[1:]
        and constraint_of(probe.probed[name]) is dist.constraints.positive
        and same(bases, probe.value(name) / probe.value(name).mean(axis=1, keepdims=True))
    ]
    for factor in probe.sites:
        if names and names[0] not in banned and probe.is_plain(factor, dist.Unit):
            found = [np.asarray(run.sites[factor]["fn"].log_factor).sum() for run in probe.runs]
            if np.allclose(found, BASE_PRIOR * np.log(bases).sum(axis=1), rtol=1e-5):
                return names[0], factor
    return None

"""A mode's factor: Dirichlet or Gamma rows and known profiles, perhaps times constants."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy.special import logsumexp

from bnbcp_ppl.compiler.forms.hyperparameters import (
    Hyperparameter,
    read_hyperparameter,
    require_positive,
)
from bnbcp_ppl.compiler.forms.rows import Rows, trace_rows, whole
from bnbcp_ppl.compiler.probe import Probe, base_distribution, constant, constraint_of, same
from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.model.prior import BASE_PRIOR
from bnbcp_ppl.model.time import periods_beyond
from bnbcp_ppl.updates.anchored import Anchored
from bnbcp_ppl.updates.dirichlet import Dirichlet
from bnbcp_ppl.updates.dynamic import PATH_UPDATE, Dynamic
from bnbcp_ppl.updates.given import GivenConcentrations
from bnbcp_ppl.updates.interface import TINY, Factor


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


def _read_common(probe: Probe, a: Floats, mode: str, banned: set[str]) -> Concentrations | None:
    """`a` is (runs, size): a hyperparameter times a base, which is constant or learned."""
    means, has_data = a.mean(axis=1), probe.observation.tensor.observed(mode)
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
    unobserved, is_learned = tuple(np.flatnonzero(~has_data).tolist()), bool(concentration.site)
    update = Dirichlet(
        len(has_data),
        concentration.value,
        is_learned,
        bool(name),
        base,
        unobserved,
        concentration.prior,
    )
    return Concentrations(update, sites, concentration, name)


def _read_dynamic(probe: Probe, a: Floats, mode: str, banned: set[str]) -> Concentrations | None:
    """`a` is (runs, rank, size)."""
    has_data = probe.observation.tensor.observed(mode)
    means = a[:, 0, has_data].mean(axis=1)
    for name in probe.probed:
        if name in banned or not probe.is_plain(name, dist.GaussianRandomWalk):
            continue
        scales = [base_distribution(run.sites[name]["fn"]).scale for run in probe.runs]
        drifts = np.array([constant(np.asarray(x)) or np.nan for x in scales])
        paths = probe.value(name)
        if paths.shape != a.shape:
            continue
        logs = paths - logsumexp(paths[..., has_data], axis=-1, keepdims=True)
        logs -= drifts[:, None, None] ** 2 / 2 * periods_beyond(has_data)
        concentration, drift = (read_hyperparameter(probe, x, banned) for x in (means, drifts))
        if not (concentration and drift) or concentration.prior or drift.prior:
            continue
        is_one = concentration.site and concentration.site == drift.site
        if not is_one and same(a, means[:, None, None] * has_data.sum() * np.exp(logs)):
            both = {"concentration": concentration, "drift": drift}
            learned, paths = [k for k, each in both.items() if each.site], np.zeros(a[0].T.shape)
            sites = {name: PATH_UPDATE}
            sites |= concentration.update("concentration") | drift.update("drift")
            update = Dynamic(concentration.value, drift.value, learned, has_data, paths)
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


@dataclass(frozen=True)
class FactorForm:
    rows: Rows
    sites: dict[str, str]  # what each gets
    log_scales: Floats  # by component: what the factor multiplies the weight by
    log_constants: Floats
    common: Concentrations | None = None  # None: other sites give the concentrations
    informed: dict[int, Floats] = field(default_factory=dict)  # concentrations, by component
    fixed: dict[int, Floats] = field(default_factory=dict)  # profiles
    gamma_shape: float | None = None  # of a Gamma factor's sum

    @property
    def is_conditioned(self) -> bool:
        return self.common is None

    def update(self, order: Ints) -> Factor:
        """`order` lists the model's components as the engines have them."""
        size, places = len(self.log_constants), np.argsort(order)
        if self.common is None:
            return GivenConcentrations(np.ones((size, len(order))), size)
        if not (self.informed or self.fixed):
            return self.common.update
        assert isinstance(self.common.update, Dirichlet)
        informed, fixed = (
            np.reshape(list(x.values()), (-1, size)).T.copy() for x in (self.informed, self.fixed)
        )
        return Anchored(
            self.common.update,
            places[list(self.informed)],
            informed,
            places[list(self.fixed)],
            fixed,
        )


def read_factor(probe: Probe, position: int, banned: set[str]) -> FactorForm | None:
    mode = probe.observation.tensor.modes[position]
    if rows := trace_rows(probe, position, dist.Dirichlet, banned):
        form = _with_constants(rows, rows.constants, "Dirichlet")
        return _with_concentrations(probe, _with_profiles(probe, form, position), mode, banned)
    rows = trace_rows(probe, position, dist.Gamma, banned)
    if rows is None or rows.is_fixed.any():
        return None
    shapes, rates = (rows.argument(probe, name) for name in ("concentration", "rate"))
    shape = constant(shapes.sum(axis=2))
    if shape is None or not same(shapes, shapes[0]) or not same(rates, rates[0, 0]):
        return None
    require_positive(rows.sites[0], "rate", rates[0, 0])
    form = _with_constants(rows, rows.constants / rates[0, 0], "Gamma")
    return _with_concentrations(probe, replace(form, gamma_shape=shape), mode, banned)


def _with_constants(rows: Rows, constants: Floats, family: str) -> FactorForm:
    largest, is_even = constants.max(), constant(constants) is not None
    logs = np.zeros_like(constants) if is_even else np.log(np.maximum(constants / largest, TINY))
    sites = dict.fromkeys(rows.sites, f"{family}{'' if is_even else ' times constants'}, exact")
    return FactorForm(rows, sites, np.full(len(rows.sources), np.log(largest)), logs)


def _with_profiles(probe: Probe, form: FactorForm, position: int) -> FactorForm:
    fixed, log_scales = {}, form.log_scales.copy()
    for r in np.flatnonzero(form.rows.is_fixed).tolist():
        row = np.asarray(probe.observation.factors[position], np.float64)[r]
        if not 0 < row.sum() < np.inf:
            mode = probe.observation.tensor.modes[position]
            raise ValueError(
                f"Component {r}'s profile of {mode!r} must be finite, and not all zero."
            )
        row = row / np.exp(form.log_constants)
        fixed[r], log_scales[r] = row / row.sum(), np.log(row.sum())
    return replace(form, fixed=fixed, log_scales=log_scales)


def _with_concentrations(
    probe: Probe, form: FactorForm, mode: str, banned: set[str]
) -> FactorForm | None:
    free, size = np.flatnonzero(~form.rows.is_fixed), len(form.log_constants)
    if not len(free):
        return replace(
            form, common=_read_common(probe, np.ones((len(probe.runs), size)), mode, banned)
        )
    a = form.rows.argument(probe, "concentration")
    if (a == a[:, :1]).all():  # as it mostly is, and far quicker to tell
        is_common = np.full(len(free), True)
        is_constant = np.full(len(free), same(a[:, 0], a[0, 0]))
    else:
        is_common = np.array([same(a[:, r], a[:, -1]) for r in range(len(free))])
        is_constant = np.array([same(a[:, r], a[0, r]) for r in range(len(free))])
    if is_constant.all() and not is_common.all():
        kinds = [row.tobytes() for row in a[0]]
        kind, count = Counter(reversed(kinds)).most_common(1)[0]
        is_common = np.array([each == kind for each in kinds])
        is_own = ~is_common | (count == 1)
    else:
        is_common = is_common if is_constant.all() else ~is_constant
        is_own = ~is_common
    require_positive(form.rows.sites[0], "concentration", a[0, is_constant])
    informed = {int(r): row for r, row in zip(free[is_own], a[0, is_own], strict=True)}
    shared = a[:, is_common]
    common = (
        _read_common(probe, shared[:, 0], mode, banned) if same(shared, shared[:, :1]) else None
    )
    if common and probe.is_closed(form.sites | common.sites):
        return replace(form, common=common, informed=informed, sites=form.sites | common.sites)
    if form.gamma_shape or form.rows.sources != whole(form.rows.sites[0], probe.rank):
        return None
    if np.shape(probe.sites[form.rows.sites[0]]["value"]) != a.shape[1:]:
        return None
    common = _read_dynamic(probe, a, mode, banned)
    if common and probe.is_closed(form.sites | common.sites):
        return replace(form, common=common, sites=form.sites | common.sites)
    return form

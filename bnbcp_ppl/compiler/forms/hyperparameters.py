"""A positive number in a prior: a constant, a NumPyro parameter, or a site with a prior."""

from typing import NamedTuple

import numpy as np
from numpyro.distributions import constraints

from bnbcp_ppl.compiler.probe import Probe, concretely, constant, constraint_of
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.updates.scalars import IMPOSSIBLE, LOGS, Hyperprior

_UNBOUNDED = (constraints.positive, constraints.softplus_positive, constraints.real)


class Hyperparameter(NamedTuple):
    value: float  # or where it starts
    site: str | None = None
    prior: Hyperprior | None = None
    unit: float = 1.0  # the value, over the site's

    def at(self, value: float) -> dict[str, np.float64]:
        """Its site, where it has this value."""
        return {self.site: np.float64(value / self.unit)} if self.site else {}

    def update(self, of: str) -> dict[str, str]:
        how = "drawn exactly, or set to its best value" if self.prior else "learned"
        return {self.site: f"{of}, {how}"} if self.site else {}


def read_hyperparameter(probe: Probe, values: Floats, banned: set[str]) -> Hyperparameter | None:
    """`values` are its value in each run, which may be any multiple of a site's."""
    if (value := constant(values)) is not None:
        return Hyperparameter(value)
    for name, site in probe.probed.items():
        if name in banned or np.shape(site["value"]) or isinstance(site["value"], dict):
            continue
        unit = constant(values / probe.value(name))
        if unit is None or unit <= 0:
            continue
        if site["type"] == "param":
            is_free = any(constraint_of(site) is each for each in _UNBOUNDED)
            start = unit * float(probe.initial[name])
            return Hyperparameter(start, name, None, unit) if is_free and start > 0 else None
        if prior := _tabulated(probe, name, unit):
            return Hyperparameter(prior.best(lambda _: 0), name, prior, unit)
    return None


def require_positive(site: str, argument: str, values: Floats | float) -> None:
    is_bad = ~(np.isfinite(values) & np.greater(values, 0))
    if np.any(is_bad):
        value = np.asarray(values)[is_bad].flat[0]
        raise ValueError(f"The {argument} of site {site!r} must be positive, not {value}.")


def _tabulated(probe: Probe, name: str, unit: float) -> Hyperprior | None:
    """Its prior, if that depends on no other site."""
    sites, values = [run.sites[name] for run in probe.runs], np.exp(LOGS) / unit
    if (
        sites[0]["scale"] is not None
        or sites[0]["fn"].support.is_discrete
        or not probe.is_closed([name])
    ):
        return None
    with concretely():
        tables = np.array([site["fn"].log_prob(values) for site in sites]) + np.log(values)
        is_possible = np.array([site["fn"].support(values) for site in sites]) & np.isfinite(tables)
    tables = np.where(is_possible, tables, IMPOSSIBLE)
    return Hyperprior(name, tables[0], unit) if (tables == tables[0]).all() else None

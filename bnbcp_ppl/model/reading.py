"""Reads a NumPyro model as a list of updates, and checks that it is those and nothing else."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.data.scanned import AnyTensor, unseen_labels
from bnbcp_ppl.model.conditional import Updates
from bnbcp_ppl.model.observation import LIKELIHOOD_SITE
from bnbcp_ppl.model.probe import Model, NotConjugateError, Probe, Run
from bnbcp_ppl.model.updates.dirichlet import BASE_PRIOR, Dirichlet


class FactorSites(NamedTuple):
    factor: str
    concentration: str | None = None  # if learned
    base: str | None = None
    base_prior: str | None = None


@dataclass(frozen=True)
class SiteNames:
    logit_p: str
    log_weights: str
    modes: tuple[FactorSites, ...]
    plate: str

    @property
    def factors(self) -> list[str]:
        return [mode.factor for mode in self.modes]

    def parameters(self, model: Updates) -> dict[str, Any]:
        """The values of the model's NumPyro parameters, by name."""
        values: dict[Any, Any] = {}
        for names, update in zip(self.modes, model.modes, strict=True):
            values[names.concentration] = update.concentration
            values[names.base] = update.a / update.concentration
        return {name: value for name, value in values.items() if name}


def read_model(
    model: Model, tensor: AnyTensor, *args: Any, **kwargs: Any
) -> tuple[Updates, SiteNames]:
    """Raises `NotConjugateError` for any model that the conjugate updates would not fit exactly."""
    probe = Probe(model, (tensor, *args), kwargs)
    probe.check_likelihood(tensor)
    likelihood = probe.observation.likelihood
    logit_p, weights, prior = probe.read_weights()
    used, modes, updates = [logit_p, weights], [], []
    if likelihood.theta_site:
        if likelihood.theta_site not in probe.probed:
            raise NotConjugateError(likelihood.theta_site, "is fixed")
        used.append(likelihood.theta_site)
    for position, mode in enumerate(tensor.modes):
        unseen = unseen_labels(tensor, mode)
        names, concentration = _read_factor(probe, position, used)
        for name in filter(None, names):
            if name in used:
                raise NotConjugateError(name, "is shared between modes")
            used.append(name)
        modes.append(names)
        is_free = (bool(names.concentration), bool(names.base))
        updates.append(Dirichlet(tensor.shape[position], concentration, *is_free, unseen=unseen))
    for name, site in probe.sites.items():
        is_random = site["type"] == "sample" or name in probe.probed
        if is_random and name not in (*used, LIKELIHOOD_SITE):
            raise NotConjugateError(name, "is not part of BNBCP")

    rank = len(probe.observation.factors[0])
    plates = [frame.name for frame in probe.sites[weights]["cond_indep_stack"]] or ["component"]
    sites = SiteNames(logit_p, weights, tuple(modes), plates[0])
    return Updates(tensor.shape, rank, likelihood, prior, tuple(updates)), sites


def _read_factor(probe: Probe, position: int, used: list[str]) -> tuple[FactorSites, float]:
    """A mode's sites, and its concentration or where that starts."""
    name, factor = probe.factor_site(position), probe.observation.factors[position]
    if name is None:
        mode = probe.observation.tensor.modes[position]
        raise probe.blame(
            factor, f"factor of {mode!r} is not the value of one Dirichlet site", used
        )
    probe.require(name, dist.Dirichlet, np.shape(factor))
    argument = probe.argument(name, "concentration")
    parameters = [each for each, site in probe.probed.items() if site["type"] == "param"]
    for base in [
        None,
        *(p for p in parameters if np.shape(probe.initial[p]) == np.shape(factor)[1:]),
    ]:

        def scalar(run: Run, base: str | None = base) -> Floats:
            return np.asarray(argument(run)) / _relative(run, base)

        values = [np.ravel(scalar(run)) for run in probe.runs]
        if not all(np.allclose(each, each[0], rtol=1e-5, atol=0) for each in values):
            continue
        names = FactorSites(name, None, base, base and _prior_of(probe, base))
        parameter = probe.source(lambda run: np.mean(scalar(run)), "param")
        if parameter is not None and not np.ndim(probe.initial[parameter]):
            return names._replace(concentration=parameter), float(probe.initial[parameter])
        if np.allclose(values, values[0][0], rtol=1e-5, atol=0):
            return names, probe.positive(name, "concentration", values[0][0])
    raise NotConjugateError(name, "needs one constant concentration for all its entries")


def _relative(run: Run, base: str | None) -> Floats:
    values = np.asarray(run.sites[base]["value"] if base else 1.0)
    return values / values.mean()


def _prior_of(probe: Probe, base: str) -> str:
    """The factor that gives a learned base its prior."""
    for name, site in probe.sites.items():
        if site["type"] == "sample" and probe.is_plain(name, dist.Unit):
            found = [np.sum(run.sites[name]["fn"].log_factor) for run in probe.runs]
            wanted = [BASE_PRIOR * np.log(_relative(run, base)).sum() for run in probe.runs]
            if np.allclose(found, wanted, rtol=1e-3):
                return name
    raise NotConjugateError(base, f"needs the factor {BASE_PRIOR} * sum(log(base / mean(base)))")

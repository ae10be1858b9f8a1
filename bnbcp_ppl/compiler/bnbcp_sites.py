"""The names of BNBCP's sites in a model, for NumPyro's own drivers, which take no other form."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bnbcp_ppl.compiler.probe import NotConjugateError, Probe
from bnbcp_ppl.compiler.reading import STEPS, read_model
from bnbcp_ppl.data.scanned import AnyTensor
from bnbcp_ppl.model.running import Model
from bnbcp_ppl.updates.beta_gamma import BetaGamma
from bnbcp_ppl.updates.listing import Updates


class FactorSites(NamedTuple):
    factor: str
    concentration: str | None  # if learned
    base: str | None


@dataclass(frozen=True)
class SiteNames:
    logit_p: str
    log_weights: str
    modes: tuple[FactorSites, ...]
    plate: str
    probe: Probe = field(compare=False)

    @property
    def factors(self) -> list[str]:
        return [mode.factor for mode in self.modes]

    def parameters(self, model: Updates) -> dict[str, Any]:
        """The values of the model's NumPyro parameters, by name."""
        values: dict[Any, Any] = {}
        for names, update in zip(self.modes, model.bnbcp[1], strict=True):
            values[names.concentration] = update.concentration
            values[names.base] = update.a / update.concentration
        return {name: value for name, value in values.items() if name}


def read_bnbcp(
    model: Model, tensor: AnyTensor, *args: Any, **kwargs: Any
) -> tuple[Updates, SiteNames]:
    reading = read_model(model, tensor, *args, **kwargs)
    (updates, forms, probe, *_), modes = reading, []
    for k, form in enumerate(forms.factors):
        name, common = probe.factor_site(k), form and form.common
        if name and common and np.isclose(common.concentration.unit, 1):
            modes.append(FactorSites(name, common.concentration.site, common.base))
    probe.check_latent_counts()
    own = list(forms.weights.sites) if forms.weights else []
    if (
        not updates.is_bnbcp
        or updates.num_anchored
        or len(modes) < len(tensor.modes)
        or len(own) != 2
        or not (forms.weights and forms.weights.is_log)
    ):
        site = min(
            reading.sites,
            key=lambda name: (
                reading.sites[name] != STEPS,
                name not in updates.hyperparameters,
                (name in own) == isinstance(updates.weights, BetaGamma),
            ),
        )
        raise NotConjugateError(
            site, "is not as in BNBCP", "bnbcp_ppl.fit, or gibbs_block beside NUTS"
        )
    plates = [frame.name for frame in probe.sites[own[1]]["cond_indep_stack"]] or ["component"]
    return updates, SiteNames(own[0], own[1], tuple(modes), plates[0], probe)

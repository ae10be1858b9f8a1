"""The weights: beta-gamma, Gamma or constant, times the sums of any Gamma factors."""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from bnbcp_ppl.compiler.dependence import Path
from bnbcp_ppl.compiler.forms.hyperparameters import (
    Hyperparameter,
    read_hyperparameter,
    require_positive,
)
from bnbcp_ppl.compiler.probe import Probe, constant
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.model.distributions import LogGamma, LogitBeta
from bnbcp_ppl.updates.beta_gamma import BetaGamma
from bnbcp_ppl.updates.gamma_product import GammaProduct


class WeightsForm(NamedTuple):
    update: BetaGamma | GammaProduct
    sites: dict[str, str]  # what each gets; the weights' own come first
    g: Hyperparameter = Hyperparameter(0.0)
    log_scale: float = 0.0  # what the factors multiply the weights by
    shift: float = 0.0  # what the model adds to the logit of `p`
    is_log: bool = True  # whether the site holds their logs

    def values(self, log_weights: Floats, scales: Floats) -> dict[str, Floats]:
        """Its own sites, at a draw of the weights and of the logs of their scales."""
        names = [name for name in self.sites if name != self.g.site]
        logs = log_weights - self.log_scale
        drawn = [logs if self.is_log else np.exp(logs), scales - self.log_scale - self.shift]
        return dict(zip(names[::-1], drawn, strict=False))


def read_weights(
    probe: Probe, shapes: list[float], log_scale: float, banned: set[str]
) -> WeightsForm | None:
    """`shapes` and `log_scale` are of the Gamma variables that the factors add to the product."""
    form, dependence = _matched(probe, shapes, log_scale, banned), probe.structure.log_weights
    if form is None or dependence.path > Path.SMOOTH or not dependence.sites <= {*form.sites}:
        return None
    return form._replace(log_scale=log_scale) if probe.is_closed(form.sites) else None


def _matched(
    probe: Probe, shapes: list[float], log_scale: float, banned: set[str]
) -> WeightsForm | None:
    logs = probe.stacked(lambda run: np.broadcast_to(run.observation.log_weights, probe.rank))
    if (shift := constant(logs)) is not None:
        return _product(shapes, log_scale + shift, [], {})
    with np.errstate(over="ignore"):
        name = probe.source(logs, "sample") or probe.source(np.exp(logs), "sample")
    if name is None or name in banned:
        return None
    is_log = probe.source(logs, "sample") is not None
    if not probe.is_plain(name, LogGamma if is_log else dist.Gamma):
        return None
    sites, concentrations = {name: "Gamma, exact"}, probe.argument(name, "concentration")
    by_run = [constant(each) for each in concentrations]
    g = None if None in by_run else read_hyperparameter(probe, np.array(by_run), banned)
    if g is None:
        return None
    require_positive(name, "concentration", g.value)
    scales = probe.argument(name, "log_scale") if is_log else -np.log(probe.argument(name, "rate"))
    if (shift := constant(scales)) is not None:
        return (
            None if g.site else _product([*shapes, g.value], log_scale + shift, [], sites, is_log)
        )

    shifts = {
        name: constant(scales - probe.value(name) + 1)  # so that a shift of 0 has a tolerance
        for name in probe.probed
        if probe.is_plain(name, LogitBeta) and probe.value(name).shape == scales.shape
    }
    logit_p = next((name for name, shift in shifts.items() if shift is not None), None)
    if logit_p is None or logit_p in banned:
        return None
    shift = round((shifts[logit_p] or 0) - 1, 9)
    log_scale += shift
    a, b = (constant(probe.argument(logit_p, argument)) for argument in "ab")
    if a is None or b is None:
        return None
    require_positive(logit_p, "a and b", np.array([a, b]))
    sites = dict.fromkeys([logit_p, name], "beta-gamma, exact")
    if not shapes and not log_scale and not shift:
        update = BetaGamma(a, b, g.value, bool(g.site), g.prior)
        return WeightsForm(update, sites | g.update("g"), g, is_log=is_log)
    form = None if g.site else _product([*shapes, g.value], log_scale, [a, b], sites, is_log)
    return form and form._replace(shift=shift)


def _product(
    shapes: list[float],
    log_scale: float,
    beta: list[float],
    sites: dict[str, str],
    is_log: bool = True,
) -> WeightsForm | None:
    if not shapes:
        return None
    least, *others = sorted(shapes)
    return WeightsForm(GammaProduct(least, others, log_scale, beta), sites, is_log=is_log)

"""A check, where the fit ended, that the updates are of the model as it was written."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bnbcp_ppl.allocators.interface import Parameters
from bnbcp_ppl.compiler.probe import NotConjugateError, log_probs
from bnbcp_ppl.compiler.reading import Reading
from bnbcp_ppl.compiler.site_values import drawn_values, padded, shared_values
from bnbcp_ppl.model.running import unvalidated
from bnbcp_ppl.updates.conditional import Conditional
from bnbcp_ppl.updates.interface import Draw
from bnbcp_ppl.updates.tally import Tally

_NUM_DRAWS = 4
_LEAST_LOG = -60.0  # of a loading or weight, which a model may hold in float32
_NATS, _ROUNDING = 0.02, 1e-5  # the tolerance, and its part that grows with the densities' spread


def verify(reading: Reading, fitted: Conditional) -> None:
    """At draws from the fit, the model must hand `observe` the very factors and weights that were
    drawn, and its log prior must be the updates' up to a constant."""
    model, probe, forms = fitted.model, reading.probe, reading.forms
    exact = [k for k, form in enumerate(forms.factors) if form]
    has_weights = forms.weights is not None and not forms.has_gamma_factors
    held, rng = probe.values() | shared_values(reading, model), np.random.default_rng(0)

    def evaluate(values: dict[str, Any]) -> Any:
        sites, observation = probe.trace(values)
        logs = [jnp.log(jnp.asarray(factor, float).sum(axis=1)) for factor in observation.factors]
        return log_probs(sites), observation.log_weights + sum(logs), observation.factors

    plain = Conditional(model, Tally(fitted.stats, fitted.totals), fitted.theta)
    ours, theirs = [], []
    with jax.enable_x64(), unvalidated():
        evaluate = jax.jit(evaluate) if probe.is_traceable else evaluate
        for _ in range(_NUM_DRAWS):
            draw, sites = padded(*plain.draw(rng), model)
            draw = Parameters._make([*(np.maximum(x, _LEAST_LOG) for x in draw[:2]), fitted.theta])
            if (scale := model.weights.scale_site) in sites:
                sites[scale] = np.maximum(sites[scale], _LEAST_LOG)
            values = held | drawn_values(reading, draw, sites)
            densities, log_weights, factors = jax.tree.map(np.asarray, evaluate(values))
            terms = [model.weights.log_prior(Draw(draw.log_weights, sites))] if has_weights else []
            if forms.weights and has_weights and not forms.weights.is_log:
                terms.append(-draw.log_weights)  # the updates' density is of the logs
            expected = draw.log_weights
            for k in exact:
                form, logs = forms.factors[k], draw.log_factors[model.parts[k]]
                assert form is not None
                loadings = np.exp(logs + form.log_constants[:, None])
                expected = expected + np.log(loadings.sum(axis=0))
                if not np.allclose(_shares(factors[k][reading.order]), _shares(loadings.T), 1e-3):
                    raise _misread((*form.rows.sites, probe.observation.tensor.modes[k])[0])
                if form.is_conditioned:  # its concentrations are taken from the model as it runs
                    densities.pop(form.rows.sites[0], None)
                elif model.ties[k][0] == k:
                    terms.append(model.modes[k].log_prior(Draw(logs, sites)))
            if has_weights and not np.allclose(log_weights[reading.order], expected, atol=0.01):
                raise _misread(next(iter(forms.sites)))
            ours.append(sum(term.sum() for term in terms))
            theirs.append(densities)
    gaps = np.array([sum(densities.values()) for densities in theirs]) - ours
    if not np.ptp(gaps) <= _NATS + _ROUNDING * np.ptp(ours):
        raise _misread(", ".join(name for name in forms.sites if name in probe.probed))


def _shares(rows: np.ndarray) -> np.ndarray:
    return rows / rows.sum(axis=1, keepdims=True)


def _misread(site: str) -> NotConjugateError:
    reason = "was given an exact update, but the model says otherwise at the fitted values"
    return NotConjugateError(site, reason, "method='nuts', and write the model with jax.numpy")

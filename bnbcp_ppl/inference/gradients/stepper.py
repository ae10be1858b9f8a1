"""VB's steps for the sites that have no exact update, by L-BFGS.

While VB searches, each site has independent normals on the unconstrained scale. Expectations are
over one fixed set of draws, so that the ELBO is an ordinary function, and can judge moves. The
result's draws are from the sites' joint posterior.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bnbcp_ppl.compiler.surrogate import Counts, Surrogate
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.inference.gradients.joint import joint_draws
from bnbcp_ppl.updates.given import OtherSites

_ITERATIONS = 8
_ENTROPY = (1 + np.log(2 * np.pi)) / 2  # of a standard normal
_DRAWN_ENTRIES = 2**14  # more draws cost little while there are no more numbers than this in all


class _Elbo(NamedTuple):
    value: float
    gradient: Floats  # in the centres
    widenings: Floats  # the derivatives in the logs of the standard deviations


class Stepper:
    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate, self._is_random = surrogate, surrogate.start().is_random
        num_pairs = int(np.clip(_DRAWN_ENTRIES // max(2 * surrogate.size, 1), 3, 16))
        self._normals = self._balanced_normals(num_pairs if self._is_random.any() else 1)
        self._gradient = jax.jit(jax.vmap(jax.value_and_grad(surrogate.log_density), (0, None)))

    def draws(self, sites: OtherSites) -> Floats:
        return sites.centres + np.exp(sites.log_sds) * self._normals

    def joint_draws(self, sites: OtherSites, counts: Counts, num_draws: int) -> Floats:
        if not self._is_random.any():
            return self.draws(sites)
        with jax.enable_x64(), np.errstate(all="ignore"):
            gradients = functools.partial(self._gradients, jax.device_put(counts))
            return joint_draws(gradients, sites, self.draws(sites), num_draws)

    def optimise(self, sites: OtherSites, counts: Counts) -> OtherSites:
        """Some iterations, on the scale of the standard deviations. `objective` is the result."""
        from scipy.optimize import minimize  # slow to import

        with jax.enable_x64():
            elbo = functools.partial(self._evaluate, jax.device_put(counts))
            sites, at_start = self._with_better_sds(sites, elbo)
            if not len(sites.centres):
                return sites
            size, sds = len(sites.centres), np.exp(np.minimum(sites.log_sds, 1))
            best = [sites]

            def loss(x: Floats) -> tuple[float, Floats]:
                centres, log_sds = sites.centres + sds * x[:size], sites.log_sds + x[size:] / 1.4
                value, gradient, widenings = elbo(centres, log_sds) if x.any() else at_start
                if not np.isfinite(value + gradient.sum() + widenings.sum()):
                    return 1e3 + abs(sites.objective), np.zeros_like(x)
                if value > best[0].objective:
                    best[0] = replace(sites, centres=centres, log_sds=log_sds, objective=value)
                return sites.objective - value, -np.r_[gradient * sds, widenings / 1.4]

            options = {"maxiter": _ITERATIONS, "maxcor": _ITERATIONS, "ftol": 0, "gtol": 1e-3}
            minimize(loss, np.zeros(2 * size), jac=True, method="L-BFGS-B", options=options)
        return best[0]

    def _with_better_sds(self, sites: OtherSites, elbo: Any) -> tuple[OtherSites, _Elbo]:
        """At the optimum a variance is the inverse of the curvature, which the gradient shows."""
        value, gradient, widenings = before = elbo(sites.centres, sites.log_sds)
        if not np.isfinite(value):
            raise FloatingPointError("The model's density is not finite. Check its priors.")
        curvatures = 1 - widenings
        if not self._is_random.all():  # a parameter's standard deviation only scales its steps
            signs = np.random.default_rng(0).choice([-1e-2, 1e-2], len(gradient)) * ~self._is_random
            sds = np.exp(sites.log_sds)
            bends = (elbo(sites.centres + signs * sds, sites.log_sds)[1] - gradient) * sds * 1e2
            curvatures = np.where(
                self._is_random, curvatures, np.abs(np.nan_to_num(bends)) + sds**2
            )
        change = -np.log(np.clip(curvatures, 0.25, 100)) / 2
        tried = elbo(sites.centres, sites.log_sds + change)
        kept = tried if tried.value > value else before
        change *= (kept is tried) | ~self._is_random
        return replace(sites, log_sds=sites.log_sds + change, objective=kept.value), kept

    def _evaluate(self, counts: Counts, centres: Floats, log_sds: Floats) -> _Elbo:
        with np.errstate(all="ignore"):
            changes = np.exp(log_sds) * self._normals
            densities, gradient = self._gradients(counts, centres + changes)
            value = densities.mean() + (log_sds + _ENTROPY) @ self._is_random
            return _Elbo(
                float(value),
                gradient.mean(axis=0),
                (gradient * changes).mean(axis=0) + self._is_random,
            )

    def _gradients(self, counts: Counts, vectors: Floats) -> tuple[Floats, Floats]:
        densities, gradient = self._gradient(vectors, counts)
        return np.asarray(densities), np.asarray(gradient)

    def _balanced_normals(self, num_pairs: int) -> Floats:
        """With a mean of exactly 0 and a variance of exactly 1 in every entry."""
        normals = np.random.default_rng(0).standard_normal((num_pairs, len(self._is_random)))
        normals *= self._is_random / np.sqrt((normals**2).mean(axis=0))
        return np.vstack([normals, -normals])

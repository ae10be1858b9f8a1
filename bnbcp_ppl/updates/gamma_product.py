"""Weights that are products of Gamma variables.

A Gamma factor is a Dirichlet one times an independent Gamma sum, and its sum joins the weight. Take
one term, of shape `g`, and let `y` be the log of the product of the others. With `S` the count,

    p(y | S)    is p(y) sigmoid(y) ** S sigmoid(-y) ** g
    lambda | y  ~ Gamma(g + S, scale sigmoid(y))

BNBCP is the case `y = logit(p)`. Here the density of `y` is worked out once, on a grid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.special import betaln, digamma, gammaln, log_expit, logsumexp, polygamma

from bnbcp_ppl.allocators.interface import log_column_sums
from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels.factors.dirichlet import draw_log_gamma
from bnbcp_ppl.updates.interface import Draw, Statistics, Weights

_STEP = 0.02
_KNOTS = np.arange(-9, 9, _STEP)  # their sinh is fine near a density's mode, and reaches far out


@dataclass(frozen=True)
class GammaProduct(Weights):
    g: float  # the least shape
    shapes: list[float]  # the others, ascending
    log_scale: float
    beta: list[float]  # empty, or the parameters of a `p` whose odds are one more term
    scale_site = "weight_scale"

    def expected_logs(self, stats: Statistics, out: Floats) -> Floats:
        log_scales, chances, evidence = self._posterior(stats)
        out[:] = digamma(self.g + stats.totals) + (chances * log_scales).sum(axis=0)
        return evidence - stats.totals * out

    def moments(self, stats: Statistics) -> tuple[Floats, Floats]:
        (log_scales, chances, _), shape = self._posterior(stats), self.g + stats.totals
        scales = np.exp(log_scales)
        mean = (chances * scales).sum(axis=0)
        spread = (chances * (scales - mean) ** 2).sum(axis=0)
        return shape * mean, shape * (shape + 1) * spread + shape * mean**2

    def draw(self, stats: Statistics, rng: Generator) -> Draw:
        y = self._drawn(self._posterior(stats)[1], rng)
        logs = draw_log_gamma(self.g + stats.totals, rng) + log_expit(y + _log_observed(stats))
        return Draw(logs, {self.scale_site: y})

    def draw_scales(self, log_weights: Floats, rng: Generator) -> Floats:
        """`y`, given the weights themselves."""
        nodes, masses = self._grid
        logs = masses[:, None] + _log_gamma_density(self.g, log_weights - nodes[:, None])
        return self._drawn(np.exp(logs - logs.max(axis=0)), rng)

    def log_prior(self, draw: Draw) -> Floats:
        (nodes, masses), y = self._grid, draw.sites[self.scale_site]
        of_y = np.interp(y, nodes, masses - np.log(np.gradient(nodes))) if len(nodes) > 1 else 0
        return of_y + _log_gamma_density(self.g, draw.logs - y)

    def evidence(self, stats: Statistics) -> Floats:
        return self._posterior(stats)[2]

    def _drawn(self, chances: Floats, rng: Generator) -> Floats:
        nodes, sums = self._grid[0], chances.cumsum(axis=0)
        at = (sums < rng.random(chances.shape[1]) * sums[-1]).sum(axis=0)
        return np.interp(at + rng.random(len(at)) - 0.5, np.arange(len(nodes)), nodes)

    def _posterior(self, stats: Statistics) -> tuple[Floats, Floats, Floats]:
        """By node and component, the log of the weight's scale and its chance; and the evidence."""
        nodes, masses = self._grid
        y = nodes[:, None] + _log_observed(stats)
        log_scales = log_expit(y)
        logs = masses[:, None] + stats.totals * log_scales + self.g * (log_scales - y)
        sums = log_column_sums(logs)
        evidence = sums + gammaln(self.g + stats.totals) - gammaln(self.g)
        return log_scales, np.exp(np.maximum(logs - sums, -700)), evidence

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        """Values of `y`, and the log of the mass about each. The widest term comes first, and the
        others are convolved with it."""
        from scipy.interpolate import PchipInterpolator  # slow to import

        shapes = list(self.shapes)
        if self.beta:
            (a, b), (centre, variance) = self.beta, (0.0, 1.0)
            nodes, log_widths = _nodes(centre, variance)
            logs = a * log_expit(nodes) + b * log_expit(-nodes) - betaln(a, b)
        elif shapes:
            first = shapes.pop(0)
            centre, variance = np.log(first), polygamma(1, first)
            nodes, log_widths = _nodes(centre, variance)
            logs = _log_gamma_density(first, nodes)
        else:
            return np.array([self.log_scale]), np.zeros(1)
        for shape in shapes:
            density = PchipInterpolator(nodes, logs, extrapolate=False)
            terms, of_terms = _nodes(np.log(shape), polygamma(1, shape))
            of_terms += _log_gamma_density(shape, terms)
            centre, variance = centre + np.log(shape), variance + polygamma(1, shape)
            nodes, log_widths = _nodes(centre, variance)
            shifted = np.nan_to_num(density(nodes[:, None] - terms), nan=-1e30)
            logs = logsumexp(shifted + of_terms, axis=1)
        return nodes + self.log_scale, logs + log_widths


def _nodes(centre: float, variance: float) -> tuple[Floats, Floats]:
    """Points for quadrature, and the logs of their widths."""
    width = min(np.sqrt(variance), 1)
    return centre + width * np.sinh(_KNOTS), np.log(width * _STEP * np.cosh(_KNOTS))


def _log_gamma_density(shape: float, logs: Floats) -> Floats:
    return shape * logs - np.exp(np.minimum(logs, 60)) - gammaln(shape)


def _log_observed(stats: Statistics) -> Floats | float:
    """Where cells are missing, the statistics are of the weight's observed part."""
    return 0.0 if stats.rates is None else np.log(stats.rates)

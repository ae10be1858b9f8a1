"""Columns of Dirichlet(concentration + stats): their expected logs, evidence and draws."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bnbcp_ppl.data.cells import Floats
from bnbcp_ppl.kernels import threads
from bnbcp_ppl.kernels.special import compiled, digamma_gammaln, exp, log
from bnbcp_ppl.kernels.threaded import independent_streams

_COST = 8  # of one special function or variate, in array elements


class ColumnSums(NamedTuple):
    """Sums down each column, with `a` the concentration and `s` a statistic."""

    gammaln: Floats  # of gammaln(a + s) - gammaln(a)
    digamma: Floats  # of digamma(a + s) - digamma(a)
    weighted_digamma: Floats  # of s * digamma(a + s)


def digammas(stats: Floats, concentration: float, shift: Floats, out: Floats) -> ColumnSums:
    """Set `out = digamma(concentration + stats) - shift`, and sum what the ELBO needs."""

    def sum_rows(rows: slice) -> Floats:
        sums = np.zeros((3, stats.shape[1]))
        _digammas(stats[rows], concentration, shift, out[rows], *sums)
        return sums

    return ColumnSums(*np.sum(threads.over_rows(sum_rows, len(stats), _COST * stats.size), axis=0))


def column_sums(stats: Floats, concentration: float) -> ColumnSums:
    stats = np.ascontiguousarray(stats)
    return digammas(stats, concentration, np.zeros(stats.shape[1]), np.empty_like(stats))


@compiled
def _digammas(
    stats: Floats,
    concentration: float,
    shift: Floats,
    out: Floats,
    gammaln_sums: Floats,
    digamma_sums: Floats,
    weighted_sums: Floats,
) -> None:
    empty_digamma, empty_gammaln = digamma_gammaln(concentration)
    for row in range(len(stats)):
        for r in range(stats.shape[1]):
            count = stats[row, r]
            digamma, gammaln = digamma_gammaln(concentration + count)
            out[row, r] = digamma - shift[r]
            gammaln_sums[r] += gammaln - empty_gammaln
            digamma_sums[r] += digamma - empty_digamma
            weighted_sums[r] += count * digamma


def log_means(stats: Floats, concentration: float, totals: Floats, out: Floats) -> None:
    """Set `out = log((concentration + stats) / totals)`."""
    shift = np.log(totals)
    threads.over_rows(
        lambda rows: _logs(stats[rows], concentration, shift, out[rows]), len(stats), stats.size
    )


@compiled
def _logs(stats: Floats, concentration: float, shift: Floats, out: Floats) -> None:
    for row in range(len(stats)):
        for r in range(stats.shape[1]):
            out[row, r] = log(concentration + stats[row, r]) - shift[r]


def draw_log_gamma(shapes: Floats, rng: Generator) -> Floats:
    """Logs of Gamma variates. They stay finite for shapes so small that the variates underflow."""
    flat = np.ascontiguousarray(shapes, np.float64).reshape(-1)
    logs = np.empty_like(flat)
    parts = threads.worth(_COST * len(flat))
    streams = independent_streams(rng, parts)
    pieces = threads.slices(len(flat), parts)
    threads.run(lambda i: _log_gammas(flat[pieces[i]], logs[pieces[i]], streams[i]), parts)
    return logs.reshape(np.shape(shapes))


@compiled
def _log_gammas(shapes: Floats, out: Floats, rng: Generator) -> None:
    for i in range(len(shapes)):
        if shapes[i] > 1:
            out[i] = log(rng.standard_gamma(shapes[i]))
        else:
            boosted = log(rng.standard_gamma(shapes[i] + 1))
            out[i] = boosted - rng.standard_exponential() / shapes[i]


def draw_log_dirichlet(concentrations: Floats, rng: Generator) -> Floats:
    """The logs of one draw for each column."""
    logs = draw_log_gamma(concentrations, rng)
    logs -= logs.max(axis=0)
    logs -= np.log(_sum_of_exps(logs))
    return logs


@compiled
def _sum_of_exps(logs: Floats) -> Floats:
    sums = np.zeros(logs.shape[1])
    for row in range(len(logs)):
        for r in range(logs.shape[1]):
            sums[r] += exp(logs[row, r])
    return sums

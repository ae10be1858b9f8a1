"""Columns of Dirichlet(concentration + stats): their expected logs, evidence and draws."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.support import threads
from bnbcp_ppl.kernels.support.special import (
    DIVERGED,
    compiled,
    digamma_gammaln,
    exp,
    log,
    reordered,
    rows_at_once,
)

_COST = 8  # of one special function or variate, in array elements


class ColumnSums(NamedTuple):
    """Sums down each column, with `a` a label's concentration and `s` its statistic."""

    gammaln: Floats  # of gammaln(a + s) - gammaln(a)
    weighted_digamma: Floats  # of s * digamma(a + s)


def digammas(stats: Floats, a: Floats, shift: Floats, out: Floats) -> ColumnSums:
    """Set `out = digamma(a + stats) - shift`, and sum what the ELBO needs."""

    def sum_rows(rows: slice) -> Floats:
        sums = np.zeros((2, stats.shape[1]))
        _digammas(stats[rows], a[rows], shift, out[rows], sums[0], sums[1])
        return sums

    sums = threads.over_rows(sum_rows, len(stats), _COST * stats.size)
    return ColumnSums(*sum(sums[1:], sums[0]))


def column_sums(stats: Floats, a: Floats) -> ColumnSums:
    stats = np.ascontiguousarray(stats)
    return digammas(stats, a, np.zeros(stats.shape[1]), np.empty_like(stats))


@compiled
def _digammas(
    stats: Floats, a: Floats, shift: Floats, out: Floats, gammalns: Floats, weighted: Floats
) -> None:
    rank, step = np.uint64(stats.shape[1]), rows_at_once(stats.shape[1])
    shapes = np.empty((step, stats.shape[1] + 1))  # the prior's come last
    digamma, gammaln = np.empty_like(shapes), np.empty_like(shapes)
    for first in range(0, len(stats), step):
        own, logs = stats[first : first + step], out[first : first + step]
        for row in range(np.uint64(len(own))):
            shapes[row, rank] = prior = a[first + np.int64(row)]
            for r in range(rank):
                shapes[row, r] = prior + own[row, r]
        _digammas_gammalns(shapes[: len(own)].ravel(), digamma.ravel(), gammaln.ravel())
        for row in range(np.uint64(len(own))):
            empty = gammaln[row, rank]
            for r in range(rank):
                logs[row, r] = digamma[row, r] - shift[r]
                gammalns[r] += gammaln[row, r] - empty
                weighted[r] += own[row, r] * digamma[row, r]


@compiled
def _digammas_gammalns(values: Floats, digamma: Floats, gammaln: Floats) -> None:
    for i in range(len(values)):
        digamma[i], gammaln[i] = digamma_gammaln(values[i])


@compiled
def polygamma_rises(a: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Returns `digamma(a + counts) - digamma(a)`, and nearly minus that of the trigamma."""
    first, second = np.empty(a.shape), np.empty(a.shape)
    lows, rises, of_digamma, of_trigamma = a.ravel(), counts.ravel(), first.ravel(), second.ravel()
    for i in range(len(lows)):
        of_digamma[i] = digamma_gammaln(lows[i] + rises[i])[0] - digamma_gammaln(lows[i])[0]
    for i in range(len(lows)):
        low, high = lows[i], lows[i] + rises[i]
        of_trigamma[i] = 1 / low**2 - 1 / high**2 + 1 / (low + 0.5) - 1 / (high + 0.5)
    return first, second


def expected_tables(stats: Floats | csr_array, a: Floats) -> Floats:
    """By label, the sum over components of `a * (digamma(a + s) - digamma(a))`."""
    if isinstance(stats, csr_array):
        values, starts = stats.data.astype(np.float64), stats.indptr.astype(np.int64)
    else:
        values, starts = stats.ravel(), np.arange(len(a) + 1) * stats.shape[1]
    tables = np.empty(len(a))

    def fill(rows: slice) -> None:
        _tables(values, starts[rows.start : rows.stop + 1], a[rows], tables[rows])

    threads.over_rows(fill, len(a), _COST * len(values))
    return tables


@reordered
def _tables(values: Floats, starts: Ints, a: Floats, out: Floats) -> None:
    for row in range(len(out)):
        out[row] = digamma_gammaln(a[row])[0]
    for row in range(len(out)):
        prior, empty, total = a[row], out[row], 0.0
        for i in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += digamma_gammaln(prior + values[i])[0] - empty
        out[row] = max(prior * total, 0.0)


def log_means(stats: Floats, a: Floats, totals: Floats, out: Floats) -> None:
    """Set `out = log((a + stats) / totals)`."""
    shift = np.log(totals)
    threads.over_rows(
        lambda rows: _logs(stats[rows], a[rows], shift, out[rows]), len(stats), stats.size
    )


def sums_of_x_log_x(stats: Floats) -> Floats:
    """Down each column."""
    logs = np.empty(stats.shape)
    log_means(stats, np.full(len(stats), 1e-300), np.ones(stats.shape[1]), logs)
    return np.einsum("ij,ij->j", stats, logs)


@compiled
def _logs(stats: Floats, a: Floats, shift: Floats, out: Floats) -> None:
    for row in range(len(stats)):
        prior = a[row]
        for r in range(stats.shape[1]):
            out[row, r] = log(prior + stats[row, r]) - shift[r]


@compiled
def rate_ratios(
    a: Floats, masses: Floats, counts: Floats, totals: Floats, rates: Floats
) -> tuple[Floats, Floats]:
    """`Statistics.offsets`, before the logs are taken."""
    ratios, is_whole = np.empty(rates.shape), len(rates) == len(a)
    sums = np.full(len(totals), 0.0 if is_whole else 1.0)
    for row in range(len(rates)):
        for r in range(len(totals)):
            rate = masses[r] + max(totals[r], 1.0) * rates[row, r]
            ratios[row, r] = 1 / max(rate, masses[r] / 100)
        for r in range(len(totals) if is_whole else 0):
            sums[r] += (a[row, min(r, a.shape[1] - 1)] + counts[row, r]) * ratios[row, r]
    scales = (masses + totals) / sums
    for row in range(len(rates)):
        for r in range(len(totals)):
            ratios[row, r] *= scales[r]
    return ratios, sums


def draw_log_gamma(shapes: Floats, rng: Generator) -> Floats:
    """Logs of Gamma variates. They stay finite for shapes so small that the variates underflow."""
    flat = np.ascontiguousarray(shapes, np.float64).reshape(-1)
    if not np.isfinite(flat.sum()):  # the sampler's loop would never accept
        raise FloatingPointError(DIVERGED)
    logs = np.empty_like(flat)
    parts = threads.worth(_COST * len(flat))
    streams = threads.independent_streams(rng, parts)
    pieces = threads.slices(len(flat), parts)
    threads.run(lambda i: _log_gammas(flat[pieces[i]], logs[pieces[i]], streams[i]), parts)
    return logs.reshape(np.shape(shapes))


@compiled
def _log_gammas(shapes: Floats, out: Floats, rng: Generator) -> None:
    for i in range(len(shapes)):
        out[i] = log_gamma_variate(shapes[i], rng)


@compiled
def log_gamma_variate(shape: float, rng: Generator) -> float:
    is_small = shape <= 1
    boosted = log(rng.standard_gamma(shape + is_small))
    return boosted - rng.standard_exponential() / shape if is_small else boosted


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

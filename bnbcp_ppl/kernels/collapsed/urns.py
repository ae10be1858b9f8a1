"""Redrawing each event's component, with the weights and factors integrated out.

With the event taken out, component `r` is drawn in proportion to

    w(S_r) * prod_k (s[j_k, r] + a[j_k]) / (S_r + A_k)

where `s` counts events by label, `S` is their total, `A_k` is the sum of mode `k`'s concentrations,
and `w(S) = (g + S) (p_a + S) / (p_a + p_b + g + S)` is the odds of one more event.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from bnbcp_ppl.data.cells import Floats, Ints
from bnbcp_ppl.kernels.cells.rates import Rows, Singles
from bnbcp_ppl.kernels.support.simd import (
    FLUSH_DENORMALS,
    lane_sum,
    load,
    splat,
    store,
    swap_float_mode,
    touch_row,
)
from bnbcp_ppl.kernels.support.special import compiled, exp, inlined, log, reordered, uncounted

MAX_MODES = 5  # with more, the products leave float32's range
MAX_COUNT = 2**23  # of a label: float32 counts its events exactly
_SMALLEST_SUM = 1e-30
_GAINS, _FEWER, _MORE, _BOUNDS, _STARTS = range(5)  # rows of the working space

Labelling = NDArray[np.uint16]


class Urns(NamedTuple):
    """Events with their components, and all that is counted of them."""

    rows: Rows  # (events, K)
    components: Labelling  # (events,)
    counts: Singles  # (rows, rank padded to eights)
    totals: Floats  # (rank,)


class Priors(NamedTuple):
    a: Singles  # (rows,)
    masses: Floats  # (rank, K)
    p_a: float
    p_b: float
    g: float


@inlined
def gain(priors: Priors, r: Any, total: float) -> float:
    """The part of an event's odds that depends on the component's total alone."""
    below = priors.p_a + priors.p_b + priors.g + total
    for k in range(np.uint64(priors.masses.shape[1])):
        below *= priors.masses[r, k] + total
    return (priors.g + total) * (priors.p_a + total) / below


@inlined
def count(urns: Urns, event: Any, component: Any, change: float) -> None:
    urns.totals[component] += change
    for k in range(np.uint64(urns.rows.shape[1])):
        urns.counts[np.uint32(urns.rows[event, k]), component] += np.float32(change)


@compiled
def count_all(urns: Urns) -> None:
    for event in range(len(urns.rows)):
        count(urns, event, urns.components[event], 1.0)


@inlined
def _pick(work: Singles, width: int, uniform: float) -> tuple[Any, Any]:
    """A component, from eight running sums side by side, and the sum of all.

    Each event waits for the one before, so what counts is the longest chain of operations.
    """
    last = work[_BOUNDS, np.uint64(width - 8) :]
    two, four = last[0] + last[1], (last[0] + last[1]) + (last[2] + last[3])
    six = four + (last[4] + last[5])
    total = four + ((last[4] + last[5]) + (last[6] + last[7]))
    starts = (np.float32(0), last[0], two, two + last[2], four, four + last[4], six, six + last[6])
    point, lane = np.float32(uniform) * total, np.uint64(0)
    for other in range(1, 8):
        work[_STARTS, other] = starts[other]
        lane += np.uint64(starts[other] <= point)
    point, passed = point - work[_STARTS, lane], np.uint64(0)
    for r in range(np.uint64(width >> 3)):
        passed += np.uint64(work[_BOUNDS, (r << np.uint64(3)) + lane] < point)
    return np.int64(lane + (passed << np.uint64(3))), total


@inlined
def _note_gains(work: Singles, priors: Priors, r: Any, total: float) -> None:
    """With those for one event fewer and one more, so that no event waits for a division."""
    work[_FEWER, r], work[_MORE, r] = gain(priors, r, max(total - 1, 0)), gain(priors, r, total + 1)


@uncounted
def _pick_slowly(urns: Urns, priors: Priors, event: int, uniform: float) -> tuple[int, float]:
    """In float64, for an event whose products all underflow."""
    chosen, total = 0, 0.0
    for r in range(len(urns.totals)):
        odds = gain(priors, r, urns.totals[r])
        for k in range(urns.rows.shape[1]):
            odds *= np.float64(urns.counts[urns.rows[event, k], r]) + priors.a[urns.rows[event, k]]
        total += odds
        share = odds / total
        chosen, uniform = (
            (r, uniform / share) if uniform < share else (chosen, (uniform - share) / (1 - share))
        )
    return chosen, total


@compiled
def sweep(urns: Urns, priors: Priors, rng: Generator) -> float:
    """Redraw every event. Returns the sum of the logs of their rates, each given all the others."""
    work = np.zeros((5, urns.counts.shape[1]), np.float32)
    uniforms, log_rates = np.empty(1024), 0.0
    for r in range(len(urns.totals)):
        work[_GAINS, r] = gain(priors, r, urns.totals[r])
        _note_gains(work, priors, r, urns.totals[r])
    mode = swap_float_mode(FLUSH_DENORMALS)
    for first in range(0, len(urns.rows), len(uniforms)):
        size = min(len(uniforms), len(urns.rows) - first)
        for i in range(size):
            uniforms[i] = rng.random()
        _redraw(urns, priors, first, uniforms[:size], work)
        log_rates += _sum_of_logs(uniforms[:size])
    swap_float_mode(mode)
    return log_rates


@reordered
def _sum_of_logs(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += log(values[i])
    return total


@uncounted
def _redraw(urns: Urns, priors: Priors, first: int, uniforms: Floats, work: Singles) -> None:
    """Each uniform is spent, and gives way to its event's rate."""
    rows, counts, num_modes = urns.rows, urns.counts, urns.rows.shape[1]
    for i in range(np.uint64(len(uniforms))):
        event = np.uint64(first) + i
        old = np.uint32(urns.components[event])
        count(urns, event, old, -1.0)
        work[_MORE, old], work[_GAINS, old] = work[_GAINS, old], work[_FEWER, old]
        ahead = min(event + np.uint64(4), np.uint64(len(rows) - 1))
        touch_row(counts, rows[ahead, num_modes - 1])
        one, two = np.uint32(rows[event, 0]), np.uint32(rows[event, 1])
        three = np.uint32(rows[event, min(2, num_modes - 1)])
        four = np.uint32(rows[event, min(3, num_modes - 1)])
        five = np.uint32(rows[event, num_modes - 1])
        a_1, a_2, a_3 = splat(priors.a[one], 8), splat(priors.a[two], 8), splat(priors.a[three], 8)
        a_4, a_5, sums = splat(priors.a[four], 8), splat(priors.a[five], 8), splat(0.0, 8)
        for r in range(0, counts.shape[1], 8):
            odds = load(work, _GAINS, r, 8) * (load(counts, one, r, 8) + a_1)
            if num_modes > 2:
                odds = odds * (load(counts, three, r, 8) + a_3)
            if num_modes > 3:
                odds = odds * (load(counts, four, r, 8) + a_4)
            if num_modes > 4:
                odds = odds * (load(counts, five, r, 8) + a_5)
            sums = sums + odds * (load(counts, two, r, 8) + a_2)
            store(work, _BOUNDS, r, sums)
        new, rate = _pick(work, counts.shape[1], uniforms[i])
        if rate < _SMALLEST_SUM:
            new, rate = _pick_slowly(urns, priors, event, uniforms[i])
        chosen = np.uint32(new if new < len(urns.totals) else old)  # rounding can pass the last
        urns.components[event], uniforms[i] = chosen, rate
        count(urns, event, chosen, 1.0)
        work[_GAINS, chosen] = work[_MORE, chosen]
        _note_gains(work, priors, old, urns.totals[old])
        _note_gains(work, priors, chosen, urns.totals[chosen])


@compiled
def scatter(
    log_weights: Floats, log_factors: Floats, rows: Rows, latent: Floats, rng: Generator
) -> tuple[Rows, Labelling]:
    """Each cell's latent events, with components drawn at these parameters."""
    events = np.empty((int(latent.sum()), rows.shape[1]), np.int32)
    components, odds, event = np.empty(len(events), np.uint16), np.empty(len(log_weights)), 0
    for c in range(len(rows)):
        for r in range(len(odds)):
            odds[r] = log_weights[r]
        for k in range(rows.shape[1]):
            row = np.uint32(rows[c, k])
            for r in range(np.uint64(len(odds))):
                odds[r] += log_factors[row, r]
        largest = -math.inf
        for r in range(len(odds)):
            largest = max(largest, odds[r])
        for r in range(len(odds)):
            odds[r] = exp(odds[r] - largest)
        for r in range(1, len(odds)):
            odds[r] += odds[r - 1]
        for _ in range(int(latent[c])):
            point, chosen = rng.random() * odds[-1], 0
            for r in range(len(odds) - 1):
                chosen += odds[r] <= point
            for k in range(rows.shape[1]):
                events[event, k] = rows[c, k]
            components[event], event = chosen, event + 1
    return events, components


@compiled
def nonzero_counts(counts: Singles, most: int) -> tuple[Singles, NDArray[np.int32], Ints]:
    """The three arrays of a CSR matrix, for at most `most` entries."""
    values, columns = np.empty(most + 1, np.float32), np.empty(most + 1, np.int32)
    starts, size = np.zeros(len(counts) + 1, np.int64), 0
    for row in range(len(counts)):
        for first in range(0, counts.shape[1], 8):
            if lane_sum(load(counts, row, first, 8)) > 0:
                for r in range(first, first + 8):
                    values[size], columns[size] = counts[row, r], r
                    size += counts[row, r] > 0
        starts[row + 1] = size
    return values[:size].copy(), columns[:size].copy(), starts
